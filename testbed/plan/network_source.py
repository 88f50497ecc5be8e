"""Finds the network that a user names: node-link JSON, GraphML, GML, or a topology of topohub."""

import contextlib
import difflib
import json
import os
import re
from pathlib import Path

from coopcache.errors import BadInput
from coopcache.text.files import read_text
from coopcache.text.output import printable
from testbed.plan.gml_records import is_gml, parse_gml
from testbed.plan.graphml_records import parse_graphml
from testbed.plan.json_records import parse_json
from testbed.plan.records import Record, some_of

_DECLARED_ENCODING = re.compile(rb"\s*<\?xml[^>]*encoding=[\"']([\w.-]+)")


def open_network(source: str) -> Record:
    looks_like_a_name = re.fullmatch(r"(topohub:)?\w[\w/-]*", source)
    if os.path.exists(source) or not looks_like_a_name:
        text = _read(Path(source))
        if text.lstrip().startswith("<"):
            return parse_graphml(text, source)
        return (parse_gml if is_gml(text) else parse_json)(text, source)
    return _from_topohub(source)


def _read(path: Path) -> str:
    try:
        return read_text(path)
    except BadInput:
        with contextlib.suppress(OSError):
            raw = path.read_bytes()
            if declared := _DECLARED_ENCODING.match(raw):
                return read_text(path, declared[1].decode())
            # GML is defined to be in Latin-1.
            if is_gml(raw.decode("latin-1")):
                return read_text(path, "latin-1")
        raise


def _from_topohub(source: str) -> Record:
    import topohub

    folder = Path(topohub.__file__).parent / "data"
    known = sorted(
        file.relative_to(folder).with_suffix("").as_posix() for file in folder.rglob("*.json")
    )
    wanted = source.removeprefix("topohub:").casefold()
    found = [key for key in known if f"/{key.casefold()}".endswith(f"/{wanted}")]
    if len(found) > 1:
        raise BadInput(f"{source}: topohub has several by that name; use one of {some_of(found)}")
    if not found:
        close = difflib.get_close_matches(wanted, known, n=1)
        mend = f"did you mean {close[0]}?" if close else "a name is like sndlib/polska"
        raise BadInput(
            f"{printable(source)}: no such file, and no such topology in topohub; {mend}"
        )
    # topohub.get would leave the file open, and decode it by the locale.
    topology = json.loads(read_text(folder / f"{found[0]}.json"))
    pairs = [
        (part, [Record(list(entry.items()), source) for entry in topology[part]])
        for part in ("nodes", "edges")
    ]
    return Record(pairs, source)
