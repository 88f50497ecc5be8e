"""A real decoder plays real video through two edges in turn."""

import pytest

from testbed.origin.process import running_origin
from testbed.traces import read_trace
from tests.support.cluster import LiveCluster
from tests.support.media import FRAMES_A_SECOND, SECONDS, frames, make_video
from tests.support.waiting import wait_for


@pytest.fixture(scope="module")
def media(tmp_path_factory):
    folder = tmp_path_factory.mktemp("media")
    make_video(folder)
    film = (folder / "film.mp4").read_bytes()
    assert film.rindex(b"moov") > film.index(b"mdat"), "the player must seek to reach the index"
    return folder


@pytest.fixture(scope="module")
def origin(media):
    with running_origin(media) as origin:
        yield origin


@pytest.fixture(scope="module")
def cluster(origin, tmp_path_factory):
    # Generous deadlines, so that a busy machine does not send a borrower to the origin.
    tables = {"limits": {"peer_timeout": "20s"}, "mapping": {"lookup_timeout": "20s"}}
    edges = [{}, {"access_log": "e2-access.txt"}]
    folder = tmp_path_factory.mktemp("cluster")
    with LiveCluster(folder, origin.url, edges=edges, chunk_size="64KiB", tables=tables) as cluster:
        yield cluster


@pytest.mark.parametrize(("path", "files"), [("film.mp4", "*.mp4"), ("hls/index.m3u8", "hls/*")])
def test_the_frames_are_the_files_and_the_origin_sends_them_once(
    cluster, origin, media, path, files
):
    expected = frames(media / path)
    assert len(set(expected)) == SECONDS * FRAMES_A_SECOND
    size = sum(file.stat().st_size for file in media.glob(files))
    before, borrowed = origin.stats().body_bytes, cluster.admin("e2")["borrowed"]
    fetched = -sum(cluster.admin(edge)["from_origin"] for edge in ("e1", "e2"))

    for edge in ("e1", "e2"):
        assert frames(f"{cluster.url(edge)}/{path}") == expected

    sent = origin.stats().body_bytes - before
    print(f"the origin sent {sent / size:.3f} times the content")
    fetched += sum(cluster.admin(edge)["from_origin"] for edge in ("e1", "e2"))
    # A player of one file seeks away from a reply under way, and what the origin had put into
    # that socket is lost. Segments are read to their ends.
    assert size <= fetched <= 1.1 * size
    assert size <= sent <= (2 * size if path == "film.mp4" else size)
    assert cluster.admin("e2")["borrowed"] - borrowed >= 0.9 * size


def test_the_edge_log_of_a_playback_is_a_trace(cluster, media):
    frames(f"{cluster.url('e2')}/hls/index.m3u8")
    log = cluster.file.with_name("e2-access.txt")
    wait_for(lambda: "/hls/index3.ts" in log.read_text())
    requests = read_trace(log).requests
    sizes = dict(zip(requests.object_names, requests.object_sizes, strict=True))
    assert requests.site_names == ["e2"]
    assert sizes["/hls/index3.ts"] == (media / "hls/index3.ts").stat().st_size
