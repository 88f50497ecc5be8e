import pytest

from testbed.reproduce.kawabata_network import Demand, Network, Scheme, simulate
from testbed.reproduce.three_tier import Shape, ThreeTier

SMALL = Shape(routers=(2, 3, 5), users=300)


@pytest.fixture(scope="module")
def topology():
    return ThreeTier(SMALL, seed=1)


def test_the_default_shape_is_table_one():
    topology = ThreeTier(Shape(), seed=1)
    assert (topology.core_routers, topology.routers) == (9, 9 + 9 * 8 + 144 * 15)
    assert len(set(topology.addresses)) == 5000
    assert not set(topology.users) & set(topology.servers)


def test_the_schemes_come_in_the_papers_order(topology):
    outcomes = [simulate(topology, scheme, 10, Demand(3000, 0.1, seed=1)) for scheme in Scheme]
    hits = [outcome.hit_ratio for outcome in outcomes]
    packets = [outcome.core_packets for outcome in outcomes]
    assert hits == sorted(set(hits))
    assert packets == sorted(set(packets), reverse=True)
    assert hits[:2] == [0, pytest.approx(1.8, abs=0.6)]  # Che's approximation


@pytest.mark.parametrize(("evicted", "hits"), [(False, 1), (True, 0)])
def test_a_trail_finds_a_copy_before_its_pcl_is_active(topology, evicted, hits):
    network = Network(topology, Scheme.CRUMBS, cache_size=1)
    other = next(user for user, home in enumerate(topology.users) if home != topology.users[0])
    network.request(0, 5, now=0)
    if evicted:
        network.request(0, 6, now=1)
    network.request(other, 5, now=2)
    assert (network.tally["referred"], network.tally["hits"]) == (0, hits)
