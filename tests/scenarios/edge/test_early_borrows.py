"""An edge borrows the next segment before it is asked for, and never fetches it on a guess."""

from urllib.parse import quote

import pytest

from testbed.links import Link, LinkSet
from testbed.links.link import MBIT
from tests.support.cluster import LiveCluster
from tests.support.scripted_origin import KiB, MiB, video
from tests.support.viewer import Viewer
from tests.support.waiting import wait_for


def playlist(origin, lines):
    return origin.add("\n".join(["#EXTM3U", *lines]).encode(), name="a.m3u8")


def stock(cluster, origin, titles, lender="lender", borrower="peer"):
    """Returns once the borrower could find them, as it has found a title stored after them."""

    def store(title):
        Viewer(cluster.url(lender)).get(title)
        wait_for(lambda: cluster.admin(lender, f"/locate?path={title.path}")["chunks"])
        return title

    for title in titles:
        store(title)
    wait_for(lambda: Viewer(cluster.url(borrower)).get(store(origin.add(b"x"))).source == "peer")


def segments(origin, count, size):
    return [origin.add(video(size, n), name="s.ts") for n in range(count)]


def early(cluster, edge, outcome):
    return cluster.metrics(edge)("coopcache_edge_early_borrows_total", outcome=outcome)


@pytest.fixture
def peer(shared):
    return Viewer(shared.url("peer"))


@pytest.fixture
def borrowed(shared):
    """Waits until the edge has borrowed this much since the first call."""
    marks = []

    def wait(size):
        marks.append(shared.admin("peer")["borrowed"])
        wait_for(lambda: shared.admin("peer")["borrowed"] - marks[0] >= size)
        assert shared.admin("peer")["borrowed"] - marks[0] == size

    return wait


@pytest.mark.parametrize("size", [100 * KiB, 5 * MiB // 2])
def test_each_segment_is_there_before_it_is_asked_for(origin, shared, peer, borrowed, size):
    film = segments(origin, 3, size)
    stock(shared, origin, film)
    used = early(shared, "peer", "used")
    served = shared.metrics("peer")("coopcache_edge_served_bytes_total", source="peer")
    borrowed(0)
    peer.get(playlist(origin, [title.path for title in film]), Range="bytes=0-")
    assert peer.get(film[0]).body == film[0].body
    for count, title in enumerate(film[1:], 2):
        borrowed(count * size)
        assert shared.admin("peer", f"/locate?path={title.path}")["chunks"] == []
        assert peer.get(title).body == title.body
    borrowed(3 * size)
    wait_for(lambda: early(shared, "peer", "used") == used + 2)
    assert [title.sent for title in film] == [size] * 3
    after = shared.metrics("peer")("coopcache_edge_served_bytes_total", source="peer")
    assert after - served == 3 * size


def test_a_hit_leads_to_the_next_byte_range(origin, shared, peer, borrowed, held):
    [film] = segments(origin, 1, 3 * MiB)
    stock(shared, origin, [film])
    peer.get(film, Range=f"bytes=0-{MiB - 1}")
    held("peer", film, [0])
    borrowed(0)
    peer.get(playlist(origin, [f"#EXT-X-BYTERANGE:{MiB}\n{film.path}"] * 3))
    peer.get(film, Range=f"bytes=0-{MiB - 1}")
    borrowed(MiB)
    assert peer.get(film, Range=f"bytes={MiB}-{2 * MiB - 1}").body == film.body[MiB : 2 * MiB]
    borrowed(2 * MiB)
    assert film.sent == 3 * MiB


def test_a_hint_is_followed_but_never_to_the_origin(origin, shared, peer, borrowed):
    first, nowhere, lent = segments(origin, 3, 50 * KiB)
    stock(shared, origin, [lent])
    borrowed(0)
    peer.get(first, CMCD_Request=f'nor="{quote(f"..{nowhere.path}", safe="")}"')
    cmcd = quote(f'bl=100,nor="..{lent.path}"', safe="")
    peer.get(f"{first.path}?CMCD={cmcd}")
    borrowed(50 * KiB)
    assert nowhere.requests == []
    assert (peer.get(nowhere).body, peer.get(lent).body) == (nowhere.body, lent.body)
    assert len(nowhere.requests) == len(lent.requests) == 1


@pytest.mark.long
def test_over_a_thin_link_a_viewer_takes_over_and_a_wrong_guess_is_counted(origin, tmp_path):
    links = LinkSet(origin=Link(0.08, 100 * MBIT), peer=Link(0.01, 5 * MBIT))
    edge = {"iccb_up": "5Mbit/s", "iccb_down": "5Mbit/s"}
    with LiveCluster(tmp_path, origin.url, links, edge=edge) as cluster:
        first, unwanted, wanted = segments(origin, 3, 900 * KiB)
        stock(cluster, origin, [unwanted, wanted], "e1", "e2")
        viewer, before = Viewer(cluster.url("e2")), cluster.admin("e2")["borrowed"]
        viewer.get(first, CMCD_Request=f'nor="..{unwanted.path}"')
        wait_for(lambda: cluster.admin("e2")["borrowed"] - before == 900 * KiB)

        # The loan would now take 18 s, so the origin must finish it.
        cluster.network.set("e2/peer", Link(0.01, 0.4 * MBIT))
        carried = cluster.network.carried("e2/peer").received
        viewer.get(first, CMCD_Request=f'nor="..{wanted.path}"')
        wait_for(lambda: cluster.network.carried("e2/peer").received > carried + 40 * KiB)
        assert viewer.get(wanted).body == wanted.body
        assert 900 * KiB < wanted.sent <= 2 * 900 * KiB
        wait_for(lambda: early(cluster, "e2", "wasted") == 1)
        assert early(cluster, "e2", "used") == 1
        assert cluster.admin("e2", f"/locate?path={unwanted.path}")["chunks"] == []
        assert "Traceback" not in cluster.log("e2")


@pytest.mark.long
def test_a_guess_leaves_a_viewers_tokens_alone_at_both_ends(origin, tmp_path):
    edges = [{"name": "tight", "iccb_burst": MiB}, {"name": "ample"}]
    tables = {"limits": {"peer_timeout": "5s"}, "mapping": {"lookup_timeout": "2s"}}
    with LiveCluster(tmp_path, origin.url, edges=edges, controllers=0, tables=tables) as cluster:

        def check(lender, borrower):
            first, small, large = (origin.add(video(n * KiB)) for n in (1, 50, 900))
            stock(cluster, origin, [small, large], lender, borrower)
            viewer, before = Viewer(cluster.url(borrower)), cluster.admin(borrower)["borrowed"]
            for title in (large, small):
                viewer.get(first, CMCD_Request=f'nor="..{title.path}"')
            wait_for(lambda: cluster.admin(borrower)["borrowed"] > before)
            assert cluster.admin(borrower)["borrowed"] - before == 50 * KiB
            assert "fwd=uri-miss" in (got := viewer.get(large)).cache_status
            assert got.source == "peer"

        check("tight", "ample")
        check("ample", "tight")
