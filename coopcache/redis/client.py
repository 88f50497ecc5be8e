"""The daemons' connection to Redis, which fails quickly and in one way."""

import asyncio
import logging
import os
import random
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any

from redis import asyncio as redis
from redis.asyncio.cluster import ClusterNode
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import RedisClusterException, RedisError

from coopcache.config import ClusterSettings
from coopcache.errors import RunFailed
from coopcache.redis.url import RedisAddress, redis_address

STATE_VERSION = 1
_SOCKET_TIMEOUT = 1.0
_CONNECTIONS = 32
_LONGEST_SOCKET_PATH = 100
log = logging.getLogger(__name__)


class RedisDown(RunFailed):
    """Redis did not answer, or refused. A write that ended so may still have been applied."""


class SharedRedis:
    """Connects on first use, and again after any failure."""

    def __init__(self, settings: ClusterSettings) -> None:
        self.address = redis_address(settings)
        self.up = False
        """Whether the last session succeeded."""
        self._complained = False
        self._client: Any = _client(self.address)
        self._turns = asyncio.Semaphore(_CONNECTIONS)

    def key(self, *parts: str) -> str:
        """Keys that one script uses together need the same first part, written `{so}`."""
        return ":".join((self.address.namespace, f"v{STATE_VERSION}", *parts))

    @asynccontextmanager
    async def session(self, timeout: float = 3.0) -> AsyncIterator[Any]:
        """Gives a redis-py client whose replies are bytes. Raises RedisDown for any failure."""
        try:
            async with asyncio.timeout(timeout), self._turns:
                with _cancellable():
                    yield self._client
        except (RedisError, RedisClusterException, OSError) as error:
            cause = self._without_secrets(str(error) or "no answer in time").rstrip(".")
            failure = RedisDown(f"Redis ({self.address}) is unavailable: {cause}")
            if not self._complained:
                log.warning("%s; working from memory", failure)
            self.up, self._complained = False, True
            raise failure from None
        if self._complained:
            log.info("Redis (%s) is back", self.address)
        self.up, self._complained = True, False

    async def replicated(self, key: str) -> None:
        """Waits briefly until the replicas of the server that holds `key` have its writes."""
        async with self.session() as client:
            where = {}
            if self.address.scheme == "redis+cluster":
                await client.initialize()
                where["target_nodes"] = client.get_node_from_key(key)
            if replicas := len((await client.execute_command("ROLE", **where))[2]):
                # WAIT covers only what its own connection wrote, and all that came before.
                batch = client.pipeline(transaction=False)
                batch.execute_command("SET", f"{key}:mark", 1, **where)
                batch.execute_command("WAIT", replicas, 700, **where)
                await batch.execute()

    async def close(self) -> None:
        with suppress(RedisError, RedisClusterException, OSError):
            await self._client.aclose()
            if self.address.scheme == "redis+sentinel":
                await self._client.connection_pool.sentinel_manager.aclose()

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


@contextmanager
def short_path(path: str) -> Iterator[str]:
    """A name for a Unix socket that fits the kernel's limit of about 100 bytes."""
    if len(os.fsencode(path)) <= _LONGEST_SOCKET_PATH or not os.path.isdir("/proc/self/fd"):
        yield path
        return
    folder = os.open(os.path.dirname(path), os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{folder}/{os.path.basename(path)}"
    finally:
        os.close(folder)


class _UnixConnection(redis.UnixDomainSocketConnection):
    async def _connect(self) -> None:
        whole = self.path
        try:
            with short_path(whole) as self.path:
                await super()._connect()  # type: ignore[no-untyped-call]
        finally:
            self.path = whole


def _client(address: RedisAddress) -> Any:
    transport: dict[str, Any] = {
        "socket_timeout": _SOCKET_TIMEOUT,
        "socket_connect_timeout": _SOCKET_TIMEOUT,
        # One retry replaces a pooled connection that a restart of Redis has broken.
        "retry": Retry(NoBackoff(), 1, (redis.ConnectionError,)),
        "protocol": 2,
    }
    if address.uses_tls:
        files = {"ca": "ssl_ca_certs", "cert": "ssl_certfile", "key": "ssl_keyfile"}
        transport |= {"ssl": True} | {files[name]: address.options.get(name) for name in files}
    options: dict[str, Any] = dict(transport, username=address.username, password=address.password)
    hosts = [(endpoint.host, endpoint.port) for endpoint in address.hosts]
    random.shuffle(hosts)
    if address.scheme == "redis+cluster":
        nodes = [ClusterNode(*host) for host in hosts]
        return redis.RedisCluster(startup_nodes=nodes, require_full_coverage=False, **options)
    options["db"] = address.db
    if address.scheme == "redis+sentinel":
        asking = transport | {"password": address.options.get("sentinel_password")}
        sentinel = redis.Sentinel(hosts, sentinel_kwargs=asking, **options)
        return sentinel.master_for(address.path)
    if hosts:
        return redis.Redis(host=hosts[0][0], port=hosts[0][1], **options)
    pool = redis.ConnectionPool(connection_class=_UnixConnection, path=address.path, **options)
    return redis.Redis.from_pool(pool)
