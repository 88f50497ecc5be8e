"""From an upstream reply to a record of the object."""

import secrets
from hashlib import blake2b

from edge_node.catalog.key_state import Subject
from edge_node.http.conditions import same_tag, strong_etag, strong_last_modified
from edge_node.http.fields import Fields
from edge_node.http.freshness import Freshness, assess, why_not_stored
from edge_node.http.selection import OF_THE_WHOLE_BODY
from edge_node.http.vary import variant_of, varying_names
from edge_node.outcomes import NotStored
from edge_node.routes import Target
from edge_node.store.record import Record
from edge_node.upstream.reply import Reply

REFUSALS_OF_A_RANGE = (400, 403, 405, 500, 501)
"""What origins answer, besides 416, to a range that they dislike or to the lack of one."""
# A 304 has no body, so it cannot change what describes the stored one.
_FIXED_BY_THE_BODY = ("content-encoding", "etag", *OF_THE_WHOLE_BODY)


def freshness_of(target: Target, status: int, fields: Fields) -> Freshness:
    return assess(status, fields, target.path, target.default_lifetime)


def whole_view(reply: Reply) -> tuple[int, Fields]:
    """The status and fields that the whole object would have come with."""
    fields = reply.fields.copy()
    fields.popall("age", None)
    if reply.status != 206:
        return reply.status, fields
    for name in OF_THE_WHOLE_BODY:
        fields.popall(name, None)
    return 200, fields


def describe(subject: Subject, reply: Reply) -> Record | NotStored:
    status, fields = whole_view(reply)
    freshness = freshness_of(subject.target, status, fields)
    # With parameters left out of the key, a refusal may be of this viewer's token alone.
    if status in (400, 403) and subject.target.raw != subject.target.key:
        return NotStored.STATUS
    if status in REFUSALS_OF_A_RANGE and reply.asked:
        return NotStored.STATUS
    if reason := why_not_stored(subject.fields, status, fields, freshness):
        return reason
    vary = varying_names(fields, subject.fields) | (subject.state.vary or frozenset())
    validator = _validator(subject.target, fields, reply.length) if status == 200 else None
    named = f"{validator}\n{fields.get('content-encoding', 'identity')}"
    version = blake2b(named.encode("utf-8", "surrogateescape"), digest_size=10).hexdigest()
    cors_checked: list[str] | None = (
        [subject.fields["origin"]] if "origin" in subject.fields else []
    )
    if "origin" in vary or "access-control-allow-origin" in fields:
        cors_checked = None
    return Record(
        subject.target.key,
        variant_of(vary, subject.fields),
        vary,
        status,
        fields,
        reply.length,
        version if validator else secrets.token_hex(10),
        spliceable=validator is not None,
        born=reply.born,
        origin=subject.target.origin.url,
        cors_checked=cors_checked,
        freshness=freshness,
        validated_at=reply.requested_at,
    )


def is_same_version(record: Record, sent: Record) -> bool:
    if sent.variant != record.variant or sent.same_content(record):
        return sent.variant == record.variant
    return sent.length in (None, record.length) and _tag_turned_strong(record.fields, sent.fields)


def has_validator_of(record: Record, target: Target, reply: Reply) -> bool:
    """For a reply that cannot be stored, and so has no record to compare."""
    stored, sent = (
        (_validator(target, fields, length), length, fields.get("content-encoding", "identity"))
        for fields, length in ((record.fields, record.length), (reply.fields, reply.length))
    )
    same_shape = stored[1:] == sent[1:]
    same = stored == sent or (same_shape and _tag_turned_strong(record.fields, reply.fields))
    return record.is_joinable and same


def conditions_for(record: Record, target: Target) -> dict[str, str]:
    trusted = target.origin.validator
    conditions = {}
    if trusted in ("auto", "etag") and "etag" in record.fields:
        conditions["if-none-match"] = record.fields["etag"]
    if trusted in ("auto", "last-modified") and (modified := strong_last_modified(record.fields)):
        conditions["if-modified-since"] = modified
    return conditions if record.status in (200, 203) else {}


def confirm(record: Record, subject: Subject, reply: Reply) -> bool:
    """Applies a 304 to the record, unless it is for another version or may not be shared."""
    etags_count = subject.target.origin.validator in ("auto", "etag")
    stored, sent = record.fields.get("etag"), reply.fields.get("etag")
    if etags_count and stored and sent and not same_tag(stored, sent):
        return False
    updates = whole_view(reply)[1]
    for name in _FIXED_BY_THE_BODY:
        updates.popall(name, None)
    fields = Fields((name, value) for name, value in record.fields.items() if name not in updates)
    fields.extend(updates)
    freshness = freshness_of(subject.target, record.status, fields)
    unshareable = why_not_stored(subject.fields, record.status, fields, freshness)
    if unshareable or not varying_names(fields, subject.fields) <= record.vary:
        return False
    record.fields, record.freshness, record.origin = fields, freshness, subject.target.origin.url
    record.born, record.validated_at = reply.born, reply.requested_at
    return True


def _tag_turned_strong(stored: Fields, sent: Fields) -> bool:
    """Apache's tag for a file is weak for its first second, and the same tag is strong later."""
    tags, modified = (stored.get("etag", ""), sent.get("etag", "")), strong_last_modified(stored)
    return (
        tags[0] != tags[1]
        and same_tag(*tags)
        and modified is not None
        and modified == strong_last_modified(sent)
    )


def _validator(target: Target, fields: Fields, length: int | None) -> str | None:
    match target.origin.validator:
        case "etag":
            return fields.get("etag")
        case "last-modified":
            return fields.get("last-modified")
        case "length":
            return None if length is None else str(length)
    return strong_etag(fields) or strong_last_modified(fields)
