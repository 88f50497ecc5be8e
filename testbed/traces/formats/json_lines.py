"""One JSON object to a line, under the names of nginx, Caddy or a CDN."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

from testbed.traces import fields
from testbed.traces.batch import Batch, first_filled
from testbed.traces.source import Source, Unrecognised, shown

_Object = dict[str, Any]
_ROWS = 4096
"""Few, because an entry with all its headers takes some KiB."""
_DEEPEST = 4
_TARGETS = ("object", "request")
# Fastly and syslog put a prefix before the object.
_START = re.compile(r'(?:\s*|[^{"\t,;]*: )(?=\{)')
# Unless told escape=json, nginx writes \xHH.
_NGINX_ESCAPE = re.compile(r"\\(\\|x(?=[0-9A-Fa-f]{2}))")
_decode = json.JSONDecoder(strict=False).decode


def recognises(sample: list[str]) -> bool:
    filled = [line for line in sample if line.strip()]
    return 2 * sum(_parse(line) is not None for line in filled) >= max(len(filled), 1)


def read(source: Source, lines: Iterable[str]) -> Iterator[Batch]:
    entries, complaint = _entries(source, lines), None
    while some := list(islice(entries, _ROWS)):
        numbers, objects = zip(*some, strict=True)
        leaves = list(_leaves(objects, ()))
        names = [".".join(path) for path, _ in leaves]
        found = fields.places(source.options, zip(names, leaves, strict=True))
        if role := fields.lacking(source.options, found):
            cause = f"no key for the {role} among {', '.join(map(shown, names[:20]))}"
            complaint = source.ambiguous(numbers[0], cause, f"{role}-column=KEY", kind=Unrecognised)
            source.leave_out(numbers[0], "not a request", len(numbers))
            continue
        source.format = fields.with_maker("JSON lines", names)
        columns = {
            role: first_filled(
                [[_text(o.get(path[-1])) for o in owners] for path, owners in places]
            )
            for role, places in found.items()
        }
        # Caddy's own messages share the file with its requests.
        is_request = list(map(bool, first_filled([columns[r] for r in _TARGETS if r in columns])))
        if not all(is_request):
            first = numbers[is_request.index(False)]
            source.leave_out(first, "not a request", is_request.count(False))
        yield Batch(numbers, columns).only(is_request)
    if complaint and not source.format:
        raise complaint


def _entries(source: Source, lines: Iterable[str]) -> Iterator[tuple[int, _Object]]:
    for line, text in enumerate(lines, 1):
        if (entry := _parse(text)) is not None:
            yield line, entry
        elif text.strip():
            source.reject(line, f"{shown(text)} is not a whole JSON object")


def _parse(text: str) -> _Object | None:
    if not (start := _START.match(text)):
        return None
    text = text[start.end() :]
    if "\\x" in text:
        text = _NGINX_ESCAPE.sub(lambda found: "\\u00" if found[1] == "x" else found[0], text)
    try:
        entry: _Object = _decode(text)
    except (ValueError, RecursionError):
        return None
    return entry


def _leaves(
    objects: Sequence[_Object], above: tuple[str, ...]
) -> Iterator[tuple[tuple[str, ...], Sequence[_Object]]]:
    """The path of every key, and for each row the object that would have it."""
    for key in dict.fromkeys(chain.from_iterable(objects)):
        value = next((o[key] for o in objects if o.get(key) is not None), None)
        if not isinstance(value, dict):
            yield (*above, key), objects
        elif len(above) < _DEEPEST:
            inner = [found if isinstance(found := o.get(key), dict) else {} for o in objects]
            yield from _leaves(inner, (*above, key))


def _text(value: object) -> str:
    """A header may come as a list of its values."""
    if isinstance(value, list):
        value = value[0] if value else None
    return "" if value is None else str(value).strip()
