"""Stale objects of which only some chunks are stored."""

from tests.support.scripted_origin import MiB, video


def test_a_stale_copy_with_a_gap_is_revalidated_first(origin, lone, held):
    stale = {"Cache-Control": "max-age=1, stale-while-revalidate=600", "Age": 5}
    title = origin.add(video(3 * MiB), stale)
    assert lone.get(title, Range="bytes=0-99").body == title.body[:100]
    held("lone", title, [0])

    title.replace(video(3 * MiB, seed=1))
    got = lone.get(title)
    assert got.complete
    assert got.body == title.body
