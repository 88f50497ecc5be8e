"""The links of a run, as the code that lays and changes them sees the relay."""

from collections.abc import Iterable
from urllib.parse import urlsplit

from coopcache.errors import BadInput
from testbed.links.callers import Address, Caller
from testbed.links.link import Link, LinkSet
from testbed.links.relay import Carried, Relay, Route, Way
from testbed.links.worker import Worker, serve
from testbed.ports import free_ports


class Network(Worker):
    def __init__(self) -> None:
        super().__init__(__name__)

    def set(self, name: str, link: Link) -> None:
        """Makes a link, or changes it under the connections that cross it."""
        self.ask("set", name, link)

    def equip(self, sites: Iterable[str], links: LinkSet) -> None:
        """Gives each site a link of every kind, named as in e1/origin."""
        for site in sites:
            for kind, link in links.by_kind().items():
                self.set(f"{site}/{kind}", link)

    def carried(self, name: str) -> Carried:
        links: dict[str, Carried] = self.ask("carried")
        if name not in links:
            raise BadInput(f"{name!r} is not a link; choices: {', '.join(links)}")
        return links[name]

    def behind(self, url: str, name: str, link: Link | None = None) -> str:
        """The URL at which a local server is reached across one link."""
        if link:
            self.set(name, link)
        [port] = free_ports(1)
        self.listen(port, Route(address_of(url), Way([name])))
        return at_port(url, port)

    def know(self, name: str, caller: Caller) -> None:
        self.ask("know", name, caller)

    def listen(self, port: int, route: Route) -> None:
        self.ask("listen", port, route)

    def cut(self, name: str) -> None:
        """Nothing passes between this node and the known callers, and nobody is told."""
        self.ask("cut", name, True)

    def heal(self, name: str) -> None:
        self.ask("cut", name, False)

    def arm(self, name: str, marker: bytes) -> None:
        """The next reply of this node to hold the marker gets no further, and nobody is told."""
        self.ask("arm", name, marker)

    def has_tripped(self, name: str) -> bool:
        return bool(self.ask("has_tripped", name))


def address_of(url: str) -> Address:
    parts = urlsplit(url)
    if not parts.port or parts.hostname not in ("127.0.0.1", "localhost"):
        raise BadInput(f"{url} cannot be put behind a link; serve it on a port of 127.0.0.1")
    return "127.0.0.1", parts.port


def at_port(url: str, port: int) -> str:
    parts = urlsplit(url)
    return parts._replace(netloc=f"{parts.hostname}:{port}").geturl()


if __name__ == "__main__":
    serve(Relay())
