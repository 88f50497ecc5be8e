"""A real controller and real links: plans, the roster and the status document."""

import asyncio
import os
import signal
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pytest

from coopcache.ids import chunk_id
from coopcache.model.planning import Report
from tests.support.cluster import LiveCluster
from tests.support.linked_edge import LinkedEdge
from tests.support.waiting import eventually

POPULAR = {f"/film{rank}": 1000 - 20 * rank for rank in range(30)}


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    with LiveCluster(
        tmp_path_factory.mktemp("plans"),
        "http://127.0.0.1:9",
        only=["c1"],
        mapping_servers=0,
        edge={"capacity": "5MiB", "iccb_up": "1PiB/s", "iccb_down": "1PiB/s"},
        policy="pa",
        plan_interval="200ms",
    ) as cluster:
        yield cluster


@pytest.fixture
async def edges(live):
    async with LinkedEdge(live.cluster, "e1") as e1, LinkedEdge(live.cluster, "e2") as e2:
        e1.demand(POPULAR)
        e2.demand(POPULAR)
        await eventually(lambda: e1.plan.keep | e2.plan.keep == top(10))
        await eventually(lambda: e1.plan.borrow.keys() == e2.plan.keep)
        yield e1, e2


def top(count):
    return {chunk_id(path, 0) for path in list(POPULAR)[:count]}


async def test_an_unchanged_plan_costs_only_its_version(edges):
    e1, _ = edges
    seen, version = len(e1.changes), e1.plan.version
    await eventually(lambda: e1.plan.version >= version + 2)
    assert not any(c.reset or c.keep or c.borrow or c.release for c in e1.changes[seen:])
    assert {loan.lender for loan in e1.plan.borrow.values()} == {"e2"}


async def test_status_and_metrics_tell_what_edges_reported(live, edges):
    e1, _ = edges
    e1.served.update(local=600, peer=300, origin=100)
    e1.demand({"/film0": 5, "/<b>\x1b\udcff": 1})

    def view():
        status = live.admin("c1")
        return status if status["served"]["local"] else None

    status = await eventually(view)
    first = status["edges"][0]
    assert status["leader"] == "c1" and status["redis"] == {"address": "embedded", "up": True}
    assert status["hit_ratio"]["overall"] == pytest.approx(0.9)
    assert 0.3 < status["hit_ratio"]["predicted"] < 0.6
    assert (status["plan"]["shared"], status["plan"]["replicated"]) == (10, 0)
    assert status["titles"][0]["path"] == "/film0"
    assert first["totals"]["borrowed_from"] == {"e2": 300}
    assert first["rates"]["served"]["local"] == pytest.approx(2 * first["rates"]["borrowed"])
    assert first["rates"]["borrowed_from"]["e2"] > 0
    metrics = live.metrics("c1")
    assert metrics("coopcache_controller_leader") == metrics("coopcache_controller_redis_up") == 1
    assert metrics("coopcache_controller_edges", state="up") == 2
    assert metrics("coopcache_controller_measured_hit_ratio") == pytest.approx(0.9)
    assert metrics("coopcache_controller_plan_version") >= status["plan"]["version"]
    assert metrics("coopcache_controller_control_bytes_total", direction="in") > 30 * 8


async def test_a_malformed_report_is_ignored(live, edges):
    e1, _ = edges
    e1.link.report(Report("e1", 1.0, [1, 2], [1], [1]))
    await eventually(lambda: "ignored a malformed report from e1" in live.log("c1"))
    version = e1.plan.version
    await eventually(lambda: e1.plan.version > version)


async def test_a_second_edge_of_the_same_name_is_turned_away(live, edges, caplog):
    caplog.set_level("INFO")
    twin = LinkedEdge(live.cluster, "e2")
    twin.start()
    await eventually(lambda: "another edge is attached as e2" in caplog.text)
    await twin.stop()
    assert edges[1].link.connected and not twin.members


@pytest.mark.skipif(not Path("/proc/self").exists(), reason="reads /proc")
async def test_planning_goes_on_after_its_process_is_killed(live, edges):
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            is_child = int(stat.read_text().rpartition(")")[2].split()[1]) == live.pid("c1")
            if is_child and b"spawn_main" in stat.with_name("cmdline").read_bytes():
                os.kill(int(stat.parent.name), signal.SIGKILL)
    await eventually(lambda: "the planning process died" in live.log("c1"))
    version = edges[0].plan.version
    await eventually(lambda: edges[0].plan.version > version)


async def test_plans_outlive_the_edge_and_the_controller(live, edges):
    e1, _ = edges
    version = e1.plan.version
    await eventually(lambda: e1.plan.version > version)
    assert await asyncio.to_thread(live.stop, "c1") == [0]
    await eventually(lambda: not e1.link.connected)
    before = e1.plan
    await e1.stop()
    e1.start()
    await eventually(lambda: e1.plan == before)
    seen = len(e1.changes)
    await asyncio.to_thread(live.start, "c1")
    await eventually(lambda: e1.plan.version > before.version + 1)
    # No report has been sent since, so both the plan and the counts came from Redis.
    assert (e1.plan.keep, e1.plan.borrow) == (before.keep, before.borrow)
    assert not any(change.reset for change in e1.changes[seen:])


async def test_the_plan_follows_an_edge_that_joins_and_leaves(live, edges):
    e1, e2 = edges
    async with LinkedEdge(live.cluster, "e3", replace(e1.member, name="e3")) as e3:
        await eventually(lambda: e1.members == ["e1", "e2", "e3"])
        await eventually(lambda: e1.plan.keep | e2.plan.keep | e3.plan.keep == top(15))
    await eventually(lambda: e1.members == ["e1", "e2"])
    await eventually(lambda: e1.plan.keep | e1.plan.borrow.keys() == top(10))
    assert [edge["up"] for edge in live.admin("c1")["edges"]] == [True, True, False]
