"""Finds the summary of the fresh, stored object that a plain GET asks for, without waiting."""

from math import floor
from time import time

from edge_node import signing
from edge_node.http.fields import serialise
from edge_node.http.request import Refusal, Request
from edge_node.http.selection import OF_THE_WHOLE_BODY, takes_ranges, whole_fields
from edge_node.path.ask import forwardable
from edge_node.path.catalog import Catalog
from edge_node.path.summaries import Summary
from edge_node.ports.viewer_output import status_name
from edge_node.routes import Routes, Target
from edge_node.store.record import Record


class Summariser:
    def __init__(self, name: str, catalog: Catalog, routes: Routes) -> None:
        self._via = f"1.1 {name}"
        self._hit = f"Cache-Status: {status_name(name)}; hit; ttl=".encode()
        self._catalog, self._known, self._resolve = catalog, catalog.summaries.get, routes.resolve

    def find(self, request: Request, now: float) -> Summary | None:
        """Its stamp is right for `now`, and ends where the body's length goes."""
        # A key is a target that has been through the routes unchanged.
        summary = self._known(request.target)
        if (summary is None or summary.signed) and (summary := self._look_up(request)) is None:
            return None
        checked, headers = summary.cors_checked, request.headers
        if checked is not None and "origin" in headers and headers["origin"] not in checked:
            return None
        if now >= summary.stamp_until:
            age, lifetime = time() - summary.born, summary.lifetime
            if not 0 <= age < lifetime:
                return None
            ttl = floor(lifetime - age)
            summary.stamp = b"%b%d\r\nAge: %d\r\nContent-Length: " % (self._hit, ttl, age)
            summary.stamp_until = now + min(lifetime, int(age) + 1) - age
        return summary

    def _look_up(self, request: Request) -> Summary | None:
        try:
            target = self._resolve(request.target)
            if target.secret:
                signing.verify(target.secret, target.key, target.query, time())
        except Refusal:
            return None
        if summary := self._known(target.key):
            return summary
        resource = self._catalog.recall(target)
        if resource is None:
            return None
        if resource.vary:
            variant = resource.variant(forwardable(request, self._via))
            return self._summarise(resource.records.get(variant), target)
        if summary := self._summarise(resource.records.get(""), target):
            self._catalog.summaries.keep(summary)
        return summary

    def _summarise(self, record: Record | None, target: Target) -> Summary | None:
        if record is None or not record.length:
            return None
        if not (fields := record.prepared_fields or self._prepare(record)):
            return None
        return Summary(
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

    def _prepare(self, record: Record) -> bytes:
        """The fields that a 200 and a 206 share, or nothing where they would differ."""
        whole_body_only = any(map(record.fields.__contains__, OF_THE_WHOLE_BODY))
        if takes_ranges(record.status, record.fields) and not whole_body_only:
            fields = [*whole_fields(200, record.fields), ("Via", self._via)]
            record.prepared_fields = serialise(fields)
        return record.prepared_fields
