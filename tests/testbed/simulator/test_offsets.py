import numpy as np
import pytest

from testbed.load.playback import Behaviour
from testbed.load.schedule import views
from testbed.plan.place_problem import traced_demand
from testbed.requests import Requests
from testbed.simulator import Scenario, simulate

MIB = 2**20


def ranges(offsets, length):
    count, offsets = len(offsets), np.array(offsets)
    zeros, sizes = np.zeros(count, int), np.array([offsets.max() + length])
    lengths = np.full(count, length)
    return Requests(np.arange(count) * 1.0, zeros, zeros, lengths, ["s"], ["film"], sizes, offsets)


@pytest.mark.parametrize("length", [MIB, 3 * MIB, 1_000_000, 65_536])
@pytest.mark.parametrize(("slots", "saved"), [(1000, 0.5), (3, 0)])
def test_only_a_second_viewing_that_finds_the_film_stored_is_saved(length, slots, saved):
    twice = ranges([n * length for n in range(100)] * 2, length)
    result = simulate(twice, "independent-lru", Scenario(slots * MIB, warmup=0))
    assert result.byte_hit_ratio == saved
    assert result.bytes.total == 200 * length
    assert result.bytes.never_seen == 100 * length


def test_viewers_and_plans_take_the_same_bytes():
    requests = ranges([0, 5 * MIB // 2], MIB)
    assert [Behaviour().spans(view) for view in views(requests)] == [
        [range(MIB)],
        [range(5 * MIB // 2, 7 * MIB // 2)],
    ]
    assert traced_demand(requests, MIB).tastes[0].items.tolist() == [0, 2, 3]
