"""Sizes, rates and durations as people write them."""

import re

from coopcache.errors import BadInput

_QUANTITY = re.compile(r"\s*([0-9]+(?:\.[0-9]*)?|\.[0-9]+)\s*(.*?)\s*", re.DOTALL)
_PREFIXES = {"": 1}
_PREFIXES |= {letter: 1000**power for power, letter in enumerate("kmgtp", 1)}
_PREFIXES |= {f"{letter}i": 1024**power for power, letter in enumerate("kmgtp", 1)}
_BYTES = {f"{prefix}b": factor for prefix, factor in _PREFIXES.items()} | {"": 1}
_RATE = re.compile(r"(?i:([kmgtp]i?)?)((?i:bits?/s|bps)|b/s|B/s)")
_SECONDS = {"": 1, "ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def _split(text: str, example: str) -> tuple[float, str]:
    match = _QUANTITY.fullmatch(text)
    if not match or len(match[1]) > 30:
        raise BadInput(f"{text!r} is not a number of zero or more with a unit; write {example}")
    return float(match[1]), match[2]


def _unknown(text: str, example: str) -> BadInput:
    return BadInput(f"{text!r} has no known unit; write {example}")


def parse_size(text: str) -> int:
    """Bytes. A bare number is bytes."""
    example = 'a size such as "512MiB" or "2GB"'
    number, unit = _split(text, example)
    if unit.lower() not in _BYTES:
        raise _unknown(text, example)
    return round(number * _BYTES[unit.lower()])


def parse_rate(text: str) -> float:
    """Bytes a second. Only zero may go without a unit: bits and bytes are too easily confused."""
    example = 'a rate such as "5Mbit/s" or "2MiB/s"'
    number, unit = _split(text, example)
    if not unit and not number:
        return 0.0
    match = _RATE.fullmatch(unit)
    if not match:
        raise _unknown(text, example)
    in_bytes = match[2] in ("B/s", "Bps")
    return number * _PREFIXES[(match[1] or "").lower()] / (1 if in_bytes else 8)


def parse_duration(text: str) -> float:
    """Seconds. A bare number is seconds."""
    example = 'a duration such as "500ms", "10s", "5m" or "2h"'
    number, unit = _split(text, example)
    if unit.lower() not in _SECONDS:
        raise _unknown(text, example)
    return number * _SECONDS[unit.lower()]


def format_size(size: float) -> str:
    if abs(size) < 1024:
        return f"{size:.0f} B"
    for unit in ("KiB", "MiB", "GiB", "TiB"):
        size /= 1024
        if abs(size) < 1024:
            return f"{size:.1f} {unit}"
    return f"{size / 1024:.1f} PiB"


def format_rate(bytes_per_second: float) -> str:
    return f"{format_size(bytes_per_second)}/s"
