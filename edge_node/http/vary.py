"""Which variant of a resource a request selects (RFC 9111, section 4.1)."""

from collections.abc import Mapping
from hashlib import blake2b

from edge_node.http.fields import Fields, joined, members

# Fields whose grammar is known to be a list in which case and spaces mean nothing.
_TOKEN_LISTS = ("accept-language", "accept-charset")


def varying_names(fields: Fields, request: Mapping[str, str]) -> frozenset[str]:
    names = set(members(joined(fields, "vary")))
    # Every upstream request asks for the identity encoding, whatever the viewer accepts.
    names.discard("accept-encoding")
    # Some origins echo the viewer's Origin and forget to say Vary.
    if "origin" in request and fields.get("access-control-allow-origin") == request["origin"]:
        names.add("origin")
    return frozenset(names)


def variant_of(names: frozenset[str], request: Mapping[str, str]) -> str:
    """Empty for a request with none of the fields. Hashed, since a value may be a cookie."""
    lines = [f"{name}:{_normal(name, request[name])}" for name in sorted(names) if name in request]
    if not lines:
        return ""
    return blake2b("\n".join(lines).encode("utf-8", "surrogateescape"), digest_size=16).hexdigest()


def _normal(name: str, value: str) -> str:
    return ",".join(members(value)).replace(" ", "") if name in _TOKEN_LISTS else value
