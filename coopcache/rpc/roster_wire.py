"""The roster as it travels: what edges need to know of each other, and only what has changed."""

from collections.abc import Iterable
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from coopcache.generated import controller_pb2 as pb
from coopcache.model.planning import Member
from coopcache.rpc.controller_wire import read_member, write_member

UNKNOWN_DIGEST = 1


class Listing(NamedTuple):
    members: dict[str, Member]
    digest: int
    """Follows from the members alone, so every leader knows a listing by the same name."""


def listing_of(members: Iterable[Member]) -> Listing:
    rows = sorted((each.name, each.parent, each.peer, each.address) for each in members)
    needed = {row[0]: Member(row[0], 0, 0, 0, *row[1:]) for row in rows}
    return Listing(needed, xxh3_64_intdigest(repr(rows).encode()) | 2)


def write_roster(held: Listing | None, listing: Listing) -> pb.Roster:
    """For an edge that has `held`."""
    before = held.members if held else {}
    return pb.Roster(
        members=[write_member(m) for m in listing.members.values() if before.get(m.name) != m],
        partial=held is not None,
        left=before.keys() - listing.members.keys(),
        digest=listing.digest,
    )


def read_roster(held: Listing, sent: pb.Roster) -> Listing:
    members = dict(held.members) if sent.partial else {}
    for name in sent.left:
        members.pop(name, None)
    members.update((member.name, read_member(member)) for member in sent.members)
    return Listing(members, sent.digest or UNKNOWN_DIGEST)
