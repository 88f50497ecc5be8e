"""What the server asks of whoever answers its requests."""

from collections.abc import Awaitable
from typing import Protocol

from edge_node.http.request import Request
from edge_node.http.wire import Wire


class Remainder:
    """A reply that waits for nothing but room in its socket, and so needs no task."""

    __slots__ = ()

    def go_on(self) -> bool:
        """Sends until the socket is full, and says whether the reply is complete."""
        raise NotImplementedError

    def end(self) -> None:
        """Called once: when the reply is complete, or the connection has ended first."""


class Handler(Protocol):
    def respond(self, request: Request, wire: Wire) -> Awaitable[None] | Remainder | None:
        """Answers at once and returns None, or returns the rest of the work."""

    def refused(self, client: str, status: int) -> None:
        """The server turned something away before it became a request."""
