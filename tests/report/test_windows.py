import numpy as np

from casa_dobclean.report.editor import Windows


def box(left, right, bottom, top):
    return np.array([(left, bottom), (right, bottom), (right, top), (left, top)])


def test_first_window_replaces_the_whole_field_and_deleting_the_last_restores_it():
    windows = Windows(np.ones((20, 12), bool))
    windows.add(box(2.5, 6.5, -4, 3.5))
    expected = np.zeros((20, 12), bool)
    expected[3:7, :4] = True
    assert np.array_equal(windows.mask(), expected)
    windows.delete_at(15, 8)
    assert np.array_equal(windows.mask(), expected)
    windows.delete_at(4.2, 1.1)
    assert windows.mask().all()


def test_overlapping_windows_and_islands_of_a_given_mask_are_deleted_one_by_one():
    given = np.zeros((20, 12), bool)
    given[1:4, 1:4] = given[10:14, 5:9] = True
    windows = Windows(given)
    windows.add(box(11.5, 18.5, 6.5, 10.5))
    windows.delete_at(12, 7)
    assert np.array_equal(windows.mask(), given)
    windows.delete_at(12, 7)
    assert windows.mask().sum() == 9


def test_window_off_the_image_adds_nothing():
    windows = Windows(np.ones((20, 12), bool))
    windows.add(box(30, 40, -9, -2))
    assert windows.regions == []
