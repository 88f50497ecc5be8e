"""What memory holds for one cache key."""

from collections.abc import Mapping

from edge_node.http.vary import variant_of
from edge_node.store.record import Record


class Resource:
    """A purge ends a resource, so work that began before it can store nothing afterwards."""

    __slots__ = (
        "__weakref__",
        "key",
        "pass_until",
        "purged",
        "records",
        "solo",
        "superseded",
        "vary",
    )

    def __init__(self, key: str) -> None:
        self.key = key
        self.vary: frozenset[str] | None = None
        """Every field that a reply has varied on; None until one is seen."""
        self.records: dict[str, Record] = {}
        self.purged = False
        self.solo = False
        """The last reply could not be shared, so requests do not wait for each other."""
        self.superseded = False
        """The origin has moved on from our last version, which other edges may still hold."""
        self.pass_until = (0.0, 0.0)
        """Until when requests go straight to the origin: all, and those with Authorization."""

    def variant(self, request: Mapping[str, str]) -> str:
        return variant_of(self.vary, request) if self.vary else ""

    def select(self, request: Mapping[str, str]) -> Record | None:
        """The record that may answer these fields, fresh or not."""
        record = self.records.get(self.variant(request))
        if record is None or ("authorization" in request and not record.freshness.shareable):
            return None
        if record.cors_checked is None or "origin" not in request:
            return record
        return record if request["origin"] in record.cors_checked else None
