"""What a placement starts from: pinned items, and the earlier placement that it should respect."""

from dataclasses import dataclass

import numpy as np

from controller.placement.instance import Floats, Holdings, Instance, Ints, among


@dataclass(frozen=True, eq=False)
class Start:
    pinned: Holdings
    previous: Holdings
    copies: Ints
    margin: Floats
    """By item: the relative error in the square root of its rate that counts as noise."""

    @classmethod
    def of(
        cls,
        instance: Instance,
        previous: Holdings | None = None,
        pinned: Holdings | None = None,
        margin: Floats | None = None,
    ) -> "Start":
        previous = previous or instance.empty()
        return cls(
            pinned or instance.empty(),
            previous,
            instance.copies(previous),
            np.zeros(instance.items) if margin is None else margin,
        )

    def favour(self, items: Ints, node: int | None = None, replicas_lead: bool = True) -> Floats:
        """The factor by which to overrate items for being in place: at `node`, or anywhere."""
        if node is None:
            return (1 + self.margin[items] * (self.copies[items] > 0)) ** 2
        # A replica needs a lead over the node's own sole copies too, or the two would trade places.
        lead = among(items, self.previous[node]) * np.minimum(self.copies[items], 1 + replicas_lead)
        return np.asarray((1 + self.margin[items] * lead) ** 2)
