"""A viewer so slow that the parent gives up on its child."""

import time
from contextlib import closing

import pytest

from tests.support.cluster import LiveCluster
from tests.support.scripted_origin import KiB, MiB, video
from tests.support.viewer import Viewer, finish


@pytest.mark.long
def test_a_slow_viewer_at_a_child_of_an_object_with_no_validator(origin, tmp_path):
    title = origin.add(video(24 * MiB), {"ETag": None})
    edges = [{"name": "parent"}, {"name": "child", "parent": "parent"}]
    alone = {"controllers": 0, "mapping_servers": 0, "edge": {"iccb_up": 0, "iccb_down": 0}}
    limits = {"limits": {"send_timeout": "2s"}}
    with (
        LiveCluster(tmp_path, origin.url, edges=edges, tables=limits, **alone) as cluster,
        closing(Viewer(cluster.url("child")).begin(title)) as connection,
    ):
        response, pieces = connection.getresponse(), []
        # Steadily, but too slowly for the child to take much from its parent meanwhile.
        for _ in range(60):
            pieces.append(response.read(16 * KiB))
            time.sleep(0.1)
        rest = finish(response)
    assert (rest.complete, b"".join(pieces) + rest.body == title.body) == (True, True)
