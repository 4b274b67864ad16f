"""MeasurementSets that python-casacore writes from the definition give the images of CASA's own."""

from dataclasses import replace

import numpy as np
import pytest
from casacore import tables
from peers import JET, SMALL, assert_close, contents, read_image
from simulation import VLBA, edit_table, simulate

from casa_dobclean import tdobclean
from casa_dobclean.data import gridder_input
from casa_dobclean.errors import ParameterError

SETUP = replace(VLBA, correlations="RR RL LR LL", channels=(3, 3), integration=3600.0, stations=6)
ARRAYS = {"DATA": "complex", "FLAG": "boolean", "WEIGHT": "float", "SIGMA": "float"}
TYPES = ARRAYS | {"CORRECTED_DATA": "complex", "WEIGHT_SPECTRUM": "float"}
FILLED = ("ANTENNA", "DATA_DESCRIPTION", "FEED", "FIELD", "OBSERVATION", "POLARIZATION", "SPECTRAL_WINDOW")
CALLS = {
    "plain": {},
    "merged": {"weighting": "briggs"},
    "cube": {"specmode": "cubedata", "interpolation": "nearest"},
    "polarised": {"stokes": "IQUV"},
}


class Draft:
    """The rows of a MeasurementSet as dictionaries, to be changed and written anew. A missing key is an empty cell."""

    def __init__(self, vis):
        self.rows, self.fixed = _rows(vis), False
        self.subtables = {name: _rows(f"{vis}/{name}") for name in FILLED}
        for row in self.rows:
            for name in ("CORRECTED_DATA", "MODEL_DATA", "FLAG_CATEGORY"):
                row.pop(name, None)
            row["STATE_ID"] = row["PROCESSOR_ID"] = -1

    def window(self, number):
        return [row for row in self.rows if row["DATA_DESC_ID"] == number]

    def keep_correlations(self, window, places):
        setup = dict(self.subtables["POLARIZATION"][0], NUM_CORR=len(places))
        setup |= {name: setup[name][places] for name in ("CORR_TYPE", "CORR_PRODUCT")}
        self.subtables["DATA_DESCRIPTION"][window]["POLARIZATION_ID"] = len(self.subtables["POLARIZATION"])
        self.subtables["POLARIZATION"].append(setup)
        for row in self.window(window):
            row |= {name: row[name][..., places] for name in ARRAYS}
        return self

    def write(self, path="other.ms"):
        columns = []
        for name in (name for name in TYPES if any(name in row for row in self.rows)):
            shape = self.rows[0]["DATA"].shape[name in ("WEIGHT", "SIGMA") :]
            form = {"shape": shape, "options": 4, "datamanagertype": "TiledColumnStMan"} if self.fixed else {}
            form |= {"datamanagergroup": name, "valuetype": TYPES[name]}
            columns.append(tables.makearrcoldesc(name, 0, len(shape), **form))
        description = tables.maketabdesc(columns)
        whole = tables.required_ms_desc("MAIN") | description
        with tables.default_ms(path, description, tables.makedminfo(whole)) as table:
            _fill(table, self.rows)
        for name, rows in self.subtables.items():
            with tables.table(f"{path}/{name}", readonly=False, ack=False) as table:
                _fill(table, rows)
        return path


def _rows(path):
    with tables.table(str(path), ack=False) as table:
        return [
            {name: table.getcell(name, row) for name in table.colnames() if table.iscelldefined(name, row)}
            for row in range(table.nrows())
        ]


def _fill(table, rows):
    table.addrows(len(rows))
    names = table.colnames()
    for number, row in enumerate(rows):
        for name in row.keys() & names:
            if row[name] is not None and np.size(row[name]):
                table.putcell(name, number, row[name])


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    vis = simulate(tmp_path_factory.mktemp("data") / "a.ms", [replace(JET[0], quv=(0.1, -0.2, 0.05)), JET[1]], SETUP)
    with edit_table(vis) as table:
        table.putcol("WEIGHT", table.getcol("WEIGHT") * np.geomspace(0.3, 3, table.nrows()))
    return vis


@pytest.fixture(scope="module")
def expected(original, tmp_path_factory):
    folder = tmp_path_factory.mktemp("expected")
    return {name: dirty(original, folder / name, **options)[0] for name, options in CALLS.items()}


def dirty(vis, name="a", **options):
    before = contents(vis)
    result = tdobclean(vis=vis, imagename=name, niter=0, overwrite=True, **SMALL | options)
    assert contents(vis) == before
    return read_image(f"{name}.residual"), result


def of_fixed_shape(draft):
    draft.fixed = True
    with_weight_spectrum(draft.rows)


def with_weight_spectrum(rows):
    for row in rows:
        row["WEIGHT_SPECTRUM"] = np.tile(row["WEIGHT"], (len(row["DATA"]), 1))
        row["WEIGHT"] = row["WEIGHT"] * len(row["DATA"])  # their sum, so that it shows which of the two is used


def with_spectrum_alone(draft):
    with_weight_spectrum(draft.rows)
    for row in draft.rows:
        row["WEIGHT"] = row["SIGMA"] = None


def in_order_of_baseline(draft):
    draft.rows.sort(key=lambda row: (row["ANTENNA2"], row["ANTENNA1"], -row["TIME"]))


def with_baselines_reversed(draft):
    for row in draft.rows[::2]:
        row |= {"ANTENNA1": row["ANTENNA2"], "ANTENNA2": row["ANTENNA1"], "UVW": -row["UVW"]}
        row["DATA"] = row["DATA"][:, [0, 2, 1, 3]].conj()


def with_cross_hands_last(draft):
    draft.keep_correlations(0, [0, 3, 1, 2]).keep_correlations(1, [0, 3, 1, 2])


def with_empty_corrected_column(draft):
    draft.rows[0]["CORRECTED_DATA"] = None


def without_dishes_or_times_of_exposure(draft):
    for antenna in draft.subtables["ANTENNA"]:
        antenna["DISH_DIAMETER"] = 0.0
    for row in draft.rows:
        row["EXPOSURE"] = row["INTERVAL"] = row["TIME_CENTROID"] = 0.0


def with_falling_frequencies(draft):
    """And CHAN_WIDTH still positive."""
    for window in draft.subtables["SPECTRAL_WINDOW"]:
        window["CHAN_FREQ"] = window["CHAN_FREQ"][::-1]
    for row in draft.rows:
        row |= {name: row[name][::-1] for name in ("DATA", "FLAG")}


WRITERS = {
    "bare": lambda draft: None,
    "fixed shapes": of_fixed_shape,
    "spectrum in the first rows": lambda draft: with_weight_spectrum(draft.rows[:50]),
    "spectrum in the last rows": lambda draft: with_weight_spectrum(draft.rows[50:]),
    "spectrum in one window": lambda draft: with_weight_spectrum(draft.window(1)),
    "spectrum in all rows but one": lambda draft: with_weight_spectrum(draft.rows[:2] + draft.rows[3:]),
    "spectrum alone": with_spectrum_alone,
    "by baseline": in_order_of_baseline,
    "reversed baselines": with_baselines_reversed,
    "cross hands last": with_cross_hands_last,
    "empty corrected column": with_empty_corrected_column,
    "no dishes or exposures": without_dishes_or_times_of_exposure,
    "falling frequencies": with_falling_frequencies,
}


@pytest.mark.parametrize("writer", WRITERS)
def test_the_images_are_those_of_casas_own_file(original, expected, writer, monkeypatch):
    WRITERS[writer](draft := Draft(original))
    vis = draft.write()
    for name, options in CALLS.items():
        monkeypatch.setattr(gridder_input, "FEWEST_TO_MERGE", 1 if name == "merged" else np.inf)
        assert_close(dirty(vis, **options)[0], expected[name], name=name)


@pytest.mark.parametrize("writer", ["fixed shapes", "spectrum in the first rows", "by baseline"])
def test_the_model_is_fitted_and_saved(original, writer):
    WRITERS[writer](draft := Draft(original))
    result = tdobclean(vis=draft.write(), imagename="a", savemodel="modelcolumn", **SMALL)
    assert result["flux"] == pytest.approx(1.5, rel=0.03)
    with edit_table("other.ms") as table:
        assert (table.getcol("DATA") - table.getcol("MODEL_DATA"))[0].real.std() < 0.1 * 1.2


@pytest.mark.parametrize(("stokes", "places"), [("IQUV", [0, 3]), ("LL", [0]), ("RRLL", [3])])
def test_a_window_without_the_hands_is_left_out(original, stokes, places):
    image, result = dirty(Draft(original).keep_correlations(0, places).write(), stokes=stokes)
    assert_close(image, dirty(original, "b", stokes=stokes, spw="1")[0])
    assert "spw='1'" in dict(map(dict.values, result["findings"]))["windows-left-out"]
    assert not dirty("other.ms", stokes=stokes, spw="1")[1]["warnings"]


def test_a_window_with_one_hand_counts_in_stokes_i(original):
    vis = Draft(original).keep_correlations(0, [3]).write()
    parts = [
        dirty(original, name, spw=spw, stokes=stokes)[0] for name, spw, stokes in (("b", "0", "LL"), ("c", "1", "I"))
    ]
    weights = [read_image(f"{name}.sumwt").item() for name in "bc"]
    assert_close(dirty(vis)[0], np.average(parts, axis=0, weights=weights))


def test_corrected_data_must_fill_the_selected_rows(original):
    draft = Draft(original)
    for row in draft.window(1):
        row["CORRECTED_DATA"] = 2 * row["DATA"]
    with pytest.raises(ParameterError, match=r"CORRECTED_DATA is empty in some .* datacolumn='data'"):
        dirty(draft.write())
    assert_close(dirty("other.ms", spw="1")[0], 2 * dirty(original, "b", spw="1")[0])


def test_advice_on_flagged_cross_hands_keeps_the_planes(original):
    draft = Draft(original)
    for row in draft.rows[::3]:
        row["FLAG"][:, 1] = True
    vis = draft.write()
    assert "stokes='pseudoI' keeps them" in dirty(vis)[1]["warnings"][0]
    assert "image it apart" in dirty(vis, stokes="IQUV")[1]["warnings"][0]
