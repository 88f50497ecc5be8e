import os
from copy import deepcopy
from dataclasses import fields

from hypothesis import given
from hypothesis import strategies as st

from controller.plan_set import EMPTY, PlanSet
from controller.plan_worker import _pack
from coopcache.model.planning import EdgePlan, Loan, Member, Report, Title, Tuning
from coopcache.rpc import controller_wire, plan_wire
from edge_node.control.plan_journal import PlanJournal

CHUNKS = st.sampled_from([0, 1, 2, 3, 4, 5, 6, 2**63, 2**64 - 1])
LOANS = st.builds(Loan, st.sampled_from(["e2", "e3"]), st.sampled_from([1.0, 0.1]))
PINS = st.lists(st.sampled_from(["/a", "/\udcff"]), unique=True).map(tuple)


@st.composite
def edge_plans(draw):
    roles = draw(st.dictionaries(CHUNKS, st.none() | LOANS))
    borrow = {chunk: loan for chunk, loan in roles.items() if loan}
    return EdgePlan(0, roles.keys() - borrow.keys(), borrow, draw(PINS))


def with_every_number_set(kind, **given):
    """So that a field which is added to `kind`, but not to the wire, fails here."""
    rest = [field for field in fields(kind) if field.name not in given]
    numbers = {f.name: n + 0.5 if f.type is float else (n, 0.5) for n, f in enumerate(rest)}
    return kind(**given, **numbers)


def test_values_cross_the_wire_unchanged():
    columns = {"chunks": [2**64 - 1], "requests": [3], "sizes": [4096]}
    report = with_every_number_set(Report, edge="e1", titles={"/\udcff": Title(1, 2)}, **columns)
    assert controller_wire.read_report("e1", controller_wire.write_report(report)) == report
    tuning = with_every_number_set(Tuning)
    assert controller_wire.read_tuning(controller_wire.write_tuning(tuning)) == tuning
    for member in (Member("e1", 0, 0, 0), Member("e1", 2**50, 1.5, 2, "r", "[::1]:1", 2**64 - 1)):
        assert controller_wire.read_member(controller_wire.write_member(member)) == member


@given(st.lists(st.tuples(edge_plans(), st.booleans()), min_size=1, max_size=6))
def test_an_edge_reaches_the_latest_plan_whichever_it_missed(rounds):
    held, fingerprint, earlier, packed = EdgePlan(), 0, EdgePlan(), EMPTY
    for version, (plan, missed) in enumerate(rounds, 1):
        plan.version = version
        packed, earlier = _pack(plan, earlier, packed), plan
        if not missed or version == len(rounds):
            for step in PlanSet(version, edges={"e1": packed}).steps("e1", fingerprint):
                held.apply(plan_wire.read_step(step))
                fingerprint = step.fingerprint
            assert held == plan


def steps_to(plan, *, reset=True):
    whole = plan_wire.write_whole(plan)
    return list(plan_wire.write_steps(whole, plan.version, 7, plan.tuning, reset=reset))


def add(journal, plan, *chunks):
    plan.version += 1
    plan.keep.update(chunks)
    journal.append(steps_to(EdgePlan(plan.version, set(chunks)), reset=False), plan)


def replayed(journal):
    plan = EdgePlan()
    for step in journal.load():
        plan.apply(plan_wire.read_step(step))
    return plan


def test_a_large_plan_travels_in_small_steps_and_only_the_last_names_it():
    steps = steps_to(EdgePlan(1, set(range(3500))))
    assert [len(plan_wire.read_step(step).keep) for step in steps] == [1000, 1000, 1000, 500]
    assert [step.fingerprint for step in steps] == [0, 0, 0, 7]


def test_the_journal_stays_small_and_survives_a_torn_end(tmp_path):
    path = tmp_path / "e1" / "plan.journal"
    journal, plan = PlanJournal(path, "pa", 1024), EdgePlan(0, set(range(5000)), {}, ("/a",))
    assert journal.load() == []
    for plan.version in range(1, 31):
        journal.append(steps_to(plan, reset=False), plan)
    assert path.stat().st_size < 400_000
    add(journal, deepcopy(plan), 9999)
    path.write_bytes(path.read_bytes()[:-3])
    assert replayed(journal) == plan
    add(journal, plan, 8888)
    assert replayed(journal) == plan
    assert replayed(PlanJournal(path, "lru", 1024)) == EdgePlan()


def test_a_journal_is_not_rewritten_for_a_plan_that_has_only_grown(tmp_path):
    journal, plan = PlanJournal(tmp_path / "plan.journal", "pa", 1024), EdgePlan()
    journal.load()
    with (tmp_path / "plan.journal").open("rb") as first:
        add(journal, plan, *range(100_000))
        assert len(first.read()) > 800_000
        assert os.fstat(first.fileno()).st_nlink == 1
    assert replayed(journal) == plan


def test_a_journal_that_cannot_be_written_is_one_warning_and_catches_up(tmp_path, caplog):
    (tmp_path / "e1").write_text("a file where the folder should be")
    journal = PlanJournal(tmp_path / "e1" / "plan.journal", "pa", 1024)
    assert journal.load() == []
    plan = EdgePlan()
    add(journal, plan, 1)
    assert caplog.text.count("cannot be saved") == 1
    (tmp_path / "e1").unlink()
    add(journal, plan, 2)
    assert replayed(journal) == EdgePlan(2, {1, 2})
