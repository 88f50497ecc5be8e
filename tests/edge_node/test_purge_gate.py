"""The gate that holds viewers after a pause, on a clock that the test moves."""

from types import SimpleNamespace

import pytest

from edge_node import purge_gate
from edge_node.purge_gate import PurgeGate


@pytest.fixture
def edge(monkeypatch):
    """One that had caught up, and has just woken from a pause."""
    edge = SimpleNamespace(now=0.0, reconnections=[])
    monkeypatch.setattr(purge_gate, "_clock", lambda: edge.now)
    edge.gate = gate = PurgeGate(lambda: edge.reconnections.append(edge.now))
    gate.arm()
    edge.before = gate.leader_answered(patience=2)
    gate.caught_up(edge.before)

    def run(seconds):
        for _ in range(int(2 * seconds)):
            edge.now += 0.5
            gate.look()

    edge.run = run
    run(10)
    assert gate.is_open()
    edge.now += 3
    assert not gate.is_open()
    return edge


def test_only_a_stream_begun_after_the_pause_opens_it(edge):
    edge.gate.caught_up(edge.before)
    assert edge.reconnections == [13]
    after = edge.gate.leader_answered(patience=2)
    edge.run(60)
    assert not edge.gate.is_open()
    edge.gate.caught_up(after)
    assert edge.gate.is_open()


def test_a_first_failure_does_not_open_it_but_a_later_one_does(edge):
    edge.gate.attempt_failed(edge.gate.pauses)
    assert not edge.gate.is_open()
    edge.run(1.5)
    edge.gate.attempt_failed(edge.gate.pauses)
    assert edge.gate.is_open()


def test_a_silent_controller_holds_viewers_no_longer_than_its_link_needs(edge):
    edge.run(2.5)
    assert not edge.gate.is_open()
    edge.run(0.5)
    assert edge.gate.is_open()
