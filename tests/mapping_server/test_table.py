import pytest
from hypothesis import given
from hypothesis import strategies as st

from coopcache.config.mapping import MappingSettings
from coopcache.model.locations import Location
from coopcache.model.topology import parse_address
from mapping_server.table import Entry, MappingTable

ADDRESSES = {
    "a1": parse_address("1.1.0.0"),
    "a2": parse_address("1.2.0.0"),
    "a3": parse_address("1.3.0.0"),
    "b1": parse_address("2.1.0.0"),
    "b2": parse_address("2.2.0.0"),
}


def table_with(*holders, **settings):
    """The holders store chunk 1 a second apart, in this order."""
    table = MappingTable(MappingSettings(**settings))
    for second, node in enumerate(holders):
        table.stored(1, 5000, node, ADDRESSES[node], second)
    return table


def ask(table, asker="a1", chunk=1, now=10, count=False):
    return table.locate(chunk, asker, ADDRESSES[asker], now, count)


def test_holders_come_nearest_first_and_then_newest():
    location = ask(table_with("a2", "b1", "a3", "b2"))
    assert (location.holders, location.copies, location.size) == (("a3", "a2", "b2"), 4, 5000)


def test_borrowers_are_sent_to_the_equally_near_holder_that_has_had_the_fewest():
    table = table_with("a2", "a3", "b1")
    table.stored(2, 5000, "a3", ADDRESSES["a3"], 3)
    assert [ask(table, count=True).holders[0] for _ in range(4)] == ["a3", "a2"] * 2
    for _ in range(20):
        ask(table, chunk=2, count=True)
    assert [ask(table, count=True).holders for _ in range(2)] == [("a2", "a3", "b1")] * 2


def test_the_asker_is_not_listed_but_learns_how_many_copies_are_older_than_its_own():
    table = table_with("a1", "a2", "a3")
    assert ask(table, "a2").holders == ("a3", "a1")
    assert [ask(table, node).elders for node in ("a1", "a2", "a3", "b1")] == [0, 1, 2, 3]
    table.dropped(1, "a1")
    assert ask(table, "a2").elders == 0


def test_a_repeated_notice_does_not_make_a_copy_newer():
    assert ask(table_with("a2", "a3", "a2")).holders == ("a3", "a2")


def test_a_full_list_loses_its_oldest_location():
    assert ask(table_with("a2", "b1", "b2", max_pcls=2)).holders == ("b2", "b1")


def test_privacy_mode_names_each_domain_once_and_no_node():
    location = ask(table_with("b1", "a2", "b2", privacy=True))
    assert location.holders == ()
    assert location.domains == (parse_address("1.0.0.0"), parse_address("2.0.0.0"))


def test_under_delay_a_lookup_lists_the_asker_after_the_delay():
    table = table_with(activation="delay", activation_delay=5)
    ask(table, "a2", now=0, count=True)
    table.stored(1, 5000, "a2", ADDRESSES["a2"], 1)
    assert ask(table, now=4).holders == ()
    assert ask(table, now=5).holders == ("a2",)


def test_a_doubt_counts_no_request_and_makes_no_entry():
    table = table_with()
    assert ask(table) == Location()
    assert len(table) == 0


def test_counts_fade_on_each_time_scale_and_a_new_half_life_applies_from_then_on():
    table = table_with(half_life=64)
    table.count(1, 8, 0)
    assert ask(table, now=1).recent == pytest.approx((8 * 0.5 ** (1 / 8), 4))
    assert ask(table, now=64).popularity == pytest.approx(4)
    table.half_life = 10
    assert ask(table, now=74, count=True).popularity == pytest.approx(3)


def test_lfu_keeps_favourites_through_a_flood_but_lets_them_age_out():
    table = table_with(max_entries=3, half_life=10)
    table.count(1, 1, 0)
    table.count(1, 50, 0)
    for chunk in range(100, 200):
        table.count(chunk, 1, 1)
    assert 1 in table
    for chunk in range(200, 204):
        table.count(chunk, 1, 100)
    assert 1 not in table


def test_lru_keeps_the_latest_however_rare():
    table = table_with(max_entries=2, replacement="lru")
    for chunk, requests in ((1, 1), (2, 50), (1, 1), (3, 1)):
        table.count(chunk, requests, 0)
    assert sorted(table.chunks()) == [1, 3]


def test_a_forgotten_node_is_not_listed_again_by_its_return():
    table = table_with("a2", "a3")
    table.forget_node("a2")
    table.stored(2, 5000, "a2", ADDRESSES["a2"], 3)
    assert ask(table).holders == ("a3",)
    assert ask(table, chunk=2).holders == ("a2",)


def test_relisting_keeps_what_is_announced_again_and_voids_the_rest_at_its_end():
    table = table_with("a2")
    table.stored(2, 5000, "a2", ADDRESSES["a2"], 1)
    table.begin_relisting("a2")
    table.stored(1, 5000, "a2", ADDRESSES["a2"], 2)
    assert ask(table).holders == ask(table, chunk=2).holders == ("a2",)
    table.end_relisting("a2")
    assert (ask(table).holders, ask(table, chunk=2).holders) == (("a2",), ())


def test_an_entry_moves_to_a_shard_with_another_clock_and_merging_twice_changes_nothing():
    source, target = table_with("a2", "a3"), table_with()
    source.count(1, 7, 5)
    entry = source.export(1, 10)
    target.merge(1, entry, 5000)
    target.merge(1, entry, 5000)
    assert ask(target, now=5000) == ask(source, now=10)
    assert source.export(99, 10) == Entry(0, (0, 0))


@given(
    st.sampled_from(["lfu", "lru"]),
    st.lists(st.tuples(st.sampled_from("lsdrm"), st.integers(0, 9)), max_size=80),
)
def test_no_order_of_calls_overfills_the_table(replacement, calls):
    table = table_with(max_entries=4, replacement=replacement, half_life=5)
    for now, (call, chunk) in enumerate(calls):
        {
            "l": lambda chunk, now: ask(table, chunk=chunk, now=now, count=True),
            "s": lambda chunk, now: table.stored(chunk, 1, "a2", 0, now),
            "d": lambda chunk, now: table.dropped(chunk, "a2"),
            "r": lambda chunk, now: table.remove(chunk),
            "m": lambda chunk, now: table.merge(chunk, Entry(3.0), now),
        }[call](chunk, now)
        assert len(table) <= 4
        if call != "d":
            assert (chunk in table) == (call != "r")
