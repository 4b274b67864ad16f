"""Files that are other people's work, and are not in the repository."""

from __future__ import annotations

import os
from pathlib import Path

VARIABLE = "DOBCLEAN_BENCHMARK_DATA"
FOLDER = Path(os.environ.get(VARIABLE) or Path(__file__).parent / "downloads").resolve()
DEMO = "demo/3C273XC1.fits"  # in CASA's own data, so everybody has it
# The GitHub repository that holds each, and what it is called there.
ORIGINS = {
    "bllac-43ghz.uvfits": ("achael/eht-imaging", "data/BLLACMAY13.UVP"),
    "3c279-43ghz.uvfits": ("achael/eht-imaging", "data/3C279APR13.UVP"),
    "m87-8ghz.uvfits": ("RadioAstronomySoftwareGroup/rasg-datasets", "mojave.uvfits"),
    "0235-15ghz.uvfits": ("mpifr-vlbi/VCAT", "0235+164 at 15 GHz, of August 2022, in dataset_example"),
    "0506-november.uvfits": ("mpifr-vlbi/VCAT", "0506+056 at 15 GHz, of November 2010, in dataset_example"),
    "3c111-8ghz.uvfits": ("mpifr-vlbi/VCAT", "3C 111 at 8 GHz, of May 2014, in dataset_example"),
    "3c111-15ghz.uvfits": ("mpifr-vlbi/VCAT", "3C 111 at 15 GHz, of May 2014, in dataset_example"),
    "0506-july.uvfits": ("mpifr-vlbi/VCAT", "0506+056 at 15 GHz, of July 2010, in dataset_example"),
    "ngc3894-15ghz.uvfits": ("mpifr-vlbi/VCAT", "NGC 3894 at 15 GHz in dataset_example"),
    "oj287-8ghz.uvfits": ("ipashchenko/bam", "OJ 287 at 8 GHz, of February 2009, in data"),
    "m87-eht-selfcal.uvfits": ("eventhorizontelescope/2023-D01-01", "the self-calibrated low band of 11 April 2017"),
    "m87-eht-netcal.uvfits": (
        "eventhorizontelescope/2019-D01-01",
        "uvfits/SR1_M87_2017_101_lo_hops_netcal_StokesI.uvfits",
    ),
    "hd142-alma.ms.tar.xz": ("miguelcarcamov/gpuvmem", "a tar.xz of the MeasurementSet in tests/selfcalband9"),
    "paper-gaussian-evn.uvfits": ("hmuellergoe/mrbeam", "gaussian_ellipse_obs.fits"),
    "skies/m31.fits": ("astro-informatics/purify", "M31 in data/images"),
    "skies/30dor.fits": ("astro-informatics/purify", "30 Doradus in data/images"),
    "skies/3c353.fits": ("basp-group/uSARA", "3c353_gdth.fits"),
    "skies/grmhd-mad.fits": ("achael/eht-imaging", "models/jason_mad_eofn"),
}


class Missing(Exception):
    """A file or a program is not on this machine, so what needs it is skipped."""


def find(name: str) -> Path:
    if name == DEMO:
        from casa_dobclean.casa.tools import casatools

        return Path(casatools.ctsys.resolve(name))
    if not (path := FOLDER / name).exists():
        repository, original = ORIGINS[name]
        raise Missing(f"save {original} from https://github.com/{repository} as {path}, or set {VARIABLE}")
    return path
