"""The report's figures of merit, warnings and page, from made-up results."""

import itertools
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from toy import gaussian

from casa_dobclean.core.beam import Beam
from casa_dobclean.core.problem import Cycle
from casa_dobclean.core.visibilities import Visibilities
from casa_dobclean.imaging.diagnostics import goodness_of, triangles
from casa_dobclean.report import maps, plots
from casa_dobclean.report.content import Errors, Gains, Polarisation, ReportContent, Sharp, Sky, Spectrum
from casa_dobclean.report.page import write_report

SHAPE, CELL, STATIONS, TIMES = (64, 48), 1e-9, 7, 60
MARKUP = "<script>alert(1)</script> $\\x$ \"&'"


def made_up_samples(gains=None, noise=0.02):
    random = np.random.default_rng(0)
    pairs = np.array(list(itertools.combinations(range(STATIONS), 2)))
    first, second = random.permuted(np.tile(pairs, (TIMES, 1)), axis=1).T  # either way round
    time = np.repeat(np.arange(TIMES), len(pairs))
    places = random.uniform(-0.08, 0.08, (2, TIMES, STATIONS)) / CELL
    u, v = places[:, time, first] - places[:, time, second]
    model = 1 + 0.5 * np.exp(2j * np.pi * CELL * (5 * u + 3 * v))
    gains = np.ones((TIMES, STATIONS)) if gains is None else gains
    data = model * gains[time, first] * gains[time, second].conj() + random.normal(0, noise, (u.size, 2)) @ [1, 1j]
    names = [f"S{index}" for index in range(STATIONS)]
    labels = {"first": first, "second": second, "time": time, "stations": names}
    return Visibilities.of(u, v=v, vis=data, model=model, weight=np.full(u.size, 0.02**-2), **labels)


def made_up(**changes):
    model = gaussian(SHAPE, 1, 40, 30, 2)
    residual = np.random.default_rng(1).normal(0, 1e-3, SHAPE)
    sky = Sky(model, residual, (CELL, CELL), Beam(6 * CELL, 3 * CELL, np.radians(30)), 20 * model + residual)
    return replace(
        ReportContent("a", "tdobclean()", sky, made_up_samples(), [1e8], [Cycle(1, 0, 1, 0), Cycle(2, 5, 0.1, 1)]),
        **changes,
    )


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


def test_noise_alone_gives_unit_chi_squared():
    goodness = goodness_of(made_up_samples())
    assert [goodness.chi2, goodness.closure_chi2] == pytest.approx([1, 1], abs=0.12)
    assert goodness.with_station == pytest.approx(np.ones(STATIONS), abs=0.2)


def test_triangles_are_an_independent_set_of_closed_ones():
    samples = made_up_samples()
    sides = triangles(samples, np.arange(samples.u.size))
    assert sides.shape[1] == TIMES * (STATIONS - 1) * (STATIONS - 2) // 2
    for rows in sides.T[::17]:
        assert len(set(samples.time[rows])) == 1
        assert np.unique([samples.first[rows], samples.second[rows]], return_counts=True)[1].tolist() == [2, 2, 2]


def test_station_phases_spoil_the_fit_but_not_the_closure_phases():
    samples = made_up_samples(np.exp(1j * np.random.default_rng(2).normal(0, 1, (TIMES, STATIONS))))
    assert goodness_of(samples).closure_chi2 == pytest.approx(1, abs=0.15)
    assert goodness_of(samples).chi2 > 100


def test_map_has_east_to_the_left_and_the_beam_turned_towards_it():
    sky = made_up().sky
    axes = maps.sky_map(sky.model, sky, maps.around_emission(sky), "Jy").axes[0]
    (picture,), (beam,) = axes.images, axes.patches
    left, right, bottom, top = picture.get_extent()
    rows, columns = picture.get_array().shape
    row, column = np.unravel_index(picture.get_array().argmax(), (rows, columns))
    position = left + (column + 0.5) / columns * (right - left), bottom + (row + 0.5) / rows * (top - bottom)
    assert left > right
    assert "(mas)" in axes.get_xlabel()
    assert np.array(position) == pytest.approx(np.degrees([-8 * CELL, 6 * CELL]) * 3.6e6)
    east, north = beam.get_patch_transform().transform((0, 1)) - beam.center
    assert np.degrees(np.arctan2(east, north)) == pytest.approx(30)


def test_fourier_plane_has_the_orientation_of_the_uv_points():
    model = np.zeros(SHAPE)
    model[32, 24] = model[27, 27] = 1  # 5 pixels east and 3 north, as in the samples
    (mesh,) = plots.fourier_plane(replace(made_up().sky, model=model), made_up_samples()).axes[0].collections
    corners = mesh.get_coordinates()
    u, v = np.moveaxis(corners[1:, 1:] + corners[:-1, :-1], -1, 0) / 2 * 1e6
    np.testing.assert_allclose(mesh.get_array(), abs(1 + np.exp(2j * np.pi * CELL * (5 * u + 3 * v))), atol=3e-3)


def test_a_bright_point_hides_neither_faint_emission_nor_the_fourier_plane():
    model = gaussian(SHAPE, 0.2, 10, 10, 3)
    model[50, 36] = 30
    sky = replace(made_up().sky, model=model)
    cutout = maps.around_emission(sky)
    (picture,) = maps.sky_map(model, sky, cutout, "Jy", maps.model_knee(sky)).axes[0].images
    assert model[cutout].sum() == pytest.approx(30.2, abs=0.005)
    assert picture.norm(model[10, 10]) > 0.15
    (mesh,) = plots.fourier_plane(sky, made_up_samples()).axes[0].collections
    assert np.ptp(mesh.norm(mesh.get_array())) > 0.9


def test_only_a_point_that_rings_is_smoothed():
    model, taps = gaussian(SHAPE, 0.2, 10, 10, 1), np.array([3, -25, 150, 150, -25, 3]) / 256
    model[45:51, 30:36] += np.outer(taps, taps)
    shown = maps.without_ringing(model)
    assert shown.min() > 0.1 * model.min()
    assert shown.sum() == pytest.approx(1.2, rel=1e-4)
    assert shown[:20] == pytest.approx(model[:20])


def test_ticks_lie_along_the_electric_vector_where_it_is_detected():
    sky = made_up().sky
    linear = Polarisation(0.1 * sky.model * np.exp(2j * np.radians(30)), 1e-3, True)
    ticks = np.array(maps.polarisation(sky, None, linear, maps.whole(sky.model)).axes[0].collections[-1].get_segments())
    east, north = (ticks[:, 1] - ticks[:, 0]).T
    assert np.degrees(np.arctan2(east, north)) == pytest.approx(30)
    assert np.hypot(*(np.radians(ticks.mean(axis=1) / 3.6e6) / CELL - [-8, 6]).T).max() < 8


def test_only_significant_pixels_are_in_colour():
    sky = made_up().sky
    errors = Errors(sky.model > 0.01, np.zeros((0, 2)))
    _, coloured = maps.significance(sky, None, errors, maps.whole(sky.model)).axes[0].images
    assert np.array_equal(~coloured.get_array().mask.T, sky.model > 0.01)


def test_page_is_self_contained_and_names_stay_text():
    gains = np.ones((TIMES, STATIONS))
    gains[:, 0] = 0.8
    samples = replace(made_up_samples(gains), stations=[MARKUP, *"ABCDEF"])
    result = made_up(
        name=MARKUP,
        call=MARKUP,
        warnings=[MARKUP],
        samples=samples,
        sky=replace(made_up().sky, label=MARKUP),
        facts={"Field": MARKUP},
        gains=Gains([MARKUP, "A"], np.array([0.0, 60.0]), np.array([1, 1j])),
        rounds=[{"Step": MARKUP}],
        spectrum=Spectrum(np.array([1e9, 1.1e9]), np.array([1.0, 2.0]), *[made_up().sky.model] * 3, "1 GHz"),
        polarisation=Polarisation(0.1j * made_up().sky.model, 1e-3, True),
        errors=Errors(made_up().sky.model > 0.01, np.zeros((0, 2))),
        sharp=(sharp := Sharp(5 * made_up().sky.model, Beam(3 * CELL, 2 * CELL, 0), 1e-4, 0.03, [np.zeros(SHAPE)] * 2)),
        outliers=[(replace(made_up().sky, label=MARKUP), sharp)],
        spectral_index=np.full(SHAPE, -0.7),
    )
    write_report(result, Path("page.html"), Path("figures"))
    page = Page("page.html")
    assert "script" not in dict(page.tags)
    assert page.text.count(MARKUP) == 8  # title, heading, warning, plane, fact, outlier, round and call
    links = [value for _, attributes in page.tags for name, value in attributes.items() if name in ("src", "href")]
    assert all(link.startswith("data:image/png;base64,") for link in links)
    names = "model image residual spectrum moment0 coverage fourier visibilities stations closure convergence gains"
    names += " velocity polarisation significance alpha sharp half1 half2 difference outlier1"
    assert {path.stem for path in Path("figures").glob("*.png")} == set(names.split())
    assert len(links) == len(names.split())


def test_empty_model_still_has_a_page():
    samples = made_up_samples()
    sky = Sky(np.zeros(SHAPE), np.zeros(SHAPE), (CELL, CELL))
    write_report(made_up(sky=sky, samples=replace(samples, model=0 * samples.model)), Path("a.html"), Path("a"))
    assert "no triangle detected" in Page("a.html").text
