"""A refusal names the cause and the cure, and leaves nothing behind."""

import gzip
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from peers import SMALL, listing
from simulation import edit_table

from casa_dobclean import tdobclean
from casa_dobclean.casa.tools import casatools
from casa_dobclean.errors import DobcleanError

DEMO = casatools.ctsys.resolve("demo/3C273XC1.fits")


def assert_refused(message, **options):
    before, tables = listing(), set(casatools.table().showcache(False))
    with pytest.raises(DobcleanError, match=message) as refusal:
        tdobclean(**{"imagename": "out/a"} | options)
    assert "\n" not in str(refusal.value)
    assert listing() == before
    assert set(casatools.table().showcache(False)) <= tables


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vis": "missing.ms"}, r"vis='missing.ms'.*does not exist"),
        ({"vis": ""}, "vis='': give the MeasurementSet"),
        ({"vis": "."}, "no whole MeasurementSet"),
        ({"imagename": ""}, "imagename='': give"),
        ({"imagename": "$HOME/a"}, "environment variable"),
        ({"imagename": f"{DEMO}/a"}, "cannot write in"),
        ({"imagename": "a" * 245}, "imagename=.*too long"),
        ({"imsizes": 64}, "no parameter 'imsizes'. Did you mean 'imsize'"),
        ({"cell_size": 1}, "Did you mean 'cell'"),
        ({"imsize": "large"}, "imsize='large': give a whole number"),
        ({"imsize": 10**6}, r"imsize=.*GB of memory.*at most \d+ pixels"),
        ({"niter": 2.5}, "niter=2.5: give a whole number"),
        ({"pbcor": "yes"}, "True or False"),
        ({"gain": 1.5}, "from 0 to 1"),
        ({"cell": "1GHz"}, "cell='1GHz'.*arcsec, mas, uas"),
        ({"cell": 0.15}, "too coarse.*bare number is arcseconds"),
        ({"cell": "0.01uas"}, "inside the beam"),
        ({"threshold": "1K"}, "threshold='1K'.*Jy"),
        ({"field": "nowhere"}, "field='nowhere' selects no data"),
        ({"field": "0'; DELETE FROM x"}, "selects no data"),
        ({"spw": "9"}, "spw='9' selects no data"),
        ({"spw": ["0", "0"]}, "one for each"),
        ({"uvrange": ">100Glambda"}, "uvrange=.*selects no data"),
        ({"timerange": "1999/01/01/00:00:00~1999/01/02/00:00:00"}, "timerange=.*selects no data"),
        ({"stokes": "XX"}, "holds only RR LL"),
        ({"stokes": "IQUV"}, "cannot give Q"),
        ({"phasecenter": "J2000 here there"}, "phasecenter="),
        ({"phasecenter": 5}, "phasecenter=5"),
        ({"phasecenter": "J2000 10deg -40deg"}, "degrees from the nearest"),
        ({"specmode": "cube", "start": "100GHz", "nchan": 2}, "start='100.0GHz'"),
        ({"specmode": "cube", "start": 40}, "start=40"),
        ({"specmode": "cube", "weighting": "briggsbwtaper"}, "two channels or more"),
        ({"mask": "circle[[1pix"}, r"mask='circle.*Give a CASA region"),
        ({"mask": "missing.crtf"}, "mask='missing.crtf'.*does not exist"),
        ({"mask": __file__}, "Give a CASA region"),
        ({"startmodel": __file__}, "startmodel=.*Give a sky image"),
        ({"vptable": __file__}, "vptable="),
        ({"calcpsf": False}, r"no .*a\.psf to reuse"),
        ({"restoringbeam": ["1mas", "2mas"]}, "major axis first"),
        ({"deconvolver": "mtmfs"}, "nterms=2: .*too few"),
        ({"deconvolver": "mtmfs", "specmode": "cube"}, "nterms=2: .*continuum"),
        ({"outlierfile": "outliers.txt"}, "outlierfile="),
        ({"gridder": "awphpg"}, "gridder='awphpg': tdobclean does not support"),
        ({"facets": 3}, "facets=3: each side"),
        ({"specmode": "mvc"}, "specmode='mvc': this makes Taylor terms"),
        ({"gridder": "mosaic", "facets": 2}, "facets=2: CASA grids neither"),
    ],
    ids=lambda value: ",".join(value) if isinstance(value, dict) else "",
)
def test_bad_parameters(jet, options, message):
    assert_refused(message, **{"vis": jet} | SMALL | options)


def test_all_flagged(own_jet):
    with edit_table(own_jet) as table:
        table.putcol("FLAG_ROW", [True] * table.nrows())
    assert_refused("selects no data: all is flagged", vis=own_jet)


@pytest.mark.parametrize("size", [0, 100, 2880, 50_000, -4000])
def test_truncated_uvfits(size):
    Path("cut.uvfits").write_bytes(Path(DEMO).read_bytes()[:size])
    assert_refused("cut.uvfits.*cannot be read as UVFITS", vis="cut.uvfits")


def test_truncated_gzip():
    Path("cut.gz").write_bytes(gzip.compress(Path(DEMO).read_bytes()[:100_000])[:-500])
    assert_refused("cannot be read as UVFITS", vis="cut.gz")


def test_any_truncated_file_of_a_measurement_set_is_refused_or_harmless(jet):
    expected = tdobclean(vis=jet, imagename="whole", niter=0, **SMALL)["history"]
    files = [path.relative_to(jet) for path in sorted(Path(jet).rglob("table.*")) if path.stat().st_size]
    refused = 0
    for file in files:
        if file.name in ("table.lock", "table.info") or str(file.parent) not in (".", "ANTENNA", "FIELD", "FEED"):
            continue
        vis = Path(shutil.copytree(jet, "cut.ms"))
        (vis / file).write_bytes((vis / file).read_bytes()[: (vis / file).stat().st_size // 3])
        try:
            assert tdobclean(vis=vis, imagename="a", niter=0, overwrite=True, **SMALL)["history"] == expected, file
        except DobcleanError as error:
            assert "cut.ms' is damaged" in str(error), file
            refused += 1
        shutil.rmtree(vis)
    assert refused > 10


def test_under_a_memory_cap_a_large_image_is_refused_and_the_next_call_works(jet):
    script = f"""if True:
        import resource, pytest
        from casa_dobclean import tdobclean
        resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30, 3 * 2**30))
        with pytest.raises(ValueError, match="GB of memory"):
            tdobclean({jet!r}, imagename="a", imsize=4096)
        with pytest.raises(ValueError, match="GB of memory.*lower nterms"):
            tdobclean({jet!r}, imagename="a", imsize=1600, deconvolver="mtmfs", nterms=3)
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (min(used + 2**29, 3 * 2**30), 3 * 2**30))
        with pytest.raises(ValueError, match="wprojplanes=20000: .*GB of memory.*at most"):
            tdobclean({jet!r}, imagename="a", imsize=256, gridder="wproject", wprojplanes=20000)
        resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30, 3 * 2**30))
        print(tdobclean({jet!r}, imagename="a", **{SMALL})["flux"])
    """
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(1.5, rel=0.02)
