"""The tree of edges, and their 64-bit hierarchical addresses (Kawabata et al.)."""

import re
from collections.abc import Mapping

from xxhash import xxh3_64_intdigest

from coopcache.errors import BadInput

LEVELS = 4
_BITS = 16
_GROUP = 2**_BITS - 1


def parse_address(text: str) -> int:
    if not re.fullmatch(r"[0-9A-Fa-f]{1,4}(\.[0-9A-Fa-f]{1,4}){3}", text):
        raise BadInput(f'{text!r} is not four hexadecimal groups; write "0001.0002.0003.0004"')
    return int("".join(group.zfill(4) for group in text.split(".")), 16)


def format_address(address: int) -> str:
    return address.to_bytes(8).hex(".", 2)


def shared_levels(one: int, other: int) -> int:
    """How many leading groups two addresses share. More means nearer."""
    return (64 - (one ^ other).bit_length()) // _BITS


def domain_of(address: int) -> int:
    """The address with its last group in use cleared. Edges with no parent are in domain 0."""
    shift = (LEVELS - _depth(address) + 1) * _BITS
    return address >> shift << shift


def _depth(address: int) -> int:
    return next(used for used in range(LEVELS + 1) if not address << used * _BITS & 2**64 - 1)


class Topology:
    def __init__(
        self, parents: Mapping[str, str | None], addresses: Mapping[str, int] | None = None
    ) -> None:
        self.parents = dict(parents)
        self._children: dict[str | None, list[str]] = {}
        for name in sorted(parents):
            self._children.setdefault(parents[name], []).append(name)
        self.addresses = dict(addresses or {})
        taken = set(self.addresses.values())
        for name in sorted(parents, key=lambda name: (len(self.ancestors(name)), name)):
            if name not in self.addresses:
                self.addresses[name] = self._derive(name, taken)
                taken.add(self.addresses[name])

    def children(self, name: str) -> list[str]:
        return self._children.get(name, [])

    def ancestors(self, name: str) -> list[str]:
        """The parent chain, nearest first."""
        chain = [name]
        while (parent := self.parents[chain[-1]]) is not None:
            if parent not in self.parents:
                raise BadInput(f"{chain[-1]}'s parent {parent!r} is not an edge; name one")
            if parent in chain:
                cycle = " -> ".join([*chain[chain.index(parent) :], parent])
                raise BadInput(f"parent cycle {cycle}; remove one parent")
            chain.append(parent)
        return chain[1:]

    def distance(self, one: str, other: str) -> int:
        """Hops along the tree, whose root is the origin."""
        return len({one, *self.ancestors(one)} ^ {other, *self.ancestors(other)})

    def entrance(self, domain: int) -> str | None:
        """The node through which content enters a domain: the parent of its members."""
        members = (name for name, own in self.addresses.items() if domain_of(own) == domain)
        return next(filter(None, map(self.parents.get, members)), None)

    def _derive(self, name: str, taken: set[int]) -> int:
        parent = self.parents[name]
        base = self.addresses[parent] if parent else 0
        if _depth(base) == LEVELS:
            base = domain_of(base)
        shift = (LEVELS - 1 - _depth(base)) * _BITS
        # Hashing the name, rather than counting siblings, keeps an address when others join.
        group = xxh3_64_intdigest(name.encode())
        while (address := base | (group % _GROUP + 1) << shift) in taken:
            group += 1
        return int(address)
