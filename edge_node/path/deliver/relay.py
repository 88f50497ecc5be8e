"""Replies that belong to one request: streamed through at the client's pace, and never stored."""

import time
from contextlib import closing

from edge_node.catalog.describe import whole_view
from edge_node.http.ranges import ENDLESS, Span
from edge_node.http.selection import select
from edge_node.outcomes import Interruption
from edge_node.path.deliver.output import Output, Verdict
from edge_node.path.request import CacheRequest
from edge_node.upstream.reply import Reply


async def relay(reply: Reply, output: Output, verdict: Verdict, *, body: bool = True) -> None:
    """Passes a reply on as it is."""
    with closing(reply):
        _note(verdict, reply)
        fields = [pair for pair in reply.fields.items() if pair[0].lower() != "age"]
        output.start(reply.status, fields, reply.content_length, verdict)
        if body and reply.status not in (204, 304):
            await copy(reply, output, ENDLESS)
    output.finish()


async def relay_selected(
    request: CacheRequest, reply: Reply, output: Output, verdict: Verdict
) -> Interruption | None:
    """Answers a request from a reply to the cache's own, which had other ranges and conditions."""
    if reply.status not in (200, 206):
        await relay(reply, output, verdict)
        return None
    with closing(reply):
        status, fields = whole_view(reply)
        # Of unstated length, even a 200 may be only the range that the cache asked for.
        if reply.asked and reply.length is None:
            return Interruption.DECLINED
        if reply.status == 206 and len(request.ranges) > 1:
            return Interruption.DECLINED
        ranges = request.ranges if len(request.ranges) == 1 else []
        selection = select(request.fields, ranges, status, fields, reply.length)
        spans = [piece for piece in selection.pieces if isinstance(piece, Span)]
        for span in spans:
            if reply.status == 206 and not (
                reply.covers(span.start) and reply.covers(span.end - 1)
            ):
                return Interruption.DECLINED
        _note(verdict, reply)
        output.start(selection.status, selection.fields, selection.length, verdict)
        for span in spans:
            await reply.skip_to(span.start)
            await copy(reply, output, span.end)
    output.finish()
    return None


def _note(verdict: Verdict, reply: Reply) -> None:
    verdict.source, verdict.object_length = reply.source, reply.length
    verdict.age = time.time() - reply.born


async def copy(reply: Reply, output: Output, end: int) -> None:
    while reply.position < end and (piece := await reply.read(end - reply.position)):
        await output.write(piece, reply.source)
