"""Bytes in, one HTTP/1.1 reply out (RFC 9112). It touches no socket.

httptools does not serve here: it refuses heads that players accept, such as one with a non-ASCII
field name, cannot be told that a reply answers a HEAD, and copies every byte of the body.
"""

import re
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from edge_node.http.fields import Fields, is_token, joined, members
from edge_node.http.wire import Buffer

_LONGEST_HEADS = 256 * 1024
"""Interim heads count too, so that they cannot go on for ever."""
_LONGEST_FRAMING = 64 * 1024
_HEAD_END = re.compile(rb"\n\r?\n")
_STATUS_LINE = re.compile(r"HTTP/1\.([01]) +([1-9][0-9][0-9])(?:\s.*)?")
_FOLD = re.compile(r"\r?\n[ \t]+")
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
_CHUNK_SIZE = re.compile(rb"([0-9A-Fa-f]{1,16})[ \t]*(?:;.*)?")
_SMALL_PIECE = 4096


class Malformed(Exception):
    """The message quotes nothing of the reply, so that it can be logged."""


class Head(NamedTuple):
    status: int
    fields: Fields


class ReplyDecoder:
    def __init__(self, method: str, on_interim: Callable[[Head], None] | None = None) -> None:
        self.head: Head | None = None
        self.content_length: int | None = None
        self.pieces: deque[Buffer] = deque()
        """Views of what was fed, so that the body is not copied."""
        self.complete = False
        self.reusable = False
        """Once the reply is complete, its connection can carry another."""
        self.left = 0
        """Bytes still to come of the body or its present chunk, where that is known."""
        self._method, self._on_interim = method, on_interim
        self._step: Callable[[bytes, int], int] = self._read_head
        self._after_line: Callable[[bytes], None] | None = None
        self._partial = bytearray()
        self._room = _LONGEST_HEADS
        self._until_close = False

    def feed(self, data: bytes) -> None:
        """Raises Malformed."""
        at, before = 0, len(self.pieces)
        while at < len(data) and not self.complete:
            at = self._step(data, at)
        if at < len(data):
            self.reusable = False
        # Tiny chunks would cost their reader, and memory, more than a copy does.
        if (added := len(self.pieces) - before) > max(1, len(data) // _SMALL_PIECE):
            self.pieces.append(b"".join([self.pieces.pop() for _ in range(added)][::-1]))

    def feed_end(self) -> None:
        """The sender has closed in good order."""
        self.complete |= self._until_close

    def close(self) -> None:
        """Breaks the cycles through bound methods, so that memory is freed at once."""
        del self._step, self._after_line

    def _spend(self, count: int) -> None:
        self._room -= count
        if self._room < 0:
            raise Malformed("its header fields or chunk framing are too long")

    def _read_head(self, data: bytes, at: int) -> int:
        held = len(self._partial)
        if held:
            self._partial += data[at:]
            found = _HEAD_END.search(self._partial, max(0, held - 2))
        else:
            found = _HEAD_END.search(data, at)
        if not found:
            self._spend(len(data) - at)
            if not held:
                self._partial += data[at:]
            return len(data)
        end = at + found.end() - held if held else found.end()
        self._spend(end - at)
        text = self._partial[: found.start()] if held else data[at : found.start()]
        self._partial = bytearray()
        if text := text.lstrip():
            self._begin(*_parse_head(text.decode("utf-8", "surrogateescape")))
        return end

    def _begin(self, head: Head, persistent: bool) -> None:
        status, fields = head
        if status == 101:
            raise Malformed("it switched to a protocol that was not offered")
        if status < 200:
            if self._on_interim:
                self._on_interim(head)
            return
        codings = members(joined(fields, "transfer-encoding"))
        length = None if codings else _content_length(fields)
        self.head, self.content_length = head, 0 if status == 204 else length
        # Whoever frames a reply in two ways, or gives a 204 a body, may leave bytes behind.
        doubtful = bool(codings and "content-length" in fields) or (
            status == 204 and bool(codings or length)
        )
        tunnel = self._method == "CONNECT" and status < 300
        self.reusable = tunnel or (persistent and not doubtful)
        if self._method == "HEAD" or status in (204, 304) or length == 0 or tunnel:
            self.complete = True
        elif codings[-1:] == ["chunked"]:
            self._room = _LONGEST_FRAMING
            self._step, self._after_line = self._read_line, self._on_size
        elif length is not None:
            self._step, self.left = self._read_counted, length
        else:
            self._step, self._until_close, self.reusable = self._read_rest, True, False

    def _read_rest(self, data: bytes, at: int) -> int:
        self.pieces.append(memoryview(data)[at:] if at else data)
        return len(data)

    def _read_counted(self, data: bytes, at: int) -> int:
        count = min(self.left, len(data) - at)
        self.pieces.append(data if count == len(data) else memoryview(data)[at : at + count])
        self.left -= count
        if not self.left:
            self._step, self.complete = self._read_line, self._after_line is None
        return at + count

    def _read_line(self, data: bytes, at: int) -> int:
        assert self._after_line
        end = data.find(b"\n", at) + 1
        self._spend((end or len(data)) - at)
        if not end:
            self._partial += data[at:]
            return len(data)
        line = data[at : end - 1]
        if self._partial:
            line, self._partial = bytes(self._partial) + line, bytearray()
        self._after_line(line.removesuffix(b"\r"))
        return end

    def _on_size(self, line: bytes) -> None:
        if not (size := _CHUNK_SIZE.fullmatch(line)):
            raise Malformed("a chunk has no size")
        self.left, self._room = int(size[1], 16), _LONGEST_FRAMING
        if self.left:
            self._step, self._after_line = self._read_counted, self._on_chunk_end
        else:
            self._after_line = self._on_trailer

    def _on_chunk_end(self, line: bytes) -> None:
        if line:
            raise Malformed("a chunk is longer than its size")
        self._after_line = self._on_size

    def _on_trailer(self, line: bytes) -> None:
        self.complete = not line


def _parse_head(text: str) -> tuple[Head, bool]:
    """Also says whether the connection persists. What is let in cannot split a reply of ours."""
    if "\n " in text or "\n\t" in text:
        text = _FOLD.sub(" ", text)
    first, *lines = text.split("\n")
    if not (start := _STATUS_LINE.fullmatch(first)):
        raise Malformed("it does not begin with an HTTP/1 status line")
    fields = Fields()
    for line in lines:
        name, colon, value = line.partition(":")
        if colon and is_token(name := name.rstrip(" \t")):
            value = value.strip(" \t\r")
            fields.add(name, value if value.isprintable() else _CONTROL.sub(" ", value).strip(" "))
    options = members(joined(fields, "connection"))
    persistent = "close" not in options and (start[1] == "1" or "keep-alive" in options)
    return Head(int(start[2]), fields), persistent


def _content_length(fields: Fields) -> int | None:
    if "content-length" not in fields:
        return None
    stated, *others = set(members(joined(fields, "content-length"))) or {""}
    if others or not (stated.isascii() and stated.isdigit() and len(stated) < 20):
        raise Malformed("its Content-Length is not one number")
    return int(stated)
