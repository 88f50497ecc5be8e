"""Misses that compete for a tight `fill_memory`."""

import socket
import struct

from tests.support.cluster import LiveCluster
from tests.support.scripted_origin import MiB, video
from tests.support.viewer import Viewer, finish
from tests.support.waiting import wait_for

SEGMENT = video(MiB)
RESET = struct.pack("ii", 1, 0)


def test_stalled_misses_whose_viewers_have_left_make_way(origin, gate, tmp_path):
    with LiveCluster(
        tmp_path,
        {"url": origin.url, "read_timeout": "1s"},
        edges=1,
        controllers=0,
        mapping_servers=0,
        tables={"limits": {"fill_memory": "2MiB"}},
    ) as cluster:
        edge = Viewer(cluster.url("e1"))
        stalled = [
            origin.add(SEGMENT, tweak=lambda _, answer: answer.pause(0, gate)) for _ in range(8)
        ]
        connections = [edge.begin(title) for title in stalled]
        wait_for(lambda: all(title.requests for title in stalled))
        for connection in connections:
            connection.sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, RESET)
            connection.close()

        assert edge.get(origin.add(SEGMENT)).body == SEGMENT
        assert sum(len(title.requests) for title in stalled) < 2 * len(stalled)


def test_a_silent_origin_does_not_hold_up_other_misses(origin, gate, tmp_path):
    limits = {"limits": {"fill_memory": "2MiB"}}
    patient = {"url": origin.url, "read_timeout": "120s"}
    with LiveCluster(
        tmp_path, patient, edges=1, controllers=0, mapping_servers=0, tables=limits
    ) as cluster:
        edge = Viewer(cluster.url("e1"))
        stalled = [
            origin.add(SEGMENT, tweak=lambda _, answer: answer.pause(0, gate)) for _ in range(6)
        ]
        connections = [edge.begin(title) for title in stalled]
        wait_for(lambda: all(title.requests for title in stalled))

        assert edge.get(origin.add(SEGMENT)).body == SEGMENT
        gate.set()
        assert [finish(each.getresponse()).body for each in connections] == [SEGMENT] * 6
        assert [len(title.requests) for title in stalled] == [1] * 6
