"""JSON as records that know their line, and that keep a repeated key for the reader to judge."""

import json
import json.scanner
import re
from bisect import bisect
from typing import Any

from coopcache.errors import BadInput
from testbed.plan.records import Record, shown

_HINTS = (
    ("[\u2018\u2019\u201c\u201d']", 'put text in plain double quotes: "'),
    (r"//|/\*|#", "remove the comment"),
    ("```", "remove the Markdown fence around it"),
    ("\u00a0", "replace the no-break space with a plain one"),
)


def parse_json(text: str, file: str) -> Record:
    if not text.strip():
        raise BadInput(f"{file}: the file is empty")
    line_ends = [match.start() for match in re.finditer("\n", text)]

    def parse_object(text_and_start: tuple[str, int], *options: Any) -> tuple[Record, int]:
        pairs, end = parse_pairs(text_and_start, *options)
        return Record(pairs, file, 1 + bisect(line_ends, text_and_start[1] - 1)), end

    # Only the pure Python scanner lets a hook see where an object starts.
    decoder: Any = json.JSONDecoder(object_pairs_hook=list)
    parse_pairs, decoder.parse_object = decoder.parse_object, parse_object
    decoder.scan_once = json.scanner.py_make_scanner(decoder)  # type: ignore[attr-defined]
    try:
        document = decoder.decode(text)
    except json.JSONDecodeError as error:
        raise BadInput(
            f"{file}: line {error.lineno}, column {error.colno}: not valid JSON: {_mend(error)}"
        ) from None
    except (RecursionError, ValueError):
        raise BadInput(f"{file}: a number is too long, or the nesting too deep") from None
    if not isinstance(document, Record):
        raise BadInput(f"{file}: the file holds {shown(document)}; it must hold one {{...}}")
    return Record(document.pairs, file)


def _mend(error: json.JSONDecodeError) -> str:
    rest = error.doc[error.pos :].lstrip(" \t\n")
    if not rest:
        return "the file ends too soon; copy it again"
    # Python 3.13 points at the comma, and earlier ones at the bracket.
    before = error.doc[: error.pos].rstrip()[-1:]
    if re.match(r".?,\s*[\]}]", before + rest):
        return "remove the comma before the closing bracket"
    return next((hint for start, hint in _HINTS if re.match(start, rest)), error.msg)
