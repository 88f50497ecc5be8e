"""Values to and from the columns of proto/mapping.proto."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice

from coopcache.config import Cluster
from coopcache.generated import mapping_pb2 as pb
from coopcache.model.decay import SCALES
from coopcache.model.locations import Location

_RECENT = SCALES - 1
_NEVER_ASKED = (0.0,) * _RECENT


def pack_recent(counts: Iterable[tuple[float, ...]]) -> list[float]:
    return [count for scales in counts for count in scales or _NEVER_ASKED]


def unpack_recent(column: list[float]) -> Iterator[tuple[float, ...]]:
    return zip(*[iter(column)] * _RECENT, strict=True)


def pack_locations(batch_id: int, locations: list[Location]) -> pb.Answer:
    if not locations:
        return pb.Answer(id=batch_id)
    columns = zip(*locations, strict=True)
    holders, domains, copies, popularity, sizes, recent, elders, fetching = columns
    return pb.Answer(
        id=batch_id,
        copies=copies,
        popularity=popularity,
        sizes=sizes,
        elders=elders,
        recent=pack_recent(recent),
        holder_counts=map(len, holders),
        domain_counts=map(len, domains),
        holders=chain.from_iterable(holders),
        domains=chain.from_iterable(domains),
        fetching_counts=map(len, fetching) if any(fetching) else None,
        fetching=chain.from_iterable(fetching),
    )


def unpack_locations(answer: pb.Answer) -> list[Location]:
    # A slice copies a column in one call, which is faster than iterating over it.
    holders, domains = iter(answer.holders[:]), iter(answer.domains[:])
    fetching, none = iter(answer.fetching[:]), [()] * len(answer.copies)
    rows = zip(
        [tuple(islice(holders, count)) for count in answer.holder_counts[:]],
        [tuple(islice(domains, count)) for count in answer.domain_counts[:]],
        answer.copies[:],
        answer.popularity[:],
        answer.sizes[:],
        unpack_recent(answer.recent[:]),
        answer.elders[:],
        [tuple(islice(fetching, count)) for count in answer.fetching_counts[:]] or none,
        strict=True,
    )
    return list(map(Location._make, rows))


def configured_ring(cluster: Cluster) -> pb.Ring:
    return pb.Ring(shards={shard.name: str(shard.rpc.dialled) for shard in cluster.mapping_servers})


def configured_origins(cluster: Cluster) -> list[pb.Origin]:
    origins = sorted(cluster.origins, key=lambda origin: origin.name)
    return [pb.Origin(prefix=origin.name, url=origin.url) for origin in origins]
