"""Why a leg brought less than was planned. The rest is planned again, knowing this."""

from enum import Enum, auto
from typing import NamedTuple

from edge_node.upstream.reply import UpstreamError


class Cause(Enum):
    ABSENT = auto()
    """The lender lacks the leg's first chunk."""
    UNPAID = auto()
    """The lender's tokens, or ours, do not cover it."""
    OLD_LENDER = auto()
    """The lender has proved to lend only single, whole chunks."""
    BEHIND = auto()
    BROKEN = auto()
    """No answer, an error of the server's, or a body that was cut."""
    MISPLACED = auto()
    """The reply is not the range that was asked for, or nobody can tell."""
    UNFRAMED = auto()
    """A range of unstated length, too long to be held back until it proves what it claims."""
    OTHER_VERSION = auto()
    DENIED = auto()
    """A refusal that concerns this viewer, not the object."""
    UNSHARED = auto()
    """A redirect, or bytes that only this viewer may have."""
    OUTDONE = auto()
    """Peers have turned out to hold what lies ahead."""


class Setback(NamedTuple):
    cause: Cause
    error: UpstreamError | None = None
    retry_after: float | None = None

    def as_error(self) -> UpstreamError:
        return self.error or UpstreamError("the origin's replies do not match what was asked")

    @property
    def origin_is_silent(self) -> bool:
        """Asking it again, by any way, would only double the wait."""
        return self.error is not None and self.error.silent_origin
