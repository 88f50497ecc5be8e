"""The control plane across slow links, and a connect that gets no answer."""

import asyncio
import json
import socket
from contextlib import ExitStack

import pytest

from controller.state import State
from coopcache.config import ClusterSettings, Endpoint
from coopcache.process.trust import Trust
from coopcache.redis.client import RedisDown, SharedRedis
from coopcache.rpc import transport
from testbed.links import Link, LinkSet
from testbed.links.cluster import BEHIND
from testbed.links.link import MBIT
from testbed.links.network import Network
from testbed.links.relay import Route, Way
from testbed.ports import free_ports
from tests.support.cluster import LiveCluster
from tests.support.redis_servers import LOGIN, RedisServers
from tests.support.scripted_origin import ScriptedOrigin
from tests.support.viewer import Viewer
from tests.support.waiting import eventually, wait_for

pytestmark = pytest.mark.long


def operate_from_afar(live, link):
    """Has commands reach the controller and the admin ports across a link of their own."""
    live.network.set("operator", link)
    text = live.file.read_text()
    for endpoint in (live.cluster.controllers[0].rpc, *(e.admin for e in live.cluster.edges)):
        [port] = free_ports(1)
        live.network.listen(port, Route((BEHIND, endpoint.port), Way(["operator"])))
        text = text.replace(f':{endpoint.port}"', f':{port}"')
    live.file.write_text(text)


def test_edges_and_operators_up_to_two_seconds_from_the_controller(tmp_path):
    slowest = Link(2.0, MBIT)
    settings = {"edges": 3, "mapping_servers": 0, "plan_interval": "1s", "only": ["c1"]}
    with (
        ScriptedOrigin() as origin,
        LiveCluster(tmp_path, origin.url, LinkSet(), **settings) as live,
    ):
        names, title = ["e1", "e2", "e3"], origin.add(b"withdrawn")
        live.network.set("e1/control", Link(1.3, MBIT))
        live.network.set("e2/control", slowest)
        live.start(*names)
        wait_for(lambda: live.admin("e3")["plan_version"])
        live.network.set("e3/control", slowest)
        for name in names:
            wait_for(lambda name=name: live.admin(name)["plan_version"])
            live.admin(name, "/preload", {"path": title.path})
        title.body = b"corrected"
        planned = live.admin("c1")["plan"]["version"]

        operate_from_afar(live, slowest)
        purged = live.command("purge", title.path, "--json")

        assert purged.returncode == 0, purged.stderr
        [outcome] = json.loads(purged.stdout)["purges"]
        assert outcome["purged"] == names
        status = json.loads(live.command("status", "--json").stdout)
        for edge in status["edges"]:
            assert Viewer(live.url(edge["name"])).get(title).body == b"corrected"
            assert edge["purge_position"] == outcome["position"]
            assert edge["plan_version"] > planned
            assert live.log("c1").count(f"{edge['name']} has attached") == 1
        assert status["edges"][1]["control_round_trip"] > 1


async def test_a_connect_that_gets_no_answer_is_made_again():
    trust = Trust(ClusterSettings())
    with socket.create_server(("127.0.0.1", 0)) as mute, ExitStack() as held:
        mute.setblocking(False)
        async with transport.channel(Endpoint(*mute.getsockname()), trust) as channel:
            channel.get_state(try_to_connect=True)
            for _ in range(2):
                accepted = asyncio.get_running_loop().sock_accept(mute)
                held.enter_context((await asyncio.wait_for(accepted, 12))[0])


async def test_a_lease_is_kept_in_a_distant_redis(tmp_path):
    with RedisServers(tmp_path, "single") as servers, Network() as network:
        near = f"redis://127.0.0.1:{servers.master.port}"
        far = network.behind(near, "redis", Link(1.3, MBIT))
        redis = SharedRedis(ClusterSettings(redis=far.replace("//", f"//{LOGIN}")))
        state = State(redis, "c1")

        async def takes():
            try:
                return (await state.lease(take=True)).ours
            except RedisDown:
                return False

        await eventually(takes)
        assert [(await state.lease(take=False)).ours for _ in range(3)] == [True] * 3
        await redis.close()
