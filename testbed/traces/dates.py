"""One date, in the spellings of spreadsheets, servers and mail."""

import math
import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache

_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:end]: n for n, name in enumerate(_MONTHS.split(), 1) for end in (3, 4, None)}
_WEEKDAY = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_DATE_AND_CLOCK = re.compile(
    r"(?P<date>.+?)(?:(?:[\s,@]+|t|(?<=\d{4}):)"
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?\s*(?P<half>[ap])?(?:\.?m\.?)?"
    r"\s*(?P<utc>z|utc|gmt)?\s*(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?(?: utc)?"
    r"(?P<year> \d{4})?)?"
)
_WITHIN_THE_HOUR = re.compile(r":([0-5][0-9]):((?:[0-5][0-9]|60)(?:[.,][0-9]+)?)(?![:0-9])")


def read_date(text: str, order: str = "dmy", zone: tzinfo | None = None) -> tuple[float, bool]:
    """Seconds since the epoch, or NaN, and whether the text left its zone to `zone` (or UTC).

    `order` is dmy or mdy, for dates such as 01/02/2024.
    """
    # The rows of a trace share few hours, so each hour is worked out only once.
    if not (match := _WITHIN_THE_HOUR.search(text)):
        return _cached(text, order, zone)
    hour, is_bare = _cached(f"{text[: match.start()]}:00:00{text[match.end() :]}", order, zone)
    return hour + int(match[1]) * 60 + float(match[2].replace(",", ".")), is_bare


@lru_cache(maxsize=65_536)
def _cached(text: str, order: str, zone: tzinfo | None) -> tuple[float, bool]:
    if (date := _parse(text, order)) is None:
        return math.nan, False
    return date.replace(tzinfo=date.tzinfo or zone or UTC).timestamp(), date.tzinfo is None


def _parse(text: str, order: str) -> datetime | None:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        pass
    match = _DATE_AND_CLOCK.fullmatch(text.lower().strip("[]")) if len(text) < 80 else None
    if not match or not (day := _day(match["date"] + (match["year"] or ""), order)):
        return None
    hour, minute = int(match["hour"] or 0), int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if hour > (12 if match["half"] else 23) or minute > 59 or second >= 61:
        return None
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] == "p" else 0)
    try:
        zone = _zone(match["utc"], match["sign"], match["hours"], match["minutes"])
        return day.replace(tzinfo=zone) + timedelta(0, hour * 3600 + minute * 60 + second)
    except (ValueError, OverflowError):
        return None


def _zone(
    utc: str | None, sign: str | None, hours: str | None, minutes: str | None
) -> tzinfo | None:
    if not sign:
        return UTC if utc else None
    offset = timedelta(hours=int(hours or 0), minutes=int(minutes or 0))
    return timezone(-offset if sign == "-" else offset)


def _day(text: str, order: str) -> datetime | None:
    words = re.split(r"[\s,./-]+", re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", text).strip(" ."))
    words = [word for word in words if not _WEEKDAY.fullmatch(word)]
    if len(words) != 3:
        return None
    if len(words[0]) == 4 and words[0].isdigit():
        year, month, day = words
    elif words[0] in _MONTH or (words[1] not in _MONTH and order == "mdy"):
        month, day, year = words
    else:
        day, month, year = words
    try:
        century = {4: 0, 2: 1900 if int(year) >= 70 else 2000}[len(year)]
        return datetime(century + int(year), _MONTH.get(month) or int(month), int(day))
    except (KeyError, ValueError, OverflowError):
        return None
