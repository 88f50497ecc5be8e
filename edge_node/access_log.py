"""The access log: the combined format, then the edge's own fields."""

import asyncio
import logging
import re
import time
from pathlib import Path

from coopcache.errors import BadInput
from edge_node.http.ranges import parse_range, resolve
from edge_node.http.request import Request
from edge_node.outcomes import Source

log = logging.getLogger(__name__)
_UNSAFE = re.compile(rb'[^ -~]|["\\]')
_SIGNATURE = re.compile(r"(?<=[?&]signature=)[^&]*")
_FLUSH_EVERY = 0.2
_MOST_WAITING = 100_000


def _quoted(text: str, encoding: str = "utf-8") -> str:
    raw = text.encode(encoding, "surrogateescape")
    return '"' + _UNSAFE.sub(lambda found: b"\\x%02X" % found[0][0], raw).decode() + '"'


def _ranges(request: Request, length: int | None) -> str:
    """Written anew from the numbers, so that none of the viewer's text is in it."""
    specs = parse_range(request.headers.get("range", ""))
    if length is None:
        named = ["-".join("" if end is None else str(end) for end in spec) for spec in specs]
    else:
        named = [f"{span.start}-{span.end - 1}" for span in resolve(specs, length)]
    return f"bytes={','.join(named)}" if named else "-"


class AccessLog:
    def __init__(self, path: Path, site: str) -> None:
        self._path, self._site = path, site
        self._lines: list[str] = []
        self._failing = False
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._append([])
        except OSError as error:
            raise BadInput(
                f"{path}: cannot write the access log ({error.strerror}); choose another path"
            ) from None

    def add(
        self,
        request: Request,
        status: int,
        sent: int,
        source: Source,
        length: int | None,
        seconds: float,
    ) -> None:
        target = _SIGNATURE.sub("-", request.target)
        line = _quoted(f"{request.method} {target} HTTP/{request.version}", "latin-1")
        referer = _quoted(_SIGNATURE.sub("-", request.headers.get("referer", "-")))
        agent = _quoted(request.headers.get("user-agent", "-"))
        own = f"source={source} size={'-' if length is None else length} seconds={seconds:.3f}"
        # In the place of the user's name, the one free field: readers of this log expect exactly
        # these fields, and the edge's own at the very end.
        user = _ranges(request, length) if status == 206 else "-"
        self._add(request.client, user, f"{line} {status} {sent} {referer} {agent}", own)

    def refusal(self, client: str, status: int) -> None:
        self._add(client, "-", f'"-" {status} 0 "-" "-"', "source=local size=- seconds=0.000")

    async def run(self) -> None:
        try:
            while True:
                await asyncio.sleep(_FLUSH_EVERY)
                if self._lines:
                    await asyncio.to_thread(self._flush, self._take())
        finally:
            self._flush(self._take())

    def _add(self, client: str, user: str, combined: str, own: str) -> None:
        if len(self._lines) < _MOST_WAITING:
            stamp = time.strftime("%d/%b/%Y:%H:%M:%S +0000", time.gmtime())
            self._lines.append(f"{client} - {user} [{stamp}] {combined} site={self._site} {own}\n")

    def _take(self) -> list[str]:
        lines, self._lines = self._lines, []
        return lines

    def _flush(self, lines: list[str]) -> None:
        try:
            self._append(lines)
            self._failing = False
        except OSError as error:
            if not self._failing:
                log.error("access log lines are being lost: %s: %s", self._path, error.strerror)
            self._failing = True

    def _append(self, lines: list[str]) -> None:
        # Opened for each batch, so that rotation needs no signal.
        with self._path.open("a") as file:
            file.writelines(lines)
