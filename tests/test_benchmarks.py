"""The benchmarks' own arithmetic and bookkeeping."""

import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import outside
from benchmarks.__main__ import choose, main
from benchmarks.bench import Bench, Outcome
from benchmarks.cases import TUNING, observe
from benchmarks.scores import read_stokes_i, reduced_chi2
from benchmarks.simulator import MAS
from benchmarks.tables import Table


def test_the_truth_fits_its_observation_and_its_mirror_image_does_not(tmp_path):
    case = replace(TUNING["crescent-eht"], seed=4)
    observe(case, tmp_path / "a.ms")
    data = read_stokes_i(tmp_path / "a.ms")
    assert reduced_chi2(case.truth, case.cell_mas * MAS, data) == pytest.approx(1, abs=3 / np.sqrt(data.u.size))
    assert reduced_chi2(case.truth[:, ::-1], case.cell_mas * MAS, data) > 10


def test_times_are_compared_in_pairs():
    seconds = {"tdobclean": [1, 2, 9], "tclean": [4, 1, 18]}
    outcome = Outcome({imager: [{"seconds": each} for each in runs] for imager, runs in seconds.items()})
    assert outcome.time_ratio("tclean") == 0.5
    assert outcome.best_peer("seconds") == 4
    assert math.isnan(outcome.time_ratio("wsclean"))


def test_an_imager_that_is_not_run_keeps_its_scores(tmp_path):
    def race(error, *chosen):
        bench = Bench(tmp_path, tmp_path, tmp_path, chosen)
        return bench.race("case", ["tdobclean", "wsclean-briggs"], lambda *_: {"error": error})

    race(0.5, "")
    outcome = race(0.1, "tdobclean")
    assert (outcome.median("error"), outcome.best_peer("error")) == (0.1, 0.5)


def test_a_table_replaces_the_last_and_gives_no_mean_of_only_some_cases(tmp_path):
    (page := tmp_path / "page.md").write_text("a\n<!-- table t -->\nold\n<!-- end -->\nb\n<!-- end -->\n")
    table = Table("t", ["Case", "x", "y"], [["p", 1.0, 2.0], ["q", 4.0, math.nan]]).with_geometric_means(1, 2)
    assert table.paste_into(page)
    assert page.read_text() == f"a\n<!-- table t -->\n\n{table}\n\n<!-- end -->\nb\n<!-- end -->\n"
    assert str(table).endswith("| **Geometric mean** | **2.00** | **–** |")


def test_cases_follow_their_suite():
    assert choose(["tuning", "jet-vlba", "real"], quick=True) == {"tuning": ["jet-vlba"], "real": ["3c273-vla"]}
    with pytest.raises(ValueError, match="'mosaic' is not a suite, or a case of tuning"):
        choose(["tuning", "mosaic"])


def test_a_case_without_its_file_is_skipped_and_says_where_to_get_it(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(outside, "FOLDER", tmp_path)
    main(["natural", "m31-vla", "real", "m87-8ghz", "everyday", "mosaic", "uncalibrated", "m87"])
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[1] for line in lines] == ["m31-vla:", "m87-8ghz:", "mosaic:", "m87:"]
    assert all("https://github.com/" in line and str(tmp_path) in line for line in lines)
