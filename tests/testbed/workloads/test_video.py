import numpy as np
import pytest

from testbed.requests import Requests
from testbed.workloads import Statistics, Workload, generate, measure


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_fortnight_has_the_statistics_of_real_video_demand(seed):
    requests = generate(Workload("video", 300_000, sites=7, seed=seed))
    assert requests.time[-1] / 86_400 == pytest.approx(14, abs=0.7)
    assert vars(measure(requests)) == {
        "asked_once": pytest.approx(0.46, abs=0.015),
        "top_percent": pytest.approx(0.48, abs=0.015),
        "repeats_in_ten_minutes": pytest.approx(0.22, abs=0.015),
        "repeats_in_an_hour": pytest.approx(0.42, abs=0.015),
        "top_100_next_day": pytest.approx(56, abs=3),
        "top_100_next_week": pytest.approx(22, abs=3),
        "busy_hour": pytest.approx(1.9, abs=0.2),
        "largest_site": pytest.approx(3.7, abs=0.15),
    }


def test_titles_differ_in_size_and_most_viewers_leave_partway():
    requests = generate(Workload("video", 20_000, size=8_000_000))
    watched = requests.length / requests.object_sizes[requests.object]
    assert requests.object_sizes.mean() == pytest.approx(8_000_000, rel=0.05)
    assert 0 < watched.min() < watched.max() == 1
    assert np.mean(watched < 1) == pytest.approx(0.7, abs=0.02)


def test_a_rate_changes_only_the_pace():
    natural, fast = (generate(Workload("video", 45_000, rate=rate)) for rate in (None, 500))
    assert np.array_equal(natural.object, fast.object)
    assert len(fast) / fast.time[-1] == pytest.approx(500, rel=0.15)


def test_statistics_of_a_run_worked_by_hand():
    time, site, title = [0, 60, 70, 2000, 9000], [0, 0, 1, 0, 0], [0, 0, 0, 0, 1]
    columns = map(np.array, (time, site, title, [1] * 5))
    requests = Requests(*columns, ["a", "b"], ["x", "y"], np.array([1, 1]))
    assert measure(requests) == Statistics(1 / 2, 4 / 5, 1 / 5, 2 / 5, None, None, None, 4)
