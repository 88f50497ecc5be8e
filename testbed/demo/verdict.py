"""Prints what cooperation saved."""

from typing import Any

from rich import box
from rich.table import Table

from coopcache.text.output import console
from coopcache.text.units import format_rate, format_size

_ROWS = {
    "Served locally": "local_bytes",
    "Served from peers": "peer_bytes",
    "Sent by the origin": "origin_bytes",
}


def print_verdict(result: dict[str, Any], *, keep: bool) -> None:
    runs = result["without_cooperation"], result["with_cooperation"]
    table = Table("", box=box.SIMPLE_HEAD, pad_edge=False)
    for heading in ("Without cooperation", "With cooperation"):
        table.add_column(heading, justify="right")
    table.add_row("Policy", *(run["policy"] for run in runs))
    for name, key in _ROWS.items():
        cells = (f"{format_size(run[key])} {run[key] / run['served_bytes']:6.1%}" for run in runs)
        table.add_row(name, *cells)
    used, allowed = (format_size(runs[1][f"iccb_{key}_bytes"]) for key in ("used", "allowed"))
    table.add_row("ICCB used of allowed", "none", f"{used} of {allowed}")
    share = result["capacity_bytes"] / result["catalogue_bytes"]
    saved = result["origin_bytes_saved"]
    out = console()
    out.print(
        f"{result['edges']} edges, each with room for {share:.0%} of the catalogue and "
        f"{format_rate(result['iccb_bytes_per_second'])} of inter-cache bandwidth (ICCB). Both "
        f"runs made the same {result['requests']:,} requests and verified every byte; the first "
        f"{result['warmup_requests']:,} warmed the caches and are not counted.",
        width=min(out.width, 80),
    )
    out.print(table)
    change = "cut" if saved >= 0 else "raised"
    out.print(f"Cooperation {change} the origin's traffic by {abs(saved):.0%}.", style="bold")
    after = "Ctrl-C stops the cluster" if keep else "now closing; `coopcache demo --keep` keeps it"
    out.print(f"Status page: {result['status_page']} ({after})", soft_wrap=True)
