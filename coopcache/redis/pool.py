"""The connections to whatever a Redis URL names, from one failure to the next."""

import os
import random
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any

from redis import asyncio as redis
from redis.asyncio.cluster import ClusterNode
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import RedisClusterException, RedisError

from coopcache.redis.url import RedisAddress

FAILURES = (RedisError, RedisClusterException, OSError)
_LONGEST_SOCKET_PATH = 100
_Host = tuple[str, int]


class Pool:
    def __init__(
        self, address: RedisAddress, answer_time: float, learnt: Sequence[_Host] = ()
    ) -> None:
        self.answer_time = answer_time
        self._address, self._learnt = address, learnt
        self._client: Any = _client(address, answer_time, learnt)
        self._users = 0
        self._replaced = False

    @asynccontextmanager
    async def lent(self) -> AsyncIterator[Any]:
        self._users += 1
        try:
            yield self._client
        finally:
            self._users -= 1
            if self._replaced and not self._users:
                await self.close()

    def successor(self, answer_time: float) -> "Pool":
        """This one closes when its last user is done.

        A Cluster's client forgets the URL's nodes once it has learnt the real ones. Either may
        be all that is left, so the successor gets both.
        """
        self._replaced = True
        nodes = self._client.get_nodes() if self._address.scheme == "redis+cluster" else ()
        learnt = [(node.host, node.port) for node in nodes] or self._learnt
        return Pool(self._address, answer_time, learnt)

    async def close(self) -> None:
        with suppress(*FAILURES):
            await self._client.aclose()
            if self._address.scheme == "redis+sentinel":
                await self._client.connection_pool.sentinel_manager.aclose()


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


def _client(address: RedisAddress, answer_time: float, learnt: Sequence[_Host]) -> Any:
    transport: dict[str, Any] = {
        "socket_timeout": answer_time,
        "socket_connect_timeout": answer_time,
        # One retry replaces a pooled connection that a restart of Redis has broken.
        "retry": Retry(NoBackoff(), 1, (redis.ConnectionError,)),
        "protocol": 2,
        # Naming the library to the server would cost each new connection a round trip.
        "driver_info": None,
    }
    if address.uses_tls:
        files = {"ca": "ssl_ca_certs", "cert": "ssl_certfile", "key": "ssl_keyfile"}
        transport |= {"ssl": True} | {files[name]: address.options.get(name) for name in files}
    options: dict[str, Any] = dict(transport, username=address.username, password=address.password)
    hosts = list({*((endpoint.host, endpoint.port) for endpoint in address.hosts), *learnt})
    random.shuffle(hosts)
    if address.scheme == "redis+cluster":
        nodes = [ClusterNode(*host) for host in hosts]
        return redis.RedisCluster(startup_nodes=nodes, require_full_coverage=False, **options)
    options["db"] = address.db
    if address.scheme == "redis+sentinel":
        asking = transport | {
            "username": address.options.get("sentinel_user"),
            "password": address.options.get("sentinel_password"),
        }
        sentinel = redis.Sentinel(hosts, sentinel_kwargs=asking, **options)
        return sentinel.master_for(address.path)
    if hosts:
        return redis.Redis(host=hosts[0][0], port=hosts[0][1], **options)
    pool = redis.ConnectionPool(connection_class=_UnixConnection, path=address.path, **options)
    return redis.Redis.from_pool(pool)
