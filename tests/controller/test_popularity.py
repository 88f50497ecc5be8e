import numpy as np
import pytest

from controller import popularity as module
from controller.popularity import Popularity
from controller.titles import Titles
from coopcache.config.planning import PlanningSettings, QosRule
from coopcache.errors import BadInput
from coopcache.model.planning import Member, Report, Title

MEMBERS = [Member(name, 500, 0, 0) for name in "ab"]


def report(edge, counts, seconds=1.0, **rest):
    return Report(edge, seconds, list(counts), list(counts.values()), [10] * len(counts), **rest)


def watching(draw):
    popularity, random = Popularity(), np.random.default_rng(1)
    popularity.set_members(MEMBERS)
    for now in range(10):
        for edge in "ab":
            popularity.add(report(edge, dict(enumerate(random.poisson(draw(edge)).tolist()))), now)
        popularity.snapshot(now)
    return popularity


def own_tastes(edge):
    return np.repeat([9, 1] if edge == "a" else [1, 9], 50)


def test_counts_halve_with_requests_and_with_time():
    popularity = Popularity(PlanningSettings(memory=2, half_life=60))
    popularity.set_members(MEMBERS)
    popularity.add(report("a", {2**64 - 1: 80}), 0)
    popularity.snapshot(0)
    popularity.add(report("b", {1: 200}), 0)
    assert popularity.snapshot(0).counts.tolist() == [200, 40]
    assert popularity.snapshot(60).counts.tolist() == [100, 20]


def test_quiet_hours_do_not_lower_the_request_rate():
    popularity = Popularity()
    for now in range(1, 50):
        for edge in "ab":
            popularity.add(report(edge, {1: 500} if now == 9 else {}), now)
        demand = popularity.snapshot(now)
    assert demand.request_rate == pytest.approx(1000)


def test_edges_differ_only_when_the_evidence_says_so():
    assert watching(lambda _: np.full(100, 5)).snapshot(9).tastes == {}
    matrix = watching(own_tastes).snapshot(9).instance(MEMBERS).matrix()
    assert matrix[:, :50].mean(axis=1) == pytest.approx([9, 1], abs=0.4)


def test_a_scan_neither_grows_the_tables_nor_displaces_favourites():
    settings = PlanningSettings(tracked_chunks=100, tracked_titles=10)
    popularity = Popularity(settings, [QosRule(prefix="/live/", bounds={"a": 0})])
    popularity.add(report("a", {0: 50}, titles={"/live/x": Title(0, 7), "/hit": Title(50, 9)}), 0)
    for now in range(1, 20):
        chunks = dict.fromkeys(range(now * 100, now * 100 + 100), 1)
        popularity.add(report("a", chunks, titles={f"/{c}": Title(1, 1) for c in chunks}), now)
        demand = popularity.snapshot(now)
        assert len(demand) <= 100 and len(demand.titles) <= 15
    assert demand.chunks[0] == 0 and "/live/x" in demand.titles
    assert popularity.top_titles(1, 19) == [("/hit", pytest.approx(2.5, rel=0.05), 9)]


def test_a_dump_restores_the_demand_on_another_clock():
    popularity = watching(own_tastes)
    popularity.add(report("a", {}, titles={"/é\udcff": Title(3, 4)}), 9)
    restored = Popularity.load(popularity.dump(9), 1e9).snapshot(1e9)
    expected = popularity.snapshot(9)
    assert restored.instance(MEMBERS).matrix() == pytest.approx(expected.instance(MEMBERS).matrix())
    assert restored.titles == expected.titles
    assert (
        len(Popularity.load(popularity.dump(9), 0, PlanningSettings(memory=3)).snapshot(0)) == 100
    )


def test_a_damaged_or_newer_dump_is_refused(monkeypatch):
    data = watching(own_tastes).dump(9)
    for damaged in (b"", b"junk", data[:-40], data[:900] + bytes(50) + data[950:]):
        with pytest.raises(BadInput, match="damaged"):
            Popularity.load(damaged, 0)
    monkeypatch.setattr(module, "FORMAT_VERSION", 0)
    with pytest.raises(BadInput, match="version 1"):
        Popularity.load(data, 0)


@pytest.mark.parametrize(
    "wrong", [Report("a", 1, [1], [], []), Report("a", np.nan), Report("a", 1, [-1], [1], [1])]
)
def test_a_malformed_report_is_refused(wrong):
    with pytest.raises(BadInput, match="report from 'a'"):
        Popularity().add(wrong, 0)


def test_titles_fade_by_half_in_five_minutes_however_long_the_controller_runs():
    titles = Titles(10, ())
    for now in (0, 2900, 365 * 86_400):
        titles.add({"/a": Title(1000, 7)}, 1, now)
        assert titles.known(now + 300) == {"/a": (pytest.approx(500, abs=1), 7)}
