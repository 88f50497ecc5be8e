"""The doors to all origins, across reloads."""

import weakref
from collections.abc import Sequence
from typing import NamedTuple

from coopcache.config import OriginConfig
from edge_node.metrics import EdgeMetrics
from edge_node.upstream.origin import Origin


class Door(NamedTuple):
    config: OriginConfig
    ca: bytes
    origin: Origin


class Origins:
    """A request keeps the origin that it was routed to, whatever a reload has done since."""

    def __init__(self, configs: Sequence[OriginConfig], metrics: EdgeMetrics) -> None:
        self._metrics = metrics
        self._current: list[Door] = []
        self._by_identity: dict[int, Origin] = {}
        self.replace(self.prepare(configs))

    @property
    def configs(self) -> list[OriginConfig]:
        """The very objects that `of` knows."""
        return [door.config for door in self._current]

    def of(self, config: OriginConfig) -> Origin:
        return self._by_identity[id(config)]

    def prepare(self, configs: Sequence[OriginConfig]) -> list[Door]:
        """Blocks, and changes nothing. An origin that is as it was keeps its connections."""
        known = {door.config.name: door for door in self._current}
        doors = []
        for config in configs:
            # With a copy, the door does not keep alive the config whose end it waits for.
            origin = Origin(config.model_copy(), self._metrics)
            new = Door(config, config.ca.read_bytes() if config.ca else b"", origin)
            old = known.get(config.name)
            doors.append(old if old and (old.config, old.ca) == (new.config, new.ca) else new)
        return doors

    def replace(self, doors: list[Door]) -> list[Origin]:
        """Returns those to close. A closed one still fetches, but keeps no idle connection."""
        for config, _, origin in doors:
            if id(config) not in self._by_identity:
                self._by_identity[id(config)] = origin
                weakref.finalize(config, self._by_identity.pop, id(config))
        retired = {door.origin for door in self._current} - {door.origin for door in doors}
        self._current = doors
        return list(retired)

    async def close(self) -> None:
        for origin in list(self._by_identity.values()):
            await origin.close()
