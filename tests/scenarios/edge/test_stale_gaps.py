"""Stale objects of which only some chunks are stored."""

from tests.support.scripted_origin import Answer, MiB, video
from tests.support.viewer import Viewer
from tests.support.waiting import wait_for


def test_a_stale_copy_with_a_gap_is_revalidated_first(origin, lone, held):
    stale = {"Cache-Control": "max-age=1, stale-while-revalidate=600", "Age": 5}
    title = origin.add(video(3 * MiB), stale)
    assert lone.get(title, Range="bytes=0-99").body == title.body[:100]
    held("lone", title, [0])

    title.replace(video(3 * MiB, seed=1))
    got = lone.get(title)
    assert got.complete
    assert got.body == title.body


def test_in_an_outage_a_peer_fills_a_stale_copys_gap(origin, shared, held):
    title = origin.add(video(3 * MiB), {"Cache-Control": "max-age=2"})
    peer, lender = (Viewer(shared.url(name)) for name in ("peer", "lender"))
    assert lender.get(title).body == title.body
    held("lender", title, [0, 1, 2])
    assert peer.get(title, Range="bytes=0-99").body == title.body[:100]
    title.tweak = lambda *_: Answer(503)
    wait_for(lambda: "fwd=stale" in peer.get(title, Range="bytes=0-99").cache_status)
    assert peer.get(title).body == title.body
