"""Fixtures that every test shares."""

from __future__ import annotations

import os
import shutil
import signal

import pytest

# Test processes run side by side, and the images are too small to gain from threads.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

# A shell starts a background job with Ctrl-C ignored, which its children would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)

from hypothesis import settings  # noqa: E402

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def jet(tmp_path_factory):
    """A VLBA observation of `JET`, shared between tests, which must not change it."""
    from peers import JET
    from simulation import simulate

    return simulate(tmp_path_factory.mktemp("data") / "jet.ms", JET)


@pytest.fixture
def own_jet(jet, tmp_path):
    return str(shutil.copytree(jet, tmp_path / "own.ms"))


@pytest.fixture
def messages(caplog):
    """A function that returns all that the task has logged so far."""
    caplog.set_level("INFO", "casa_dobclean")
    return lambda: "\n".join(record.getMessage() for record in caplog.records if record.name == "casa_dobclean")
