import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from controller.tuning import Tuner
from controller.tuning_sample import RequestSample
from coopcache.model.planning import Member, Report
from testbed.workloads import Workload, generate

MEMBERS = [Member(f"e{site}", 100, 1.0, 1.0) for site in range(4)]
STEADY = Workload(requests=12_000, sites=4, objects=1000, shift=10)


def tuned(requests, stretch=1.0, size=lambda title: 1, **fields):
    """Reports once for each second of the requests, whose time is stretched."""
    tuner = Tuner()
    counts = [[Counter() for _ in MEMBERS] for _ in range(int(requests.time[-1]) + 1)]
    for time, site, title in zip(requests.time, requests.site, requests.object, strict=True):
        counts[int(time)][site][int(title)] += 1
    for second, sites in enumerate(counts, 1):
        for member, seen in zip(MEMBERS, sites, strict=True):
            report = Report(member.name, stretch, list(seen), list(seen.values()), **fields)
            report.sizes = [size(title) for title in seen]
            tuner.add(report, second * stretch)
    return tuner.tuning(MEMBERS, len(counts) * stretch)


def mean_memory(tuning):
    """The half-life of the time scales, averaged by their weights."""
    weights = np.add(tuning.cluster_weights, tuning.local_weights)
    return np.exp(np.average(np.log(tuning.half_life / 8.0 ** np.arange(3)), weights=weights))


def test_steady_demand_gets_a_memory_longer_than_the_run_and_no_local_weight():
    tuning = tuned(generate(STEADY))
    assert mean_memory(tuning) > 120
    assert sum(tuning.local_weights) < 0.05 * sum(tuning.cluster_weights)
    assert tuning.demand == pytest.approx(100, rel=0.05)


@pytest.mark.parametrize("stretch", [0.001, 1, 100_000])
def test_fast_aging_gets_a_short_memory_on_any_time_scale(stretch):
    tuning = tuned(generate(replace(STEADY, kind="aging", new_every=10)), stretch)
    assert 0.5 < mean_memory(tuning) / stretch < 20


def test_sites_with_tastes_of_their_own_get_local_weight():
    tuning = tuned(generate(replace(STEADY, skew=0.9)))
    assert sum(tuning.local_weights) > sum(tuning.cluster_weights)


@pytest.mark.parametrize("local_titles_are_large", [True, False])
def test_the_forecast_suits_the_chunks_that_make_up_the_bytes(local_titles_are_large):
    requests = generate(replace(STEADY, requests=3000))
    is_local = np.arange(len(requests)) % 2
    mixed = replace(requests, object=requests.object + is_local * 1000 * (requests.site + 1))
    tuning = tuned(
        mixed, size=lambda title: 100 if (title >= 1000) == local_titles_are_large else 1
    )
    assert (sum(tuning.local_weights) > sum(tuning.cluster_weights)) == local_titles_are_large


def test_a_new_leader_goes_on_from_the_half_life_that_the_edges_have():
    assert tuned(generate(replace(STEADY, requests=600)), half_life=86_400).half_life == 86_400


def test_the_price_joins_the_two_buckets():
    tuning = tuned(generate(replace(STEADY, requests=600)), download_price=0.5, upload_price=0.2)
    assert tuning.price == pytest.approx(0.6)


def test_there_is_no_tuning_before_requests_repeat():
    tuner = Tuner()
    assert tuner.tuning(MEMBERS, 0.0) is None
    tuner.add(Report("e0", 1.0, list(range(500)), [1] * 500), 1.0)
    assert tuner.tuning(MEMBERS, 1.0) is None


def test_damaged_reports_and_one_lone_chunk_still_give_a_finite_tuning():
    tuner = Tuner()
    tuner.add(Report("e1", math.nan, [1], [1]), 1.0)
    tuner.add(Report("e1", 1.0, [1, 2], [1]), 1.0)
    tuner.add(Report("e0", 1.0, [1], [10**12], download_price=math.nan, half_life=math.inf), 1.0)
    tuning = tuner.tuning(MEMBERS, 1.0)
    assert np.isfinite([tuning.price, tuning.half_life, *tuning.cluster_weights]).all()


def test_a_full_sample_keeps_whole_histories_of_fewer_chunks():
    sample = RequestSample(4000)
    for second in range(4):
        sample.add(Report("e0", 1.0, list(range(5000)), [1] * 5000), 0, second)
    chunks, counts = np.unique(sample.events()["chunk"], return_counts=True)
    assert 500 < len(chunks) <= 1000
    assert set(counts) == {4}
