"""The [mapping] table."""

from typing import Literal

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
