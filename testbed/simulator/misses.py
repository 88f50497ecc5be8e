"""A missed chunk's way through a simulated cluster, as the daemons' planner directs it."""

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, field

from coopcache.ids import ChunkId
from coopcache.model.locations import Location
from coopcache.model.topology import domain_of
from edge_node.outcomes import NotBorrowed
from edge_node.path.plan.allowance import Allowance
from edge_node.path.plan.source_order import Budget, Leg, Piece, Way, choose_sources
from edge_node.upstream.links import Pace
from testbed.simulator.control import MappingServer
from testbed.simulator.network import FETCHED, Network, Node, room_for
from testbed.simulator.result import Cause
from testbed.simulator.transfers import Transfers

_SCARCE = (NotBorrowed.NO_TOKENS, NotBorrowed.TOO_SLOW)


@dataclass(slots=True)
class Miss:
    edge: Node
    """Where the viewer is, which pays for every loan."""
    chunk: ChunkId
    length: int
    read: int
    now: float
    planned: str | None = None
    location: Location | None = None
    looked_up: bool = False
    borrowed: bool = False
    cause: Cause | None = None
    """What stood between the edge and a copy."""
    ruled_out: set[str] = field(default_factory=set)

    def share(self, left: int, after: int) -> int:
        """Of the bytes that the viewer reads, those among the `left - after` now accounted for."""
        length = self.length or 1
        return self.read * left // length - self.read * after // length


class Misses:
    """Also the planner's view of a node's neighbours."""

    def __init__(self, network: Network, mapping: MappingServer, always_looks_up: bool) -> None:
        self._network, self._mapping, self._always_looks_up = network, mapping, always_looks_up
        scenario = network.scenario
        self._transfers = Transfers(scenario.links)
        self._delay, self._notice = scenario.borrow_delay, scenario.notice_delay or 0.0
        self._ancestors = {name: network.topology.ancestors(name) for name in network.nodes}
        self._arriving: OrderedDict[tuple[str, ChunkId], float] = OrderedDict()
        self.ancestors: Sequence[str] = ()
        self._pace = self._transfers.to_peers("", 0)

    def ways_into(self, domain: int) -> list[str]:
        topology = self._network.topology
        if entrance := topology.entrance(domain):
            return [entrance]
        return [name for name, own in topology.addresses.items() if domain_of(own) == domain]

    def pace(self, name: str) -> Pace:
        return self._pace

    def fetch(self, miss: Miss) -> None:
        self._transfers.settle(miss.edge.download, miss.now)
        miss.planned = miss.edge.cooperator.planned_lender(miss.chunk)
        if self._always_looks_up or not miss.planned:
            self._look_up(miss)
        self._obtain(miss, miss.edge, miss.edge, miss.length, may_borrow=True)
        self._note_arrival(miss)

    def _look_up(self, miss: Miss) -> None:
        miss.location, miss.looked_up = self._mapping.locate(miss.edge, miss.chunk, miss.now), True

    def _obtain(self, miss: Miss, node: Node, asker: Node, left: int, may_borrow: bool) -> None:
        """Brings the first `left` bytes to `node`, planning again after each loan that fails."""
        edge, now, transfers = miss.edge, miss.now, self._transfers
        at_edge = node is edge and may_borrow
        trail = None
        if may_borrow and node is not edge:
            trail = node.crumbs.follow(miss.chunk, asker.name, now)
        upstream = transfers.parent if node.parent else transfers.origin
        while True:
            piece, waited = Piece(0, left, left, None, None, trail, miss.ruled_out), 0.0
            if at_edge:
                in_time = miss.looked_up and transfers.lookup < max(self._delay, 1e-9)
                waited = transfers.lookup if in_time else 0.0
                location = miss.location if in_time else None
                piece = Piece(0, left, left, miss.planned, location, None, miss.ruled_out)
            seconds = Allowance(self._delay, now).seconds_for(miss.length, upstream, now + waited)
            self.ancestors = parents = self._ancestors[node.name]
            self._pace = transfers.to_peers(edge.name, now)
            budget = Budget(edge.download.available(now), seconds)
            legs, reasons = choose_sources([piece], left, budget, self, parents)
            if not legs[-1].is_loan:
                break
            lent = self._borrow(miss, node, legs[-1], left, now + seconds)
            if lent is None:
                miss.ruled_out.add(legs[-1].node)
                if at_edge and not miss.looked_up:
                    self._look_up(miss)
            elif left := left - lent:
                reasons = {0: NotBorrowed.TOO_SLOW}
                break
            else:
                return
        if (reason := reasons[0]) in _SCARCE:
            edge.download.refused += left * at_edge
            too_slow = reason is NotBorrowed.TOO_SLOW
            miss.cause = Cause.TOO_SLOW if too_slow else Cause.BORROWER_TOKENS
        self._from_upstream(miss, node, left, may_borrow)

    def _from_upstream(self, miss: Miss, node: Node, left: int, may_borrow: bool) -> None:
        network, chunk, now, parent = self._network, miss.chunk, miss.now, node.parent
        if parent is None:
            cause = network.causes.missed(chunk, room_for(miss.length), miss.cause, now)
            network.tally.missed[cause] += miss.share(left, 0)
            return
        if chunk in parent.held:
            parent.policy.hit(chunk, now)
            network.tally.parent += miss.share(left, 0)
        else:
            self._obtain(miss, parent, node, left, may_borrow)
            network.offer(parent, chunk, miss.length, FETCHED, now)
        parent.crumbs.leave(chunk, parent.member.parent, node.name, now)

    def _borrow(self, miss: Miss, node: Node, leg: Leg, left: int, deadline: float) -> int | None:
        """Says how many bytes arrived, or None if the lender declined."""
        network, edge, chunk, now = self._network, miss.edge, miss.chunk, miss.now
        lender = self._lender(miss, node, leg)
        if lender is None:
            return None
        if not lender.upload.take(leg.size, now):
            miss.cause = Cause.LENDER_TOKENS
            return None
        miss.borrowed = node is edge
        size = self._transfers.lend(lender.name, edge.name, leg.size, now, deadline)
        self._transfers.pay(edge.name, edge.download, leg.size, now)
        if chunk in lender.held:
            lender.policy.lent(chunk, now)
        elif leg.way is Way.PLANNED:
            # A request from a peer never starts another borrow.
            fetch = Miss(lender, chunk, miss.length, miss.share(left, left - size), now)
            self._obtain(fetch, lender, lender, miss.length, may_borrow=False)
            network.offer(lender, chunk, miss.length, FETCHED, now)
            return size
        network.tally.peer += miss.share(left, left - size)
        return size

    def _lender(self, miss: Miss, node: Node, leg: Leg) -> Node | None:
        """The node that would send the bytes. Asking one that lacks them costs no tokens."""
        named, chunk = self._network.nodes[leg.node], miss.chunk
        if chunk in named.held or leg.way is Way.PLANNED:
            return named
        if leg.way is Way.FETCHING:
            return named if self._arriving.get((leg.node, chunk), 0) > miss.now else None
        if leg.way is Way.LISTED:
            return None
        holder = self._trail_end(named, miss.edge.name, chunk, miss.now)
        if holder is None and leg.way is Way.OWN_TRAIL:
            node.crumbs.erase(chunk, leg.node)
        return holder

    def _trail_end(self, node: Node, asker: str, chunk: ChunkId, now: float) -> Node | None:
        """Follows breadcrumbs down to a copy. A dead end erases them on the way back."""
        name = node.crumbs.follow(chunk, asker, now)
        if name is None:
            return None
        below = self._network.nodes[name]
        holder = below if chunk in below.held else self._trail_end(below, asker, chunk, now)
        if holder is None:
            node.crumbs.erase(chunk, name)
        return holder

    def _note_arrival(self, miss: Miss) -> None:
        """While a chunk is on its way, it can be lent whether or not it will be kept."""
        arriving, now = self._arriving, miss.now
        while arriving and next(iter(arriving.values())) <= now:
            arriving.popitem(last=False)
        seconds = self._notice + self._transfers.origin.seconds_for(miss.length)
        arriving[miss.edge.name, miss.chunk] = now + seconds
