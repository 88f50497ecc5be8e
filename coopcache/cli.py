"""The `coopcache` command. It imports only the subcommand that runs: an edge loads no solver."""

import difflib
import gc
import importlib
import sys
from importlib.metadata import version
from typing import NamedTuple

import typer

from coopcache.errors import BadInput, CommandError
from coopcache.process.signals import hold_orders


class Command(NamedTuple):
    target: "str | dict[str, Command]"
    """A function as module:name, or further commands."""
    summary: str


_PLAN = {
    "place": Command("testbed.plan.place:place", "What each cache should keep"),
    "qos": Command("testbed.plan.qos:qos", "Where replicas must be to meet distance bounds"),
    "design": Command("testbed.plan.design:design", "Which sites to open"),
}
_BENCH = {
    "serve": Command("testbed.bench.serve:serve", "Server CPU per hit, beside nginx and Varnish"),
    "traffic": Command("testbed.bench.traffic:traffic", "Server CPU with a tail, CMCD and TLS"),
    "miss": Command("testbed.bench.miss:miss", "Server CPU per miss and per borrowed chunk"),
    "latency": Command("testbed.bench.latency:latency", "Time to first byte under load"),
    "memory": Command("testbed.bench.memory:memory", "Memory while viewers stall"),
    "index": Command("testbed.bench.index:index", "Hit cost, memory and restart of a large store"),
    "soak": Command("testbed.bench.soak:soak", "Memory, descriptors and Redis over a long run"),
    "offload": Command("testbed.bench.offload:offload", "Origin bytes, beside nginx"),
    "links": Command("testbed.bench.links.command:links", "Slow and distant links, beside nginx"),
    "live": Command("testbed.bench.live:live", "Live events and growing objects, beside nginx"),
    "policies": Command("testbed.bench.policies:policies", "Every policy on every workload"),
    "simulator": Command("testbed.bench.simulator:simulator", "Speed of the simulator"),
    "placement": Command("testbed.bench.placement:placement", "Speed of PA"),
    "solvers": Command("testbed.bench.solvers:solvers", "Speed of the QoS and design solvers"),
    "controller": Command("testbed.bench.controller:controller", "One controller, many edges"),
    "distinct": Command("testbed.bench.distinct:distinct", "Control memory over millions of URLs"),
    "mapping": Command("testbed.bench.mapping:mapping", "Lookups a second on one shard"),
}
COMMANDS = {
    "demo": Command("testbed.demo:demo", "Show what cooperation saves, on this machine"),
    "up": Command("testbed.up:up", "Run every node of a cluster file"),
    "edge": Command("edge_node.command:edge", "Run one edge, alone or in a cluster"),
    "controller": Command("controller.command:controller", "Run one controller"),
    "mapping-server": Command("mapping_server.command:mapping_server", "Run one mapping server"),
    "check": Command("coopcache.operate.check:check", "Validate a cluster file"),
    "status": Command("coopcache.operate.status:status", "Show a running cluster"),
    "locate": Command("coopcache.operate.locate:locate", "Show which edges hold an object"),
    "purge": Command("coopcache.operate.purge:purge", "Drop a path or a prefix everywhere"),
    "preload": Command("coopcache.operate.preload:preload", "Fetch objects ahead of demand"),
    "sign": Command("edge_node.sign:sign", "Make a signed, expiring URL"),
    "origin": Command("testbed.origin.command:origin", "Serve a folder or a synthetic catalogue"),
    "load": Command("testbed.load.command:load", "Run viewers that verify every byte"),
    "simulate": Command("testbed.simulator.command:simulate", "Compare policies offline"),
    "plan": Command(_PLAN, "Plan placements, replicas or sites"),
    "reproduce": Command("testbed.reproduce.command:reproduce", "Rerun the papers' experiments"),
    "bench": Command(_BENCH, "Run a benchmark"),
}
_DAEMONS = ("up", "edge", "controller", "mapping-server")
_EXTRA_OF = {
    "numpy": "controller",
    "scipy": "controller",
    "networkx": "controller",
    "backports": "controller",
    "highspy": "plan",
    "topohub": "plan",
    "matplotlib": "plots",
}


def main() -> None:
    try:
        if sys.argv[1:] == ["--version"]:
            print(f"coopcache {version('coopcache')}")
        else:
            if sys.argv[1:] and sys.argv[1] in _DAEMONS:
                hold_orders()
            _dispatch("coopcache", COMMANDS, sys.argv[1:])
    except CommandError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    except ModuleNotFoundError as error:
        extra = _EXTRA_OF.get((error.name or "").partition(".")[0])
        if extra is None:
            raise
        sys.exit(f'error: this needs {error.name}; in the checkout, run pip install ".[{extra}]"')


def _dispatch(program: str, commands: dict[str, Command], arguments: list[str]) -> None:
    if not arguments or arguments[0] in ("-h", "--help"):
        print(f"Usage: {program} COMMAND [OPTIONS]\n")
        print("\n".join(f"  {name:<16}{command.summary}" for name, command in commands.items()))
        print(f"\n{program} COMMAND --help lists a command's options.")
        return
    name, *rest = arguments
    if name not in commands:
        close = difflib.get_close_matches(name, commands, n=1)
        mend = f"did you mean {close[0]!r}?" if close else f"see {program} --help"
        raise BadInput(f"{name!r} is not a command of {program}; {mend}")
    target = commands[name].target
    if isinstance(target, dict):
        _dispatch(f"{program} {name}", target, rest)
        return
    module, _, function = target.partition(":")
    # Imports leave no garbage, and collecting during them is a good part of start-up.
    gc.disable()
    command = getattr(importlib.import_module(module), function)
    gc.freeze()
    gc.enable()
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.command(context_settings={"help_option_names": ["-h", "--help"]})(command)
    app(rest, prog_name=f"{program} {name}")
