"""Each role is killed, frozen or cut off in turn, while viewers watch and an operator purges.

`make test` draws one fault each for the lender and the parent; the other roles have failover tests
of their own. `make test-long` runs them all, alone on the machine, and holds waits to their limits.
"""

import asyncio
import os
import random
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import grpc
import pytest

from testbed.links import LinkSet
from testbed.links.relay import Route, Way
from testbed.ports import free_ports
from tests.support.cluster import LiveCluster
from tests.support.orders import leader_of, purge
from tests.support.redis_servers import LOGIN, RedisServers
from tests.support.scripted_origin import KiB, ScriptedOrigin, video
from tests.support.viewer import Viewer
from tests.support.waiting import wait_for

LONG = bool(os.environ.get("COOPCACHE_LONG_TESTS"))
ROLES = ("lender", "parent", "mapping server", "leading controller", "redis")
FAULTS = ("kill", "freeze", "cut")
CHUNK = 512 * KiB
WATCHED = ("e1", "e2")


class Audience:
    """Viewers of the edges that are never killed. Their caches are too small for the catalogue."""

    def __init__(self, cluster, origin):
        self.titles = [origin.add(video(CHUNK + 100 * seed, seed)) for seed in range(40)]
        self.waits, self.failures = [], []
        self._done = threading.Event()
        self._threads = [
            threading.Thread(target=self._keep_watching, args=[Viewer(cluster.url(name)), seed])
            for seed, name in enumerate(WATCHED * 2)
        ]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_):
        self._done.set()
        for thread in self._threads:
            thread.join()

    def watch(self, viewer, title):
        began = time.monotonic()
        try:
            got = viewer.get(title)
            assert got.body == title.body, f"status {got.status}, {len(got.body)} bytes"
        except (OSError, AssertionError) as error:
            self.failures.append(f"{title.path}: {error}")
        self.waits.append(time.monotonic() - began)

    def carry_on(self, requests):
        target = len(self.waits) + requests
        wait_for(lambda: len(self.waits) >= target, timeout=60)

    def _keep_watching(self, viewer, seed):
        chance = random.Random(seed)
        while not self._done.wait(chance.expovariate(15)):
            self.watch(viewer, chance.choice(self.titles))


class Rig:
    def __init__(self, stack, folder):
        self.origin = stack.enter_context(ScriptedOrigin())
        self.redis = stack.enter_context(RedisServers(folder / "redis", "single")).master
        [redis_port] = free_ports(1)
        leaves = [{"name": name, "parent": "parent"} for name in (*WATCHED, "lender")]
        cluster = LiveCluster(
            folder,
            self.origin.url,
            LinkSet(),
            only=[],
            edges=[{"name": "parent"}, *leaves],
            edge={"capacity": "4MiB"},
            controllers=2,
            mapping_servers=3,
            chunk_size=CHUNK,
            plan_interval="2s",
            redis=f"redis://{LOGIN}127.0.0.1:{redis_port}",
            secret="known to the cluster",
        )
        self.cluster, self.network = stack.enter_context(cluster), cluster.network
        ways = {node.name: Way() for node in cluster.cluster.nodes}
        redis = Route(("127.0.0.1", self.redis.port), ways=ways, owner="redis")
        self.network.listen(redis_port, redis)
        cluster.start(*ways)
        self.audience = stack.enter_context(Audience(cluster, self.origin))

    def inject(self, name, fault):
        if fault == "cut":
            self.network.cut(name)
        elif name == "redis":
            getattr(self.redis, fault)()
        else:
            self.cluster.send_signal(name, signal.SIGKILL if fault == "kill" else signal.SIGSTOP)

    def mend(self, name, fault):
        if fault == "cut":
            self.network.heal(name)
        elif name == "redis":
            self.redis.start() if fault == "kill" else self.redis.thaw()
        else:
            self.cluster.restart(name) if fault == "kill" else self.cluster.thaw(name)

    def inject_in_mid_chunk(self, fault):
        """The second of the chunk's two blocks never arrives."""

        def borrow():
            title = self.origin.add(random.randbytes(CHUNK))
            self.cluster.admin("lender", "/preload", {"path": title.path})
            self.network.arm("lender", title.body[300 * KiB :][:16])
            with ThreadPoolExecutor(1) as pool:
                view = pool.submit(self.audience.watch, Viewer(self.cluster.url("e1")), title)
                wait_for(lambda: view.done() or self.network.has_tripped("lender"))
                if tripped := self.network.has_tripped("lender"):
                    self.inject("lender", fault)
            view.result()
            return tripped

        wait_for(borrow, timeout=60)

    def takeover(self, deposed):
        began, standby = time.monotonic(), {"c1": "c2", "c2": "c1"}[deposed]
        wait_for(lambda: self.cluster.metrics(standby)("coopcache_controller_leader"), timeout=60)
        return time.monotonic() - began

    def spread(self):
        """A title that every edge has seen, and whose bytes then change under the same ETag."""
        title = self.origin.add(b"withdrawn")
        for edge in self.cluster.cluster.edges:
            self.cluster.admin(edge.name, "/preload", {"path": title.path})
        title.body = b"corrected"
        return title

    def purge(self, title):
        """The edges that have confirmed it, or None if it was refused."""
        with suppress(grpc.aio.AioRpcError):
            return asyncio.run(purge(self.cluster, title.path)).purged

    def shows_correction(self, edge, title):
        return Viewer(self.cluster.url(edge)).get(title).body == b"corrected"


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with ExitStack() as stack:
        yield Rig(stack, tmp_path_factory.mktemp("faults"))


@pytest.mark.parametrize(
    ("role", "fault"),
    [
        (role, fault)
        for seed, role in enumerate(ROLES if LONG else ROLES[:2])
        for fault in (FAULTS if LONG else [random.Random(seed).choice(FAULTS)])
    ],
)
@pytest.mark.longer
def test_viewers_and_purges_outlive_a_fault(rig, role, fault):
    leader = asyncio.run(leader_of(rig.cluster))
    name = {"mapping server": "m2", "leading controller": leader}.get(role, role)
    withdrawn, first = rig.spread(), len(rig.audience.waits)

    rig.inject_in_mid_chunk(fault) if role == "lender" else rig.inject(name, fault)
    try:
        takeover = rig.takeover(leader) if name == leader else 0
        confirmed = rig.purge(withdrawn)
        assert all(rig.shows_correction(edge, withdrawn) for edge in confirmed or ())
        rig.audience.carry_on(60)
    finally:
        rig.mend(name, fault)
    rig.audience.carry_on(60)

    assert rig.audience.failures == []
    assert confirmed is None or role != "redis"
    wait_for(lambda: confirmed is not None or rig.purge(withdrawn) is not None, timeout=60)
    for edge in rig.cluster.cluster.edges:
        wait_for(lambda edge=edge: rig.shows_correction(edge.name, withdrawn))
    waits = rig.audience.waits[first:]
    print(f"\n{role}, {fault}: {len(waits)} requests, longest {max(waits):.2f} s", end="")
    print(f", takeover {takeover:.1f} s" * bool(takeover), ", purge refused" * (confirmed is None))
    if LONG:
        assert max(waits) <= 2 and takeover <= 10
