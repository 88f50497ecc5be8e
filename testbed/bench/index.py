"""`coopcache bench index`: hit cost, memory and restart time as a store grows."""

import statistics
import time
from pathlib import Path
from typing import Annotated

import typer

from coopcache.errors import BadInput, RunFailed
from coopcache.ids import object_id
from coopcache.text.output import JsonFlag
from edge_node.http.fields import Fields, format_date
from edge_node.store.chunkfile import footprint
from edge_node.store.folder import Folder
from edge_node.store.index import Entry
from edge_node.store.record import Record
from testbed.bench import processes, servers
from testbed.bench.report import Row, report
from testbed.bench.turns import median_ratio
from testbed.bench.wrk import fetch_once, wrk
from testbed.origin.process import RunningOrigin, running_origin
from testbed.origin.synthetic import Content, object_path
from testbed.progress import Show, progress_bar

# Each object is one chunk, the worst case for the index, and with its record fills one block.
_SIZE = 3 * 1024
_HOT = 1000
_ROUNDS = 9
_CAPACITY = 2**36
_COLUMNS = {
    "chunks": "Chunks|,",
    "restart_seconds": "First hit s|.2f",
    "scan_seconds": "Indexed s|.1f",
    "bytes_per_chunk": "Bytes a chunk|.0f",
    "hot_cpu_us": "Hot hit us|.1f",
    "any_cpu_us": "Any hit us|.0f",
    "hot_to_small": "Hot, to a small store's|.2f",
    "any_to_small": "Any, to a small store's|.1f",
}


def index(
    chunks: Annotated[str, typer.Option(help="Store sizes; each chunk takes 4 KiB of disk.")] = (
        "100000,1000000"
    ),
    seconds: Annotated[int, typer.Option(min=1, max=600, help="For each run of wrk.")] = 1,
    as_json: JsonFlag = False,
) -> None:
    """Restart an edge on stores of growing size, and measure hits on a hot set and on them all."""
    counts = sorted(int(count) for count in chunks.split(",") if count.strip().isdecimal())
    if len(counts) != len(chunks.split(",")) or not _HOT <= counts[0] <= counts[-1] <= 10**7:
        raise BadInput(f"--chunks: give counts from {_HOT} to 10000000, as in 100000,1000000")
    rows: list[Row] = []
    with (
        processes.server_core() as core,
        running_origin() as origin,
        servers.scratch() as folder,
        servers.scratch() as small_folder,
        progress_bar(log_every=10) as show,
    ):
        _write(small_folder / "store", origin.url, range(_HOT), counts[-1], show)
        with servers.coopcache(origin.url, folder, _CAPACITY, core) as empty:
            _wait_for_index(folder, 1)
            baseline = processes.resident_bytes(empty.pid)
        with servers.coopcache(origin.url, small_folder, _CAPACITY, core) as small:
            fetch_once(small.url, _SIZE, range(_HOT))
            for earlier, count in zip([0, *counts], counts, strict=False):
                _write(folder / "store", origin.url, range(earlier, count), counts[-1], show)
                rows.append(_measure(folder, origin, small, count, baseline, core, seconds))
    report(f"Objects of 3 KiB; the hot set is {_HOT:,} of them", rows, _COLUMNS, as_json)


def _write(root: Path, origin: str, numbers: range, total: int, show: Show) -> None:
    """Straight to disk, in the store's own format: through HTTP it would take many minutes."""
    folder, now = Folder(root, 1024**2, _CAPACITY), time.time()
    fields = Fields(
        {"Date": format_date(int(now)), "Cache-Control": "max-age=86400", "ETag": '"1"'}
    )
    for number in numbers:
        key = object_path(str(number), _SIZE)
        record = Record(key, "", frozenset(), 200, fields, _SIZE, "1", True, now, origin)
        entry = Entry(object_id(key), record.chunk(0), 0, footprint(_SIZE, len(record.encode())))
        folder.write(entry, [Content(key).read()], record.identity(0), record.encode())
        if number % 1000 == 0:
            show(number / total, "writing chunks")
    folder.close()


def _measure(
    folder: Path,
    origin: RunningOrigin,
    small: servers.Server,
    count: int,
    baseline: int,
    core: int,
    seconds: int,
) -> Row:
    """`small` holds only the hot set, and takes turns with the edge that is measured."""
    (folder / "server.log").unlink()
    began = time.monotonic()
    with servers.coopcache(origin.url, folder, _CAPACITY, core) as edge:
        fetch_once(edge.url, _SIZE, [count - 1])
        answered = time.monotonic() - began
        _wait_for_index(folder, count)
        indexed = time.monotonic() - began
        resident = processes.resident_bytes(edge.pid)
        fetch_once(edge.url, _SIZE, range(_HOT))
        rounds = [
            [
                wrk(server, _SIZE, objects, seconds, seed=number).cpu_us
                for server, objects in ((edge, _HOT), (small, _HOT), (edge, count))
            ]
            for number in range(_ROUNDS)
        ]
    hot, peer, spread = zip(*rounds, strict=True)
    if origin.stats().requests:
        raise RunFailed("some requests reached the origin, so these were not all hits")
    return {
        "chunks": count,
        "restart_seconds": answered,
        "scan_seconds": indexed,
        "bytes_per_chunk": (resident - baseline) / count,
        "hot_cpu_us": statistics.median(hot),
        "any_cpu_us": statistics.median(spread),
        "hot_to_small": median_ratio(hot, peer),
        "any_to_small": median_ratio(spread, peer),
    }


def _wait_for_index(folder: Path, count: int) -> None:
    deadline = time.monotonic() + 60 + count / 1000
    while "the store holds" not in (folder / "server.log").read_text():
        if time.monotonic() > deadline:
            raise RunFailed("the edge did not finish reading its store")
        time.sleep(0.05)
