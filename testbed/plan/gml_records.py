"""GML, as the Topology Zoo writes it, as the records of node-link JSON.

NetworkX's reader refuses the Zoo's repeated labels and parallel links, and knows no lines.
"""

import html
import re
from collections.abc import Iterator
from typing import Any

from testbed.plan.records import Record, shown

_TOKEN = re.compile(r'\s+|#[^\n]*|"[^"]*"|[][]|[^\s"[\]]+|"')
_KEY = re.compile(r"[^\W\d][\w.-]*")
_GRAPH = re.compile(r"^[ \t]*graph\s*\[", re.IGNORECASE | re.MULTILINE)


def is_gml(text: str) -> bool:
    return bool(_GRAPH.search(text))


def parse_gml(text: str, file: str) -> Record:
    graphs = _lists(_parse(text, file), "graph")
    if len(graphs) != 1:
        raise Record([], file).error(f"it has {len(graphs)} graphs; give it one")
    (graph,) = graphs
    pairs = [(key, graph.get(key)) for key in ("directed", "multigraph")]
    return Record(
        [*pairs, ("nodes", _lists(graph, "node")), ("edges", _lists(graph, "edge"))], file
    )


def _lists(record: Record, key: str) -> list[Record]:
    found = (value for name, value in record.pairs if name.lower() == key)
    return [value for value in found if isinstance(value, Record)]


def _parse(text: str, file: str) -> Record:
    pairs: list[tuple[str, Any]] = []
    unclosed = [(pairs, 0)]
    tokens = _tokens(text, file)
    for line, key in tokens:
        if key == "]" and len(unclosed) > 1:
            unclosed.pop()
            continue
        _, value = next(tokens, (line, "]"))
        if not _KEY.fullmatch(key) or value == "]":
            cause = f"not valid GML: {shown(key)} is not a key with a value; put text in quotes"
            raise Record([], file, line).error(cause)
        if value == "[":
            inner: list[tuple[str, Any]] = []
            unclosed[-1][0].append((key, Record(inner, file, line)))
            unclosed.append((inner, line))
        else:
            unclosed[-1][0].append((key, html.unescape(value.strip('"'))))
    if len(unclosed) > 1:
        cause = "not valid GML: this [ is not closed; if the file is cut short, copy it again"
        raise Record([], file, unclosed[-1][1]).error(cause)
    return Record(pairs, file)


def _tokens(text: str, file: str) -> Iterator[tuple[int, str]]:
    line = 1
    for token in _TOKEN.findall(text):
        if token == '"':
            raise Record([], file, line).error("not valid GML: a quote is not closed")
        if not token.isspace() and token[0] != "#":
            yield line, token
        line += token.count("\n")
