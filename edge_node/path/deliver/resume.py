"""Finishes a reply that the cache cannot, from requests that are its viewer's alone."""

from collections.abc import Awaitable, Callable
from contextlib import closing

from edge_node.catalog.describe import has_validator_of
from edge_node.http.ranges import Span
from edge_node.outcomes import Interruption
from edge_node.path.deliver.output import Output
from edge_node.path.deliver.relay import copy
from edge_node.routes import Target
from edge_node.store.chunkfile import BLOCK, block_checksums
from edge_node.store.record import Record
from edge_node.upstream.reply import Reply

Checksums = dict[int, tuple[int, ...]]
"""By chunk index."""


async def resume_by_validator(
    fetch: Callable[[Span], Awaitable[Reply]],
    record: Record,
    target: Target,
    rest: Span,
    chunk_size: int,
    output: Output,
) -> Interruption | None:
    """For a version whose missing chunks have moved, or can no longer be shared."""
    start, step = rest.start, rest.end - rest.start
    while start < rest.end:
        end = min(start + step, rest.end)
        with closing(await fetch(Span(start, end))) as reply:
            placed = reply.status == 206 or (reply.status == 200 and reply.length is not None)
            covered = placed and reply.covers(start) and reply.covers(end - 1)
            if not (covered and has_validator_of(record, target, reply)):
                return Interruption.DECLINED
            # Whether a body of unstated length agrees with its range shows only at its end.
            if reply.content_length is None:
                if (reply.end or 0) - reply.position > chunk_size:
                    if step <= chunk_size:
                        return Interruption.DECLINED
                    step = chunk_size
                    continue
                await reply.receive_all()
            await reply.skip_to(start)
            await copy(reply, output, end)
        start = end
    return None


async def resume_by_checksums(
    reply: Reply, record: Record, seen: Checksums, rest: Span, chunk_size: int, output: Output
) -> Interruption | None:
    """With no validator, the reply must have the checksums of all that the viewer has had."""
    with closing(reply):
        if reply.status != record.status or reply.length not in (None, record.length):
            return Interruption.CHANGED
        # One pass cannot check a later chunk before it sends an earlier one.
        if max(seen, default=0) > rest.start // chunk_size:
            return Interruption.CHANGED
        reply.end = record.length
        for index, checksums in sorted(seen.items()):
            await reply.skip_to(index * chunk_size)
            for expected in checksums:
                start = reply.position
                block = await _read_to(reply, min(start + BLOCK, (index + 1) * chunk_size))
                if block_checksums([block]) != (expected,):
                    return Interruption.CHANGED
                await output.write(
                    block[max(0, rest.start - start) : max(0, rest.end - start)], reply.source
                )
        await reply.skip_to(rest.start)
        await copy(reply, output, rest.end)
    return None


async def _read_to(reply: Reply, end: int) -> bytes:
    pieces = []
    while reply.position < end and (piece := await reply.read(end - reply.position)):
        pieces.append(piece)
    return b"".join(pieces)
