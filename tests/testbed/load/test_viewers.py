"""Viewers against servers that misbehave in chosen ways."""

import asyncio
import ssl
import time
from contextlib import asynccontextmanager

import pytest
import trustme
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from testbed.load import replay_async
from testbed.load.client import source_of
from testbed.load.driver import Driver, Job
from testbed.load.playback import Behaviour
from testbed.load.summary import summarise
from testbed.load.tally import Fault
from testbed.load.workers import Run
from testbed.origin.server import Origin
from testbed.origin.synthetic import Content
from testbed.workloads import Workload, generate

SIZE = 100_000


@asynccontextmanager
async def serving(handler, tls=None):
    server = RawTestServer(handler)
    await server.start_server(ssl=tls)
    async with server:
        yield f"{server.scheme}://127.0.0.1:{server.port}"


async def run(handler, rate=None, tls=None, **job):
    async with serving(handler, tls) as url:
        workload = Workload(sites=1, objects=10, size=SIZE, rate=rate)
        result = Run(Job(workload, [url], speed=1 if rate else None, **job), processes=1)

        def report(seconds, tally):
            result.seconds = seconds
            result.tally.merge(tally)

        await Driver(result.job, report).run(time.monotonic())
    return result


def origin(delay=0):
    return Origin(None, max_age=60, delay=delay).handle


async def test_a_replay_reads_exactly_the_requested_bytes_at_each_site():
    requests = generate(Workload("video", 100, sites=2, size=SIZE))
    origins = [Origin(None, 60, 0), Origin(None, 60, 0)]
    async with serving(origins[0].handle) as first, serving(origins[1].handle) as second:
        tally = await replay_async(requests, [first, second], speed=None)
    assert (tally.requests, tally.errors, tally.body_bytes) == (100, 0, requests.length.sum())
    for site, each in enumerate(origins):
        assert each.stats.body_bytes == requests.length[requests.site == site].sum()


async def test_https_needs_a_trusted_certificate(tmp_path):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    assert (await run(origin(), tls=context, count=1)).tally.faults == {Fault.CONNECT: 1}
    trusted = await run(origin(), tls=context, count=1, ca=tmp_path / "ca.pem")
    assert trusted.tally.body_bytes == SIZE


async def last_bit_flipped(request):
    body = bytearray(Content(request.path).read())
    body[-1] ^= 1
    return web.Response(body=body)


async def too_short(request):
    return web.Response(body=Content(request.path).read(0, SIZE - 1))


async def another_range(request):
    headers = {"Content-Range": f"bytes 1-{SIZE - 1}/{SIZE}"}
    return web.Response(status=206, headers=headers, body=Content(request.path).read(1))


async def bad_gateway(request):
    return web.Response(status=502)


async def hangs_up(request):
    request.transport.abort()
    return web.Response()


async def silent(request):
    await asyncio.Event().wait()


@pytest.mark.parametrize(
    ("handler", "fault"),
    [
        (last_bit_flipped, Fault.WRONG_BYTES),
        (too_short, Fault.WRONG_RANGE),
        (another_range, Fault.WRONG_RANGE),
        (bad_gateway, Fault.STATUS),
        (hangs_up, Fault.BROKEN),
        (silent, Fault.TIMEOUT),
    ],
)
async def test_every_kind_of_bad_reply_is_caught(handler, fault):
    tally = (await run(handler, count=3, timeout=0.1 if handler is silent else 30)).tally
    assert (tally.errors, tally.faults) == (3, {fault: 3})


async def test_the_timeout_is_for_silence_not_for_the_whole_reply():
    async def trickles(request):
        response = web.StreamResponse()
        await response.prepare(request)
        for offset in range(0, SIZE, SIZE // 25):
            await response.write(Content(request.path).read(offset, SIZE // 25))
            await asyncio.sleep(0.05)
        return response

    assert (await run(trickles, count=1, timeout=1)).tally.examples == {}


async def test_a_broken_connection_is_not_hidden_by_a_retry():
    replies = iter([origin(), hangs_up, origin()])

    async def handler(request):
        return await next(replies)(request)

    assert (await run(handler, count=2, concurrency=1)).tally.faults == {Fault.BROKEN: 1}


async def test_open_loop_latency_includes_the_wait_to_start():
    result = await run(origin(delay=0.05), rate=10_000, count=10, concurrency=1)
    assert result.tally.first_byte.quantile(1) > 0.45
    assert result.tally.held_back >= 5
    assert "Raise --concurrency" in summarise(result)["warnings"][-1]


async def test_a_run_ends_on_time_and_counts_the_waits_that_it_cuts_off():
    tally = (await run(silent, duration=0.1, concurrency=2)).tally
    assert (tally.cut_short, tally.errors, len(tally.first_byte)) == (2, 0, 2)
    assert tally.first_byte.quantile(0) > 0.1


async def test_a_generator_that_cannot_keep_up_says_so():
    async def hogs_the_loop(request):
        time.sleep(0.05)
        return await origin()(request)

    summary = summarise(await run(hogs_the_loop, rate=100, count=10))
    assert summary["generator"]["bottleneck"]
    assert "generator was the bottleneck" in summary["warnings"][0]


async def test_playback_from_a_slow_server_stalls_before_every_later_segment():
    behaviour = Behaviour(bitrate=SIZE / 0.2, segment=0.05)
    tally = (await run(origin(delay=0.1), count=2, behaviour=behaviour)).tally
    assert (tally.requests, len(tally.stall), tally.stalled_views) == (8, 6, 2)
    assert tally.start_up.quantile(0) > 0.09
    assert tally.stalled_seconds > 6 * 0.04
    assert tally.played_seconds == pytest.approx(0.4, abs=0.01)


async def test_playback_takes_real_time_and_reports_seeks():
    behaviour = Behaviour(bitrate=SIZE / 0.3, seeks=3)
    result = await run(origin(), count=5, behaviour=behaviour)
    assert result.seconds > 0.29
    assert len(result.tally.seek) == result.tally.requests - 5 > 0
    assert (result.tally.body_bytes, len(result.tally.stall)) == (5 * SIZE, 0)


@pytest.mark.parametrize(
    ("header", "source"),
    [("e1; hit", "local"), ("p; hit, e1; fwd=uri-miss; detail=parent", "parent"), ("", "unknown")],
)
def test_the_source_is_that_of_the_nearest_cache(header, source):
    assert source_of(header) == source
