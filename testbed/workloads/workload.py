"""The description of a synthetic workload."""

from dataclasses import dataclass
from typing import Literal, get_args

from coopcache.errors import BadInput
from testbed.options import require_within

Kind = Literal["steady", "aging", "video"]
_RANGES = {
    "requests": (1, 100_000_000),
    "sites": (1, 100_000),
    "objects": (1, 20_000_000),
    "zipf": (0, 20),
    "shift": (0, 1e9),
    "skew": (0, 1),
    "new_every": (1, 10**12),
    "size": (1, 2**44),
    "rate": (1e-6, 1e9),
    "seed": (0, 2**63 - 1),
}


@dataclass(frozen=True)
class Workload:
    """`video` makes its own catalogue, and uses none of the fields `objects` to `new_every`."""

    kind: Kind = "steady"
    requests: int = 600_000
    sites: int = 10
    objects: int = 20_000
    zipf: float = 0.75
    shift: float = 50.0
    skew: float = 0.0
    """The share of a site's requests that follow a ranking of its own."""
    new_every: int = 100
    """Under `aging`, the requests between one new top object and the next."""
    size: int = 1024**2
    """Bytes of each object; under `video`, the mean."""
    rate: float | None = None
    """Requests a second over all sites. Left out: 100, or for `video` its natural pace."""
    seed: int = 0

    def __post_init__(self) -> None:
        if self.kind not in get_args(Kind):
            raise BadInput(f"--workload: {self.kind!r} is not one of {', '.join(get_args(Kind))}")
        for name, (low, high) in _RANGES.items():
            require_within(f"--{name.replace('_', '-')}", getattr(self, name), low, high)
