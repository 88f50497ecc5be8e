"""What controllers keep in Redis. Every write is refused unless the writer holds the lease."""

import json
import secrets
from collections.abc import Sequence
from typing import Any, NamedTuple

from controller.purge_log import LONGEST, Purge, PurgeLog
from coopcache.errors import RunFailed
from coopcache.redis.client import SharedRedis

LEASE_SECONDS = 5.0
_PIECE = 1024**2

# KEYS: lease, purges. ARGV: token, milliseconds, whether to take a vacant lease, and a prefix
# that marks a holder whose lease may be taken over.
_LEASE = """
local holder = redis.call('GET', KEYS[1])
local heir = holder and ARGV[4] ~= '' and string.sub(holder, 1, #ARGV[4]) == ARGV[4]
if holder == ARGV[1] or heir or (not holder and ARGV[3] == '1') then
  holder = ARGV[1]
  redis.call('SET', KEYS[1], holder, 'PX', ARGV[2])
end
return {holder or '', redis.call('LINDEX', KEYS[2], 0), redis.call('LINDEX', KEYS[2], -1)}
"""
_FENCE = "if redis.call('GET', KEYS[1]) ~= ARGV[1] then return false end\n"
_RELEASE = "return redis.call('DEL', KEYS[1])"
_NEXT_VERSION = """
local version = math.max(tonumber(redis.call('GET', KEYS[2]) or 0), tonumber(ARGV[2])) + 1
redis.call('SET', KEYS[2], string.format('%d', version))
return version
"""
_PUT = """
for i = 2, #ARGV, 2 do
  if ARGV[i + 1] == '' then redis.call('HDEL', KEYS[2], ARGV[i])
  else redis.call('HSET', KEYS[2], ARGV[i], ARGV[i + 1]) end
end
return 1
"""
# The purge log is a list. Of its first entry only the position counts: it is the floor.
_APPEND_PURGE = """
local last = redis.call('LINDEX', KEYS[2], -1)
if last == ARGV[3] then return 1 end
if not last or cjson.decode(last)[1] ~= tonumber(ARGV[2]) then return 0 end
redis.call('RPUSH', KEYS[2], ARGV[3])
redis.call('LTRIM', KEYS[2], -ARGV[4] - 1, -1)
return 1
"""
_REPLACE_LIST = """
redis.call('DEL', KEYS[2])
for i = 2, #ARGV do redis.call('RPUSH', KEYS[2], ARGV[i]) end
return 1
"""
_ADD_PIECE = """
if ARGV[2] == '0' then redis.call('DEL', KEYS[2]) end
redis.call('HSET', KEYS[2], ARGV[2], ARGV[4])
if redis.call('HLEN', KEYS[2]) == tonumber(ARGV[3]) then redis.call('RENAME', KEYS[2], KEYS[3]) end
return 1
"""


class Fenced(RunFailed):
    """This controller does not hold the lease, so nothing was written."""


class Lease(NamedTuple):
    holder: str | None
    """The name of a controller."""
    ours: bool
    purge_span: tuple[int, int] | None
    """The floor and head of the stored purge log, if there is one."""


class State:
    """Every method may raise RedisDown."""

    def __init__(self, redis: SharedRedis, name: str) -> None:
        self.redis = redis
        self._name = name
        self._token = f"{name} {secrets.token_hex(8)}"
        self._first_try = True

    async def lease(self, *, take: bool) -> Lease:
        """Renews our lease, or takes a vacant one if `take`."""
        # We hold this name's ports, so a holder of the same name is our own dead predecessor.
        heir = f"{self._name} " if self._first_try else ""
        keys = self._key("lease"), self._key("purges")
        holder, first, last = await self.redis.run(
            _LEASE, keys, self._token, int(LEASE_SECONDS * 1000), int(take), heir
        )
        self._first_try = False
        span = (_purge(first).position, _purge(last).position) if first else None
        return Lease(
            holder.decode().partition(" ")[0] or None, holder.decode() == self._token, span
        )

    async def release(self) -> None:
        await self._write(_RELEASE, [])

    async def next_version(self, above: int) -> int:
        return await self._write(_NEXT_VERSION, ["version"], above)

    async def purge_log(self) -> PurgeLog:
        async with self.redis.session() as client:
            rows = await client.lrange(self._key("purges"), 0, -1)
        entries = list(map(_purge, rows))
        return PurgeLog(entries[0].position, entries[1:]) if entries else PurgeLog()

    async def append_purge(self, purge: Purge, head: int) -> bool:
        """False if the stored log does not end at `head`."""
        row = json.dumps(purge)
        return bool(await self._write(_APPEND_PURGE, ["purges"], head, row, LONGEST))

    async def replace_purges(self, log: PurgeLog) -> None:
        rows = map(json.dumps, [Purge(log.floor, "", False), *log.entries])
        await self._write(_REPLACE_LIST, ["purges"], *rows)

    async def purges_replicated(self) -> None:
        await self.redis.replicated(self._key("purges"))

    async def plan_fields(self, *names: str) -> list[bytes | None]:
        """In pieces that do not hold Redis up, each sized by the one before."""
        values: list[bytes | None] = []
        count = 2
        while wanted := names[len(values) : len(values) + count]:
            async with self.redis.session() as client:
                piece = await client.hmget(self._key("plans"), wanted)
            values += piece
            count = min(4 * count, 1 + _PIECE // max(len(value or b" ") for value in piece))
        return values

    async def put_plan_fields(self, fields: dict[str, bytes]) -> None:
        """In order, and in pieces that do not hold Redis up. An empty value deletes."""
        batch: list[str | bytes] = []
        size = 0
        for number, (name, value) in enumerate(fields.items(), 1):
            batch += [name, value]
            size += len(value)
            if size > _PIECE or number == len(fields):
                await self._write(_PUT, ["plans"], *batch)
                batch, size = [], 0

    async def popularity(self) -> bytes:
        pieces: list[bytes] = []
        while True:
            async with self.redis.session() as client:
                piece = await client.hget(self._key("popularity"), len(pieces))
            if piece is None:
                return b"".join(pieces)
            pieces.append(piece)

    async def put_popularity(self, data: bytes) -> None:
        starts = range(0, len(data), _PIECE)
        keys = ["popularity:draft", "popularity"]
        for index, start in enumerate(starts):
            await self._write(_ADD_PIECE, keys, index, len(starts), data[start : start + _PIECE])

    def _key(self, name: str) -> str:
        return self.redis.key("{control}", name)

    async def _write(self, script: str, names: Sequence[str], *arguments: Any) -> int:
        keys = [self._key(name) for name in ("lease", *names)]
        result = await self.redis.run(_FENCE + script, keys, self._token, *arguments)
        if result is None:
            raise Fenced(f"{self._name} does not hold the lease")
        return int(result)


def _purge(row: bytes) -> Purge:
    return Purge(*json.loads(row))
