"""The `redis` setting: one server, Sentinel or Cluster. No message here quotes the URL."""

import re
from dataclasses import dataclass, field
from urllib.parse import unquote

from coopcache.config import ClusterSettings, Endpoint
from coopcache.errors import BadInput

_URL = re.compile(r"([a-z+]+)://(?:(.*)@)?([^/?]*)([^?]*)(?:\?(.*))?", re.DOTALL)
_OPTIONS = ("namespace", "db", "tls", "ca", "cert", "key", "sentinel_user", "sentinel_password")
# Either password may hold a bare @ or ?, so the options are cut off by their names.
_QUERY = re.compile(rf"\?(?=(?:{'|'.join(_OPTIONS)})=)")
_EXAMPLES = {
    "redis": "redis://HOST:6379/0",
    "rediss": "rediss://HOST:6379/0",
    "unix": "unix:///run/redis.sock",
    "redis+sentinel": "redis+sentinel://HOST:26379,HOST:26379/MASTER",
    "redis+cluster": "redis+cluster://HOST:6379,HOST:6379",
}


@dataclass(frozen=True, slots=True)
class RedisAddress:
    scheme: str
    hosts: tuple[Endpoint, ...] = ()
    path: str = ""
    """The socket, or the name of Sentinel's master."""
    db: int = 0
    username: str | None = field(default=None, repr=False)
    password: str | None = field(default=None, repr=False)
    options: dict[str, str] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        if self.scheme == "embedded":
            return "embedded"
        place = ",".join(map(str, self.hosts))
        return f"{self.scheme}://{place}{'/' if place and self.path else ''}{self.path}"

    @property
    def namespace(self) -> str:
        return self.options.get("namespace", "coopcache")

    @property
    def uses_tls(self) -> bool:
        return self.scheme == "rediss" or self.options.get("tls") == "true"


def redis_address(settings: ClusterSettings) -> RedisAddress:
    if settings.redis is None:
        # No node's name begins with an underscore, so this is no edge's store.
        return RedisAddress("embedded", path=str(settings.state_dir / "_redis" / "redis.sock"))
    url = settings.redis.get_secret_value().strip()
    try:
        return _parse(url)
    except ValueError as error:
        example = _EXAMPLES[url.partition("://")[0]]
        raise BadInput(f'[cluster] redis: {error}; write "{example}"') from None


def _parse(url: str) -> RedisAddress:
    url, *known = _QUERY.split(url, maxsplit=1)
    match = _URL.fullmatch(url)
    if not match:
        raise ValueError("this is not a URL")
    scheme, login, hosts, path, query = match.groups("")
    options = _options("&".join([query, *known]))
    username, _, password = login.partition(":")
    db = options.get("db", "0")
    if scheme == "unix":
        if hosts or not path:
            raise ValueError("the socket needs an absolute path")
    elif scheme == "redis+sentinel":
        path, _, given = path.strip("/").partition("/")
        db = given or db
        if not path:
            raise ValueError("the master's name is missing")
    else:
        path, db = "", path.strip("/") or db
    if not re.fullmatch(r"[0-9]{1,5}", db) or (scheme == "redis+cluster" and int(db)):
        raise ValueError("the database must be a number, and 0 on a Redis Cluster")
    return RedisAddress(
        scheme,
        () if scheme == "unix" else _hosts(scheme, hosts),
        unquote(path),
        int(db),
        unquote(username) or None,
        unquote(password) or None,
        options,
    )


def _options(query: str) -> dict[str, str]:
    # Not parse_qsl, which reads a + as a space.
    pairs = (pair.partition("=") for pair in query.split("&") if pair)
    options = {unquote(name): unquote(value) for name, _, value in pairs}
    if options.keys() - set(_OPTIONS):
        raise ValueError(f"the options after ? are {', '.join(_OPTIONS)}, with & as %26")
    if not re.fullmatch(r"[A-Za-z0-9._-]+", options.get("namespace", "-")):
        raise ValueError("a namespace has only letters, digits, dots, dashes and underscores")
    if options.get("tls", "true") not in ("true", "false"):
        raise ValueError("tls is true or false")
    return options


def _hosts(scheme: str, text: str) -> tuple[Endpoint, ...]:
    port = 26379 if scheme == "redis+sentinel" else 6379
    hosts = [host.strip() for host in text.split(",")]
    if len(hosts) > 1 and "+" not in scheme:
        raise ValueError("several hosts need redis+sentinel:// or redis+cluster://")
    if not all(hosts):
        raise ValueError("a host is missing")
    try:
        return tuple(
            Endpoint.parse(host if re.search(r":\d+$", host) else f"{host}:{port}")
            for host in hosts
        )
    except BadInput:
        raise ValueError("a host is not HOST:PORT with a port of 1 to 65535") from None
