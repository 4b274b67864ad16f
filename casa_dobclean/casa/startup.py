"""Make casatools importable on a machine with no CASA configuration, and leave a configured one alone."""

from __future__ import annotations

import os
import sys
from pathlib import Path
from typing import Any


def configure_casa() -> None:
    """Fill in what CASA's configuration lacks. Imports neither casatools nor casatasks, and writes nothing."""
    if "casatools" in sys.modules:
        return
    config = _load_config()
    if not _has_measures(config):
        _use_packaged_measures(config)
    if len(config.load_success()) == 1 and "casashell" not in sys.modules and _is_default_log(config.logfile):
        config.logfile = os.devnull


def _load_config() -> Any:
    # casaconfig reads sys.argv, and takes any abbreviation of its options, such as --no, for its own.
    arguments, sys.argv = sys.argv, sys.argv[:1]
    try:
        from casaconfig import config
    finally:
        sys.argv = arguments
    return config


def _has_measures(config: Any) -> bool:
    folders = [config.measurespath, *config.datapath]
    return any(folder and Path(folder, "geodetic", "IERSeop2000").is_dir() for folder in folders)


def _use_packaged_measures(config: Any) -> None:
    try:
        import casadata
    except ImportError:
        return  # a full CASA install fetches its own
    config.measurespath = casadata.datapath
    config.datapath = [*(folder for folder in config.datapath if Path(folder).is_dir()), casadata.datapath]
    config.measures_auto_update = config.data_auto_update = False


def _is_default_log(logfile: str | None) -> bool:
    return logfile is None or Path(logfile).match("casa-????????-??????.log")
