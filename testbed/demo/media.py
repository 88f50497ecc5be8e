"""Serves a folder of videos through a cluster, for real players."""

import os
import sys
import threading
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from coopcache.errors import BadInput, RunFailed
from coopcache.text.output import print_json
from coopcache.text.units import format_size
from testbed.cluster_file import write_cluster_file
from testbed.demo.traffic import Traffic, status_page
from testbed.launcher import Launcher
from testbed.options import require_folder
from testbed.origin.process import RunningOrigin, running_origin
from testbed.origin.resources import file_inside

_PLAYLISTS = (".m3u8", ".mpd")
_SEGMENTS = (".ts", ".m4s", ".aac")
_WHOLE_FILES = (".mp4", ".m4v", ".mov", ".mkv", ".webm", ".ogv", ".avi", ".flv", ".mp3", ".m4a")
_MOST_LISTED = 20
_EDGE = {"capacity": "1GiB", "iccb_up": "1Gbit/s", "iccb_down": "1Gbit/s"}


def playable_paths(media: Path) -> list[str]:
    """URL paths: playlists and whole files, or segments if there is nothing else."""
    require_folder("--media", media)
    root = media.resolve()
    names = sorted(file.relative_to(root).as_posix() for file in root.rglob("*"))
    for suffixes in (_PLAYLISTS + _WHOLE_FILES, _SEGMENTS):
        found = [n for n in names if n.lower().endswith(suffixes) and file_inside(root, n)]
        if found:
            return [f"/{quote(os.fsencode(name))}" for name in found]
    raise BadInput(
        f"--media: {media} has no video; put an .mp4, .webm, .mkv, .m3u8 or .mpd file in it "
        "(hidden files, and links that lead out of the folder, are not served)"
    )


def serve_media(
    folder: Path, media: Path, paths: list[str], stop: threading.Event, *, as_json: bool
) -> None:
    print("Starting the origin and two edges...", file=sys.stderr, flush=True)
    # A short lifetime lets a file that is replaced show up; revalidation sends no body.
    with running_origin(media, "--max-age", "1m") as origin:
        file = write_cluster_file(folder, origin.url, edges=2, edge=_EDGE)
        with Launcher(file, cancel=stop) as cluster:
            edges = {edge.name: cluster.url(edge.name) for edge in cluster.cluster.edges}
            if as_json:
                urls = {name: [url + path for path in paths] for name, url in edges.items()}
                page = status_page(cluster)
                print_json({"version": 1, "urls": urls, "origin": origin.url, "status_page": page})
            else:
                _greet(edges, paths, status_page(cluster))
            sys.stdout.flush()
            _report_until(stop, cluster, origin)


def _greet(edges: dict[str, str], paths: list[str], page: str) -> None:
    print("Open a URL in a player or a browser. Then open it at the other edge, which borrows it.")
    for name, url in edges.items():
        print(f"\nEdge {name}", *(f"  {url}{path}" for path in paths[:_MOST_LISTED]), sep="\n")
        if len(paths) > _MOST_LISTED:
            print(f"  and {len(paths) - _MOST_LISTED:,} more; --json lists them all")
    print(f"\nStatus page: {page}\nServing until Ctrl-C.")


def _report_until(stop: threading.Event, cluster: Launcher, origin: RunningOrigin) -> None:
    served = 0
    while not stop.wait(2):
        # An edge that is being restarted has no counts for a moment.
        with suppress(RunFailed):
            traffic = Traffic.read(cluster, origin)
            if traffic.served != served:
                served = traffic.served
                print(
                    f"served {format_size(served)}: {format_size(traffic.local)} locally, "
                    f"{format_size(traffic.peer)} from peers; "
                    f"the origin sent {format_size(traffic.origin)}",
                    file=sys.stderr,
                )
