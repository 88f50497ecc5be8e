"""The lengths of links, from where their nodes are on the Earth."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from testbed.plan.records import Names, Record, label, shown, some_of

_EARTH_RADIUS = 6371.0088
_Point = NDArray[np.float64]


class Atlas:
    """Nodes without coordinates are put amid their neighbours. The Zoo has many."""

    def __init__(self, nodes: Names, links: Iterable[tuple[int, int]]) -> None:
        points = enumerate(map(_point, nodes.entries))
        self._points = {node: point for node, point in points if point is not None}
        self.is_empty = not self._points
        unplaced = [name for node, name in enumerate(nodes.labels) if node not in self._points]
        self.notes = ["no link has a dist, so each is the kilometres between its nodes"]
        if unplaced:
            self.notes.append(
                f"nodes without coordinates are put amid their neighbours: {some_of(unplaced)}"
            )
        ways = {way for one, other in links for way in ((one, other), (other, one))}
        while reached := self._beside_the_placed(ways):
            self._points |= reached

    def kilometres(self, one: int, other: int) -> float:
        """Along a great circle. Nodes that could not be placed are cut off from all that were."""
        a, b = (self._points.get(node, np.zeros(3)) for node in (one, other))
        return round(_EARTH_RADIUS * math.atan2(np.linalg.norm(np.cross(a, b)), a @ b), 3)

    def _beside_the_placed(self, ways: set[tuple[int, int]]) -> dict[int, _Point]:
        sums: dict[int, _Point] = {}
        for node, neighbour in sorted(ways):
            if node not in self._points and neighbour in self._points:
                sums[node] = sums.get(node, np.zeros(3)) + self._points[neighbour]
        return {node: total / (np.linalg.norm(total) or 1) for node, total in sums.items()}


def _point(node: Record) -> _Point | None:
    """On the unit sphere, where a mean is right even across the date line."""
    north, east = node.get("latitude", "lat"), node.get("longitude", "lon", "lng", "long")
    if north is None or east is None:
        return None
    north, east = _radians(node, "latitude", north, 90), _radians(node, "longitude", east, 360)
    across = math.cos(north)
    return np.array([across * math.cos(east), across * math.sin(east), math.sin(north)])


def _radians(node: Record, what: str, value: object, most: int) -> float:
    try:
        # Degrees have no thousands, so a comma is the decimal mark.
        degrees = float(label(value).replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        degrees = math.nan
    if not abs(degrees) <= most:
        raise node.error(f"{what} is {shown(value)}; write degrees from -{most} to {most}")
    return math.radians(degrees)
