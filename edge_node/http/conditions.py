"""Validators and conditional requests (RFC 9110, sections 8.8 and 13)."""

import re
from collections.abc import Mapping

from edge_node.http.fields import Fields, date_field, parse_date

CONDITIONS = ("if-match", "if-none-match", "if-modified-since", "if-unmodified-since")
_TAG = re.compile(r'(?:W/)?"[^"]*"|[^\s,]+')


def strong_etag(fields: Fields) -> str | None:
    etag = fields.get("etag")
    return etag if etag and etag[:2].upper() != "W/" else None


def strong_last_modified(fields: Fields) -> str | None:
    """A date names one version only once its second is over: a file can change twice in it."""
    modified, date = date_field(fields, "last-modified"), date_field(fields, "date")
    settled = modified is not None and date is not None and date > modified
    return fields["last-modified"] if settled else None


def same_tag(one: str, other: str) -> bool:
    """The weak comparison."""
    return one.removeprefix("W/") == other.removeprefix("W/")


def precondition_status(request: Mapping[str, str], fields: Fields) -> int | None:
    """304 or 412 if a GET's conditions call for one, given the fields of a successful reply."""
    if (tags := request.get("if-match")) is not None:
        if tags != "*" and strong_etag(fields) not in _TAG.findall(tags):
            return 412
    elif (since := parse_date(request.get("if-unmodified-since", ""))) is not None:
        modified = date_field(fields, "last-modified")
        if modified is not None and modified > since:
            return 412
    if (tags := request.get("if-none-match")) is not None:
        etag = fields.get("etag", "")
        if tags == "*" or any(same_tag(tag, etag) for tag in _TAG.findall(tags)):
            return 304
    elif (since := parse_date(request.get("if-modified-since", ""))) is not None:
        modified = date_field(fields, "last-modified" if "last-modified" in fields else "date")
        if modified is not None and modified <= since:
            return 304
    return None


def range_applies(request: Mapping[str, str], fields: Fields) -> bool:
    condition = request.get("if-range")
    return condition is None or condition in (strong_etag(fields), strong_last_modified(fields))
