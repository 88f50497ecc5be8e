"""The planner, with no sockets."""

from dataclasses import dataclass, field

from hypothesis import given, settings
from hypothesis import strategies as st

from coopcache.model.locations import Location
from edge_node.outcomes import NotBorrowed
from edge_node.path.plan.source_order import Budget, Piece, Way, choose_sources
from edge_node.upstream.links import LinkEstimate, Links, Pace

MiB = 1024**2
FAST, THIN = Pace(0.001, 1e9), Pace(0, MiB / 2)


@dataclass
class Around:
    paces: dict = field(default_factory=dict)
    ancestors: tuple = ()

    def ways_into(self, domain):
        return [f"gate{domain}"]

    def pace(self, name):
        return self.paces.get(name, FAST)


def pieces(*holders):
    return [
        Piece(at * MiB, (at + 1) * MiB, MiB, location=Location(tuple(names)))
        for at, names in enumerate(holders)
    ]


def plan(wanted, around=None, end=None, tokens=100 * MiB, seconds=1, window=8, can_pause=True):
    around, budget = around or Around(), Budget(tokens, seconds, window, can_pause)
    return choose_sources(wanted, end or wanted[-1].end, budget, around, around.ancestors)


def sources(made):
    return [(leg.node or "origin", leg.start / MiB, leg.end / MiB) for leg in made.legs]


def test_each_source_is_asked_only_when_those_before_it_are_ruled_out():
    location, ruled_out, order = Location(("listed",), (7,), fetching=("busy",)), set(), []
    for _ in range(6):
        [leg] = plan([Piece(0, MiB, MiB, "planned", location, "child", ruled_out)]).legs
        order.append(leg.node or "origin")
        ruled_out.add(leg.node)
    assert order == ["planned", "listed", "gate7", "busy", "child", "origin"]


def test_the_nearest_parent_that_is_up_comes_before_the_origin_and_never_costs_tokens():
    [leg] = plan(pieces(["top"]), Around({"near": None}, ("near", "top"))).legs
    assert (leg.way, leg.node) == (Way.PARENT, "top")


def test_a_run_from_one_source_is_one_request():
    assert sources(plan(pieces("a", "a", "", "", "b"))) == [
        ("a", 0, 2),
        ("origin", 2, 4),
        ("b", 4, 5),
    ]
    assert sources(plan(pieces("", ""), end=200 * MiB)) == [("origin", 0, 200)]


def test_an_upstream_request_stops_at_a_peers_chunk_only_while_there_is_time_for_another():
    wanted = pieces("", "", "", "a")
    assert sources(plan(wanted, window=2)) == [("origin", 0, 3)]
    assert sources(plan(wanted, window=2, can_pause=False)) == [("origin", 0, 4)]


def test_a_thin_link_brings_the_tail_while_the_origin_brings_the_rest():
    made = plan(pieces("a", "a"), Around({"a": THIN}))
    assert [(name, round(start, 2)) for name, start, _ in sources(made)] == [
        ("origin", 0),
        ("a", 1.55),
    ]
    assert set(made.reasons.values()) == {NotBorrowed.TOO_SLOW}


def test_an_edge_of_the_first_release_is_asked_for_single_whole_chunks():
    old = {"a": FAST._replace(lends_runs=False), "b": THIN._replace(lends_runs=False)}
    assert sources(plan(pieces("a", "a", "b"), Around(old))) == [
        ("a", 0, 1),
        ("a", 1, 2),
        ("origin", 2, 3),
    ]


def test_each_reason_for_not_borrowing():
    wanted = [Piece(0, MiB, MiB), *pieces("", "", "d", "a")[1:]]
    assert list(plan(wanted, Around({"d": None}), tokens=10).reasons.values())[::-1] == [
        NotBorrowed.NO_LOOKUP,
        NotBorrowed.NO_HOLDER,
        NotBorrowed.HOLDER_DOWN,
        NotBorrowed.NO_TOKENS,
    ]


@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    st.lists(st.text("abc", max_size=2), min_size=1, max_size=12),
    st.integers(0, 10 * MiB),
    st.floats(0, 5),
    st.integers(1, 8),
)
def test_legs_tile_the_run_and_loans_fit_the_tokens_and_the_time(held, tokens, seconds, window):
    around = Around({"a": THIN, "b": Pace(0.3, 4 * MiB, MiB), "c": None})
    legs = plan(pieces(*held), around, None, tokens, seconds, window).legs
    assert [leg.start for leg in legs] == [0, *(leg.end for leg in legs[:-1])]
    loans = [leg for leg in legs if leg.is_loan]
    assert sum(leg.end - leg.start for leg in loans) <= tokens
    for name in {leg.node for leg in loans}:
        size = sum(leg.size for leg in loans if leg.node == name)
        assert around.paces[name].seconds_for(size) <= seconds


def test_an_estimate_follows_its_link_both_ways_and_is_doubted_when_old():
    link, now = LinkEstimate(), 0.0
    for rate in (10e6, 1e5, 10e6):
        for _ in range(200):
            link.wait_begins(now)
            link.wait_ends(now := now + 0.01)
            link.delivered(int(rate * 0.01))
        assert 0.9 * rate < link.pace(now).rate < 1.1 * rate
    assert link.pace(now + 20).rate > 4 * link.rate


def test_loans_that_share_a_link_are_not_charged_twice():
    links = Links()
    for link, size in ((links.edges["a"], 100_000), (links.loans, 300_000)):
        link.wait_begins(0.0)
        link.wait_ends(1.0)
        link.delivered(size)
    links.loans.on_loan = 150_000
    assert links.pace("a", 1.0, 1.0).bytes_within(1.0) == 100_000
    links.loans.on_loan = 250_000
    assert links.pace("a", 1.0, 1.0).bytes_within(1.0) == 50_000
    links.edges["a"].on_loan = 80_000
    assert links.pace("a", 1.0, 1.0).bytes_within(1.0) == 20_000
