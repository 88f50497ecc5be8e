"""What may be amiss with a trace as a whole, though every line was read."""

from collections.abc import Iterator

import numpy as np

from coopcache.errors import BadInput
from coopcache.text.output import printable
from testbed.requests import Requests
from testbed.traces.source import Source, counted
from testbed.traces.summary import Summary

_COUNT_HEADERS = ("Squid log", "W3C log (IIS)")
_LEAST_TO_JUDGE = 100


def doubts_about(
    requests: Requests, summary: Summary, sources: list[Source], alike: list[list[str]]
) -> Iterator[str]:
    """Raises if the sites that were asked for cannot be made."""
    yield from _on_sites(len(summary.sites), sources)
    yield from _on_copies(sources)
    for names in alike[:5]:
        yield f"{' and '.join(map(repr, names))} are taken as one site"
    for name in _COUNT_HEADERS:
        if name in summary.formats:
            yield f"the bytes in a {name} include each reply's header"
    if len(requests) >= _LEAST_TO_JUDGE and (lull := _longest_lull(requests)) > summary.seconds / 2:
        yield (
            f"{lull / summary.seconds:.0%} of the period is one gap without requests, which lowers "
            "the mean demand that ICCB is a share of; look for a stray date or a missing file"
        )
    if len(requests.object_names) >= _LEAST_TO_JUDGE:
        yield from _on_names(requests.object_names, summary.hosts)


def _on_copies(sources: list[Source]) -> Iterator[str]:
    seen: dict[int, Source] = {}
    for source in sources:
        first = seen.setdefault(source.fingerprint, source)
        if first is not source and source.format:
            yield f"{source.path} begins just as {first.path} does; a copy counts requests twice"
            return


def _longest_lull(requests: Requests) -> float:
    longest = last = 0.0
    for batch in requests.batches():
        longest, last = max(longest, np.diff(batch.time, prepend=last).max()), batch.time[-1]
    return longest


def _on_names(names: list[str], hosts: int) -> Iterator[str]:
    paths = len({name.partition("?")[0] for name in names if "?" in name})
    if (extra := sum("?" in name for name in names) - paths) > len(names) / 4:
        yield (
            f"{extra:,} objects differ from another only in their query; if that is a signature "
            "or a session, pass --trace-option query=drop"
        )
    if hosts > 1:
        extra = len(names) - len({name.partition("/")[2] for name in names})
        if extra > len(names) / 4:
            yield (
                f"{extra:,} objects differ from another only in their host; if the hosts serve "
                "the same content, pass --trace-option host=drop"
            )


def _on_sites(made: int, sources: list[Source]) -> Iterator[str]:
    options = sources[0].options
    if not options.sites or made == options.sites:
        return
    mend = "pass --trace-option client-column=NAME, or split-by=request to deal requests at random"
    unsplit = [source for source in sources if source.seen.no_clients]
    if unsplit:
        cause = f"{unsplit[0].path}: sites={options.sites} splits by client, and it names none"
        raise BadInput(printable(f"{cause}; {mend}"))
    if made == 1:
        raise BadInput(
            f"sites={options.sites} gives only one site: the requests come from one client or "
            f"very few, as they do behind a proxy; {mend}"
        )
    yield f"sites={options.sites} gives {counted(made, 'site')}: there are too few clients for more"
