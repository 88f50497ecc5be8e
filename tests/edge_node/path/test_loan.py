"""A loan pays for its bytes as they come, so the bucket refills while the link is busy."""

import asyncio
import time
from collections import Counter
from types import SimpleNamespace

import pytest
from prometheus_client import CollectorRegistry

from edge_node.cooperation.bucket import TokenBucket
from edge_node.http.fields import Fields
from edge_node.metrics import EdgeMetrics
from edge_node.outcomes import Source
from edge_node.path.fetch.loan import Loan
from edge_node.upstream.links import Links
from edge_node.upstream.reply import Reply


class Pieces(list):
    async def next(self):
        return self.pop() if self else b""

    def close(self):
        self.clear()


@pytest.mark.parametrize("pieces_read", [1, 3, 4])
def test_tokens_take_room_only_for_what_is_still_to_come(pieces_read):
    bucket, metrics = TokenBucket(1e12, 1000, time.monotonic()), EdgeMetrics(CollectorRegistry())
    network = SimpleNamespace(
        links=Links(),
        cooperator=SimpleNamespace(download=bucket),
        metrics=metrics,
        borrowed_from=Counter(),
    )
    stream, fetched = Pieces([b"x" * 100] * 4), metrics.fetched[Source.PEER]
    reply = Reply(200, Fields([]), 400, stream, requested_at=0, via=Source.PEER, fetched=fetched)
    with Loan(network, "e2") as loan:
        assert loan.reserve(400, 600) == 600
        loan.charge_for(reply)
    for _ in range(pieces_read):
        asyncio.run(reply.read(100))
    assert bucket.available(time.monotonic()) == 600 + 100 * pieces_read
    reply.close()
    # What was still on its way has used the link too.
    assert (bucket.spent, metrics.iccb["down"].value) == (400, 100 * pieces_read)
    assert bucket.available(time.monotonic()) == 1000
