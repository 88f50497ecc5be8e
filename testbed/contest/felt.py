"""What viewers felt, as figures and as a table."""

from collections.abc import Sequence

from testbed.bench.report import Row, report
from testbed.load import Tally

_COLUMNS = {
    "system": "System",
    "start_up_median_seconds": "Start s|.2f",
    "start_up_p95_seconds": "p95|.2f",
    "stalls": "Stalls|d",
    "stalled_seconds": "Lost s|.1f",
    "segment_p99_seconds": "Segment p99 s|.2f",
    "slowest_segment_seconds": "Max|.2f",
}


def felt(tally: Tally) -> dict[str, object]:
    return {
        "views": tally.views,
        "start_up_median_seconds": tally.start_up.quantile(0.5),
        "start_up_p95_seconds": tally.start_up.quantile(0.95),
        "stalls": len(tally.stall),
        "stalled_views": tally.stalled_views,
        "stalled_seconds": tally.stalled_seconds,
        "segment_p99_seconds": tally.complete.quantile(0.99),
        "slowest_segment_seconds": tally.complete.quantile(1),
    }


def print_felt(rows: Sequence[Row]) -> None:
    report(f"What the {rows[0]['views']} counted viewers felt", rows, _COLUMNS, as_json=False)
    for row in rows:
        if row["links_lifted"]:
            print(f"{row['system']}: its waits are at least these. It fell so far behind that")
            print("the links' limits were lifted to let the last viewers finish.")
