"""A request to the cache, as an immutable value."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto

from edge_node.http.conditions import CONDITIONS
from edge_node.http.fields import end_to_end
from edge_node.http.freshness import Wishes
from edge_node.http.ranges import RangeSpec
from edge_node.http.request import Request
from edge_node.routes import Target
from edge_node.store.record import Record
from edge_node.upstream.decoder import Head
from edge_node.upstream.protocol import Query

# An origin might build a reply from these, and the cache would then serve it to everybody.
_SPOOFABLE = (
    "forwarded",
    "x-forwarded-",
    "x-host",
    "x-http-method",
    "x-method-override",
    "x-original-",
    "x-real-ip",
    "x-rewrite-url",
)
_NOT_FORWARDED = ("host", "expect", "content-length", "accept-encoding")
_OWN_TO_THE_REQUEST = frozenset({*CONDITIONS, "range", "if-range"})


class Role(Enum):
    VIEWER = auto()
    PRELOAD = auto()
    CHILD = auto()
    BORROWER = auto()
    EARLY = auto()
    """A guess at what a viewer will ask for next. It only borrows."""


def forwardable(request: Request, via: str) -> dict[str, str]:
    """A viewer's fields as the origin will see them, which is also what Vary is matched on."""
    headers = request.headers
    fields = {
        name: value
        for name, value in end_to_end(headers.items(), headers.get("connection", ""))
        if name not in _NOT_FORWARDED and not name.startswith(("coopcache-", *_SPOOFABLE))
    }
    for name, addition in (("x-forwarded-for", request.client), ("via", via)):
        fields[name] = f"{headers[name]}, {addition}" if name in headers else addition
    fields["accept-encoding"] = "identity"
    return fields


@dataclass(frozen=True, slots=True)
class CacheRequest:
    role: Role
    target: Target
    fields: dict[str, str]
    ranges: list[RangeSpec] = field(default_factory=list)
    wishes: Wishes = field(default_factory=Wishes)
    query: Query | None = None
    """What another edge asked, if one did."""
    head_only: bool = False
    on_interim: Callable[[Head], None] | None = None
    """Takes the 1xx replies that the origin sends before its answer."""
    arrived: float = field(default_factory=time.time)

    @property
    def must_not_wait_for_loans(self) -> bool:
        """Two edges that waited for each other's loans would wait in vain."""
        return self.role is Role.BORROWER and not (self.query and self.query.follows)

    def is_beyond(self, record: Record) -> bool:
        """Whether it asks for bytes after the end, as if the object had grown."""
        if not self.ranges or record.status != 200 or record.length is None:
            return False
        return (self.ranges[0].first or 0) >= record.length

    def shared_fields(self) -> dict[str, str]:
        """For an upstream request whose reply other viewers will use too."""
        return {
            name: value for name, value in self.fields.items() if name not in _OWN_TO_THE_REQUEST
        }
