"""What commands print: results on standard output, progress on standard error."""

import json
from typing import Annotated

import typer
from rich.console import Console

JsonFlag = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


def console(*, stderr: bool = False) -> Console:
    """A console on which names and paths from outside are never read as markup."""
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def print_json(result: object) -> None:
    print(json.dumps(result, indent=2, allow_nan=False))


def printable(text: str) -> str:
    """Escapes control characters, so that outside text cannot forge a line or steer a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
