"""`coopcache status`."""

import asyncio
from collections.abc import Callable, Iterator

from rich.table import Table

from coopcache.errors import RunFailed
from coopcache.operate.remote import Remote, operate
from coopcache.operate.view import (
    COUNTS,
    GAUGES,
    SOURCES,
    View,
    ask_leader,
    assemble,
    merge_edges,
    survey_shards,
)
from coopcache.process.admin_client import Unreachable
from coopcache.process.daemon import ConfigOption
from coopcache.text.output import JsonFlag, console, print_json, printable
from coopcache.text.units import format_rate, format_size


def status(config: ConfigOption, as_json: JsonFlag = False) -> None:
    """Show a running cluster. Exits 1 if no node answers."""
    view = operate(config, _gather)
    if as_json:
        print_json(view)
        return
    for label, text in _summary(view):
        print(f"{label:<13}{printable(text)}")
    out = console()
    if not out.is_terminal:
        out.width = 200
    for table in (make(view["edges"]) for make in (_traffic, _room, _links, _not_borrowed)):
        if table.rows:
            out.print()
            out.print(table)


async def _gather(remote: Remote) -> View:
    cluster, problems = remote.cluster, []
    controllers = remote.controllers
    led, roles = await asyncio.gather(ask_leader(controllers), controllers.roles())

    async def refresh(edge: View) -> None:
        """The edge's own word is newer than its last report, and needs no controller."""
        try:
            own = await remote.admin(edge, "/status", timeout=2)
        except Unreachable:
            return
        except RunFailed as error:
            problems.append(f"{edge['name']}: {error}")
            return
        if own.get("name") == edge["name"]:
            edge |= {key: own[key] for key in (*GAUGES, "plan_version", "purge_position")}
            edge |= {"up": True, "totals": {key: own.get(key) for key in COUNTS}}
            edge["links"] = own.get("links")

    edges = merge_edges(cluster, led)
    shards, _ = await asyncio.gather(
        survey_shards(cluster, remote.trust, controllers.round_trip),
        asyncio.gather(*map(refresh, edges)),
    )
    if not roles and not any(node["up"] for node in (*edges, *shards)):
        why = min(problems, default=controllers.why_no_leader() or "no port is open")
        raise RunFailed(f"no node can be asked ({why}); is the cluster up?")
    return assemble(cluster, led, roles, edges, shards)


def _summary(view: View) -> Iterator[tuple[str, str]]:
    yield "policy", view["policy"]
    roles = {node["name"]: "standby" if node["up"] else "DOWN" for node in view["controllers"]}
    roles |= {view["leader"]: "leads"} if view["leader"] else {}
    yield "controllers", ", ".join(map(" ".join, roles.items())) or "none"
    if redis := view["redis"]:
        yield "redis", f"{redis['address']}, {'up' if redis['up'] else 'DOWN: purges are refused'}"
    yield "shards", ", ".join(map(_shard, view["mapping_servers"])) or "none"
    if plan := view["plan"]:
        yield "plan", _plan(plan)
    if tuning := view["tuning"]:
        yield "adaptive", f"price {tuning['price']:.2f}, half-life {tuning['half_life']:.0f} s"
    names = {"overall": "since the edges started", "measured": "now", "predicted": "predicted"}
    ratios = view["hit_ratio"]
    known = [f"{ratios[key]:.1%} {name}" for key, name in names.items() if ratios[key] is not None]
    yield "hit ratio", ", ".join(known) or "nothing served yet"
    for edge in view["edges"]:
        if reason := edge.get("cooperation_stopped"):
            yield "cooperation", f"STOPPED at {edge['name']}: {reason}"
    for unmet in view["unmet_bounds"]:
        where = f"{unmet['prefix']} within {unmet['bound']:g} of {unmet['edge']}"
        yield "unmet QoS", f"{where}: {unmet['reason']} ({unmet['example']})"


def _plan(plan: View) -> str:
    if not plan["version"]:
        return "none yet"
    text = f"version {plan['version']}, {plan['age']:.0f} s old"
    if plan["replicated"] or plan["shared"]:
        text += f"; {plan['replicated']} chunks replicated, {plan['shared']} shared"
    return text


def _shard(shard: View) -> str:
    if not shard["up"] or shard["entries"] is None:
        return f"{shard['name']} {'up' if shard['up'] else 'DOWN'}"
    return f"{shard['name']} up ({shard['entries']} entries)"


def _table(*columns: str, first: str = "edge") -> Table:
    table = Table(box=None, pad_edge=False)
    table.add_column(first, overflow="fold")
    for column in columns:
        table.add_column(column, justify="right", overflow="fold")
    return table


def _traffic(edges: list[View]) -> Table:
    table = _table("state", "plan", *SOURCES)
    for edge in edges:
        state = "up" if edge["up"] else "DOWN"
        if edge["up"] and not edge["attached"] and any(other["attached"] for other in edges):
            state = "up, detached"
        totals = edge["totals"]
        served = [format_size(totals["served"].get(s, 0)) if totals else "-" for s in SOURCES]
        table.add_row(edge["name"], state, str(edge["plan_version"] or "-"), *served)
    return table


def _room(edges: list[View]) -> Table:
    table = _table("store", "ICCB lent", "ICCB borrowed")
    for edge in edges:
        if edge["up"] and edge["totals"]:
            store = f"{format_size(edge['stored_bytes'])} of {format_size(edge['capacity'])}"
            lent, borrowed = _iccb(edge, "lent", "iccb_up"), _iccb(edge, "borrowed", "iccb_down")
            table.add_row(edge["name"], store if edge["capacity"] else "router", lent, borrowed)
    return table


def _links(edges: list[View]) -> Table:
    measured = [edge for edge in edges if edge["up"] and edge.get("links")]
    present = {link["kind"] for edge in measured for link in edge["links"]}
    kinds = [kind for kind in ("origin", "parent", "peer", "mapping") if kind in present]
    table = _table(*(f"{kind} link" for kind in kinds))
    for edge in measured:
        by_kind = ([link for link in edge["links"] if link["kind"] == kind] for kind in kinds)
        table.add_row(edge["name"], *map(_estimate, by_kind))
    return table


def _estimate(links: list[View]) -> str:
    """Of several links of one kind, the range. --json has each."""
    round_trips = _range([link["round_trip"] for link in links], _milliseconds)
    rates = _range([link["rate"] for link in links if link["rate"]], format_rate)
    return ", ".join(filter(None, (round_trips, rates))) or "-"


def _range(values: list[float], show: Callable[[float], str]) -> str:
    ends = (min(values), max(values)) if values else ()
    return " to ".join(dict.fromkeys(map(show, ends)))


def _milliseconds(seconds: float) -> str:
    return f"{seconds * 1000:.{1 if seconds < 0.00995 else 0}f} ms"


def _not_borrowed(edges: list[View]) -> Table:
    borrowers = (edge for edge in edges if edge["up"] and edge["iccb_down"] and edge["totals"])
    counts = {edge["name"]: edge["totals"].get("not_borrowed") or {} for edge in borrowers}
    reasons = sorted({reason for each in counts.values() for reason in each if each[reason]})
    table = _table(*reasons, first="not borrowed")
    for name, each in counts.items():
        if any(each.values()):
            table.add_row(name, *(format_size(each.get(reason, 0)) for reason in reasons))
    return table


def _iccb(edge: View, count: str, limit: str) -> str:
    """The present rate, or with no controller to measure it the mean since the edge started."""
    if not edge[limit]:
        return "off"
    mean = edge["totals"][count] / max(edge["uptime"], 1)
    used = edge["rates"][count] if edge["rates"] else mean
    return f"{format_size(used)} of {format_rate(edge[limit])}"
