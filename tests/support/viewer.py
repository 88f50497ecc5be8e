"""A viewer that reports exactly what it was given, cut transfers included."""

import http.client
import socket
from contextlib import closing, suppress
from dataclasses import dataclass
from urllib.parse import urlsplit


@dataclass
class Got:
    status: int
    headers: object
    body: bytes
    complete: bool

    @property
    def failed(self):
        return not self.complete or self.status >= 500

    @property
    def cache_status(self):
        return self.headers["Cache-Status"].split("; ")[1:]

    @property
    def source(self):
        details = [part[7:] for part in self.cache_status if part.startswith("detail=")]
        return details[0] if details else "local"


class Viewer:
    def __init__(self, url, tls=None):
        self.address = (urlsplit(url).hostname, urlsplit(url).port)
        self.tls = tls

    def begin(self, path, method="GET", body=None, **headers):
        """Sends a request, and gives the connection from which to read the reply."""
        if self.tls:
            connection = http.client.HTTPSConnection(*self.address, timeout=30, context=self.tls)
        else:
            connection = http.client.HTTPConnection(*self.address, timeout=30)
        fields = {name.replace("_", "-"): value for name, value in headers.items()}
        connection.request(method, getattr(path, "path", path), body, fields)
        return connection

    def get(self, path, method="GET", body=None, **headers):
        with closing(self.begin(path, method, body, **headers)) as connection:
            try:
                return finish(connection.getresponse())
            except ConnectionError:
                return Got(0, {}, b"", False)

    def connect(self):
        return socket.create_connection(self.address, timeout=30)

    def raw(self, data):
        """Sends bytes, closes its half, and returns all that comes back."""
        with self.connect() as connection:
            connection.sendall(data)
            connection.shutdown(socket.SHUT_WR)
            return until_closed(connection)


def finish(response):
    pieces = []
    try:
        while piece := response.read1(1024**2):
            pieces.append(piece)
        complete = not response.length
    except (http.client.IncompleteRead, ConnectionError):
        complete = False
    return Got(response.status, response.headers, b"".join(pieces), complete)


def until_closed(connection):
    pieces = []
    with suppress(ConnectionResetError):
        while piece := connection.recv(1024**2):
            pieces.append(piece)
    return b"".join(pieces)
