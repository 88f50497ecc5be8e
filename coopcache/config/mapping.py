"""The [mapping] table."""

from typing import Annotated, Literal

from pydantic import Field

from coopcache.config.fields import Count, Duration, Interval, Section


class MappingSettings(Section):
    max_entries: Count = 1_000_000
    max_pcls: Count = 16
    returned_pcls: Count = 3
    replacement: Literal["lfu", "lru"] = "lfu"
    activation: Literal["notice", "delay"] = "notice"
    activation_delay: Duration = 1.0
    half_life: Interval = 3600.0
    privacy: bool = False
    lookup_timeout: Interval = 0.15
    edge_timeout: Annotated[Interval, Field(ge=0.5)] = 10.0
    lease: Annotated[Interval, Field(ge=0.5, le=3600)] = 10.0
    save_interval: Interval = 10.0

    @property
    def ping_interval(self) -> float:
        return min(1.0, self.edge_timeout / 4)
