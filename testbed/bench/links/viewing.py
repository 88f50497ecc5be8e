"""The ways in which the benchmark's viewers ask, with every byte verified."""

import asyncio
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from http.client import HTTPConnection
from uuid import uuid4

from yarl import URL

from coopcache.errors import RunFailed
from testbed.load.client import Client
from testbed.origin.synthetic import Content, object_path

_LONGEST_SILENCE = 60


def new_objects(count: int, size: int) -> list[str]:
    return [object_path(uuid4().hex, size) for _ in range(count)]


class Viewers:
    """Their connections stay open between requests, as a player's and a cache's do."""

    def __init__(self) -> None:
        self._runner = asyncio.Runner()
        self._client = self._runner.run(self._open())

    def close(self) -> None:
        with self._runner:
            self._runner.run(self._client.close())

    def fetch(self, url: str, paths: Sequence[str], every: float | None = None) -> list[float]:
        """The seconds that each took. With `every`, a request does not wait for the last."""
        if every is None:
            return [self._runner.run(self._timed(url, path)) for path in paths]

        async def paced() -> list[float]:
            fetches = (self._timed(url, path, turn * every) for turn, path in enumerate(paths))
            return await asyncio.gather(*fetches)

        return self._runner.run(paced())

    async def _open(self) -> Client:
        return Client(_LONGEST_SILENCE)

    async def _timed(self, url: str, path: str, after: float = 0.0) -> float:
        await asyncio.sleep(after)
        began = time.monotonic()
        if not await self._client.fetch(url, path, range(Content(path).size), began):
            fault, example = next(iter(self._client.tally.examples.items()))
            raise RunFailed(f"a viewer's request failed ({fault}): {example}")
        return time.monotonic() - began


def take_and_leave(url: str, path: str, count: int) -> None:
    """Asks for the whole object, and hangs up after `count` bytes."""
    with closing(HTTPConnection(URL(url).authority, timeout=_LONGEST_SILENCE)) as connection:
        connection.request("GET", path)
        with connection.getresponse() as reply:
            if reply.read(count) != Content(path).read(0, count):
                raise RunFailed(f"{url}{path}: status {reply.status}, and not the object's bytes")


def seconds_until(condition: Callable[[], object], patience: float) -> float | None:
    """None if it has not come true by then."""
    began = time.monotonic()
    while not condition():
        if time.monotonic() - began > patience:
            return None
        time.sleep(0.05)
    return time.monotonic() - began
