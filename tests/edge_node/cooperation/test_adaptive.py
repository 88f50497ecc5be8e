from dataclasses import replace

from coopcache.ids import chunk_id
from tests.support.cooperating import SIZE, STEADY, Edge, located


def filled(popularities, tuning=STEADY):
    """Chunks 0, 1 and so on, each the only copy."""
    edge = Edge("adaptive", len(popularities), tuning)
    for chunk, popularity in enumerate(popularities):
        edge.request(chunk, location=located(popularity))
    return edge


def test_without_a_tuning_it_is_lru():
    edge = Edge("adaptive", 3)
    edge.request(1, 2, 3, 1, 4, location=located(5))
    assert edge.held.keys() == {1, 3, 4}


def test_a_chunk_gets_in_only_over_a_less_popular_one():
    edge = filled([9, 3, 7])
    edge.request(10, location=located(2))
    edge.request(11, location=located(5))
    assert edge.held.keys() == {0, 2, 11}


def test_a_second_copy_is_kept_only_when_iccb_is_scarce():
    ample = filled([4])
    scarce = filled([4], replace(STEADY, download_price=0.9, upload_price=0.9))
    for edge in (ample, scarce):
        edge.request(10, location=located(20, elders=1))
    assert (list(ample.held), list(scarce.held)) == ([0], [10])


def test_a_spare_copy_becomes_precious_once_the_older_one_is_gone():
    edge = Edge("adaptive", 2, STEADY)
    edge.request(0, location=located(20, elders=1))
    edge.request(1, location=located(5))
    edge.tick({0: located(20), 1: located(5)}.get)
    edge.request(2, location=located(10))
    assert edge.held.keys() == {0, 2}


def test_hits_and_loans_raise_a_chunk_between_reports():
    edge = filled([2, 2, 3])
    for _ in range(5):
        edge.request(0)
        edge.policy.lent(1, edge.now)
    edge.request(10, location=located(4))
    assert edge.held.keys() == {0, 1, 10}


def test_an_old_favourite_fades():
    edge = filled([100])
    edge.now += 7 * STEADY.half_life
    edge.request(10, location=located(1))
    assert list(edge.held) == [10]


def test_a_burst_here_holds_a_chunk_only_while_it_lasts():
    edge = filled([5], replace(STEADY, local_weights=(0.0, 0.0, 0.5)))
    edge.now += 100
    edge.request(10, location=located(1)._replace(recent=(1.0, 1.0)))
    assert list(edge.held) == [10]
    edge.now += 200
    edge.request(0, location=located(5))
    assert list(edge.held) == [0]


def test_a_large_chunk_is_weighed_against_all_that_it_would_evict():
    edge = filled([1, 9])
    edge.request(10, size=2 * SIZE, location=located(4))
    assert edge.held.keys() == {0, 1}
    edge.request(11, size=2 * SIZE, location=located(6))
    assert edge.held.keys() == {11}


def test_room_that_is_too_small_to_use_does_not_help_a_worse_chunk_in():
    edge = Edge("adaptive", 2, STEADY)
    edge.request(0, size=SIZE * 5 // 4, location=located(5))
    edge.request(1, size=SIZE * 5 // 4, location=located(3))
    assert list(edge.held) == [0]


def test_a_refused_chunk_is_remembered_only_within_the_bound():
    for remembered, held in ((2, [10]), (1, [0])):
        edge = Edge("adaptive", 1, STEADY)
        edge.cooperator.remember(remembered)
        edge.request(0, 0, 10, 11, 10, 11, 10)
        assert list(edge.held) == held


def test_a_title_larger_than_the_store_does_not_evict_itself():
    edge, title = Edge("adaptive", 4, STEADY), [chunk_id("/film", index) for index in range(12)]
    for view in range(1, 6):
        for chunk in title:
            edge.now += 0.1
            edge.request(chunk, location=located(view))
            assert edge.held.keys() <= set(title[:4])


def test_a_much_watched_opening_still_evicts_a_neglected_ending():
    edge = Edge("adaptive", 1, STEADY)
    edge.request(chunk_id("/film", 9), location=located(1))
    edge.request(chunk_id("/film", 0), location=located(4))
    assert list(edge.held) == [chunk_id("/film", 0)]


def test_a_burst_counts_for_less_where_the_store_turns_over_slowly():
    def keeps_the_burst(requests_in_1000_seconds):
        edge = filled([5], replace(STEADY, local_weights=(0.0, 0.0, 0.5)))
        edge.now += 1000
        edge.cooperator.requested(0, SIZE, edge.now, times=requests_in_1000_seconds)
        edge.tick(lambda chunk: located(5))
        edge.request(10, location=located(1)._replace(recent=(1.0, 1.0)))
        return 10 in edge.held

    assert keeps_the_burst(1000)
    assert not keeps_the_burst(1)


def test_a_preload_stays_as_long_as_under_lru_and_then_competes():
    edge = filled([50, 50, 50, 50])
    edge.request(10, 11, required=True)
    edge.request(20, 21, location=located(90))
    assert edge.held.keys() == {10, 11, 20, 21}
    edge.request(*range(30, 40), location=located(80))
    assert edge.held.keys().isdisjoint({10, 11})


def test_with_no_mapping_server_old_cluster_counts_do_not_outrank_local_demand():
    edge = filled([1000, 1000])
    edge.request(*range(10, 20))
    _, digest = edge.tick(located)
    edge.request(10, 11, 10, 11)
    assert edge.held.keys() == {10, 11}
    assert digest.doubts == []


def test_a_mapping_server_that_has_lost_its_counts_does_not_erase_local_ones():
    edge = filled([1, 5])
    edge.request(*[0] * 20)
    edge.tick({0: located(0), 1: located(5)}.get)
    edge.request(10, location=located(6))
    assert edge.held.keys() == {0, 10}


def test_the_digest_has_only_the_requests_that_no_lookup_counted():
    edge = filled([1])
    for looked_up in (True, False, False):
        edge.cooperator.requested(0, SIZE, 0.0, looked_up)
    report, digest = edge.tick(located)
    assert (report.requests, digest.requests) == ([3], {0: 2})
    assert digest.half_life == report.half_life == STEADY.half_life


def test_doubts_follow_the_traffic_and_not_the_size_of_the_store():
    edge = Edge("adaptive", 5000, STEADY)
    for chunk in range(5000):
        edge.restore(chunk)
    assert edge.tick(located)[1].doubts == []
    edge.request(9000, 9001, location=located(3))
    assert 0 < len(edge.tick(located)[1].doubts) < 30
