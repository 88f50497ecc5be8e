"""The [[origin]] tables."""

import re
from functools import cached_property
from typing import Annotated, Literal, Self, TypeVar
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, model_validator

from coopcache.config.fields import Duration, HostPort, Interval, LocalPath, PathPrefix, Section
from coopcache.config.secret import Credential, Secrets

_Value = TypeVar("_Value")
_PORT = re.compile(r":[0-9]*$")
_FIELD_NAME = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]+")
# These frame a message or choose its bytes, which is the edge's business.
_OF_THE_EDGE = re.compile(
    r"connection|content-(length|range|encoding)|keep-alive|te|trailer|transfer-encoding|upgrade"
    r"|accept-encoding|expect|range|if-.*|coopcache-.*|age|cache-status"
)


def bare_host(authority: str) -> str:
    """A Host field's name, in one spelling and without its port."""
    return _PORT.sub("", authority.strip().lower()).removesuffix(".")


def _http_url(url: str) -> str:
    url = url.strip()
    parts = urlsplit(url)
    if "@" in url or parts.query or parts.fragment:
        raise ValueError("an origin's URL takes no user name, password, query or fragment")
    usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    if not usable or not re.fullmatch(r"[!-~]+", url):
        raise ValueError(f'{url!r} is not an HTTP URL; write "http://127.0.0.1:9000"')
    return url.rstrip("/")


def _host(host: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._:\[\]-]+", host):
        raise ValueError(f'{host!r} is not a host name; write "video.example.org"')
    return host


def _viewer_host(given: str) -> str:
    if not re.fullmatch(r"[a-z0-9_][a-z0-9._-]*|\[[0-9a-f:.]+\]", host := bare_host(given)):
        raise ValueError(f'{given!r} is not a host name; write each in full: "video.example.org"')
    return host


def _has_port(value: object) -> object:
    if not re.fullmatch(r".+:\d+", str(value).strip()) or "/" in str(value):
        raise ValueError(f'{value!r} is not HOST:PORT; write "store.example.org:443"')
    return str(value).lower()


def _proxy_url(url: SecretStr) -> SecretStr:
    # The message must not quote the URL, which may hold a password.
    try:
        parts = urlsplit(url.get_secret_value())
        if parts.scheme == "http" and parts.hostname and parts.port != 0 and len(parts.path) < 2:
            return url
    except ValueError:
        pass
    raise ValueError('write "http://HOST:PORT", or "http://USER:PASSWORD@HOST:PORT"')


def _field_names(fields: dict[str, _Value]) -> dict[str, _Value]:
    seen = set()
    for name in fields:
        if not _FIELD_NAME.fullmatch(name):
            raise ValueError(f'{name!r} is not a header\'s name; write {{ X-Key = "value" }}')
        if name.lower() == "host":
            raise ValueError("Host cannot be set here; use the key host")
        if _OF_THE_EDGE.fullmatch(name.lower()):
            raise ValueError(f"the edge sets the header {name} itself; leave it out")
        if name.lower() in seen:
            raise ValueError(f"{name} is given twice; join its values with a comma")
        seen.add(name.lower())
    return fields


def _as_text(value: object) -> object:
    """People write Access-Control-Max-Age = 600 and Access-Control-Allow-Credentials = true."""
    return str(value).lower() if isinstance(value, int) else value


def _region(region: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_-]+", region):
        raise ValueError(f'{region!r} is not a region; write one such as "eu-west-1"')
    return region


_HttpUrl = Annotated[str, AfterValidator(_http_url)]
ViewerHost = Annotated[str, AfterValidator(_viewer_host)]
_Headers = Annotated[
    dict[str, Annotated[Credential, BeforeValidator(_as_text)]], AfterValidator(_field_names)
]


class Lifetime(Section):
    """How long replies stay fresh when the origin does not say or, with `override`, is wrong."""

    pattern: str
    ttl: Duration
    override: bool = False


class S3(Section):
    region: Annotated[str, AfterValidator(_region)]
    access_key: Credential
    secret_key: Credential
    session_token: Credential | None = None

    @model_validator(mode="after")
    def _has_keys(self) -> Self:
        for key in ("access_key", "secret_key"):
            if not getattr(self, key):
                raise ValueError(f"{key} is empty; give the bucket's key")
        return self


class OriginConfig(Section):
    url: _HttpUrl
    prefix: PathPrefix = "/"
    strip_prefix: bool = False
    viewer_hosts: tuple[ViewerHost, ...] = ()
    host: Annotated[str, AfterValidator(_host)] | None = None
    ca: LocalPath | None = None
    backups: tuple[_HttpUrl, ...] = ()
    follow_redirects: tuple[Annotated[HostPort, BeforeValidator(_has_port)], ...] = ()
    proxy: Annotated[Credential, AfterValidator(_proxy_url)] | None = None
    headers: _Headers = Field(default_factory=dict)
    response_headers: _Headers = Field(default_factory=dict)
    s3: S3 | None = None
    lifetimes: tuple[Lifetime, ...] = ()
    ignore_query: tuple[str, ...] = ("CMCD",)
    drop_cookies: bool = False
    validator: Literal["auto", "etag", "last-modified", "length"] = "auto"
    signing_key: Secrets | None = None
    connect_timeout: Interval = 5.0
    read_timeout: Interval = 20.0

    def __hash__(self) -> int:
        return hash(self.name)

    @cached_property
    def name(self) -> str:
        """No two origins of a cluster have the same."""
        return "".join(self.viewer_hosts[:1]) + self.prefix

    @cached_property
    def servers(self) -> tuple[str, ...]:
        return self.url, *self.backups

    @cached_property
    def signing_keys(self) -> tuple[str, ...]:
        """The first signs, and any verifies."""
        keys = self.signing_key or ()
        return tuple(k.get_secret_value() for k in (keys if isinstance(keys, tuple) else (keys,)))

    @cached_property
    def stripped(self) -> str:
        """The start of a viewer's path that the origin does not see."""
        return self.prefix.rstrip("/") if self.strip_prefix else ""

    @model_validator(mode="after")
    def _signs_once(self) -> Self:
        if self.s3 and "authorization" in map(str.lower, self.headers):
            raise ValueError("s3 sets the Authorization header; take it out of headers")
        return self
