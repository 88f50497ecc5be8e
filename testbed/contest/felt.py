"""What viewers felt, as figures and as a table."""

from collections.abc import Sequence

from coopcache.text.output import console
from testbed.bench.report import Row, report
from testbed.load import Tally

_NOTICEABLE_LAG = 0.1
_COLUMNS = {
    "system": "System",
    "start_up_median_seconds": "Start s|.2f",
    "start_up_p95_seconds": "p95|.2f",
    "failed": "Failed|d",
    "stalls": "Stalls|d",
    "stalled_seconds": "Lost s|.1f",
    "segment_p99_seconds": "Segment p99 s|.2f",
    "slowest_segment_seconds": "Max|.2f",
}


def felt(tally: Tally) -> dict[str, object]:
    return {
        "views": tally.views,
        "failed": tally.errors,
        "start_up_median_seconds": tally.start_up.quantile(0.5),
        "start_up_p95_seconds": tally.start_up.quantile(0.95),
        "stalls": len(tally.stall),
        "stalled_views": tally.stalled_views,
        "stalled_seconds": tally.stalled_seconds,
        "segment_p99_seconds": tally.complete.quantile(0.99),
        "slowest_segment_seconds": tally.complete.quantile(1),
        "machine_lag_seconds": tally.loop_lag.quantile(0.99),
    }


def print_felt(rows: Sequence[Row]) -> None:
    report(f"What the {rows[0]['views']} counted viewers felt", rows, _COLUMNS, as_json=False)
    for row in rows:
        if row["links_lifted"]:
            console().print(
                f"{row['system']} fell so far behind that the links' limits were lifted to let "
                "the last viewers finish. Its waits would otherwise be longer, and only what it "
                "had delivered by then counts as kept in time."
            )
        if isinstance(lag := row["machine_lag_seconds"], float) and lag > _NOTICEABLE_LAG:
            console().print(
                f"{row['system']} ran on a busy machine: timers were up to {lag:.2f} s late, and "
                "its waits include that."
            )
