"""The account of bytes that came from upstream at an edge that could have borrowed."""

import time

from coopcache.model.locations import Location
from edge_node.outcomes import NotBorrowed
from edge_node.path.fetch.network import Network


def count_unborrowed(
    network: Network,
    size: int,
    reason: NotBorrowed | None,
    location: Location | None,
    planned: bool,
) -> None:
    """`reason` is the planner's, which may have had no answer from the mapping servers yet."""
    download = network.cooperator.download
    if not (size and download.rate and network.roster.has_peers):
        return
    held = planned or bool(location and location.copies)
    if location and reason in (None, NotBorrowed.NO_LOOKUP):
        penniless = download.available(time.monotonic()) < size
        late = NotBorrowed.NO_TOKENS if penniless else NotBorrowed.NO_LOOKUP
        reason = late if held else NotBorrowed.NO_HOLDER
    network.metrics.not_borrowed[reason or NotBorrowed.NO_LOOKUP].inc(size)
    if held and reason in (NotBorrowed.NO_TOKENS, NotBorrowed.TOO_SLOW):
        # A link that is too slow is as scarce as an empty bucket, and so has its price.
        download.refused += size
        network.metrics.iccb_refusals["down"].inc(reason is NotBorrowed.NO_TOKENS)
