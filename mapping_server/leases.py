"""Ring membership: each shard holds a lease in Redis."""

import asyncio
from contextlib import suppress

from coopcache.generated import mapping_pb2 as pb
from coopcache.redis.client import RedisDown, SharedRedis
from mapping_server.shard import Shard

# A sorted set of "NAME HOST:PORT" by expiry, on Redis's clock so that no two clocks are compared.
# ARGV: the lease in milliseconds, the caller, then the other shards that the caller knows.
_RENEW = """
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local lease = tonumber(ARGV[1])
-- If nobody has renewed lately, Redis itself was away or is new: that must not empty the ring.
local last = redis.call('ZCOUNT', KEYS[1], now + lease / 2, '+inf') == 0 and #ARGV or 2
for index = 2, last do
    redis.call('ZADD', KEYS[1], now + lease - (index > 2 and 1 or 0), ARGV[index])
end
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now)
return {now, redis.call('ZRANGE', KEYS[1], 0, -1)}
"""


class Lease:
    """It is not given back on a stop, so that a restart within its term moves no keys."""

    def __init__(self, redis: SharedRedis, shard: Shard, seconds: float) -> None:
        self._redis = redis
        self._shard = shard
        self._seconds = seconds
        self._endpoint = shard.view.shards[shard.name]

    async def renew(self) -> None:
        """Also reads the ring. Without Redis, the ring stays as it is."""
        name, key = self._shard.name, self._redis.key("{mapping}", "leases")
        others = [" ".join(item) for item in self._shard.view.shards.items() if item[0] != name]
        arguments = (round(self._seconds * 1000), f"{name} {self._endpoint}", *others)
        with suppress(RedisDown):
            now, members = await self._redis.run(_RENEW, [key], *arguments)
            # Of two leases under one name, the later is where the shard is now.
            shards = dict(member.decode().split(" ") for member in members)
            self._shard.follow(pb.Ring(shards=shards, as_of=now))

    async def keep(self) -> None:
        while True:
            await asyncio.sleep(min(1.0, self._seconds / 5))
            await self.renew()
