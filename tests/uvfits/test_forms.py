"""Each form of UVFITS imports as the plain file of the same observation does. Astropy writes the files."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from simulation import VLBA, Source, simulate

from casa_dobclean.casa.importing import import_uvfits
from casa_dobclean.casa.tools import casatools, closing, open_table
from casa_dobclean.casa.visibilities import field_directions
from casa_dobclean.errors import DobcleanError

SETUP = replace(VLBA, correlations="RR RL LR LL", channels=(3, 3), integration=3600.0, stations=5)
COLUMNS = ("DATA", "FLAG", "WEIGHT_SPECTRUM", "UVW", "TIME", "ANTENNA1", "ANTENNA2", "DATA_DESC_ID")
AXIS_KEYS = ("CTYPE", "CRVAL", "CRPIX", "CDELT")
NO_FLAG = {
    "SOURCE": ("1J", 0), "SUBARRAY": ("1J", 0), "FREQ ID": ("1J", -1), "ANTS": ("2J", [0, 0]),
    "TIME RANGE": ("2E", [0, 0]), "IFS": ("2J", [1, 0]), "CHANS": ("2J", [1, 0]), "PFLAGS": ("4X", [True] * 4),
}  # fmt: skip


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    vis = simulate(folder / "a.ms", [Source(1.0, east=1e-3, quv=(0.1, -0.2, 0.05))], SETUP)
    with closing(casatools.ms()) as ms:
        ms.open(vis)
        ms.tofits(str(folder / "a.uvfits"), column="data", combinespw=True, multisource=True)
    return folder / "a.uvfits"


@pytest.fixture(scope="module")
def expected(plain):
    return imported(plain, plain.with_suffix(".plain.ms"))


def imported(path, target="b.ms"):
    import_uvfits(str(path), str(target))
    with open_table(target) as table:
        columns = {name: table.getcol(name) for name in COLUMNS}
    with open_table(f"{target}/SPECTRAL_WINDOW") as table:
        columns["CHAN_FREQ"] = table.getcol("CHAN_FREQ")
    with open_table(f"{target}/FIELD") as table:
        return columns | {"PHASE_DIR": table.getcol("PHASE_DIR")}


def assert_same(ours, expected, but=(), tolerance=1e-6):
    for name in expected.keys() - set(but):
        scale = {"TIME": 0.02, "DATA": tolerance}.get(name, 2e-7 * abs(1.0 * expected[name]).max())
        np.testing.assert_allclose(1.0 * ours[name], 1.0 * expected[name], rtol=0, atol=scale, err_msg=name)


class Draft:
    """A file's parts, to be changed and written again. `data` is [row, dec, ra, IF, channel, stokes, complex]."""

    def __init__(self, path):
        with fits.open(path, memmap=False) as hdus:
            self.header, groups = hdus[0].header.copy(), hdus[0].data
            self.data = np.array(groups.data, float)
            self.parameters = {name: np.array(groups.par(name), float) for name in groups.parnames}
            self.tables = [hdu.copy() for hdu in hdus[1:]]

    def write(self, **cards):
        date = self.parameters["DATE"]
        day = np.floor(date - 0.5) + 0.5
        names, columns = zip(*(self.parameters | {"DATE": day}).items(), ("DATE", date - day), strict=True)
        new = fits.GroupsHDU(fits.GroupData(self.data, bitpix=-32, parnames=list(names), pardata=list(columns)))
        skipped = ("PSCAL", "PZERO", "PTYPE", "NAXIS", "HISTORY", "COMMENT")
        new.header.extend([card for card in self.header.cards if not card.keyword.startswith(skipped)], unique=True)
        new.header.update(cards)
        fits.HDUList([new, *self.tables]).writeto("b.uvfits", output_verify="ignore")
        return "b.uvfits"

    def write_table(self, form, **cards):
        """As FITTAB does."""
        day = np.floor(self.parameters["DATE"][0] - 0.5) + 0.5
        parameters = self.parameters | {"DATE": self.parameters["DATE"] - day}
        columns = [fits.Column(name, "1E", array=values) for name, values in parameters.items()]
        flat = self.data.reshape(len(self.data), -1)
        shape = str(self.data.shape[:0:-1]).replace(" ", "")
        columns.append(fits.Column("VISIBILITIES", f"{flat.shape[1]}{form}", array=flat))
        table, last = fits.BinTableHDU.from_columns(columns, name="AIPS UV"), len(columns)
        for axis in range(1, 7):
            for key, short in zip(AXIS_KEYS, ("CTYP", "CRVL", "CRPX", "CDLT"), strict=True):
                table.header[f"{axis}{short}{last}"] = self.header[f"{key}{axis + 1}"]
        table.header.update({key: self.header[key] for key in ("OBJECT", "TELESCOP", "DATE-OBS")} | cards)
        fits.HDUList([fits.PrimaryHDU(), *self.tables, table]).writeto("b.uvfits", output_verify="ignore")
        with fits.open("b.uvfits", mode="update") as hdus:  # set afterwards, or astropy would rescale the columns
            hdus[-1].header.update({f"TDIM{last}": shape, f"TZERO{list(parameters).index('DATE') + 1}": day})
        return "b.uvfits"

    def add_table(self, name, rows, version=1):
        columns = [fits.Column(key, form, array=[row[key][1] for row in rows]) for key, (form, _) in rows[0].items()]
        self.tables.append(fits.BinTableHDU.from_columns(columns, name=name, ver=version))
        return self

    def add_flags(self, *entries, version=1):
        rows = [{key: (form, entry.get(key, value)) for key, (form, value) in NO_FLAG.items()} for entry in entries]
        return self.add_table("AIPS FG", rows, version)

    def antennas(self):
        return np.divmod(self.parameters["BASELINE"].astype(int), 256)

    def as_stokes(self):
        rr, ll, rl, lr = np.moveaxis(self.data[..., 0] + 1j * self.data[..., 1], -1, 0)
        planes = np.stack([rr + ll, rl + lr, (rl - lr) / 1j, rr - ll], axis=-1) / 2
        self.data = np.stack([planes.real, planes.imag, 2 * self.data[..., 2]], axis=-1)
        self.header.update(CRVAL3=1.0, CDELT3=1.0)
        return self


def test_without_a_weight_axis_every_weight_is_one(plain, expected):
    draft = Draft(plain)
    draft.data = draft.data[..., :2]
    ours = imported(draft.write())
    assert_same(ours, expected, but=("WEIGHT_SPECTRUM", "FLAG"))
    assert (ours["WEIGHT_SPECTRUM"] == 1).all() and not ours["FLAG"].any()


@pytest.mark.parametrize("axes", [(3, 4), (4, 5), (3, 5)])
def test_axes_in_any_order(plain, expected, axes):
    draft = Draft(plain)
    draft.data = np.ascontiguousarray(draft.data.swapaxes(*(8 - axis for axis in axes)))
    cards = {f"{key}{new}": draft.header[f"{key}{old}"] for key in AXIS_KEYS for new, old in (axes, axes[::-1])}
    assert_same(imported(draft.write(**cards)), expected)


def test_antennas_as_parameters_of_their_own(plain, expected):
    draft = Draft(plain)
    first, second = draft.antennas()
    del draft.parameters["BASELINE"]
    draft.parameters |= {"SUBARRAY": 0 * first + 1, "ANTENNA1": first, "ANTENNA2": second}
    assert_same(imported(draft.write()), expected)


def test_a_uv_table(plain, expected):
    assert_same(imported(Draft(plain).write_table("E")), expected)


def test_a_compressed_uv_table(plain, expected):
    draft = Draft(plain)
    values, weights = draft.data[..., :2], draft.data[..., 2]
    scale = abs(values).max(axis=tuple(range(1, 7)), keepdims=True) / 32000
    draft.parameters |= {"WEIGHT": abs(weights).max(axis=tuple(range(1, 6))), "SCALE": scale.ravel()}
    weights[:, :, :, :, 1, 0] = -1
    draft.data = np.where(weights[..., None] > 0, np.round(values / scale), -32767).astype(np.int16)
    ours, flags = imported(draft.write_table("I")), expected["FLAG"].copy()
    flags[0, 1] = True
    kept = {name: np.where(flags, 0, expected[name]) for name in ("DATA", "WEIGHT_SPECTRUM")}
    assert_same(ours, expected | kept | {"FLAG": flags}, tolerance=3e-5)


def test_subarrays_number_their_antennas_apart(plain, expected):
    draft = Draft(plain)
    late = draft.parameters["DATE"] > np.median(draft.parameters["DATE"])
    first, second = draft.antennas()
    draft.parameters["BASELINE"][late] = (256 * (first + 1) + second + 1 + 0.01)[late]
    other = next(table for table in draft.tables if table.name == "AIPS AN").copy()
    other.ver, other.data["ANNAME"][4] = 2, "NEW"
    other.data["NOSTA"] += 1
    draft.tables.append(other)
    new_station = np.repeat(late, 2) & (expected["ANTENNA2"] == 4)
    assert_same(imported(draft.write()), expected | {"ANTENNA2": expected["ANTENNA2"] + new_station})
    with open_table("b.ms/ANTENNA") as table:
        assert table.nrows() == 6 and "NEW" in (table.getcell("NAME", 5), table.getcell("STATION", 5))


@pytest.mark.parametrize(("parameter", "hands"), [(0, [0, 3]), (1, [1, 2]), (2, [1, 2]), (3, [3])])
def test_each_stokes_parameter_has_its_own_flags(plain, expected, parameter, hands):
    draft = Draft(plain).as_stokes()
    draft.data[..., 1, parameter, :] = 1e3, 1e3, -1
    ours, flags = imported(draft.write()), expected["FLAG"].copy()
    flags[hands, 1] = True
    assert_same(ours, expected | {"FLAG": flags}, but=("DATA", "WEIGHT_SPECTRUM"))
    assert abs(ours["DATA"] - expected["DATA"])[~flags].max() < (0.1 if parameter == 3 else 1e-6)


def test_each_column_of_the_highest_flag_table_is_applied(plain, expected):
    draft = Draft(plain)
    midnight = np.datetime64(draft.header["DATE-OBS"][:10]) - np.datetime64("1858-11-17")
    days = expected["TIME"] / 86400 - midnight.astype(float)
    start, end = np.unique(days)[[2, 4]]
    draft.add_flags({}, version=1).add_flags(
        {"ANTS": [2, 0], "TIME RANGE": [start, end]},
        {"ANTS": [5, 3], "IFS": [2, 2], "SOURCE": 1, "FREQ ID": 1, "SUBARRAY": 1},
        {"CHANS": [2, 3], "PFLAGS": [False, True, False, False], "TIME RANGE": [0, 9999]},
        {"SOURCE": 2},
        {"SUBARRAY": 2},
        {"FREQ ID": 2},
        version=2,
    )
    first, second, flags = expected["ANTENNA1"], expected["ANTENNA2"], expected["FLAG"].copy()
    flags |= ((first == 1) | (second == 1)) & (days >= start) & (days <= end)
    flags |= (first == 2) & (second == 4) & (expected["DATA_DESC_ID"] == 1)
    flags[3, 1:] = True  # LL is second in the file and last in the MeasurementSet
    assert_same(imported(draft.write()), expected | {"FLAG": flags})


@pytest.mark.parametrize(("kind", "gain", "warns"), [("CL", 1.0, False), ("CL", 1.3, True), ("SN", 0.5, True)])
def test_calibration_that_was_not_applied_draws_a_warning(plain, messages, kind, gain, warns):
    imported(Draft(plain).add_table(f"AIPS {kind}", [{"REAL1": ("2E", [gain, 1]), "IMAG1": ("2E", [0, 0])}]).write())
    assert (f"({kind}) that were not applied" in messages()) == warns


def test_casas_demonstration_file_draws_no_warning(messages):
    import_uvfits(casatools.ctsys.resolve("demo/3C273XC1.fits"), "a.ms")
    assert not messages()


def test_a_flag_table_without_its_columns_is_refused(plain):
    with pytest.raises(DobcleanError, match="AIPS FG table has no column"):
        imported(Draft(plain).add_table("AIPS FG", [{"SOURCE": ("1J", 0)}]).write())
    assert sorted(path.name for path in Path().iterdir()) == ["b.uvfits"]


def test_an_equinox_as_text(plain):
    draft = Draft(plain)
    for key in ("EPOCH", "EQUINOX"):
        draft.header.remove(key, ignore_missing=True)
    draft.tables = [table for table in draft.tables if table.name != "AIPS SU"]
    draft.parameters.pop("SOURCE")
    import_uvfits(draft.write(EQUINOX="B1950"), "b.ms")
    assert field_directions("b.ms", [0])[0].frame.startswith("B1950")


@pytest.mark.parametrize("shift", [0, 290])
def test_baselines_coded_for_over_255_antennas(plain, expected, shift):
    draft = Draft(plain)
    first, second = draft.antennas()
    draft.parameters["BASELINE"] = 2048.0 * (first + shift) + second + shift + 65536
    next(table for table in draft.tables if table.name == "AIPS AN").data["NOSTA"] += shift
    ours = imported(draft.write())
    assert_same(ours, expected, but=("ANTENNA1", "ANTENNA2"))
    with open_table("b.ms/ANTENNA") as table, open_table(plain.with_name("a.ms") / "ANTENNA") as original:
        for end in ("ANTENNA1", "ANTENNA2"):
            np.testing.assert_allclose(
                table.getcol("POSITION")[:, ours[end]], original.getcol("POSITION")[:, expected[end]]
            )


def test_axes_named_with_their_projection(plain, expected):
    draft = Draft(plain)
    draft.tables = [table for table in draft.tables if table.name != "AIPS SU"]
    draft.parameters.pop("SOURCE")
    ours = imported(draft.write(CTYPE6="RA---SIN", CTYPE7="DEC--SIN", CRVAL6=150.0, CRVAL7=40.0))
    assert_same(ours, expected, but=("PHASE_DIR",))
    np.testing.assert_allclose(np.degrees(ours["PHASE_DIR"]).ravel(), [150, 40])


@pytest.mark.parametrize("offsets", [[[2e6, -1e6]] * 2, [[0, 0], [2e6, -1e6]], [[5e5, 5e5], [0, 0]]])
def test_each_source_has_its_frequency_offsets(plain, expected, offsets):
    draft = Draft(plain)
    place = next(place for place, table in enumerate(draft.tables) if table.name == "AIPS SU")
    sources = draft.tables[place]
    sources = draft.tables[place] = fits.BinTableHDU(sources.data[[0, 0]].copy(), sources.header)
    sources.data["ID. NO."], sources.data["SOURCE"], sources.data["FREQOFF"] = [1, 2], ["A", "B"], offsets
    is_late = draft.parameters["DATE"] > np.median(draft.parameters["DATE"])
    draft.parameters["SOURCE"] += is_late
    ours, window = imported(draft.write()), expected["DATA_DESC_ID"]
    shifted = expected["CHAN_FREQ"][:, window] + np.array(offsets)[np.repeat(is_late, 2).astype(int), window]
    with open_table("b.ms/DATA_DESCRIPTION") as table:
        np.testing.assert_allclose(
            ours["CHAN_FREQ"][:, table.getcol("SPECTRAL_WINDOW_ID")[ours["DATA_DESC_ID"]]], shifted
        )
    assert_same(ours, expected, but=("CHAN_FREQ", "DATA_DESC_ID", "PHASE_DIR"))


@pytest.mark.parametrize(("width", "sideband"), [(-1e6, 1), (-1e6, -1)])
def test_a_lower_sideband_beside_an_upper_one(plain, expected, width, sideband):
    draft = Draft(plain)
    bands = next(table for table in draft.tables if table.name == "AIPS FQ").data
    bands["CH WIDTH"][0, 1], bands["SIDEBAND"][0, 1] = width, sideband
    ours = imported(draft.write())
    np.testing.assert_allclose(ours["CHAN_FREQ"].T, [expected["CHAN_FREQ"][:, 0], expected["CHAN_FREQ"][::-1, 1]])
    with open_table("b.ms/SPECTRAL_WINDOW") as table:
        np.testing.assert_allclose(table.getcol("CHAN_WIDTH")[0], [1e6, -1e6])
