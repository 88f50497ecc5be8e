import json
import time

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from testbed.load.driver import Driver, Job
from testbed.load.tally import Fault, Tally
from testbed.origin.live import Stream
from testbed.origin.process import running_origin
from testbed.origin.server import Origin


async def follow(handler, stream):
    total = Tally()
    async with RawTestServer(handler) as server:
        job = Job(stream, [f"http://127.0.0.1:{server.port}"], None, 2, duration=0.5)
        await Driver(job, lambda _, tally: total.merge(tally)).run(time.monotonic())
    return total


@pytest.mark.parametrize("parts", [1, 4])
async def test_each_viewer_takes_every_byte_once_and_in_order(parts):
    stream, origin, asked = Stream(4000, 100, parts), Origin(None, 60, 0), []

    async def handler(request):
        if (number := Stream.named_by(request.path)[1]) is not None:
            asked.append(number * stream.size + (request.http_range.start or 0))
        return await origin.handle(request)

    tally = await follow(handler, stream)
    step = stream.size // parts
    assert (tally.errors, tally.views, tally.body_bytes) == (0, 2, len(asked) * step)
    assert sorted(set(asked)) == list(range(min(asked), max(asked) + 1, step))
    assert max(map(asked.count, asked)) == 2
    assert len(tally.behind_live) > 0


async def test_a_cache_that_ignores_the_directives_is_found_out():
    stream = Stream(4000, 100)
    frozen = stream.playlist(time.time())

    async def handler(request):
        if request.path == stream.path():
            return web.Response(text=frozen)
        return await Origin(None, 60, 0).handle(request)

    tally = await follow(handler, stream)
    assert set(tally.faults) == {Fault.PLAYLIST}
    assert "is the query in the cache key?" in tally.examples[Fault.PLAYLIST]


@pytest.mark.long
def test_the_command_follows_a_stream_and_refuses_what_does_not_fit(coopcache):
    with running_origin() as origin:
        live = ("load", "--target", origin.url, "--live", "--segment", "200ms", "--parts", 2)
        result = coopcache(*live, "--duration", "1s", "--concurrency", 2, "--json")
        refused = coopcache(*live, "--rate", 5)
    summary = json.loads(result.stdout)
    assert (result.returncode, summary["errors"]) == (0, 0)
    assert summary["playback"]["behind_live_seconds"]
    assert refused.returncode == 2
    assert "--rate does not go with --live" in refused.stderr
