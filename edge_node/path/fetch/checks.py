"""Every reply is checked against what was asked, before any of its bytes are used."""

from edge_node.catalog.describe import describe, is_same_version
from edge_node.catalog.key_state import Subject
from edge_node.http.fields import date_field, delta_seconds, parse_date
from edge_node.outcomes import Source
from edge_node.path.fetch.setback import Cause, Setback
from edge_node.store.record import Record
from edge_node.upstream.reply import Reply, UpstreamError

_RATE_LIMITS_LAST = 1.0


def check_place(reply: Reply, chunk_size: int, length: int | None = None) -> Setback | None:
    """Whether it is certain where the body lies in the object, whose `length` may be known."""
    asked = reply.asked
    if reply.status == 206:
        if not reply.covers(asked.start if asked else 0):
            return Setback(Cause.MISPLACED)
        unframed = reply.content_length is None and (reply.end or 0) - reply.position > chunk_size
        return Setback(Cause.UNFRAMED) if unframed else None
    if reply.status != 200 or asked is None or (length is not None and reply.length == length):
        return None
    if reply.via is Source.PEER:
        return None
    # Some origins send the range alone, and still say 200.
    size = asked.end - asked.start
    if reply.length is None:
        whole = asked.start == 0  # Unless it ends where the range does, which is seen only then.
    else:
        whole = reply.length > size or (asked.start == 0 and reply.length < size)
    return None if whole else Setback(Cause.MISPLACED)


def check_version(
    reply: Reply, subject: Subject, record: Record, chunk_size: int
) -> Setback | None:
    """Whether the reply has more of the version that `record` describes."""
    status = reply.status
    # Slicing was our choice, so a refusal is believed only of a request for the whole.
    believed = Cause.UNSHARED if status < 400 else Cause.DENIED
    refusal = Setback(Cause.MISPLACED if reply.asked else believed)
    if status == 429 or (status >= 500 and status != 501):
        error = UpstreamError(f"the origin answered {status}")
        return Setback(Cause.BROKEN, error, retry_after(reply))
    if status in (404, 410, 416):
        return Setback(Cause.OTHER_VERSION)
    if status not in (200, 206):
        return refusal
    if setback := check_place(reply, chunk_size, record.length):
        return setback
    sent = describe(subject, reply)
    if not isinstance(sent, Record):
        return refusal
    if record.spliceable:
        return None if is_same_version(record, sent) else Setback(Cause.OTHER_VERSION)
    # With no validator, the bytes themselves must show it, once they are read.
    lengths = {record.length, sent.length} - {None}
    alike = status == record.status and sent.fields.get("etag") == record.fields.get("etag")
    return None if alike and len(lengths) < 2 else Setback(Cause.OTHER_VERSION)


def ignores_ranges(reply: Reply, refused: bool) -> bool:
    """`refused`: a range was tried before. An object that is still growing may have none yet."""
    if reply.status == 206 or reply.via is Source.PEER:
        return False
    return reply.asked is not None or (refused and reply.length is not None)


def retry_after(reply: Reply) -> float | None:
    """In seconds. A date is read by the origin's clock, which may not be ours."""
    value = reply.fields.get("retry-after", "").strip()
    if (moment := parse_date(value)) is not None:
        return max(moment - (date_field(reply.fields, "date") or moment), 0)
    if (seconds := delta_seconds(value)) is not None:
        return seconds
    return _RATE_LIMITS_LAST if reply.status == 429 else None
