"""Finds the fresh, stored object that a plain GET asks for, without waiting."""

from math import floor
from time import time

from edge_node.catalog.catalog import Catalog
from edge_node.catalog.prepared_hits import PreparedHit
from edge_node.http.fields import serialise
from edge_node.http.request import Refusal, Request
from edge_node.http.selection import OF_THE_WHOLE_BODY, takes_ranges, whole_fields
from edge_node.path.request import forwardable
from edge_node.ports.viewer_output import status_name
from edge_node.presentation import with_response_headers
from edge_node.routes import Routes, Target
from edge_node.store.record import Record


class HitFinder:
    def __init__(self, name: str, catalog: Catalog, routes: Routes) -> None:
        self._via = f"1.1 {name}"
        self._hit = f"Cache-Status: {status_name(name)}; hit; ttl=".encode()
        self._catalog, self._known, self._resolve = (
            catalog,
            catalog.prepared_hits.get,
            routes.resolve,
        )
        self._by_host, self._trimmed = routes.by_host, routes.trimmed

    def find(self, request: Request, now: float) -> PreparedHit | None:
        """Its stamp is right for `now`, and ends where the body's length goes."""
        raw = request.target
        if "?" in raw:
            raw = self._trimmed(raw)
        # A key is a target that has been through the routes unchanged.
        hit = None if self._by_host else self._known(raw)
        if (hit is None or hit.signed) and (hit := self._look_up(raw, request)) is None:
            return None
        checked, headers = hit.cors_checked, request.headers
        if checked is not None and "origin" in headers and headers["origin"] not in checked:
            return None
        if now >= hit.stamp_until:
            age, lifetime = time() - hit.born, hit.lifetime
            if not 0 <= age < lifetime:
                return None
            ttl = floor(lifetime - age)
            hit.stamp = b"%b%d\r\nAge: %d\r\nContent-Length: " % (self._hit, ttl, age)
            hit.stamp_until = now + min(lifetime, int(age) + 1) - age
        return hit

    def _look_up(self, raw: str, request: Request) -> PreparedHit | None:
        try:
            target = self._resolve(raw, request.headers.get("host", ""))
            target.verify(time())
        except Refusal:
            return None
        if hit := self._known(target.key):
            return hit
        state = self._catalog.recall(target)
        if state is None:
            return None
        if state.vary:
            variant = state.variant(forwardable(request, self._via))
            return self._prepared_hit(state.records.get(variant), target)
        if hit := self._prepared_hit(state.records.get(""), target):
            self._catalog.prepared_hits.keep(hit)
        return hit

    def _prepared_hit(self, record: Record | None, target: Target) -> PreparedHit | None:
        # A playlist goes the general way, where it is compressed and read.
        if record is None or not record.length or record.freshness.manifest:
            return None
        if not (fields := record.prepared_fields or self._prepare(record, target)):
            return None
        return PreparedHit(
            record.key,
            record.variant,
            record.version,
            record.object_hash,
            record.length,
            record.born,
            record.freshness.lifetime,
            fields,
            None if record.cors_checked is None else tuple(record.cors_checked),
            signed=bool(target.secret),
        )

    def _prepare(self, record: Record, target: Target) -> bytes:
        """The fields that a 200 and a 206 share, or nothing where they would differ."""
        whole_body_only = any(map(record.fields.__contains__, OF_THE_WHOLE_BODY))
        if takes_ranges(record.status, record.fields) and not whole_body_only:
            fields = with_response_headers(target.origin, whole_fields(200, record.fields))
            record.prepared_fields = serialise([*fields, ("Via", self._via)])
        return record.prepared_fields
