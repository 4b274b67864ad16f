from __future__ import annotations

import shutil

import pytest
from peers import JET
from simulation import simulate


@pytest.fixture(scope="session")
def jet(tmp_path_factory):
    """A VLBA observation of `JET`, shared between tests, which must not change it."""
    return simulate(tmp_path_factory.mktemp("data") / "jet.ms", JET)


@pytest.fixture
def own_jet(jet, tmp_path):
    return str(shutil.copytree(jet, tmp_path / "own.ms"))
