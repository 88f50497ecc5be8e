"""Requests to other edges, and which of them are worth asking."""

import asyncio
import logging
import time
from functools import partial

from coopcache.config import Endpoint
from coopcache.model.round_trip import RoundTrip
from coopcache.process.daemon import Background
from coopcache.process.trust import Trust
from edge_node import quick_json
from edge_node.http.fields import Fields
from edge_node.metrics import EdgeMetrics
from edge_node.outcomes import Source
from edge_node.roster import Roster
from edge_node.upstream.client import Client, Timeouts
from edge_node.upstream.dialler import Address
from edge_node.upstream.exchange import Failure, Fault
from edge_node.upstream.links import Links
from edge_node.upstream.protocol import (
    MEDIA_TYPE,
    QUERY_FIELD,
    SECRET_FIELD,
    Answer,
    FrameStream,
    Mode,
    Query,
)
from edge_node.upstream.reply import Meter, Reply, UpstreamError

log = logging.getLogger(__name__)
_PROBE_EVERY = 0.5
# Enough for a satellite hop, and short enough for a frozen edge. A probe then measures the link.
_UNMEASURED, _PROBE_PATIENCE = 1.7, 10.0


class Peers:
    def __init__(
        self, roster: Roster, trust: Trust, timeout: float, links: Links, metrics: EdgeMetrics
    ) -> None:
        self.timeout = timeout
        """The least that an edge is waited for. A distant one gets longer."""
        self._links = links
        self._roster = roster
        self._trust = trust
        self._metrics = metrics
        self._client = Client()
        self._down: set[str] = set()
        self._probes = Background()

    @property
    def _secret(self) -> dict[str, str]:
        return {SECRET_FIELD: self._trust.headers["authorization"]} if self._trust.secret else {}

    async def close(self) -> None:
        await self._probes.close()
        self._client.close()

    def is_up(self, name: str) -> bool:
        return name not in self._down and self._roster.endpoint(name) is not None

    async def ask(
        self,
        name: str,
        query: Query,
        target: str,
        fields: dict[str, str],
        until: float | None = None,
    ) -> Reply | Answer:
        """An edge that fails is skipped from then on, until a probe finds it well.

        `until` is when to stop waiting for the head of its reply.
        """
        endpoint = self._roster.endpoint(name)
        if endpoint is None:
            return Answer.FAILED
        began = time.monotonic()
        try:
            async with asyncio.timeout(None if until is None else until - began):
                return await self._ask(name, endpoint, query, target, fields)
        except UpstreamError:
            return Answer.FAILED
        except TimeoutError:
            if self._links.edges[name].answered_at < began:
                self._failed(name, Failure(Fault.SILENT, "it was too slow to answer"))
            return Answer.LATE

    async def _ask(
        self, name: str, endpoint: Endpoint, query: Query, target: str, fields: dict[str, str]
    ) -> Reply | Answer:
        failed = partial(self._failed, name)
        requested_at = time.time()
        response = await self._client.request(
            Address(endpoint.dialled, self._trust.client_context),
            "GET",
            target,
            {**fields, **self._secret, QUERY_FIELD: query.encode()},
            timeouts=self._timeouts(name, query),
            failed=failed,
        )
        link, meter = self._links.edges[name], Meter(response)
        frames = FrameStream(meter, failed)
        link.answered(response.head_seconds, time.monotonic())
        try:
            if response.fields.get("content-type") != MEDIA_TYPE:
                # Any other refusal is of this one request, which a viewer could provoke.
                if response.status in (400, 404, 414, 416, 431):
                    raise UpstreamError(f"{name} refused the request")
                raise failed(ValueError(f"it answered {response.status}"))
            head = quick_json.decode(b"".join(await frames.frame()))
            link.lends_runs = "runs" in head
            if (answer := Answer(head["answer"])) is not Answer.CONTENT:
                frames.close()
                return answer
            via = Source.PARENT if query.mode is Mode.PARENT else Source.PEER
            source = Source(head["source"])
            reply = Reply(
                head["status"],
                Fields(head["fields"]),
                head["length"],
                frames,
                requested_at=requested_at,
                via=via,
                fetched=self._metrics.fetched[via],
                source=via if source is Source.LOCAL else source,
                age=head["age"],
            )
        except BaseException as error:
            frames.close()
            if isinstance(error, ValueError | LookupError | TypeError):
                raise failed(error) from None
            raise
        reply.lender = name
        reply.meter = meter
        # Heartbeats go out on the clock and queue with the content, so they show how late it is.
        began, beat = time.monotonic() - time.time() + requested_at, self.timeout / 4
        reply.lag = lambda now: now - began - (frames.heartbeats + 1) * beat
        shared = [self._links.loans] if via is Source.PEER else []
        meter.start([link, *shared], reply.content_length)
        return reply

    def _timeouts(self, name: str, query: Query) -> Timeouts:
        link = self._links.edges[name]
        if query.mode is Mode.PING:
            seconds = _PROBE_PATIENCE
        elif link.round_trip.measured:
            # Its answer queues behind what is already on loan, and may be a heartbeat.
            queue = min(self._links.loans.on_loan / link.pace(time.monotonic()).rate, _UNMEASURED)
            seconds = link.round_trip.deadline(0) + queue + self.timeout / 4
        else:
            seconds = _UNMEASURED
        seconds = max(seconds, self.timeout)
        handshakes = link.round_trip.smoothed * (2 if self._trust.client_context else 0)
        return Timeouts(seconds + handshakes, seconds)

    def _failed(self, name: str, error: Exception) -> UpstreamError:
        # A well edge cuts a reply that we read too slowly. A dead one refuses the next request.
        failure = error if isinstance(error, Failure) else None
        if name not in self._down and not (failure and failure.fault is Fault.CUT):
            detail = error if isinstance(error, ValueError | Failure) else type(error).__name__
            log.warning("skipping %s until it recovers: %s", name, detail)
            self._down.add(name)
            self._probes.spawn(self._probe(name))
        return UpstreamError(f"{name} failed", timed_out=bool(failure and failure.timed_out))

    async def _probe(self, name: str) -> None:
        ping = Query(Mode.PING, self._roster.name)
        while self._roster.endpoint(name):
            await asyncio.sleep(_PROBE_EVERY)
            if await self.ask(name, ping, "/", {}) is Answer.ABSENT:
                # That answer may have waited for a thaw, so the next one measures the link.
                self._links.edges[name].round_trip = RoundTrip()
                if await self.ask(name, ping, "/", {}) is Answer.ABSENT:
                    log.info("%s has recovered", name)
                    break
        self._down.discard(name)
