"""The daemons' connection to Redis, which fails quickly and in one way."""

import asyncio
import hashlib
import logging
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from typing import Any

from redis.exceptions import NoScriptError, ResponseError

from coopcache.config import ClusterSettings
from coopcache.errors import RunFailed
from coopcache.model.round_trip import RoundTrip
from coopcache.redis.pool import FAILURES, Pool
from coopcache.redis.url import redis_address

STATE_VERSION = 1
_LEAST_ANSWER_TIME = 1.0
# An answer any later could not keep the leader's lease alive.
_LONGEST_ANSWER_TIME = 4.0
_TRIPS_TO_CONNECT = 8
_CONNECTIONS = 32
log = logging.getLogger(__name__)


class RedisDown(RunFailed):
    """Redis did not answer, or refused. A write that ended so may still have been applied."""


class SharedRedis:
    """Connects on first use, and starts afresh from the URL after any failure.

    A failure may mean that the endpoint now leads elsewhere, while the server at the end of our
    connections stays up as a replica.
    """

    def __init__(self, settings: ClusterSettings) -> None:
        self.address = redis_address(settings)
        self.up = False
        """Whether the last session succeeded."""
        self.round_trip = RoundTrip()
        # Redis is taken to be near until it misses a deadline, so that a dead node is soon left.
        self.round_trip.sample(0)
        self._complained = False
        self._pool = Pool(self.address, self._answer_time())
        self._turns = asyncio.Semaphore(_CONNECTIONS)

    def key(self, *parts: str) -> str:
        """Keys that one script uses together need the same first part, written `{so}`."""
        return ":".join((self.address.namespace, f"v{STATE_VERSION}", *parts))

    @asynccontextmanager
    async def session(self) -> AsyncIterator[Any]:
        """Gives a redis-py client whose replies are bytes. Raises RedisDown for any failure."""
        pool, started = self._pool, time.monotonic()
        limit = 3 * self._answer_time() + _TRIPS_TO_CONNECT * self.round_trip.smoothed
        async with pool.lent() as client:
            try:
                async with asyncio.timeout(limit), self._turns:
                    with _cancellable():
                        yield client
            except FAILURES as error:
                if pool is self._pool:
                    if time.monotonic() - started >= pool.answer_time:
                        self.round_trip.missed()
                    self._pool = pool.successor(self._answer_time())
                raise self._failure(error) from None
        self.round_trip.sample(time.monotonic() - started)
        if self._complained:
            log.info("Redis (%s) is back", self.address)
        self.up, self._complained = True, False

    async def run(self, script: str, keys: Sequence[str], *arguments: Any) -> Any:
        """Runs a Lua script, whose text is sent only to a server that lacks it."""
        name = hashlib.sha1(script.encode(), usedforsecurity=False).hexdigest()
        async with self.session() as client:
            try:
                return await client.evalsha(name, len(keys), *keys, *arguments)
            except NoScriptError:
                return await client.eval(script, len(keys), *keys, *arguments)

    async def replicated(self, key: str) -> None:
        """Waits briefly until the replicas of the server that holds `key` have its writes."""
        async with self.session() as client:
            where = {}
            if self.address.scheme == "redis+cluster":
                await client.initialize()
                where["target_nodes"] = client.get_node_from_key(key)
            try:
                replicas = len((await client.execute_command("ROLE", **where))[2])
            except ResponseError:
                replicas = 1  # ROLE is often forbidden. Guessing costs only the wait.
            if replicas:
                # WAIT covers only what its own connection wrote, and all that came before.
                batch = client.pipeline(transaction=False)
                batch.execute_command("SET", f"{key}:mark", 1, **where)
                batch.execute_command("WAIT", replicas, 700, **where)
                await batch.execute()

    async def close(self) -> None:
        await self._pool.close()

    def _answer_time(self) -> float:
        floor = _LEAST_ANSWER_TIME + self.round_trip.smoothed
        return min(self.round_trip.deadline(floor), _LONGEST_ANSWER_TIME)

    def _failure(self, error: Exception) -> RedisDown:
        cause = self._without_secrets(str(error) or "no answer in time").rstrip(".")
        failure = RedisDown(f"Redis ({self.address}) is unavailable: {cause}")
        if not self._complained:
            log.warning("%s; working from memory", failure)
        self.up, self._complained = False, True
        return failure

    def _without_secrets(self, text: str) -> str:
        for secret in (self.address.password, self.address.options.get("sentinel_password")):
            text = text.replace(secret, "***") if secret else text
        return text


@contextmanager
def _cancellable() -> Iterator[None]:
    """redis-py sends through asyncio.wait_for, which in Python 3.11 can swallow a cancellation."""
    task = asyncio.current_task()
    assert task
    before = task.cancelling()
    try:
        yield
    finally:
        if task.cancelling() > before:
            raise asyncio.CancelledError
