"""`coopcache origin`."""

import logging
from pathlib import Path
from typing import Annotated

import typer
from aiohttp import web

from coopcache.config import Endpoint
from coopcache.process.daemon import bind, run_daemon
from coopcache.process.signals import Signals
from coopcache.text.units import parse_duration
from testbed.options import parsed, require_folder
from testbed.origin.server import STATS_PATH, Origin

log = logging.getLogger(__name__)


def origin(
    listen: Annotated[str, typer.Option(metavar="HOST:PORT")] = "127.0.0.1:9000",
    folder: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also serve the files under this folder.")
    ] = None,
    max_age: Annotated[
        str,
        typer.Option(metavar="TIME", help="How long caches may keep a reply, or none: do not say."),
    ] = "30d",
    delay: Annotated[
        str, typer.Option(metavar="TIME", help="Wait before each reply, like a distant server.")
    ] = "0ms",
) -> None:
    """Serve /synthetic/SIZE/NAME for any size and name, and count the bytes sent.

    /live/SIZE/MILLISECONDS/PARTS/NAME/index.m3u8 is a live stream of such segments.
    """
    endpoint = parsed("--listen", Endpoint.parse, listen)
    if folder:
        require_folder("--folder", folder)
    site = Origin(
        folder,
        None if max_age == "none" else parsed("--max-age", parse_duration, max_age),
        parsed("--delay", parse_duration, delay),
    )
    listener = bind(endpoint, "--listen")

    async def serve(signals: Signals) -> None:
        server = web.Server(site.handle, access_log=None, handler_cancellation=True)
        runner = web.ServerRunner(server, shutdown_timeout=0.5)
        await runner.setup()
        await web.SockSite(runner, listener, backlog=4096).start()
        log.info("serving http://%s, with counts at %s", endpoint, STATS_PATH)
        await signals.stop.wait()
        await runner.cleanup()

    run_daemon("origin", "info", serve)
