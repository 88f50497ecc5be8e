"""Reads the options of `coopcache simulate` that are more than a number."""

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from coopcache.errors import BadInput
from coopcache.text.units import parse_size
from testbed.options import parsed
from testbed.simulator.network import room_for
from testbed.simulator.scenario import Tier

_Value = TypeVar("_Value")
_FEWEST_OBJECTS = 4
_PLOT_FORMATS = (".png", ".svg", ".pdf")


def listed(option: str, parse: Callable[[str], _Value], text: str) -> list[_Value]:
    """Values between commas, each once."""
    values = [parsed(option, parse, part.strip()) for part in text.split(",") if part.strip()]
    if not values:
        raise BadInput(f"{option} is empty; give one value, or several between commas")
    return list(dict.fromkeys(values))


def parse_share(text: str) -> float:
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        raise BadInput(f'{text!r} is not a share; write "0.25" or "25%"') from None


def parse_capacity(text: str, catalogue: float) -> int:
    """A size, or a percentage of the catalogue's bytes."""
    if not text.endswith("%"):
        return parse_size(text)
    share = parse_share(text)
    if not 0 <= share <= 100:
        raise BadInput(f"{text!r} is out of range; use 0% to 10000% of the catalogue")
    return round(share * catalogue)


def default_capacity(catalogue: float, objects: int, chunk_size: int) -> int:
    """1% of the catalogue. Of a toy's, that would hold nothing, so at least a few mean objects."""
    mean = math.ceil(catalogue / objects)
    room = mean // chunk_size * room_for(chunk_size)
    room += room_for(mean % chunk_size) if mean % chunk_size else 0
    return max(parse_capacity("1%", catalogue), min(objects, _FEWEST_OBJECTS) * room)


def parse_tier(text: str) -> Tier:
    fan_in, colon, capacity = text.partition(":")
    if not colon or not fan_in.strip().isdecimal() or len(fan_in) > 9:
        raise BadInput(f'{text!r} is not NODES:CAPACITY; write "5:1GiB", or "5:0" for routers')
    return Tier(int(fan_in), parse_size(capacity))


def check_plot(path: Path) -> None:
    """Fails before the long run, if the plot could not be made after it."""
    import testbed.plots  # noqa: F401

    if path.suffix.lower() not in _PLOT_FORMATS:
        raise BadInput(f"--plot: {path} must end in one of {', '.join(_PLOT_FORMATS)}")
    folder = next(folder for folder in path.absolute().parents if os.path.exists(folder))
    if os.path.isdir(path) or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise BadInput(f"--plot: {path} cannot be written; name a file in a writable folder")
