"""Replies to other edges, as checksummed frames."""

import asyncio
import os
from collections.abc import Sequence
from contextlib import suppress

from edge_node import quick_json
from edge_node.http.wire import Buffer, ClientGone, Wire
from edge_node.outcomes import Source
from edge_node.path.deliver.output import Output, Verdict
from edge_node.store.chunkfile import BLOCK
from edge_node.store.hot import Chunk
from edge_node.upstream.protocol import FRAME_HEAD, GIVING_UP, MEDIA_TYPE, Answer, checksum

_HTTP_HEAD = (
    f"HTTP/1.1 200 OK\r\nContent-Type: {MEDIA_TYPE}\r\nTransfer-Encoding: chunked\r\n\r\n".encode()
)


class PeerOutput(Output):
    def __init__(self, wire: Wire, heartbeat: float, frame: int) -> None:
        super().__init__(wire)
        self._frame = frame
        # Framing that waits to share a system call with whatever follows it.
        self._pending = _HTTP_HEAD
        self._heartbeat = heartbeat
        self._timer = asyncio.get_running_loop().call_later(heartbeat, self._beat)

    def start(
        self, status: int, fields: list[tuple[str, str]], length: int | None, verdict: Verdict
    ) -> None:
        self._head(
            answer=Answer.CONTENT,
            status=status,
            fields=fields,
            length=length,
            age=verdict.age or 0,
            source=verdict.source,
        )

    def decline(self, answer: Answer) -> None:
        self._head(answer=answer)
        self.finish()

    def give_up(self) -> None:
        self._pending = self._open_frame(0, GIVING_UP) + b"\r\n"
        self.finish()

    def offer(self, buffers: Sequence[Buffer], source: Source) -> int:
        pieces: list[Buffer] = []
        room = self._frame
        for buffer in buffers:
            if room:
                pieces.append(memoryview(buffer)[:room])
                room -= len(pieces[-1])
        length = self._frame - room
        sent = self.wire.offer(self._open_frame(length, checksum(pieces)), pieces)
        if sent < length:
            self.wire.write(b"".join(pieces)[sent:])
        self.sent += length
        return length

    def offer_file(self, chunk: Chunk, start: int, end: int, source: Source) -> int:
        # The checksum made when the block was stored also shows damage done since.
        block, within = divmod(start, BLOCK)
        length = min(BLOCK, chunk.length - block * BLOCK)
        if within or min(end - start, self._frame) < length:
            data = _read(chunk, block * BLOCK, length)
            if checksum([data]) != chunk.checksums[block]:
                return 0
            return self.offer([data[within : within + end - start]], source)
        head = self._open_frame(length, chunk.checksums[block])
        sent = self.wire.offer_file(head, chunk.descriptor, start, length)
        if sent < length:
            self.wire.write(_read(chunk, start + sent, length - sent).ljust(length - sent))
        self.sent += length
        return length

    def finish(self) -> None:
        self.stop()
        self.wire.write(self._pending + b"0\r\n\r\n")

    def stop(self) -> None:
        self._timer.cancel()

    def _head(self, **head: object) -> None:
        self.started = True
        encoded = quick_json.encode(head | {"runs": True})
        self._pending = self._open_frame(len(encoded), checksum([encoded])) + encoded + b"\r\n"

    def _open_frame(self, length: int, digest: int) -> bytes:
        """Each frame is one HTTP chunk."""
        size = b"%x\r\n" % (FRAME_HEAD.size + length)
        opening, self._pending = self._pending + size + FRAME_HEAD.pack(length, digest), b"\r\n"
        return opening

    def _beat(self) -> None:
        if not self.wire.blocked:
            with suppress(ClientGone):
                self.wire.offer(self._open_frame(0, 0), ())
        self._timer = asyncio.get_running_loop().call_later(self._heartbeat, self._beat)


def _read(chunk: Chunk, offset: int, count: int) -> bytes:
    """What cannot be read is left out, and fails the checksum."""
    try:
        return os.pread(chunk.descriptor, count, offset)
    except OSError:
        return b""
