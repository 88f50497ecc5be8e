"""The purge log, the election and the roster, in memory."""

from hypothesis import given
from hypothesis import strategies as st

from controller import purge_log
from controller.election import Election
from controller.purge_log import Purge, PurgeLog
from controller.roster import Roster
from coopcache.generated.controller_pb2 import Role
from coopcache.model.planning import Member

STANDBY, ACTING, LEASED = Role(), Role(leads=True), Role(leads=True, holds_lease=True)


def test_an_edge_too_far_behind_purges_everything(monkeypatch):
    monkeypatch.setattr(purge_log, "LONGEST", 2)
    log = PurgeLog()
    for position in (10, 20, 30):
        log.append(Purge(position, f"/{position}", False))
    assert log.after(0) == [Purge(30, "/", True)]
    assert [purge.path for purge in log.after(10)] == ["/20", "/30"]
    assert log.after(30) == []


@given(st.lists(st.sampled_from(["purge", "purge", "lose one", "lose all", 0, 1, 2]), max_size=40))
def test_no_edge_misses_a_purge_that_another_has_applied(events):
    log, ordered, named = PurgeLog(), set(), set()
    positions, applied = [0, 0, 0], [set(), set(), set()]
    for clock, event in enumerate([*events, 0, 1, 2, 0, 1, 2], 1):
        if event == "purge":
            log.append(Purge(log.next_position(clock), f"/{clock}", False))
            ordered.add(f"/{clock}")
        elif event == "lose one":
            del log.entries[-1:]
        elif event == "lose all":
            log = PurgeLog()
        else:
            if not log.knows(positions[event]):
                log.mark_lost(positions[event], clock)
            for purge in log.after(positions[event]):
                assert purge.position > positions[event]
                positions[event] = purge.position
                applied[event] |= ordered if purge.prefix else {purge.path}
                named |= {purge.path} - {"/"}
    assert len(set(positions)) == 1
    assert all(named <= each for each in applied)


def test_a_standby_leaves_a_vacant_lease_to_a_living_leader_but_not_for_ever():
    election = Election("c2", ["c1", "c2"])
    assert not election.may_take({"c1": ACTING}, 0)
    assert election.may_take({"c1": ACTING}, 3)
    election.lease_is_held()
    assert not election.may_take({"c1": ACTING}, 100)
    assert election.may_take({}, 100)


def test_without_redis_a_leader_yields_to_the_lease_or_to_a_senior():
    c1, c2 = Election("c1", ["c1", "c2"]), Election("c2", ["c1", "c2"])
    assert c2.leads_without_redis(True, {"c1": STANDBY}, 0)
    assert not c1.leads_without_redis(True, {"c2": LEASED}, 0)
    assert c1.leads_without_redis(True, {"c2": ACTING}, 0)
    assert not c2.leads_without_redis(True, {"c1": ACTING}, 0)


def test_without_redis_or_a_leader_the_first_that_answers_takes_over():
    c1, c2 = Election("c1", ["c1", "c2"]), Election("c2", ["c1", "c2"])
    assert [c1.leads_without_redis(False, {"c2": STANDBY}, now) for now in (0, 5)] == [False, True]
    assert not any(c2.leads_without_redis(False, {"c1": STANDBY}, now) for now in (0, 5))
    assert c2.leads_without_redis(False, {}, 6)
    assert Election("c1", ["c1"]).leads_without_redis(False, {}, 0)


def test_a_quick_restart_does_not_change_the_roster():
    edge = Member("e1", 1, 0, 0)
    roster = Roster([edge], grace=10, now=0)
    roster.attach(edge, 1)
    roster.detach("e1", 100)
    assert roster.expire(105) == []
    roster.attach(edge, 106)
    assert roster.revision == 1
    roster.detach("e1", 200)
    assert roster.expire(211) == ["e1"]
    assert roster.members() == [] and roster.revision == 2
