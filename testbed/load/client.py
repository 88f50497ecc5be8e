"""One request, with every byte of its reply checked."""

import asyncio
import re
import ssl
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import aiohttp
from yarl import URL

from coopcache.errors import BadInput
from coopcache.playlists import BadPlaylist
from testbed.load.tally import Fault, Tally
from testbed.origin.live import Stream
from testbed.origin.synthetic import Content

_SOURCE = re.compile(r'detail="?(local|peer|parent|origin)\b')
_Read = TypeVar("_Read")


class _Refuted(Exception):
    def __init__(self, fault: Fault, detail: str) -> None:
        super().__init__(detail)
        self.fault = fault


class Client:
    """Made inside a running loop. Its owner may swap `tally` for a fresh one at any time."""

    def __init__(self, timeout: float, ca: Path | None = None) -> None:
        self.tally = Tally()
        self._timeout = timeout
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, ssl=trusting(ca) if ca else True),
            # aiohttp's read timeout can fire on an idle connection, and fail its next request.
            timeout=aiohttp.ClientTimeout(),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            skip_auto_headers=["Accept-Encoding"],
            headers={"User-Agent": "coopcache-load"},
            read_bufsize=1024**2,
        )
        # aiohttp would quietly repeat a request whose connection broke, and hide the failure.
        self._session._retry_connection = False

    async def close(self) -> None:
        await self._session.close()

    async def fetch(self, target: str, path: str, span: range, due: float) -> bool:
        """Whether the reply was right. Latency counts from `due`, however late we are."""
        content = Content(path)
        whole = len(span) == content.size
        headers = {} if whole else {"Range": f"bytes={span.start}-{span.stop - 1}"}
        url, answered = URL(target + path, encoded=True), False
        try:
            async with (
                asyncio.timeout(self._timeout) as silence,
                self._session.get(url, headers=headers, allow_redirects=False) as reply,
            ):
                answered = True
                self._waited(target, due)
                await self._verify(target, reply, content, span, silence)
        except asyncio.CancelledError:
            if not answered:
                self._waited(target, due)
            raise
        except (_Refuted, aiohttp.ClientError, OSError) as error:
            # Leaving out the longest waits would make a hung server look fast.
            if isinstance(error, TimeoutError) and not answered:
                self._waited(target, due)
            self._failed(target, url, error)
            return False
        self.tally.complete.add(time.monotonic() - due)
        self._finished(target, errors=0)
        return True

    async def playlist(
        self, target: str, path: str, read: Callable[[bytes], _Read]
    ) -> _Read | None:
        """What `read` makes of it. Its time is no latency, since a reload is meant to block."""
        url, headers = URL(target + path, encoded=True), {"Accept-Encoding": "gzip"}
        try:
            async with (
                asyncio.timeout(self._timeout),
                self._session.get(
                    url, headers=headers, allow_redirects=False, auto_decompress=True
                ) as reply,
            ):
                if reply.status != 200:
                    raise _bad_status(reply.status)
                result = read(await reply.read())
        except (_Refuted, BadPlaylist, aiohttp.ClientError, OSError) as error:
            self._failed(target, url, error)
            return None
        self._finished(target, errors=0)
        return result

    async def _verify(
        self,
        target: str,
        reply: aiohttp.ClientResponse,
        content: Content,
        span: range,
        silence: asyncio.Timeout,
    ) -> None:
        if reply.status == 206:
            expected = f"bytes {span.start}-{span.stop - 1}/{content.size}"
            allowed = [expected]
            if Stream.named_by(reply.url.path):
                allowed.append(f"bytes {span.start}-{span.stop - 1}/*")
            if (found := reply.headers.get("Content-Range")) not in allowed:
                raise _Refuted(Fault.WRONG_RANGE, f"{found} instead of {expected}")
        elif reply.status == 200:
            span = range(content.size)
        else:
            raise _bad_status(reply.status)
        source, offset = source_of(",".join(reply.headers.getall("Cache-Status", ()))), span.start
        # Unlike iter_any, this hands over the pieces as they came, without joining them.
        async for data, _ in reply.content.iter_chunks():
            if not content.matches(offset, data):
                raise _Refuted(Fault.WRONG_BYTES, f"within {len(data)} bytes of offset {offset}")
            offset += len(data)
            if not silence.expired():
                silence.reschedule(asyncio.get_running_loop().time() + self._timeout)
            self.tally.body_bytes += len(data)
            self.tally.targets[target].body_bytes += len(data)
            self.tally.bytes_by_source[source] += len(data)
        if offset != span.stop:
            raise _Refuted(Fault.WRONG_RANGE, f"{offset - span.start} bytes instead of {len(span)}")

    def _waited(self, target: str, due: float) -> None:
        seconds = time.monotonic() - due
        self.tally.first_byte.add(seconds)
        self.tally.targets[target].first_byte.add(seconds)

    def _failed(self, target: str, url: URL, error: Exception) -> None:
        fault = _fault(error)
        detail = f"silent for {self._timeout:g} s" if fault is Fault.TIMEOUT else error
        self.tally.faults[fault] += 1
        self.tally.examples.setdefault(fault, f"{url}: {detail}"[:400])
        self._finished(target, errors=1)

    def _finished(self, target: str, errors: int) -> None:
        for traffic in (self.tally, self.tally.targets[target]):
            traffic.requests += 1
            traffic.errors += errors


def source_of(cache_status: str) -> str:
    """Where the nearest cache says that the reply's first bytes came from (RFC 9211)."""
    nearest = cache_status.rpartition(",")[2]
    if named := _SOURCE.search(nearest):
        return named[1]
    return "local" if "hit" in map(str.strip, nearest.split(";")[1:]) else "unknown"


def trusting(ca: Path) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca)
    except OSError as error:
        raise BadInput(f"--ca: {ca}: {error.strerror}; name a PEM certificate") from None


def _bad_status(status: int) -> _Refuted:
    hint = "; is `coopcache origin` behind this target?" if status == 404 else ""
    return _Refuted(Fault.STATUS, f"status {status}{hint}")


def _fault(error: Exception) -> Fault:
    if isinstance(error, _Refuted):
        return error.fault
    if isinstance(error, BadPlaylist):
        return Fault.PLAYLIST
    if isinstance(error, TimeoutError):
        return Fault.TIMEOUT
    return Fault.CONNECT if isinstance(error, aiohttp.ClientConnectorError) else Fault.BROKEN
