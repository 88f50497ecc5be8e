"""What a user can say about a trace that the file leaves open."""

from collections.abc import Iterable
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

import typer
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from coopcache.errors import BadInput


class TraceOptions(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    encoding: str | None = None
    dates: Literal["dmy", "mdy"] | None = None
    zone: ZoneInfo | None = None
    """Of dates that name none."""
    decimal: Literal["point", "comma"] | None = None
    time_unit: Literal["s", "ms", "us", "ns", "days"] | None = None
    time_column: str | None = None
    site_column: str | None = None
    object_column: str | None = None
    size_column: str | None = None
    host_column: str | None = None
    method_column: str | None = None
    status_column: str | None = None
    range_column: str | None = None
    offset_column: str | None = None
    client_column: str | None = None
    sites: Annotated[int, Field(ge=1, le=100_000)] | None = None
    """Spreads the requests over this many sites."""
    split_by: Literal["client", "request"] = "client"
    host: Literal["keep", "drop"] = "keep"
    query: Literal["keep", "drop"] = "keep"
    bad_rows: Literal["stop", "skip"] = "stop"

    def column(self, role: str) -> str | None:
        return getattr(self, f"{role}_column", None)

    def ignores(self, role: str) -> bool:
        """`none` is a name that no column has."""
        return (self.column(role) or "").lower() == "none"

    @classmethod
    def parse(cls, settings: Iterable[str]) -> Self:
        """Reads the KEY=VALUE texts of --trace-option."""
        values = {}
        for setting in settings:
            key, _, value = setting.partition("=")
            key = key.strip().replace("-", "_")
            if key not in cls.model_fields or not value.strip():
                raise BadInput(f"--trace-option {setting!r}: write KEY=VALUE with one of {_KEYS}")
            values[key] = value.strip()
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            first = error.errors()[0]
            key = str(first["loc"][0]).replace("_", "-")
            raise BadInput(f"--trace-option {key}={first['input']!r}: {first['msg']}") from None
        except (OSError, ValueError):
            raise BadInput("--trace-option zone: write a name such as Europe/Paris") from None


_KEYS = ", ".join(key.replace("_", "-") for key in TraceOptions.model_fields)
TraceOptionsFlag = Annotated[
    list[str] | None,
    typer.Option(
        "--trace-option", metavar="KEY=VALUE", help=f"How to read the trace; repeatable: {_KEYS}."
    ),
]
