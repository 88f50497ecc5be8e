from hypothesis import given
from hypothesis import strategies as st

from edge_node.cooperation.bucket import TokenBucket

RATE, BURST = 100, 400
transfers = st.lists(
    st.tuples(st.floats(0, 2), st.integers(1, BURST), st.floats(0, 10), st.floats(0, 1)),
    max_size=40,
)


@given(transfers)
def test_no_window_carries_more_than_rate_times_time_plus_burst(transfers):
    """However late a transfer's bytes go out, and however few of them do."""
    bucket, now, pending, sent = TokenBucket(RATE, BURST, 0), 0, [], []

    def settle_until(moment):
        while pending and min(pending)[0] <= moment:
            pending.remove(due := min(pending))
            bucket.settle(due[1], due[2], due[0])
            sent.append((due[0], due[2]))

    for gap, size, delay, share in transfers:
        settle_until(now := now + gap)
        if bucket.reserve(size, now):
            pending.append((now + delay, size, int(size * share)))
    settle_until(float("inf"))

    for first, (start, _) in enumerate(sent):
        for last, (end, _) in enumerate(sent[first:], first):
            carried = sum(size for _, size in sent[first : last + 1])
            assert carried <= RATE * (end - start) + BURST + 1e-6


def test_tokens_for_bytes_not_sent_come_back():
    bucket = TokenBucket(RATE, BURST, 0)
    assert bucket.reserve(BURST, 0) and not bucket.take(1, 0)
    bucket.settle(BURST, 100, 0)
    assert (bucket.available(0), bucket.spent, bucket.refused) == (300, 100, 1)


def test_a_change_adds_only_the_new_depth_and_counts_what_is_reserved():
    bucket = TokenBucket(10, 100, now=0)
    assert bucket.reserve(60, now=0)
    bucket.change(10, 100, now=0)
    assert bucket.available(0) == 40
    bucket.change(1, 130, now=0)
    assert bucket.available(0) == 70
    bucket.change(1, 50, now=0)
    assert not bucket.reserve(1, now=1000)
    bucket.settle(60, 60, now=1000)
    assert bucket.available(1030) == 20
