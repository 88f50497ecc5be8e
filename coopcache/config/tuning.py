"""The [limits] and [breadcrumbs] tables, which apply to every edge."""

from typing import Annotated

from pydantic import Field

from coopcache.config.fields import Count, Duration, Interval, Section, Size

_Room = Annotated[Size, Field(ge=256)]


class Limits(Section):
    url_size: _Room = 8 * 1024
    header_size: _Room = 32 * 1024
    body_size: Size = 64 * 1024**2
    ranges: Count = 16
    connections: Count = 10_000
    idle_timeout: Interval = 60.0
    request_timeout: Interval = 10.0
    send_timeout: Interval = 30.0
    drain_timeout: Duration = 30.0
    peer_timeout: Interval = 0.6
    borrow_delay: Duration = 1.0
    hops: Count = 8
    read_ahead: Annotated[int, Field(ge=0)] = 1
    fill_memory: Size = 64 * 1024**2
    hot_memory: Size = 32 * 1024**2
    record_memory: Annotated[Size, Field(ge=64 * 1024)] = 64 * 1024**2


class BreadcrumbSettings(Section):
    entries: Annotated[int, Field(ge=0)] = 100_000
    content_timeout: Duration = 3600.0
    query_timeout: Duration = 600.0
