"""Ways in which origins answer, drawn at random for the differential test."""

import re
import zlib
from dataclasses import dataclass

from tests.support.scripted_origin import LONG_AGO, Answer

RANGES = (
    "honoured",
    "ignored",
    "part-as-200",
    "unmarked-part-as-200",
    "capped",
    "widened",
    "416-past-the-end",
    "refused",
    "later-ones-redirected",
    "no-total",
    "500-past-the-end",
    "short-ones-only",
    "always-206",
    "as-multipart",
    "required",
    "later-ones-with-a-cookie",
)
VALIDATORS = (
    "strong",
    "weak",
    "date",
    "weak-and-date",
    "none",
    "weak-at-first",
    "replicas",
    "always-new",
    "refuses-conditions",
)
FRAMINGS = ("length", "length", "chunked", "close")
CONTROLS = ("max-age=600", "max-age=600", "no-cache", "no-store", "private", None)
PLACES = ("here", "here", "here", "moved", "storage")


@dataclass
class Habits:
    """The `tweak` of a title whose `ranges` is off."""

    ranges: str
    validator: str
    framing: str
    control: str | None
    place: str
    step: int
    """The size to which ranges are capped or widened."""
    cuts: int = 0
    """So many of the next bodies break halfway."""
    answered: int = 0

    @classmethod
    def draw(cls, random, chunk):
        lists = (RANGES + RANGES[:1] * 3, VALIDATORS, FRAMINGS, CONTROLS, PLACES)
        return cls(*map(random.choice, lists), random.choice([chunk // 2 + 1, chunk, 2 * chunk]))

    def answer(self, request, body, edition, mirror):
        """`mirror` has the same body, and honours ranges."""
        self.answered += 1
        headers = {"Cache-Control": self.control, **self._validators(body, edition)}
        tag = request.headers.get("If-None-Match", "").removeprefix("W/")
        if tag and self.validator == "refuses-conditions":
            return Answer(412)
        if tag and tag == headers.get("ETag", "").removeprefix("W/"):
            return Answer(304, headers)
        answer = self._select(request.headers.get("Range", ""), body, headers, mirror)
        if answer.status in (200, 206):
            self._frame(answer)
        return answer

    def _validators(self, body, edition):
        tag, date = f"{zlib.crc32(body):x}", LONG_AGO.replace("2020", str(2020 + edition))
        return {
            "strong": {"ETag": f'"{tag}"'},
            "weak": {"ETag": f'W/"{tag}"'},
            "date": {"Last-Modified": date},
            "weak-and-date": {"ETag": f'W/"{tag}"', "Last-Modified": date},
            "none": {},
            "always-new": {"ETag": f'"{tag}-{self.answered}"'},
            "refuses-conditions": {"ETag": f'"{tag}"'},
            "weak-at-first": {
                "ETag": f'{"W/" * (self.answered < 2)}"{tag}"',
                "Last-Modified": date,
            },
            "replicas": {"ETag": f'"{tag}-{self.answered % 2}"'},
        }[self.validator]

    def _select(self, field, body, headers, mirror):
        field = field or ("bytes=0-" if self.ranges == "always-206" and body else "")
        wanted, size = re.fullmatch(r"bytes=(\d*)-(\d*)", field), len(body)
        if not wanted and self.ranges == "required":
            return Answer(403)
        if not wanted or self.ranges == "ignored":
            return Answer(200, headers, body)
        start = int(wanted[1]) if wanted[1] else max(0, size - int(wanted[2]))
        end = int(wanted[2]) + 1 if wanted[1] and wanted[2] else size
        too_long = self.ranges == "short-ones-only" and end - start > self.step
        if self.ranges == "refused" or too_long:
            return Answer(403 if too_long else 400)
        if end > size and self.ranges == "500-past-the-end":
            return Answer(500)
        if start >= size or (end > size and self.ranges == "416-past-the-end"):
            return Answer(416, {"Content-Range": f"bytes */{size}"})
        if start and self.ranges == "later-ones-redirected":
            return Answer(302, {"Location": mirror})
        if start and self.ranges == "later-ones-with-a-cookie":
            headers["Set-Cookie"] = "a=b"
        if self.ranges == "capped":
            end = min(end, start + self.step)
        elif self.ranges == "widened":
            start, end = start - start % self.step, end + -end % self.step
        end = min(end, size)
        if self.ranges == "as-multipart":
            head = f"--x\r\nContent-Range: bytes {start}-{end - 1}/{size}\r\n\r\n".encode()
            headers["Content-Type"] = "multipart/byteranges; boundary=x"
            return Answer(206, headers, head + body[start:end] + b"\r\n--x--\r\n")
        if self.ranges != "unmarked-part-as-200":
            total = "*" if self.ranges == "no-total" else size
            headers["Content-Range"] = f"bytes {start}-{end - 1}/{total}"
        return Answer(200 if self.ranges.endswith("as-200") else 206, headers, body[start:end])

    def _frame(self, answer):
        answer.headers["Content-Length"] = len(answer.body)
        if self.framing == "chunked":
            answer.chunked()
        elif self.framing == "close":
            answer.headers["Content-Length"], answer.close = None, True
        # Nobody can tell a cut from the end of a body that ends by closing.
        if self.cuts and answer.body and self.framing != "close":
            self.cuts -= 1
            answer.cut(len(answer.body) // 2)
