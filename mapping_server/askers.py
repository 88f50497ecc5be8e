"""Who has just missed each chunk, so that edges that miss it together fetch it once."""

from collections import OrderedDict

from coopcache.ids import ChunkId

# By then the first asker has stored the chunk and is listed, or has let it go.
_REMEMBERED_FOR = 3.0
_MOST_ASKERS = 1024


class Askers:
    """An edge is only ever sent to one that asked before it, so no two wait for each other."""

    def __init__(self) -> None:
        self._recent: OrderedDict[ChunkId, tuple[float, list[str]]] = OrderedDict()

    def add(self, chunk: ChunkId, asker: str, now: float) -> tuple[str, ...]:
        """Names earlier askers to follow. They form a binary tree, so that none serves all."""
        recent = self._recent
        while recent and next(iter(recent.values()))[0] <= now:
            recent.popitem(last=False)
        if chunk not in recent:
            recent[chunk] = now + _REMEMBERED_FOR, [asker]
            return ()
        askers = recent[chunk][1]
        place = askers.index(asker) if asker in askers else len(askers)
        if place == len(askers) < _MOST_ASKERS:
            askers.append(asker)
        # The newest have lent least, and stand in for a parent that is out of tokens.
        earlier = dict.fromkeys(((place - 1) // 2, place - 1, place - 2))
        return tuple(askers[each] for each in earlier if each >= 0)
