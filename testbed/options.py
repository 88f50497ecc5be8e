"""Reads the values of command-line options, naming the option when one is wrong."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import TypeVar

from coopcache.errors import BadInput

_Value = TypeVar("_Value")


def parsed(option: str, parse: Callable[[str], _Value], text: str) -> _Value:
    try:
        return parse(text)
    except BadInput as error:
        raise BadInput(f"{option}: {error}") from None


def choices(option: str, text: str, known: Collection[str]) -> list[str]:
    """Names with commas between them, in the order given."""
    names = [name.strip() for name in text.split(",")]
    if unknown := set(names) - set(known):
        raise BadInput(f"{option}: {min(unknown)!r} is not known; use {', '.join(known)}")
    return list(dict.fromkeys(names))


def require_within(option: str, value: float | None, low: float, high: float) -> None:
    if value is not None and not low <= value <= high:
        raise BadInput(f"{option}: {value} is out of range; use {low:,} to {high:,}")


def require_folder(option: str, folder: Path) -> None:
    try:
        next(folder.iterdir(), None)
    except OSError as error:
        raise BadInput(f"{option}: {folder}: {error.strerror}; name a readable folder") from None
