"""Values from a user's file, read leniently, and able to say where they stand when wrong."""

import difflib
import json
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from coopcache.errors import BadInput
from coopcache.text.output import printable

LARGEST = 1e30
"""Products and sums of numbers up to this cannot overflow."""
_SMALLEST = 1e-30
_DECIMAL_COMMA = re.compile(r"-?\d+,\d+(e[-+]?\d+)?")
_GROUPED = re.compile(r"-?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_GROUPED_BY_DOTS = re.compile(r"-?[1-9]\d{0,2}(\.\d{3})+(,\d*)?")
_EITHER = re.compile(r"-?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class Record:
    """A JSON object, GraphML element or GML list. Keys match in any case, spacing and dashes."""

    pairs: Sequence[tuple[str, Any]]
    file: str
    line: int | None = None
    what: str = ""

    def called(self, what: str) -> "Record":
        return Record(self.pairs, self.file, self.line, what)

    def error(self, cause: str) -> BadInput:
        place = (self.file, self.line and f"line {self.line}", self.what)
        return BadInput(printable(": ".join([*map(str, filter(None, place)), cause])))

    def get(self, *keys: str) -> Any:
        """The value under any of these names for one thing; None if absent, null or blank."""
        wanted = {_plain(key) for key in keys}
        found = [pair for pair in self.pairs if _plain(pair[0]) in wanted and not is_blank(pair[1])]
        for key, value in found[1:]:
            if value != found[0][1] and value != []:
                raise self.error(f"{found[0][0]!r} and {key!r} are both given; keep one")
        return found[0][1] if found else None

    def require(self, *keys: str, mend: str = "add it") -> Any:
        if (value := self.get(*keys)) is None:
            close = difflib.get_close_matches(keys[0], [key for key, _ in self.pairs], 1, 0.7)
            misspelt = f" (is {close[0]!r} meant?)" if close and close[0] != keys[0] else ""
            raise self.error(f"{keys[0]} is missing{misspelt}; {mend}")
        return value

    def records(self, *keys: str) -> list["Record"]:
        """A list of objects. Some exporters write a list of one without its brackets."""
        entries = self.require(*keys)
        entries = entries if isinstance(entries, list) else [entries]
        for position, entry in enumerate(entries, 1):
            if not isinstance(entry, Record):
                raise self.error(
                    f"entry {position} of {keys[0]} is {shown(entry)}; write each as {{...}}"
                )
        return list(entries)

    def amount(self, key: str) -> float:
        return self.number(key, self.require(key))

    def number(self, what: str, value: Any, *, may_be_infinite: bool = False) -> float:
        """A number of zero or more, which may be written as text."""
        try:
            number = _to_number(value)
        except ValueError as error:
            raise self.error(f"{what} is {shown(value)}, {error}") from None
        if number < 0:
            raise self.error(f"{what} is {shown(value)}, which is negative; write 0 or more")
        if math.isinf(number) and not may_be_infinite:
            raise self.error(f"{what} is infinite; write a finite number")
        if LARGEST < number < math.inf:
            raise self.error(f"{what} is {shown(value)}, which is too large; use a larger unit")
        return number if number >= _SMALLEST else 0.0


class Names:
    """The names of a list's entries, by which other entries refer to them."""

    def __init__(self, kind: str, entries: Sequence[Record], key: str) -> None:
        self.kind = kind
        self.labels: list[str] = []
        self.entries: list[Record] = []
        self._exact: dict[str, int] = {}
        self._folded: dict[str, list[int]] = {}
        for position, entry in enumerate(entries):
            name = label(entry.called(kind).require(key))
            entry = entry.called(f"{kind} {name!r}")
            if (first := self._exact.setdefault(name, position)) != position:
                line = entries[first].line
                raise entry.error(f"duplicate {key}, first used on line {line}; rename one")
            self._folded.setdefault(name.casefold(), []).append(position)
            self.labels.append(name)
            self.entries.append(entry)

    def find(self, value: Any) -> int | None:
        """Letter case is ignored, unless it tells two names apart."""
        if (name := label(value)) in self._exact:
            return self._exact[name]
        alike = self._folded.get(name.casefold(), [])
        return alike[0] if len(alike) == 1 else None

    def index(self, value: Any, user: Record, what: str) -> int:
        if (position := self.find(value)) is None:
            mend = suggest(label(value), self.labels)
            raise user.error(f"{what} names the unknown {self.kind} {label(value)!r}; {mend}")
        return position


def label(value: Any) -> str:
    """One spelling for 3, 3.0 and " 3", and for both of Unicode's ways to write an accent."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = value if isinstance(value, str) else json.dumps(value, default=lambda part: part.pairs)
    return unicodedata.normalize("NFC", text.strip())


def is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, str) and not value.strip())


def suggest(name: str, known: Sequence[str]) -> str:
    close = difflib.get_close_matches(name, known, n=1, cutoff=0.75)
    return f"did you mean {close[0]!r}?" if close else f"use one of {some_of(known)}"


def some_of(names: Iterable[str], most: int = 8) -> str:
    listed = [printable(name) for name in names]
    more = f" and {len(listed) - most} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + more


def shown(value: Any) -> str:
    if isinstance(value, Record | Mapping | list):
        return "a list" if isinstance(value, list) else "an object"
    text = json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 40 else f"{text[:37]}..."


@lru_cache(maxsize=1024)
def _plain(key: str) -> str:
    return re.sub(r"[\s_\-\ufeff]", "", key).casefold()


def _to_number(value: Any) -> float:
    if isinstance(value, str):
        value = _without_separators(value)
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    except OverflowError:
        raise ValueError("which is too large; use a larger unit") from None
    if math.isnan(number):
        raise ValueError("which is not a number; write one such as 2.5, with no unit")
    return number


def _without_separators(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).strip().lower().replace("\u2212", "-")
    text = re.sub(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))", "", text)
    if _EITHER.fullmatch(text):
        raise ValueError(
            f"which is ambiguous; write {text.replace(',', '')} or {text.replace(',', '.')}"
        )
    if _GROUPED.fullmatch(text):
        return text.replace(",", "")
    if _DECIMAL_COMMA.fullmatch(text) or ("," in text and _GROUPED_BY_DOTS.fullmatch(text)):
        return text.replace(".", "").replace(",", ".")
    return text
