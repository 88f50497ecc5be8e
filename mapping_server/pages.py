"""Table entries as pages, the form in which they go to another shard or to Redis."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from itertools import islice

from coopcache.generated import mapping_pb2 as pb
from coopcache.ids import ChunkId
from coopcache.model.decay import fading
from coopcache.rpc.mapping_wire import pack_recent, unpack_recent
from mapping_server.table import Entry, Listing, MappingTable

# About a millisecond of work, after which lookups get their turn.
PAGE = 128


async def slices(
    table: MappingTable, among: list[ChunkId] | None = None
) -> AsyncIterator[list[ChunkId]]:
    chunks = table.chunks() if among is None else among
    for start in range(0, len(chunks), PAGE):
        yield [chunk for chunk in chunks[start : start + PAGE] if chunk in table]
        await asyncio.sleep(0.001)


async def write_pages(
    table: MappingTable, wanted: Callable[[ChunkId], bool], among: list[ChunkId] | None = None
) -> AsyncIterator[pb.Page]:
    async for part in slices(table, among):
        if chunks := list(filter(wanted, part)):
            now = time.monotonic()
            entries = [table.export(chunk, now) for chunk in chunks]
            listings = [listing for entry in entries for listing in entry.listings]
            yield pb.Page(
                chunks=chunks,
                popularity=[entry.popularity for entry in entries],
                recent=pack_recent(entry.recent for entry in entries),
                sizes=[entry.size for entry in entries],
                listing_counts=[len(entry.listings) for entry in entries],
                nodes=[listing.node for listing in listings],
                addresses=[listing.address for listing in listings],
                ages=[listing.age for listing in listings],
                written_at=time.time(),
                half_life=table.half_life,
            )


def read_page(page: pb.Page, elapsed: float = 0.0) -> list[tuple[ChunkId, Entry]]:
    """The entries as they stand `elapsed` seconds on. Raises ValueError if it is damaged."""
    if not page.half_life > 0 or sum(page.listing_counts) != len(page.nodes):
        raise ValueError("the page is incomplete")
    left, *recent_left = fading(elapsed / page.half_life)
    ages = [age + elapsed for age in page.ages[:]]
    listings = map(Listing._make, zip(page.nodes[:], page.addresses[:], ages, strict=True))
    rows = zip(
        [count * left for count in page.popularity[:]],
        [tuple(map(float.__mul__, row, recent_left)) for row in unpack_recent(page.recent[:])],
        page.sizes[:],
        [tuple(islice(listings, count)) for count in page.listing_counts[:]],
        strict=True,
    )
    return list(zip(page.chunks[:], map(Entry._make, rows), strict=True))
