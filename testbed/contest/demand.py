"""What the viewers of a contest ask for. No I/O."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from coopcache.errors import BadInput
from testbed.links import Link
from testbed.load.playback import Behaviour
from testbed.requests import Requests
from testbed.workloads import Workload, generate

SEGMENTS_A_CLIP = 4
_SEGMENT_SECONDS, _BUFFER_SECONDS = 2.0, 4.0


@dataclass(frozen=True)
class Demand:
    warm_up: Requests
    counted: Requests
    requests: Requests
    """Both parts as caches see them: with players, one row for each segment."""
    warm_requests: int
    behaviour: Behaviour = field(default_factory=Behaviour)

    @classmethod
    def downloads(cls, workload: Workload) -> Self:
        return cls._halved(generate(workload))

    @classmethod
    def recorded(cls, trace: Requests, rate: float) -> Self:
        """A trace's downloads, with time compressed to a mean of `rate` requests a second."""
        seconds = float(trace.time[-1])
        if not seconds:
            raise BadInput("--trace: the requests span no time, so they have no pace to keep")
        return cls._halved(replace(trace, time=trace.time * (len(trace) / rate / seconds)))

    @classmethod
    def _halved(cls, requests: Requests) -> Self:
        """Half of them warm the caches."""
        half = len(requests) // 2
        return cls(requests.part(0, half), requests.part(half), requests, half)

    @classmethod
    def clips(cls, workload: Workload, origin: Link) -> Self:
        """Players, for whom `workload.size` is a segment. Two thirds of them warm the caches."""
        views = generate(replace(workload, size=workload.size * SEGMENTS_A_CLIP))
        parts = views.part(0, len(views) * 2 // 3), views.part(len(views) * 2 // 3)
        turns = np.arange(SEGMENTS_A_CLIP)
        fetch = origin.round_trip + workload.size / origin.rate
        asked = np.maximum(turns * fetch, fetch + turns * _SEGMENT_SECONDS - _BUFFER_SECONDS)
        # The counted views begin once the others have had their last segments.
        starts = views.time + asked[-1] * (np.arange(len(views)) >= len(parts[0]))
        times = (starts[:, None] + asked).ravel()
        order = np.argsort(times, kind="stable")
        view, turn = np.divmod(order, SEGMENTS_A_CLIP)
        segments = replace(
            views,
            time=times[order],
            site=views.site[view],
            object=views.object[view],
            length=np.full(len(order), workload.size),
            offset=turn * workload.size,
        )
        playing = Behaviour(workload.size / _SEGMENT_SECONDS, _SEGMENT_SECONDS, _BUFFER_SECONDS)
        return cls(*parts, segments, len(parts[0]) * SEGMENTS_A_CLIP, playing)

    @property
    def sites(self) -> list[str]:
        return self.requests.site_names

    @property
    def counted_seconds(self) -> float:
        """If no viewer ever waited."""
        playing = SEGMENTS_A_CLIP * _SEGMENT_SECONDS if self.behaviour.bitrate else 0.0
        return float(self.counted.time[-1] - self.counted.time[0]) + playing
