"""The demo's options, and its folder and signals."""

import signal
import tempfile
import threading
from pathlib import Path
from typing import Annotated

import typer

from coopcache.errors import BadInput, RunFailed
from coopcache.text.output import JsonFlag
from coopcache.text.units import parse_duration
from testbed.demo.comparison import compare
from testbed.demo.event import show_event
from testbed.demo.linked import compare_across
from testbed.demo.media import playable_paths, serve_media
from testbed.links.options import LinksOption, ThinPeersFlag, chosen_links
from testbed.options import parsed, require_within


def demo(
    media: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Instead, serve this folder's videos through a cluster."),
    ] = None,
    live: Annotated[bool, typer.Option("--live", help="Instead, show a live event.")] = False,
    duration: Annotated[
        str, typer.Option(metavar="TIME", help="How long viewers watch the cooperating caches.")
    ] = "30s",
    keep: Annotated[
        bool, typer.Option("--keep", help="Afterwards, keep the cluster and its viewers running.")
    ] = False,
    seed: Annotated[int, typer.Option(help="Chooses the viewers' requests.")] = 0,
    as_json: JsonFlag = False,
    links: LinksOption = None,
    thin_peers: ThinPeersFlag = False,
) -> None:
    """Run the same viewers against the same caches, with cooperation and then without."""
    seconds = parsed("--duration", parse_duration, duration)
    require_within("--duration", seconds, 1, 3600)
    require_within("--seed", seed, 0, 2**62)
    if live and media:
        raise BadInput("--live and --media are different demos; choose one")
    link_set = chosen_links(links, thin_peers)
    if link_set and (live or media):
        raise BadInput(
            f"--links and --{'live' if live else 'media'} are different demos; choose one"
        )
    paths = playable_paths(media) if media else []
    stop = _stop_on_signals()
    try:
        scratch = tempfile.TemporaryDirectory(prefix="coopcache-demo-")
    except OSError as error:
        raise BadInput(f"cannot make a temporary folder: {error}; set TMPDIR") from None
    with scratch as folder:
        try:
            if media:
                serve_media(Path(folder), media, paths, stop, as_json=as_json)
            elif link_set:
                options = {"thin_peers": thin_peers, "keep": keep, "as_json": as_json}
                compare_across(Path(folder), link_set, seconds, seed, stop, **options)
            elif live:
                show_event(Path(folder), seconds, stop, keep=keep, as_json=as_json)
            else:
                compare(Path(folder), seconds, seed, stop, keep=keep, as_json=as_json)
        except (RunFailed, OSError) as error:
            # Ctrl-C can also hit a child that is just starting, and surface as its failure.
            raise RunFailed("interrupted" if stop.wait(0.2) else str(error)) from None


def _stop_on_signals() -> threading.Event:
    """Signals only ask for a stop, so that a second Ctrl-C cannot cut the cleaning up short."""
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
            # Setting an event inside a handler can deadlock with the wait that it interrupts.
            signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
    return stop
