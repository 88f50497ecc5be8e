import pytest
from hypothesis import given
from hypothesis import strategies as st

from coopcache.config import PolicyName
from coopcache.ids import chunk_id
from coopcache.model.planning import Loan
from edge_node.cooperation.pins import Pins
from tests.support.cooperating import SIZE, STEADY, Edge, located

FILM = [chunk_id("/film", index) for index in range(3)]


def test_before_any_plan_the_store_is_lru():
    edge = Edge("pa", 3)
    edge.request(1, 2, 3, 1, 4)
    assert edge.held.keys() == {1, 3, 4}


def test_planned_chunks_stay_and_the_room_left_is_lru():
    edge = Edge("pa", 3)
    edge.request(1)
    edge.follow(keep=[1, 2])
    edge.request(2, 7, 8, 9)
    assert edge.held.keys() == {1, 2, 9}


def test_a_filled_plan_refuses_other_chunks():
    edge = Edge("pa", 2)
    edge.follow(keep=[1, 2])
    edge.request(7, 1, 2, 8)
    assert edge.held.keys() == {1, 2}


@pytest.mark.parametrize("drop", [{"release": [1]}, {"borrow": {1: Loan("e2")}}])
def test_a_chunk_that_the_plan_drops_goes_only_for_room(drop):
    edge = Edge("pa", 2)
    edge.follow(keep=[1, 2])
    edge.request(1, 2)
    edge.follow(keep=[3], **drop)
    assert edge.policy.used == 2 * SIZE
    edge.request(3)
    assert edge.held.keys() == {2, 3}


def test_after_a_reset_only_what_the_new_plan_names_is_safe():
    edge = Edge("pa", 3)
    edge.follow(keep=[1, 2, 3])
    edge.request(1, 2, 3)
    edge.follow(reset=True, keep=[1])
    edge.request(7, 8, 9)
    assert edge.held.keys() == {1, 8, 9}


def test_a_preload_takes_room_from_a_filled_plan_and_stays_whole():
    edge = Edge("pa", 4)
    edge.follow(keep=[1, 2, 3, 4])
    edge.request(1, 2, 3, 4)
    edge.request(*FILM, required=True)
    assert edge.held.keys() > set(FILM)


@pytest.mark.parametrize("policy", PolicyName.__args__)
def test_pins_hold_under_every_policy_until_they_are_lifted(policy):
    edge = Edge(policy, 4, STEADY)
    edge.request(FILM[1])
    edge.follow(pins=("/film",))
    edge.request(FILM[0], FILM[2])
    edge.request(*range(10), location=located(100))
    edge.request(*range(10, 20), required=True)
    assert edge.held.keys() > set(FILM)
    edge.follow(pins=())
    edge.request(*range(20, 40), location=located(1000))
    assert edge.held.keys().isdisjoint(FILM)


def test_pins_know_every_chunk_of_their_objects_and_no_other():
    pins = Pins(["/film"])
    assert all(chunk_id("/film", index) in pins for index in (0, 1, 999_999))
    assert not any(chunk_id(f"/film{number}", 0) in pins for number in range(100))


def test_a_restart_with_less_room_keeps_the_planned_chunks():
    edge = Edge("pa", 2)
    edge.follow(keep=[1, 4])
    for chunk in (1, 2, 3, 4, 5):
        edge.restore(chunk)
    assert edge.held.keys() == {1, 4}


_CHUNKS = st.sampled_from([*range(9), *FILM])
_CALLS = st.one_of(
    st.tuples(st.sampled_from(["view", "view", "preload", "restore", "forget", "lend"]), _CHUNKS),
    st.tuples(st.sampled_from(["keep", "release", "reset"]), st.lists(_CHUNKS, max_size=4)),
    st.tuples(st.sampled_from(["pin", "tune", "tick"]), st.booleans()),
)


@pytest.mark.parametrize("policy", ["pa", "adaptive"])
@given(st.lists(st.tuples(_CALLS, st.integers(1, 6 * SIZE)), min_size=30, max_size=60))
def test_the_policy_and_the_store_agree_after_any_calls(policy, calls):
    edge = Edge(policy, 5)
    for (call, what), size in calls:
        edge.now += size
        if call in ("view", "preload"):
            edge.request(what, size=size, required=call == "preload", location=located(size % 7))
        elif call == "restore" and what not in edge.held:
            edge.restore(what, size)
        elif call == "forget" and edge.held.pop(what, None):
            edge.policy.forget(what)
        elif call == "lend" and what in edge.held:
            edge.policy.lent(what, edge.now)
        elif call in ("keep", "release"):
            edge.follow(**{call: what})
        elif call == "reset":
            edge.follow(reset=True, keep=what)
        elif call == "pin":
            edge.follow(pins=("/film",) if what else ())
        elif call == "tune":
            edge.follow(tuning=STEADY)
        elif call == "tick":
            edge.tick(lambda chunk: located(chunk % 5, chunk % 2))
        assert edge.policy.used == sum(edge.held.values()) <= 5 * SIZE
