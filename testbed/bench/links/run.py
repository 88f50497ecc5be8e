"""Runs one case: across the relay in this process, or over real TCP in a process apart."""

import json
import sys
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

from coopcache.errors import CommandError, RunFailed
from coopcache.process.children import Children
from testbed.bench.links.cases import CASES
from testbed.bench.links.trial import Figures, Trial
from testbed.bench.servers import scratch
from testbed.links.namespaces import Tcp, isolated, wired_site
from testbed.links.site import OpenSite, relayed_site

_RESULT = "result.json"


def run_case(name: str, tcp: Tcp | None) -> list[Figures]:
    with scratch() as folder:
        if tcp is None:
            return _run(name, relayed_site, folder)
        arguments = [name, str(folder), tcp.congestion, str(tcp.loss)]
        log = folder / "case.log"
        with closing(Children()) as children:
            command = isolated([sys.executable, "-P", "-m", __name__, *arguments])
            if children.spawn(command, log).wait():
                cause = log.read_text(errors="replace").strip().rpartition("\n")[2]
                raise RunFailed(f"{name} cannot run in network namespaces: {cause}")
        return list(json.loads((folder / _RESULT).read_text()))


def _run(name: str, open_site: OpenSite, folder: Path) -> list[Figures]:
    case = CASES[name]
    with ExitStack() as stack:
        site = stack.enter_context(open_site(folder, case.links, case.cluster))
        return case.run(Trial(site, case.links, folder, stack))


def _run_isolated(name: str, folder: str, congestion: str, loss: str) -> None:
    try:
        rows = _run(name, partial(wired_site, Tcp(congestion, float(loss))), Path(folder))
    except CommandError as error:
        sys.exit(str(error))
    Path(folder, _RESULT).write_text(json.dumps(rows))


if __name__ == "__main__":
    _run_isolated(*sys.argv[1:])
