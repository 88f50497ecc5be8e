"""Secrets: written in place, taken from the environment with ${NAME}, or read from a file."""

from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, SecretStr, ValidationInfo

from coopcache.text.files import read_text

_SHORTEST = 8


def _resolve(value: object, info: ValidationInfo) -> str:
    if isinstance(value, dict) and set(value) == {"file"}:
        folder: Path = (info.context or {}).get("folder", Path())
        value = read_text(folder / str(value["file"])).strip()
    if not isinstance(value, str):
        raise ValueError('write a string, "${VARIABLE}" or { file = "PATH" }')
    if len(value) < _SHORTEST or not (value.isascii() and value.isprintable()):
        raise ValueError(f"a secret needs {_SHORTEST} or more printable ASCII characters")
    return value.strip()


Secret = Annotated[SecretStr, BeforeValidator(_resolve)]
