"""Outcomes of the request path, as they appear in headers, logs and metrics."""

from enum import Enum, StrEnum, auto


class Source(StrEnum):
    LOCAL = "local"
    PEER = "peer"
    PARENT = "parent"
    ORIGIN = "origin"


class NotStored(StrEnum):
    METHOD = "method"
    STATUS = "status"
    NO_STORE = "no-store"
    PRIVATE = "private"
    AUTHORIZATION = "authorization"
    SET_COOKIE = "set-cookie"
    VARY = "vary-star"
    NO_LIFETIME = "no-lifetime"
    TOO_LARGE = "too-large"
    RANGES = "ranges"
    """The origin did not give the part that the cache asked for."""
    CHANGING = "changing"
    """Each try met another version."""


class BorrowOutcome(StrEnum):
    HIT = "hit"
    ABSENT = "absent"
    REFUSED = "refused"
    FAILED = "failed"
    BEHIND = "behind"
    """It was too slow, and was taken over."""


class EarlyOutcome(StrEnum):
    USED = "used"
    WASTED = "wasted"


class CrumbOutcome(StrEnum):
    NO_TRAIL = "no-trail"
    HIT = "hit"
    DEAD_END = "dead-end"
    REFUSED = "refused"


class DiskFault(StrEnum):
    READ = "read"
    WRITE = "write"
    DAMAGED = "damaged"


class NotBorrowed(StrEnum):
    """Why bytes came from upstream. Of several reasons, the one listed last is given."""

    NO_LOOKUP = "no-lookup"
    """No mapping server's answer came in time to be of use."""
    NO_HOLDER = "no-holder"
    HOLDER_DOWN = "holder-down"
    DECLINED = "declined"
    """The holders that were asked lacked the chunk or upload tokens, or failed."""
    TOO_SLOW = "too-slow"
    """Borrowing would have added more than `borrow_delay`."""
    NO_TOKENS = "no-tokens"


class Interruption(Enum):
    """Why the cache cannot finish a reply from the version that it began with."""

    CHANGED = auto()
    """That version is no longer to be had. The request must start again."""
    DECLINED = auto()
    """The cache cannot answer this request, but the origin may."""
