"""What memory holds for one cache key."""

from collections.abc import Mapping
from typing import NamedTuple

from coopcache.config import OriginConfig
from edge_node.http.vary import variant_of
from edge_node.outcomes import NotStored
from edge_node.routes import Target
from edge_node.store.record import Record


class KeyState:
    """A purge ends it, so work that began before it can store nothing afterwards."""

    __slots__ = (
        "__weakref__",
        "_passing",
        "gaps_unshared",
        "key",
        "origin",
        "purged",
        "ranges_mislead",
        "records",
        "retry_at",
        "solo",
        "superseded",
        "vary",
    )

    def __init__(self, key: str) -> None:
        self.key = key
        self.origin: OriginConfig | None = None
        """The settings by which its records were last judged."""
        self.vary: frozenset[str] | None = None
        """Every field that a reply has varied on; None until one is seen."""
        self.records: dict[str, Record] = {}
        self.purged = False
        self.solo = False
        """The last reply could not be shared, so requests do not wait for each other."""
        self.superseded = False
        """The origin has moved on from our last version, which other edges may still hold."""
        self.ranges_mislead = False
        """The origin has sent a range as if it were the whole object."""
        self.gaps_unshared = False
        """The origin has answered for a missing chunk with a redirect, or for one viewer alone."""
        self.retry_at = 0.0
        """Until then the origin has asked to be left alone, and a stale copy will do."""
        self._passing: tuple[float, NotStored] | None = None

    def stop_passing(self) -> None:
        self._passing, self.solo = None, False

    def pass_until(self, until: float, reason: NotStored) -> None:
        self._passing = until, reason

    def passing(self, request: Mapping[str, str], now: float) -> NotStored | None:
        """Why a request should go straight to the origin, if it should."""
        if self._passing is None or self._passing[0] <= now or self.select(request):
            return None
        return self._passing[1] if self.solo or "authorization" in request else None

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


class Subject(NamedTuple):
    """What a request asks for, and what memory holds for its key."""

    target: Target
    fields: dict[str, str]
    state: KeyState
