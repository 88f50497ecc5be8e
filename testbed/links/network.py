"""A relay in a process of its own, so that a busy caller does not slow the links."""

import pickle
import resource
import subprocess
import sys
import threading
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, Self
from urllib.parse import urlsplit

import uvloop

from coopcache.errors import BadInput, CommandError, RunFailed
from testbed.links.callers import Address, Caller
from testbed.links.link import Link, LinkSet
from testbed.links.relay import Carried, Relay, Route, Way
from testbed.ports import free_ports


class Network:
    """A context manager. Any thread may use it."""

    def __init__(self) -> None:
        self._asking = threading.Lock()

    def __enter__(self) -> Self:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            process_group=0,
        )
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.communicate()

    @property
    def pid(self) -> int:
        return self._process.pid

    def set(self, name: str, link: Link) -> None:
        """Makes a link, or changes it under the connections that cross it."""
        self._ask("set", name, link)

    def equip(self, sites: Iterable[str], links: LinkSet) -> None:
        """Gives each site a link of every kind, named as in e1/origin."""
        for site in sites:
            for kind, link in links.by_kind().items():
                self.set(f"{site}/{kind}", link)

    def carried(self, name: str) -> Carried:
        links: dict[str, Carried] = self._ask("carried")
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
        self._ask("know", name, caller)

    def listen(self, port: int, route: Route) -> None:
        self._ask("listen", port, route)

    def cut(self, name: str) -> None:
        """Nothing passes between this node and the known callers, and nobody is told."""
        self._ask("cut", name, True)

    def heal(self, name: str) -> None:
        self._ask("cut", name, False)

    def _ask(self, *call: object) -> Any:
        assert self._process.stdin and self._process.stdout
        try:
            with self._asking:
                pickle.dump(call, self._process.stdin)
                self._process.stdin.flush()
                answer = pickle.load(self._process.stdout)
        except (EOFError, BrokenPipeError):
            raise RunFailed("the relay that stands for the links has ended") from None
        if isinstance(answer, CommandError):
            raise answer
        return answer


def address_of(url: str) -> Address:
    parts = urlsplit(url)
    if not parts.port or parts.hostname not in ("127.0.0.1", "localhost"):
        raise BadInput(f"{url} cannot be put behind a link; serve it on a port of 127.0.0.1")
    return "127.0.0.1", parts.port


def at_port(url: str, port: int) -> str:
    parts = urlsplit(url)
    return parts._replace(netloc=f"{parts.hostname}:{port}").geturl()


def _serve() -> None:
    """Until the input closes, as it does however the parent ends."""
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    loop, relay = uvloop.new_event_loop(), Relay()

    def answer() -> None:
        try:
            method, *arguments = pickle.load(sys.stdin.buffer)
            result = getattr(relay, method)(*arguments)
        except CommandError as error:
            result = error
        except EOFError:
            sys.exit()
        pickle.dump(result, sys.stdout.buffer)
        sys.stdout.buffer.flush()

    loop.add_reader(sys.stdin, answer)
    loop.run_forever()


if __name__ == "__main__":
    _serve()
