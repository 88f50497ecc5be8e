"""Requests to other edges, and which of them are worth asking."""

import asyncio
import logging
import time
from functools import partial

from coopcache.config import Endpoint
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
from edge_node.upstream.protocol import (
    MEDIA_TYPE,
    QUERY_FIELD,
    SECRET_FIELD,
    Answer,
    FrameStream,
    Mode,
    Query,
)
from edge_node.upstream.reply import Reply, UpstreamError

log = logging.getLogger(__name__)
_PROBE_EVERY = 0.5


class Peers:
    def __init__(self, roster: Roster, trust: Trust, timeout: float, metrics: EdgeMetrics) -> None:
        self._roster = roster
        self._trust = trust
        self._metrics = metrics
        self._client, self._timeouts = Client(), Timeouts(timeout, timeout)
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
        self, name: str, query: Query, target: str, fields: dict[str, str]
    ) -> Reply | Answer:
        """An edge that fails is skipped from then on, until a probe finds it well."""
        endpoint = self._roster.endpoint(name)
        if endpoint is None:
            return Answer.FAILED
        try:
            return await self._ask(name, endpoint, query, target, fields)
        except UpstreamError:
            return Answer.FAILED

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
            timeouts=self._timeouts,
            failed=failed,
        )
        frames = FrameStream(response, failed)
        try:
            if response.fields.get("content-type") != MEDIA_TYPE:
                # Any other refusal is of this one request, which a viewer could provoke.
                if response.status in (400, 404, 414, 416, 431):
                    raise UpstreamError(f"{name} refused the request")
                raise failed(ValueError(f"it answered {response.status}"))
            head = quick_json.decode(b"".join(await frames.frame()))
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
        reply.connect_seconds, reply.head_seconds = response.connect_seconds, response.head_seconds
        return reply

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
                log.info("%s has recovered", name)
                break
        self._down.discard(name)
