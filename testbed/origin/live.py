"""Live streams that follow from their path and the clock, so that nobody has to start them."""

import math
import re
from dataclasses import dataclass
from typing import Self

PLAYLIST = "index.m3u8"
MOST_PARTS = 99
_PATH = re.compile(r"/live/([1-9]\d{2,9})/([1-9]\d{1,5})/([1-9]\d?)/([\w-]+)/([^/]+)", re.ASCII)
_SEGMENT = re.compile(r"(0|[1-9][0-9]{0,17})\.mp4")
_WINDOW = 6
_WITH_PARTS = 3


@dataclass(frozen=True)
class Stream:
    """Segment n is written during the nth `milliseconds` of Unix time, in equal parts."""

    size: int
    milliseconds: int
    parts: int = 1
    """With one, it is an ordinary stream: a segment appears whole."""
    name: str = "event"

    @classmethod
    def named_by(cls, path: str) -> tuple[Self, int | None] | None:
        """With the segment's number, or None for the playlist."""
        if not (match := _PATH.fullmatch(path)):
            return None
        stream = cls(int(match[1]), int(match[2]), int(match[3]), match[4])
        if segment := _SEGMENT.fullmatch(match[5]):
            return stream, int(segment[1])
        return (stream, None) if match[5] == PLAYLIST else None

    @property
    def seconds(self) -> float:
        return self.milliseconds / 1000

    def path(self, number: int | None = None) -> str:
        file = PLAYLIST if number is None else f"{number}.mp4"
        return f"/live/{self.size}/{self.milliseconds}/{self.parts}/{self.name}/{file}"

    def span(self, part: int) -> range:
        return range(self.size * part // self.parts, self.size * (part + 1) // self.parts)

    def part_at(self, offset: int) -> int:
        return min(self.parts - 1, ((offset + 1) * self.parts - 1) // self.size)

    def published_at(self, number: int, part: int | None = None) -> float:
        return (number + (1 if part is None else (part + 1) / self.parts)) * self.seconds

    def position(self, now: float) -> tuple[int, int]:
        """The segment that is being written, and how many of its parts are out."""
        return divmod(math.floor(now / self.seconds * self.parts), self.parts)

    def playlist(self, now: float) -> str:
        writing, out = self.position(now)
        first, part_seconds = writing - _WINDOW, self.seconds / self.parts
        lines = ["#EXTM3U", "#EXT-X-VERSION:6", f"#EXT-X-TARGETDURATION:{math.ceil(self.seconds)}"]
        control = "#EXT-X-SERVER-CONTROL:CAN-BLOCK-RELOAD=YES"
        if self.parts > 1:
            lines.append(f"#EXT-X-PART-INF:PART-TARGET={part_seconds:.5f}")
            control += f",PART-HOLD-BACK={3 * part_seconds:.5f}"
        lines += [control, f"#EXT-X-MEDIA-SEQUENCE:{first}"]
        for number in range(first, writing + 1):
            if self.parts > 1 and number >= writing - _WITH_PARTS:
                lines += (
                    f'#EXT-X-PART:DURATION={part_seconds:.5f},URI="{number}.mp4",'
                    f'BYTERANGE="{len(span)}@{span.start}"'
                    for span in map(self.span, range(out if number == writing else self.parts))
                )
            if number < writing:
                lines += [f"#EXTINF:{self.seconds:.3f},", f"{number}.mp4"]
        if self.parts > 1:
            hint = f'URI="{writing}.mp4",BYTERANGE-START={self.span(out).start}'
            lines.append(f"#EXT-X-PRELOAD-HINT:TYPE=PART,{hint}")
        return "\n".join(lines) + "\n"
