"""`coopcache reproduce`, with the experiments of Tang and Xu and of Bektas et al."""

import json

import pytest

from coopcache.errors import BadInput
from testbed.reproduce import tang
from testbed.reproduce.command import reproduce
from testbed.reproduce.experiment import Run


def test_the_command_prints_our_figures_beside_the_printed_ones_and_saves_plots(tmp_path, capsys):
    reproduce(["Bektas"], samples=1, out=tmp_path, json=True)
    table_1, greedy, _ = json.loads(capsys.readouterr().out)["papers"]["bektas"]["experiments"]
    ours = {row["measure"]: row["ours"] for row in table_1["rows"]}
    assert 0 <= ours["Mean LP gap of the tightened model, %"] < ours["Mean LP gap, %"]
    assert greedy["rows"][0]["printed"] == 1.18
    assert all(row["ours"] >= 0 for row in greedy["rows"])
    assert (tmp_path / "bektas-table1.png").read_bytes().startswith(b"\x89PNG")


def test_no_heuristic_beats_the_lp_bound_on_waxman_networks():
    ratios = tang.measure(Run(), 4, 20, "constant", 700, backtracks=(0, 1))
    assert len(ratios) == 6
    assert all(1 - 1e-9 <= ratio < 1.5 for ratio in ratios.values())
    assert ratios["0-Better-Greedy"] <= min(ratios["0-Greedy-Insert"], ratios["0-Greedy-Delete"])


def test_an_unknown_paper_or_an_unusable_folder_is_named_before_any_work(tmp_path):
    with pytest.raises(BadInput, match="'knuth' is not one of the papers"):
        reproduce(["knuth"])
    (tmp_path / "file").touch()
    with pytest.raises(BadInput, match="--out"):
        reproduce(["tang"], out=tmp_path / "file")
