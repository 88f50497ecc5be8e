"""`coopcache locate`."""

import asyncio
from itertools import groupby
from typing import Annotated
from urllib.parse import urlencode

import typer

from coopcache.config.sites import shown
from coopcache.errors import RunFailed
from coopcache.ids import chunk_count
from coopcache.operate.remote import Remote, operate, viewer_path
from coopcache.operate.view import View
from coopcache.process.daemon import ConfigOption
from coopcache.text.output import JsonFlag, print_json, printable
from coopcache.text.units import format_size


def locate(
    config: ConfigOption,
    path: Annotated[str, typer.Argument(metavar="PATH", help="As viewers ask for it.")],
    as_json: JsonFlag = False,
) -> None:
    """Show which edges hold which chunks of an object. Every edge is asked, so it is exact."""
    target = viewer_path(path)
    found = operate(config, lambda remote: _find(remote, remote.name_of(path)))
    if as_json:
        print_json(found)
        return
    if found["length"] is None:
        print(f"{target}: no edge that answered holds it")
    else:
        chunks = f"{found['chunks']} chunk{'' if found['chunks'] == 1 else 's'}"
        print(f"{printable(shown(found['key']))}: {format_size(found['length'])} in {chunks}")
    for name, held in found["edges"].items():
        if held:
            print(f"  {name} holds {len(held)}: {_spans(held)}")
    for name, why in found["unreachable"].items():
        print(f"  {name} could not be asked: {why}")


async def _find(remote: Remote, path: str) -> View:
    answers, unreachable = {}, {}

    async def ask(edge: View) -> None:
        try:
            answers[edge["name"]] = await remote.admin(edge, f"/locate?{urlencode({'path': path})}")
        except RunFailed as error:
            unreachable[edge["name"]] = str(error)

    await asyncio.gather(*map(ask, await remote.edges()))
    if not answers:
        name, why = min(unreachable.items())
        raise RunFailed(f"no edge could be asked ({name}: {why})")
    length = next((a["length"] for a in answers.values() if a["length"] is not None), None)
    chunk_size = remote.cluster.settings.chunk_size
    return {
        "path": path,
        "key": next(iter(answers.values()))["key"],
        "length": length,
        "chunks": None if length is None else chunk_count(length, chunk_size),
        "edges": {name: sorted(answers[name]["chunks"]) for name in sorted(answers)},
        "unreachable": dict(sorted(unreachable.items())),
    }


def _spans(indexes: list[int]) -> str:
    runs = (list(run) for _, run in groupby(enumerate(indexes), lambda at: at[1] - at[0]))
    return ", ".join(f"{r[0][1]}-{r[-1][1]}" if len(r) > 1 else str(r[0][1]) for r in runs)
