"""Edges come to hold the leader's roster, and are sent only what they lack."""

from dataclasses import replace

from hypothesis import given
from hypothesis import strategies as st

from controller.listings import Listings
from coopcache.generated import controller_pb2 as pb
from coopcache.model.planning import Member
from coopcache.rpc.roster_wire import listing_of, read_roster

names = st.sampled_from("abcd")
member = st.builds(
    Member,
    names,
    st.integers(0, 9),
    st.just(1.0),
    st.just(1.0),
    st.none() | names,
    st.sampled_from(["", "host:1", "host:2"]),
)
members = st.lists(member, unique_by=lambda each: each.name)


@given(members, members, st.lists(st.tuples(members, st.sampled_from(["hears", "away", "new"]))))
def test_an_edge_gets_the_roster_whatever_it_held_and_whoever_leads(filed, own_file, events):
    listings, held = Listings(filed), listing_of(own_file)
    for live, event in events:
        if event == "new":
            listings = Listings(filed)
        listings.publish(live)
        if event != "away":
            sent = listings.update(listings.find(held.digest)).roster
            held = read_roster(held, pb.Roster.FromString(sent.SerializeToString()))
            assert held == listing_of(live)
            assert read_roster(held, listings.whole.roster).members == {m.name: m for m in live}


def test_what_an_edge_is_sent_does_not_grow_with_the_cluster():
    def sizes(count):
        filed = [Member(f"e{n}", 1, 1, 1, None, f"host{n}:1", n + 1) for n in range(count)]
        listings, held = Listings(filed), listing_of(filed)
        for live in (filed, [*filed[1:], replace(filed[0], name="new")]):
            listings.publish([replace(each, capacity=2) for each in live])
            yield listings.update(listings.find(held.digest)).ByteSize()

    assert list(sizes(1000)) == list(sizes(3))
