from dataclasses import replace

import numpy as np
import pytest

from coopcache.errors import BadInput
from testbed.workloads import Workload, generate, true_popularity, zipf_mandelbrot

SMALL = Workload(requests=100_000, sites=4, objects=1000, zipf=0.8, shift=10, size=5000)


def counts(requests, rows=slice(None)):
    return np.bincount(requests.object[rows], minlength=len(requests.object_names))


def test_top_percent_draws_the_reference_share():
    assert zipf_mandelbrot(20_000, 0.75, 50)[:200].sum() == pytest.approx(0.1421, abs=5e-5)


@pytest.mark.parametrize("skew", [0, 0.5, 1])
def test_each_site_follows_its_true_popularity(skew):
    workload = replace(SMALL, skew=skew)
    requests = generate(workload)
    for site, shares in enumerate(true_popularity(workload)):
        seen = counts(requests, requests.site == site)
        expected = shares * seen.sum()
        assert np.mean((seen - expected) ** 2 / expected) == pytest.approx(1, abs=0.2)


def test_skew_gives_each_site_its_own_favourite():
    assert len(set(true_popularity(SMALL).argmax(axis=1))) == 1
    assert len(set(true_popularity(replace(SMALL, skew=0.8)).argmax(axis=1))) == SMALL.sites


def test_arrivals_are_poisson_at_the_rate():
    gaps = np.diff(generate(replace(SMALL, rate=50)).time)
    assert [gaps.mean(), gaps.std()] == pytest.approx([0.02, 0.02], rel=0.02)


def test_aging_replaces_the_favourites():
    requests = generate(replace(SMALL, kind="aging", new_every=100))
    early, late = counts(requests, slice(5000)), counts(requests, slice(-5000, None))
    assert len(requests.object_names) == pytest.approx(1000 + 100_000 / 100, abs=10)
    assert early[np.argsort(late)[-50:]].sum() == 0
    assert late[np.argsort(early)[-50:]].sum() < 0.02 * 5000


@pytest.mark.parametrize("kind", ["steady", "aging", "video"])
def test_neither_names_nor_indexes_hint_at_popularity(kind):
    requests = generate(replace(SMALL, kind=kind))
    names = requests.object_names
    assert names == sorted(set(names))
    assert len(set(map(len, names))) == 1
    assert abs(np.corrcoef(np.log1p(counts(requests)), np.arange(len(names)))[0, 1]) < 0.06


@pytest.mark.parametrize("kind", ["steady", "aging", "video"])
def test_the_seed_decides_the_requests(kind):
    first, same, other = (generate(Workload(kind, 500, seed=seed)) for seed in (1, 1, 2))
    assert np.array_equal(first.object, same.object)
    assert np.array_equal(first.time, same.time)
    assert not np.array_equal(first.object, other.object)


@pytest.mark.parametrize(
    ("field", "value"), [("zipf", float("nan")), ("sites", 0), ("new_every", -1), ("skew", 2)]
)
def test_a_bad_value_names_its_option(field, value):
    with pytest.raises(BadInput, match=f"--{field.replace('_', '-')}"):
        Workload(**{field: value})
