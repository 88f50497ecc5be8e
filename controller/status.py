"""The leader's view of the cluster, as JSON. docs/operating.md describes the fields."""

import time
from dataclasses import asdict
from typing import Any

from controller.node import Node
from controller.roster import Edge
from controller.term import Term
from coopcache.generated import controller_pb2 as pb
from coopcache.model.links import LinkReport, why_stopped
from coopcache.operate.view import GAUGES, SOURCES, edge_entry, hit_ratio
from coopcache.rpc.controller_wire import MOST_LENDERS
from coopcache.text.output import printable


def leader_view(node: Node, term: Term) -> dict[str, Any]:
    plans = term.planning.plans
    figures = asdict(plans.figures)
    return {
        "leader": node.name,
        "redis": {"address": str(node.redis.address), "up": node.redis.up},
        "plan": {"version": plans.version, "age": plan_age(term)}
        | {key: figures[key] for key in ("churn", "replicated", "shared", "compute_seconds")},
        "hit_ratio": {"predicted": plans.figures.hit_ratio, "measured": measured_hit_ratio(term)},
        "tuning": plans.tuning
        and {"price": plans.tuning.price, "half_life": plans.tuning.half_life},
        "unmet_bounds": plans.figures.unmet,
        "purge_position": term.purges.log.head,
        "titles": [
            {"path": printable(key), "requests_per_second": rate, "length": length}
            for key, rate, length in term.planning.ledger.titles
        ],
        "edges": [_edge(edge) for _, edge in sorted(term.roster.edges.items())],
    }


def plan_age(term: Term) -> float:
    """Before the first plan, the time that the leader has gone without one."""
    plans = term.planning.plans
    return max(time.time() - plans.made, 0) if plans.version else time.monotonic() - term.began


def measured_hit_ratio(term: Term) -> float | None:
    """Over the last ten seconds or so."""
    served, from_origin = dict.fromkeys(SOURCES, 0.0), 0.0
    for edge in term.roster.edges.values():
        if seconds := _window(edge):
            first, last = edge.history[0].served, edge.history[-1].served
            for source in SOURCES:
                served[source] += (last.get(source, 0) - first.get(source, 0)) / seconds
            from_origin += (edge.history[-1].from_origin - edge.history[0].from_origin) / seconds
    return hit_ratio(served, from_origin)


def _window(edge: Edge) -> float:
    return max(edge.history[-1].uptime - edge.history[0].uptime, 0) if edge.attached else 0


def _edge(edge: Edge) -> dict[str, Any]:
    entry = edge_entry(edge.member, edge.admin or None)
    entry |= {"up": edge.attached, "attached": edge.attached}
    entry["control_round_trip"] = edge.round_trip
    if edge.history:
        entry |= {"plan_version": edge.plan_version, "purge_position": edge.purge_position}
        entry |= {name: getattr(edge.history[-1], name) for name in GAUGES}
        entry["totals"] = _counts(edge.history[-1])
        entry["links"] = [_link(link) for link in edge.history[-1].links]
        if seconds := _window(edge):
            entry["rates"] = rates = _rates(_counts(edge.history[0]), entry["totals"], seconds)
            entry["cooperation_stopped"] = why_stopped(
                rates["not_borrowed"], rates["borrowed"], edge.member.iccb_down
            )
    return entry


def _link(sent: pb.Link) -> dict[str, Any]:
    return asdict(LinkReport(sent.kind, sent.name, sent.round_trip, sent.rate or None))


def _counts(totals: pb.Totals) -> dict[str, Any]:
    return {
        "served": {source: totals.served.get(source, 0) for source in SOURCES},
        "lent": totals.lent,
        "borrowed": totals.borrowed,
        "borrowed_from": dict(totals.borrowed_from),
        "refusals": totals.refusals,
        "from_origin": totals.from_origin,
        "not_borrowed": dict(totals.not_borrowed),
    }


def _rates(first: dict[str, Any], last: dict[str, Any], seconds: float) -> dict[str, Any]:
    # A lender that was left out of a full list may have lent as much as the least in it.
    unlisted = min(first.values()) if len(first) >= MOST_LENDERS else 0
    return {
        key: _rates(first[key], value, seconds)
        if isinstance(value, dict)
        else max(value - first.get(key, unlisted), 0) / seconds
        for key, value in last.items()
    }
