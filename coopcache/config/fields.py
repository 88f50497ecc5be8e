"""The kinds of value that a cluster file holds."""

import ipaddress
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
)

from coopcache.errors import BadInput
from coopcache.text.units import parse_duration, parse_rate, parse_size

LOOPBACK = "127.0.0.1"
_ENDPOINT = re.compile(r"(?:(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9._-]*)):)?([0-9]{1,5})")


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)


@dataclass(frozen=True, slots=True)
class Endpoint:
    host: str
    port: int

    @classmethod
    def parse(cls, value: object) -> "Endpoint":
        """Reads HOST:PORT. A port alone means loopback."""
        match = _ENDPOINT.fullmatch(str(value).strip())
        if not match or not 0 < int(match[3]) < 65536:
            raise BadInput(
                f'{value!r} is not HOST:PORT with a port of 1 to 65535; write "127.0.0.1:8001"'
            )
        return cls(match[1] or match[2] or LOOPBACK, int(match[3]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    @property
    def is_wildcard(self) -> bool:
        return self.host in ("0.0.0.0", "::")

    @property
    def dialled(self) -> "Endpoint":
        """Where to connect. A wildcard can only be reached from its own machine."""
        if self.is_wildcard:
            return Endpoint("::1" if ":" in self.host else LOOPBACK, self.port)
        return self


def _quantity(parse: Callable[[str], float]) -> BeforeValidator:
    return BeforeValidator(lambda value: parse(str(value)))


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return (folder / path.expanduser()).absolute()


def _name(name: str) -> str:
    # Names become folder names, metric labels and header values.
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,62}", name):
        raise ValueError(
            f"{name!r} is not a usable name; use up to 63 letters, digits, dots, dashes and "
            "underscores, beginning with a letter or digit"
        )
    return name


def _path_prefix(prefix: str) -> str:
    if not re.fullmatch(r"/[!-~]*", prefix):
        raise ValueError(f'{prefix!r} is not a percent-encoded path; write one such as "/films/"')
    return prefix


def _as_list(value: object) -> object:
    return () if value is None else value if isinstance(value, list | tuple) else [value]


ONE_OR_MORE = BeforeValidator(_as_list)
Size = Annotated[int, _quantity(parse_size)]
Rate = Annotated[float, _quantity(parse_rate)]
Duration = Annotated[float, _quantity(parse_duration)]
Interval = Annotated[float, Field(gt=0), _quantity(parse_duration)]
Count = Annotated[int, Field(gt=0)]
HostPort = Annotated[Endpoint, PlainValidator(Endpoint.parse), PlainSerializer(str)]
LocalPath = Annotated[Path, AfterValidator(_beside_the_file)]
Name = Annotated[str, AfterValidator(_name)]
PathPrefix = Annotated[str, AfterValidator(_path_prefix)]
