"""Reads the values of command-line options, naming the option when one is wrong."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from coopcache.errors import BadInput

_Value = TypeVar("_Value")


def parsed(option: str, parse: Callable[[str], _Value], text: str) -> _Value:
    try:
        return parse(text)
    except BadInput as error:
        raise BadInput(f"{option}: {error}") from None


def require_within(option: str, value: float | None, low: float, high: float) -> None:
    if value is not None and not low <= value <= high:
        raise BadInput(f"{option}: {value} is out of range; use {low:,} to {high:,}")


def require_folder(option: str, folder: Path) -> None:
    try:
        next(folder.iterdir(), None)
    except OSError as error:
        raise BadInput(f"{option}: {folder}: {error.strerror}; name a readable folder") from None
