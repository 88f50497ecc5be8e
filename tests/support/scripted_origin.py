"""An origin that each test scripts, down to the bytes on the wire."""

import itertools
import random
import re
import socket
import socketserver
import threading
import zlib
from contextlib import suppress
from dataclasses import dataclass, field
from http.client import parse_headers

KiB, MiB = 1024, 1024**2
LONG_AGO = "Wed, 01 Jan 2020 00:00:00 GMT"


def video(size, seed=0):
    return random.Random(f"{size} {seed}").randbytes(size)


@dataclass
class Seen:
    method: str
    target: str
    headers: object
    body: bytes
    reused: bool = False
    """Its connection had carried an earlier request."""


@dataclass
class Answer:
    """`body` is bytes or an iterable of them. A header whose value is None is left out."""

    status: int = 200
    headers: dict = field(default_factory=dict)
    body: object = b""
    close: bool = False
    raw: bool = False
    """The body is all that is sent: it brings its own head and framing."""

    def chunked(self):
        self.headers |= {"Content-Length": None, "Transfer-Encoding": "chunked"}

    def cut(self, after):
        self.body, self.close = self.body[:after], True

    def pause(self, after, gate):
        def pieces(body):
            yield body[:after]
            gate.wait(60)
            yield body[after:]

        self.body = pieces(self.body)


class Title:
    """One path. It behaves well unless `tweak(request, answer)` changes the answer."""

    def __init__(self, path, body, headers, ranges, tweak):
        self.path, self.ranges, self.tweak = path, ranges, tweak
        self.headers = {"Cache-Control": "max-age=3600"}
        self.replace(body)
        self.headers |= headers
        self.requests, self.sent = [], 0

    def replace(self, body):
        self.body = body
        if self.headers.get("ETag", True):
            self.headers["ETag"] = f'"{zlib.crc32(body):x}"'

    def answer(self, request):
        self.requests.append(request)
        answer, size = Answer(200, dict(self.headers), self.body), len(self.body)
        wanted = re.fullmatch(r"bytes=(\d*)-(\d*)", request.headers.get("Range", ""))
        if request.headers.get("If-None-Match", "-") == self.headers["ETag"]:
            answer.status, answer.body = 304, b""
        elif wanted and self.ranges:
            first = int(wanted[1]) if wanted[1] else max(0, size - int(wanted[2]))
            last = min(int(wanted[2]), size - 1) if wanted[1] and wanted[2] else size - 1
            answer.status, answer.body = (206 if first < size else 416), self.body[first : last + 1]
            span = f"{first}-{last}" if first < size else "*"
            answer.headers["Content-Range"] = f"bytes {span}/{size}"
        answer.headers["Content-Length"] = len(answer.body)
        return (self.tweak and self.tweak(request, answer)) or answer


class _Handler(socketserver.StreamRequestHandler):
    reused = False

    def handle(self):
        with suppress(OSError):
            self.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while (line := self.rfile.readline()) and self.serve(*line.decode().split()[:2]):
                self.reused = True

    def serve(self, method, target):
        headers = parse_headers(self.rfile)
        target = re.sub("^http://[^/]*", "", target)
        request = Seen(method, target, headers, self.read_body(headers), self.reused)
        self.server.log.append(request)
        title = self.server.titles.get(target.partition("?")[0])
        answer = title.answer(request) if title else Answer(404)
        if answer.raw:
            for piece in answer.body:
                self.wfile.write(piece)
            return not answer.close
        if isinstance(answer.body, bytes):
            answer.headers.setdefault("Content-Length", len(answer.body))
        lines = [f"{k}: {v}\r\n" for k, v in answer.headers.items() if v is not None]
        head = f"HTTP/1.1 {answer.status} X\r\n{''.join(lines)}\r\n".encode("latin-1")
        chunked = answer.headers.get("Transfer-Encoding") == "chunked"
        pieces = [answer.body] if isinstance(answer.body, bytes) else answer.body
        for piece in [b""] if method == "HEAD" else pieces:
            if title:
                title.sent += len(piece)
            framed = b"%x\r\n%b\r\n" % (len(piece), piece) if chunked and piece else piece
            self.wfile.write(head + framed)
            head = b""
        if chunked and not answer.close and method != "HEAD":
            self.wfile.write(b"0\r\n\r\n")
        return not answer.close

    def read_body(self, headers):
        if headers.get("Transfer-Encoding") != "chunked":
            return self.rfile.read(int(headers.get("Content-Length", 0)))
        body = b""
        while size := int(self.rfile.readline() or b"0", 16):
            body += self.rfile.read(size + 2)[:-2]
        self.rfile.readline()
        return body


class ScriptedOrigin(socketserver.ThreadingTCPServer):
    daemon_threads = True
    block_on_close = False
    request_queue_size = 512

    def __init__(self, tls=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_address[1]}"
        self.titles, self.log = {}, []
        self._numbers = itertools.count()
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def add(self, body, headers=None, *, name="title", ranges=True, tweak=None, folder=""):
        """Serves the body at a path of its own."""
        path = f"{folder}/{next(self._numbers)}/{name}"
        self.titles[path] = Title(path, body, headers or {}, ranges, tweak)
        return self.titles[path]
