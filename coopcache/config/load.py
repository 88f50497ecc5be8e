"""Reads a cluster file, and turns whatever is wrong with it into one message."""

import difflib
import os
import re
import tomllib
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from coopcache.config.cluster import Cluster
from coopcache.errors import BadInput
from coopcache.text.files import read_text
from coopcache.text.output import printable

_VARIABLE = re.compile(r"\$\{(\w+)(?::-([^}]*))?\}")
_Place = tuple[int | str, ...]


def load_cluster(path: Path) -> Cluster:
    text = read_text(path)
    try:
        return build_cluster(expand_variables(tomllib.loads(text)), path.parent)
    except tomllib.TOMLDecodeError as error:
        raise BadInput(f"{path}: not valid TOML: {error}{_toml_hint(text, error)}") from None
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None


def build_cluster(tables: dict[str, Any], folder: Path) -> Cluster:
    """Validates the tables of a cluster file. Relative paths start at `folder`."""
    try:
        return Cluster.model_validate(tables, context={"folder": folder})
    except ValidationError as failure:
        # A misspelt key also shows as a missing one, and the misspelling is the cause.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        place = _describe_place(error["loc"], tables)
        raise BadInput(printable(f"{place}: {_cause(error)}".removeprefix(": "))) from None


def expand_variables(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: expand_variables(item) for key, item in value.items()}
    if isinstance(value, list):
        return [expand_variables(item) for item in value]
    return _VARIABLE.sub(_from_environment, value) if isinstance(value, str) else value


def _from_environment(match: re.Match[str]) -> str:
    value = os.environ.get(match[1]) or match[2]
    if value is None:
        raise BadInput(f"the environment variable {match[1]} is not set; export it")
    return value


def _toml_hint(text: str, error: tomllib.TOMLDecodeError) -> str:
    found = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(found[1]) - 1] if found else ""
    if re.search("[\u2018\u2019\u201c\u201d]", line):
        return '; replace the curly quotes with "'
    if "\u00a0" in line:
        return "; replace the no-break space with a plain one"
    return '; put text and units in quotes, as in "2GiB"' if re.search(r"=\s*[^\s\"]", line) else ""


def _describe_place(place: _Place, tables: dict[str, Any]) -> str:
    if len(place) < 2:
        return "".join(map(str, place))
    table, position, *keys = place
    if isinstance(position, str):
        return f"[{table}] {'.'.join(map(str, place[1:]))}"
    entry = tables[str(table)][position]
    label = entry.get("name") if isinstance(entry, dict) else None
    if keys[1:] and isinstance(keys[1], int) and not isinstance(entry.get(keys[0]), list | tuple):
        del keys[1]  # One value, where a list would do too.
    return f"[[{table}]] {label or f'number {position + 1}'}, {'.'.join(map(str, keys))}"


def _cause(error: ErrorDetails) -> str:
    key = str(error["loc"][-1]) if error["loc"] else ""
    top_level = len(error["loc"]) == 1
    match error["type"]:
        case "extra_forbidden":
            known = _keys_at(error["loc"][:-1])
            close = difflib.get_close_matches(key.lower(), known, n=1)
            mend = f"did you mean {close[0]!r}?" if close else f"use one of {', '.join(known)}"
            return f"unknown key; {mend}"
        case "missing" | "too_short" if top_level:
            return f"missing; add an [[{key}]] table"
        case "missing":
            return "missing; add it"
        case "too_short":
            return "the list is empty; give at least one"
        case "path_type":
            return "write a path, in quotes"
        case "tuple_type":
            return f"write [[{key}]], with double brackets" if top_level else "write a [list]"
        case "dict_type":
            return 'write a table: { NAME = "value" }'
        case "model_type":
            return f"write [{key}], with single brackets" if top_level else "write a { table }"
        case "literal_error":
            return f"{error['input']!r} is not known; use {error['ctx']['expected']}"
    return error["msg"].removeprefix("Value error, ").replace("Input should", "it should")


def _keys_at(place: _Place) -> list[str]:
    model: Any = Cluster
    for step in place:
        for name, field in model.model_fields.items():
            if step == (field.alias or name):
                kinds = (field.annotation, *get_args(field.annotation))
                model = next(kind for kind in kinds if hasattr(kind, "model_fields"))
    return [field.alias or name for name, field in model.model_fields.items()]
