"""The top of the request path: the cache's answer to a GET or HEAD, from a viewer or a child.

Route (in the ports) → resolve → plan → fetch → deliver. The reader in `deliver/` asks `fetch/`
for what is missing, and that asks `plan/` where from.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from edge_node.catalog.catalog import Catalog
from edge_node.http.request import Refusal
from edge_node.outcomes import Interruption, NotStored
from edge_node.path.deliver.output import Output, Verdict
from edge_node.path.deliver.relay import relay, relay_selected
from edge_node.path.deliver.sender import Sender
from edge_node.path.demand import Demand
from edge_node.path.fetch.downloads import Downloads
from edge_node.path.fetch.errand import Errand
from edge_node.path.fetch.memory import FillMemory
from edge_node.path.fetch.network import Network
from edge_node.path.first_request import FirstRequests, Unshared
from edge_node.path.request import CacheRequest
from edge_node.path.resolve import PassThrough, Resolved, Resolver
from edge_node.purge_gate import PurgeGate
from edge_node.store.store import Store
from edge_node.upstream.reply import UpstreamError

_TRIES = 3


class Cache:
    def __init__(self, network: Network, store: Store, catalog: Catalog, demand: Demand) -> None:
        self.network, self.store, self.catalog, self.demand = network, store, catalog, demand
        self.chunk_size = network.chunk_size
        self.gate: PurgeGate | None = None
        self.downloads = Downloads(network, store, catalog, FillMemory(network.limits.fill_memory))
        first_requests = FirstRequests(network, catalog, self.downloads)
        self.resolver = Resolver(catalog, self.downloads, first_requests, self.chunk_size)
        self.sender = Sender(network, store, catalog, self.downloads, demand)

    async def answer(self, request: CacheRequest, output: Output) -> None:
        if self.gate:
            await self.gate.opened()
        reason: NotStored | None = None
        for tries in range(_TRIES):
            # A second try leaves out the peers, one of which may be why the first failed.
            with self.errand(request, may_borrow=not tries) as errand:
                match await self.resolver.resolve(errand):
                    case Resolved() as version:
                        interruption = await self._send(errand, version, output)
                    case Unshared(reply, reason, verdict):
                        interruption = await relay_selected(request, reply, output, verdict)
                    case PassThrough(reason):
                        interruption = Interruption.DECLINED
            if interruption is None:
                return
            if output.started:
                raise UpstreamError("the object changed while it was sent")
            if interruption is Interruption.DECLINED:
                break
        if reason is None:
            declined = interruption is Interruption.DECLINED
            reason = NotStored.RANGES if declined else NotStored.CHANGING
            self.network.metrics.not_stored[reason].inc()
        await self._pass_through(request, output, reason)

    @contextmanager
    def errand(self, request: CacheRequest, *, may_borrow: bool = True) -> Iterator[Errand]:
        """One try at a request. Downloads that only it was reading end with it."""
        subject = self.catalog.subject(request.target, request.fields)
        errand = Errand(request, subject, self.network, may_borrow=may_borrow)
        try:
            yield errand
        finally:
            self.downloads.finish(errand)

    async def _send(self, errand: Errand, version: Resolved, output: Output) -> Interruption | None:
        try:
            return await self.sender.send(errand, version.record, version.verdict, output)
        finally:
            # Afterwards, since a new version would take the chunks from under this reply.
            if version.to_refresh:
                with self.errand(errand.request) as unattended:
                    self.resolver.refresh(unattended, version.record)

    async def _pass_through(self, request: CacheRequest, output: Output, reason: NotStored) -> None:
        """One reply from the origin is always one version."""
        if request.wishes.only_if_cached:
            raise Refusal(504, "not in the cache")
        method, target = "HEAD" if request.head_only else "GET", request.target
        reply = await self.network.origin(target).fetch(
            method, target.url, request.fields, on_interim=request.on_interim
        )
        await relay(reply, output, Verdict("bypass", not_stored=reason), body=not request.head_only)
