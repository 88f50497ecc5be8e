"""An upgrade, a reload, a new certificate, a new edge and a restart, while viewers watch."""

import random
import ssl
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest
import trustme

from testbed.cluster_file import edge_table
from tests.support.balancer import Balancer
from tests.support.certificates import shown, write_pair
from tests.support.release import MixedCluster
from tests.support.scripted_origin import KiB, ScriptedOrigin, video
from tests.support.viewer import Viewer
from tests.support.waiting import wait_for

pytestmark = [pytest.mark.long, pytest.mark.timeout(400)]
HOST = "video.example.org"
SERVERS, EDGES = ["c2", "c1", "m1", "m2"], ["e1", "e2", "e3"]
CHUNK = 64 * KiB


def dripping(_, answer):
    """Takes longer than the 2 s for which the release let a reply go on."""

    def pieces(body):
        for start in range(0, len(body), KiB):
            yield body[start : start + KiB]
            time.sleep(0.1)

    answer.body = pieces(answer.body)


class Audience:
    """Some watch stored titles; the others keep a slow reply in flight at every edge."""

    def __init__(self, url, titles, slow):
        self.seen, self._url, self._done = [], url, threading.Event()
        self._pool = ThreadPoolExecutor(12)
        lists = [titles] * 2 + [[slow]] * 10
        self._viewers = [self._pool.submit(self._watch, *each) for each in enumerate(lists)]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._done.set()
        for viewer in self._viewers:
            viewer.result()

    def _watch(self, seed, titles):
        choose = random.Random(seed)
        while not self._done.wait(choose.uniform(0, 0.1)):
            title = choose.choice(titles)
            start = choose.randrange(len(title.body)) if title.ranges else 0
            got = Viewer(self._url).get(title, Range=f"bytes={start}-")
            self.seen.append((title, got, got.body == title.body[start:]))
            got.body = None


def test_no_viewer_notices(tmp_path):
    authority, client = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(client)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    pair = write_pair(tmp_path, authority, HOST, "127.0.0.1")
    with ExitStack() as stack:
        origin = stack.enter_context(ScriptedOrigin())
        live = MixedCluster(
            tmp_path,
            origin.url,
            old=SERVERS + EDGES,
            edges=3,
            edge={"tls": pair},
            controllers=2,
            mapping_servers=2,
            policy="lru",
            chunk_size=CHUNK,
            # So that a busy test machine is not taken for a frozen peer.
            tables={"limits": {"peer_timeout": "5s"}, "mapping": {"lookup_timeout": "2s"}},
        )
        stack.enter_context(live)
        titles, sent = [], {}

        def ports(names):
            return [live.node(name).listen for name in names]

        def publish():
            title = origin.add(video(5 * CHUNK, len(titles)))
            for edge in live.cluster.edges:
                Viewer(live.url(edge.name), client).get(title)
                where = (edge.name, f"/locate?path={title.path}")
                wait_for(lambda: len(live.admin(*where)["chunks"]) == 5)  # noqa: B023
            sent[title.path] = title.sent
            titles.append(title)

        for _ in range(10):
            publish()
        slow = origin.add(
            video(30 * KiB), {"Cache-Control": "no-store"}, ranges=False, tweak=dripping
        )
        balancer = stack.enter_context(
            Balancer(tmp_path, tmp_path / "ca.pem", HOST).running(ports(EDGES))
        )
        with Audience(balancer.url, titles, slow) as audience:
            for name in SERVERS:
                live.upgrade(name)
            for name in EDGES:
                balancer.send_to(ports(other for other in EDGES if other != name))
                wait_for(lambda: not live.metrics(name)("coopcache_edge_viewer_connections"))  # noqa: B023
                live.upgrade(name)
                balancer.send_to(ports(EDGES))
                publish()

            write_pair(tmp_path, authority, HOST, "127.0.0.1")
            with live.editing() as file:
                file["origin"].append({"url": origin.url, "prefix": "/new/", "strip_prefix": True})
                file["edge"][0] |= {"capacity": "128MiB", "iccb_up": "100MiB/s"}
                file["edge"].append(edge_table("e4", {"tls": pair}))
            assert live.reload() == (["e4"], [])
            edges, renewed = [*EDGES, "e4"], Path(pair["cert"]).read_text()
            wait_for(lambda: all(shown(port) == renewed for port in ports(edges)))
            wait_for(lambda: all(live.admin(shard)["edges"] == 4 for shard in ("m1", "m2")))
            balancer.send_to(ports(edges))
            added = origin.add(b"from the new origin")
            assert {Viewer(balancer.url).get(f"/new{added.path}").body for _ in edges} == {
                added.body
            }

            for name in SERVERS + edges:
                assert live.stop(name) == [0]
                live.start(name)
                publish()

        assert [(t.path, got) for t, got, right in audience.seen if got.failed or not right] == []
        assert {title.path: title.sent for title in titles} == sent
        stored = [got for title, got, _ in audience.seen if title is not slow]
        by_edge = {name: set() for name in edges}
        for got in stored:
            by_edge[got.headers["Cache-Status"].split(";")[0].strip('"')].add(got.source)
        assert by_edge == {name: {"local"} for name in EDGES} | {"e4": {"local", "peer"}}
        assert not [name for name in SERVERS + edges if "Traceback" in live.log(name)]
        print(
            f"{len(stored)} requests for stored titles and {len(audience.seen) - len(stored)} slow"
        )
