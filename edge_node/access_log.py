"""The access log: the combined format, then the edge's own fields."""

import asyncio
import logging
import re
import time
from pathlib import Path

from coopcache.config.sites import split_name
from coopcache.errors import BadInput
from edge_node.http.ranges import parse_range, resolve
from edge_node.http.request import Refusal, Request
from edge_node.outcomes import Source
from edge_node.routes import Routes
from edge_node.signing import redacted

log = logging.getLogger(__name__)
_UNSAFE = re.compile(rb'[^ -~]|["\\]')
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
        self.routes = Routes(())
        """Those of the viewer port, which a reload replaces."""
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
        target = redacted(request.target)
        line = _quoted(f"{request.method} {target} HTTP/{request.version}", "latin-1")
        referer = _quoted(redacted(request.headers.get("referer", "-")))
        agent = _quoted(request.headers.get("user-agent", "-"))
        own = f"source={source} size={'-' if length is None else length} seconds={seconds:.3f}"
        # In the two unused fields, of identity and user: readers of this log expect exactly these
        # fields, and the edge's own at the very end.
        identity = self._host(request) if self.routes.by_host else "-"
        user = _ranges(request, length) if status == 206 else "-"
        self._add(
            f"{request.client} {identity} {user}", f"{line} {status} {sent} {referer} {agent}", own
        )

    def refusal(self, client: str, status: int) -> None:
        self._add(f"{client} - -", f'"-" {status} 0 "-" "-"', "source=local size=- seconds=0.000")

    async def run(self) -> None:
        try:
            while True:
                await asyncio.sleep(_FLUSH_EVERY)
                if self._lines:
                    await asyncio.to_thread(self._flush, self._take())
        finally:
            self._flush(self._take())

    def _host(self, request: Request) -> str:
        """The one under which the object is stored: from the cluster file, not from the viewer."""
        try:
            target = self.routes.resolve(request.target, request.headers.get("host", ""))
        except Refusal:
            return "-"
        return f"host={split_name(target.key)[0] or '*'}"

    def _add(self, who: str, combined: str, own: str) -> None:
        if len(self._lines) < _MOST_WAITING:
            stamp = time.strftime("%d/%b/%Y:%H:%M:%S +0000", time.gmtime())
            self._lines.append(f"{who} [{stamp}] {combined} site={self._site} {own}\n")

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
