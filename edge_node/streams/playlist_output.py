"""Passes a reply on to a viewer, but holds a playlist back, to compress it or to read it."""

import os
from collections.abc import Callable, Sequence
from typing import NamedTuple

from edge_node.http.fields import Fields
from edge_node.http.freshness import is_manifest
from edge_node.http.request import Request
from edge_node.http.wire import Buffer
from edge_node.outcomes import Source
from edge_node.path.deliver.output import Output, Verdict
from edge_node.store.hot import Chunk
from edge_node.streams import compression
from edge_node.upstream.playlists import LARGEST_PLAYLIST


class _Held(NamedTuple):
    status: int
    fields: Fields
    verdict: Verdict
    compress: bool
    pieces: list[Buffer]


class PlaylistOutput(Output):
    def __init__(
        self,
        viewer: Output,
        request: Request,
        path: str,
        texts: compression.Texts,
        read: Callable[[compression.Text], None] | None,
    ) -> None:
        super().__init__(viewer.wire)
        self._viewer, self._request, self._path = viewer, request, path
        self._texts, self._read = texts, read
        self._held: _Held | None = None

    def start(
        self, status: int, fields: list[tuple[str, str]], length: int | None, verdict: Verdict
    ) -> None:
        # While a reply is held the request may start again, and so come here again.
        self._held, self.sent = None, 0
        if status in (200, 206, 304) and is_manifest(self._path, own := Fields(fields)):
            self._held = self._hold(status, own, length, verdict)
            fields = list(own.items())
        if self._held is None:
            self.started = True
            self._viewer.start(status, fields, length, verdict)

    def offer(self, buffers: Sequence[Buffer], source: Source) -> int:
        if self._held is None:
            return self._count(self._viewer.offer(buffers, source))
        self._held.pieces.extend(buffers)
        return self._count(sum(map(len, buffers)))

    def offer_file(self, chunk: Chunk, start: int, end: int, source: Source) -> int:
        if self._held is None:
            return self._count(self._viewer.offer_file(chunk, start, end, source))
        try:
            return self.offer([os.pread(chunk.descriptor, end - start, start)], source)
        except OSError:
            return 0

    def finish(self) -> None:
        if self._held is None:
            self._viewer.finish()

    async def release(self) -> None:
        """Sends what was held, once the cache has given all of it."""
        if self._held is None:
            return
        status, fields, verdict, compress, pieces = self._held
        text = self._texts.share(b"".join(pieces))
        pieces.clear()
        if self._read:
            self._read(text)
        body = text.plain
        if compress and len(packed := await text.packed()) < len(body):
            body = packed
            compression.mark_compressed(fields)
        self._viewer.start(status, list(fields.items()), len(body), verdict)
        await self._viewer.write(body, verdict.source)
        self._viewer.finish()

    def _hold(
        self, status: int, fields: Fields, length: int | None, verdict: Verdict
    ) -> _Held | None:
        """Also marks `fields` as those of a reply that might have been compressed."""
        headers, compress = self._request.headers, False
        if compression.may_transform(fields):
            compression.add_vary(fields)
            compress = compression.wants_gzip(headers)
        if status == 304 and compress and "W/" in headers.get("if-none-match", ""):
            compression.weaken_tag(fields)
        # ffmpeg asks for bytes=0-, so a 206 may be all of it too.
        whole = status == 200 or (status == 206 and length == verdict.object_length)
        fits = 0 < (length or 0) <= LARGEST_PLAYLIST
        if self._request.method == "GET" and whole and fits and (compress or self._read):
            return _Held(status, fields, verdict, compress, [])
        return None

    def _count(self, sent: int) -> int:
        self.sent += sent
        return sent
