"""Outcomes of the request path, as they appear in headers, logs and metrics."""

from enum import StrEnum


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


class BorrowOutcome(StrEnum):
    HIT = "hit"
    ABSENT = "absent"
    REFUSED = "refused"
    FAILED = "failed"


class CrumbOutcome(StrEnum):
    NO_TRAIL = "no-trail"
    HIT = "hit"
    DEAD_END = "dead-end"
    REFUSED = "refused"


class DiskFault(StrEnum):
    READ = "read"
    WRITE = "write"
    DAMAGED = "damaged"
