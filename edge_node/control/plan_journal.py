"""An edge's plan on disk, as the steps that built it. All of this blocks, so run it in a thread."""

import logging
import struct
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from coopcache.generated import controller_pb2 as pb
from coopcache.model.planning import EdgePlan
from coopcache.rpc.plan_wire import write_steps, write_whole

FORMAT_VERSION = 1
_FRAME = struct.Struct(">II")
_SLACK = 256 * 1024
_BYTES_A_CHUNK = 9
log = logging.getLogger(__name__)


class PlanJournal:
    """Nothing is synced: the controller sends again whatever a crash takes from the end."""

    def __init__(self, path: Path, policy: str, chunk_size: int) -> None:
        self._path = path
        # A plan made for another policy or chunk size is worse than none.
        self._header = f"coopcache plan {FORMAT_VERSION} {policy} {chunk_size}\n".encode()
        self._limit = _SLACK
        self._failing = False

    def load(self) -> list[pb.PlanStep]:
        """The steps up to any damage, which is cut off so that more can follow."""
        try:
            steps = list(self._read())
        except OSError as error:
            log.warning("the saved plan cannot be read: %s", error)
            steps = []
        with self._saving():
            self._replace(steps)
        return steps

    def append(self, steps: list[pb.PlanStep], plan: EdgePlan) -> None:
        """`plan` is what the steps have led to, and must not change until this returns."""
        with self._saving():
            if steps[0].reset:
                self._replace(steps)
            # After a failed write the file lacks a step, so only a whole plan can mend it.
            elif self._failing or self._extend(steps) > self._limit_for(plan):
                whole, mark = write_whole(plan), steps[-1].fingerprint
                self._replace(write_steps(whole, plan.version, mark, plan.tuning, reset=True))

    def _limit_for(self, plan: EdgePlan) -> int:
        """A file that has only grown with its plan has nothing to gain from being rewritten."""
        return max(self._limit, 2 * _BYTES_A_CHUNK * (len(plan.keep) + len(plan.borrow)))

    @contextmanager
    def _saving(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if not self._failing:
                log.warning("the plan cannot be saved, and is kept in memory: %s", error)
            self._failing = True
        else:
            self._failing = False

    def _extend(self, steps: list[pb.PlanStep]) -> int:
        with self._path.open("ab") as file:
            file.writelines(map(_frame, steps))
            return file.tell()

    def _replace(self, steps: Iterable[pb.PlanStep]) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        draft = self._path.with_name(f"{self._path.name}.new")
        self._limit = 2 * draft.write_bytes(self._header + b"".join(map(_frame, steps))) + _SLACK
        draft.replace(self._path)

    def _read(self) -> Iterator[pb.PlanStep]:
        data = self._path.read_bytes() if self._path.exists() else b""
        at = len(self._header) if data.startswith(self._header) else len(data)
        while at + _FRAME.size <= len(data):
            length, checksum = _FRAME.unpack_from(data, at)
            at += _FRAME.size + length
            body = data[at - length : at]
            if not body or zlib.crc32(body) != checksum:
                return
            yield pb.PlanStep.FromString(body)


def _frame(step: pb.PlanStep) -> bytes:
    body = step.SerializeToString()
    return _FRAME.pack(len(body), zlib.crc32(body)) + body
