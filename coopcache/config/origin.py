"""The [[origin]] tables."""

import re
from typing import Literal
from urllib.parse import urlsplit

from pydantic import field_validator

from coopcache.config.fields import Duration, Interval, LocalPath, PathPrefix, Section
from coopcache.config.secret import Secret


class Lifetime(Section):
    """How long replies stay fresh when the origin does not say."""

    pattern: str
    ttl: Duration


class OriginConfig(Section):
    url: str
    prefix: PathPrefix = "/"
    strip_prefix: bool = False
    host: str | None = None
    ca: LocalPath | None = None
    lifetimes: tuple[Lifetime, ...] = ()
    ignore_query: tuple[str, ...] = ("CMCD",)
    drop_cookies: bool = False
    validator: Literal["auto", "etag", "last-modified", "length"] = "auto"
    signing_key: Secret | None = None
    connect_timeout: Interval = 5.0
    read_timeout: Interval = 20.0

    @field_validator("url")
    @classmethod
    def _is_http(cls, url: str) -> str:
        url = url.strip()
        parts = urlsplit(url)
        if "@" in url or parts.query or parts.fragment:
            raise ValueError("an origin's URL takes no user name, password, query or fragment")
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        if not usable or not re.fullmatch(r"[!-~]+", url):
            raise ValueError(f'{url!r} is not an HTTP URL; write "http://127.0.0.1:9000"')
        return url.rstrip("/")

    @field_validator("host")
    @classmethod
    def _is_host(cls, host: str | None) -> str | None:
        if host is not None and not re.fullmatch(r"[A-Za-z0-9._:\[\]-]+", host):
            raise ValueError(f'{host!r} is not a host name; write "video.example.org"')
        return host
