import math
from random import Random

import pytest

from coopcache.model.planning import Loan
from edge_node.cooperation.bucket import TokenBucket
from edge_node.cooperation.counter import RequestCounter
from edge_node.cooperation.pressure import Pressure
from tests.support.cooperating import Edge


def test_a_partial_loan_is_taken_for_its_share_of_the_requests():
    edge = Edge("pa", 1)
    edge.follow(borrow={1: Loan("e2"), 2: Loan("e3", 0.25)})
    lenders = [edge.cooperator.planned_lender(chunk) for chunk in (1, 2, 3) for _ in range(2000)]
    assert lenders.count("e2") == 2000
    assert lenders.count("e3") == pytest.approx(500, abs=70)


def test_a_report_covers_the_time_since_the_last():
    cooperator = Edge("pa", 1).cooperator
    for chunk, size in ((1, 100), (2, 200), (1, 100)):
        cooperator.requested(chunk, size, 1.0)
    first, second = cooperator.tick(2.0)[0], cooperator.tick(5.0)[0]
    assert (first.seconds, first.chunks, first.requests, first.sizes) == (
        2,
        [1, 2],
        [2, 1],
        [100, 200],
    )
    assert (second.seconds, second.chunks) == (3, [])


def test_a_flood_of_one_time_chunks_neither_grows_the_counter_nor_hides_the_popular():
    counter = RequestCounter(limit=100)
    for number in range(10_000):
        counter.add(number % 10, 1)
        counter.add(1000 + number, 1)
    requests, sizes = counter.drain()
    assert len(requests) <= 100
    assert list(requests) == list(sizes)
    assert [requests[chunk] for chunk in range(10)] == [1000] * 10


def offer(load, transfers=20_000):
    """The usual price, and the bytes refused a second, at `load` times the bucket's rate."""
    bucket, random, now = TokenBucket(1000, 5000, 0.0), Random(0), 0.0
    pressure = Pressure(bucket, 10**9, now)
    for _ in range(transfers):
        now += random.expovariate(load)
        bucket.take(1000, now)
        pressure.observe(now)
    return pressure.usual, bucket.refused / now


@pytest.mark.parametrize("load", [0.3, 1.0, 3.0])
def test_the_usual_price_is_the_part_of_further_demand_that_would_be_refused(load):
    further = (offer(load * 1.1)[1] - offer(load * 0.9)[1]) / (load * 0.2 * 1000)
    assert offer(load)[0] == pytest.approx(further, abs=0.08)


def test_the_price_rises_as_a_bucket_drains_and_falls_as_it_fills():
    bucket = TokenBucket(1, 10_000, 0.0)
    pressure = Pressure(bucket, 10**9, 0.0)
    bucket.take(9000, 1.0)
    assert 1 > pressure.price(1.0) > 0.5 > pressure.price(5000.0) > pressure.price(10_000.0) == 0


@pytest.mark.parametrize(("rate", "burst", "price"), [(0, 0, 1), (math.inf, 100, 0)])
def test_no_iccb_is_dearest_and_unlimited_iccb_is_free(rate, burst, price):
    bucket = TokenBucket(rate, burst, 0.0)
    pressure = Pressure(bucket, 1000, 0.0)
    bucket.take(10, 1.0)
    assert pressure.price(2.0) == price
