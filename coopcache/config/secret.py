"""Secrets: written in place, taken from the environment with ${NAME}, or read from a file."""

from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, PlainSerializer, PlainValidator, SecretStr, ValidationInfo

from coopcache.text.files import read_text

_SHORTEST = 8


def _text(value: object, info: ValidationInfo) -> str:
    if isinstance(value, dict) and set(value) == {"file"}:
        folder: Path = (info.context or {}).get("folder", Path())
        return read_text(folder / str(value["file"])).strip()
    if not isinstance(value, str):
        raise ValueError('write a string, "${VARIABLE}" or { file = "PATH" }')
    return value


def _credential(value: object, info: ValidationInfo) -> str:
    text = _text(value, info).strip()
    if not (text.isascii() and text.isprintable()):
        raise ValueError("write one line of printable ASCII characters")
    return text


def _secret(value: object, info: ValidationInfo) -> str:
    text = _text(value, info)
    if len(text) < _SHORTEST or not (text.isascii() and text.isprintable()):
        raise ValueError(f"a secret needs {_SHORTEST} or more printable ASCII characters")
    return text.strip()


def _secrets(value: object, info: ValidationInfo) -> SecretStr | tuple[SecretStr, ...]:
    if not isinstance(value, list | tuple):
        return SecretStr(_secret(value, info))
    if not value:
        raise ValueError("the list is empty; give a key, or leave the setting out")
    return tuple(SecretStr(_secret(each, info)) for each in value)


_AS_IT_IS = PlainSerializer(lambda secrets: secrets)
Secret = Annotated[SecretStr, BeforeValidator(_secret)]
Secrets = Annotated[SecretStr | tuple[SecretStr, ...], PlainValidator(_secrets), _AS_IT_IS]
Credential = Annotated[SecretStr, BeforeValidator(_credential)]
"""Written like a secret, but chosen by somebody else, so of any length."""
