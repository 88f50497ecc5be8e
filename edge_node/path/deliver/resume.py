"""Finishes a reply whose object has no validator, after one of its chunks was lost.

Such chunks are never joined on trust. The object is fetched again, and is used only if it has the
checksums of every chunk that the viewer has had bytes from.
"""

from contextlib import closing

from edge_node.http.ranges import Span
from edge_node.outcomes import Interruption
from edge_node.path.deliver.output import Output
from edge_node.path.deliver.relay import copy
from edge_node.store.chunkfile import BLOCK, block_checksums
from edge_node.store.record import Record
from edge_node.upstream.reply import Reply

Checksums = dict[int, tuple[int, ...]]
"""By chunk index."""


async def resume(
    reply: Reply, record: Record, seen: Checksums, rest: Span, chunk_size: int, output: Output
) -> Interruption | None:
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
