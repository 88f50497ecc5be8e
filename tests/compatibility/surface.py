"""Prints the public surface of whichever coopcache it can import, as JSON.

Each entry is a promise: a later tree may add entries, and may extend a list of parameters.
"""

import importlib
import inspect
import json
import sys
from typing import get_args

import typer

from coopcache.cli import COMMANDS
from coopcache.config import load_cluster
from coopcache.generated import controller_pb2, mapping_pb2

DOCUMENTED = {
    "coopcache.config": "load_cluster",
    "coopcache.ids": "chunk_id",
    "coopcache.ring": "Ring",
    "controller.popularity": "Popularity Demand",
    "controller.planner": "make_plans Plans UnmetBound",
    "controller.placement.instance": "Instance",
    "controller.placement.lending": "lend",
    "controller.placement.pa": "pa approximation_ratio",
    "controller.placement.priced_local_greedy": "priced_local_greedy",
    "controller.placement.local_greedy": "LocalGreedy",
    "controller.placement.local_greedy_gen": "local_greedy_gen total_saving",
    "controller.placement.hierarchical_greedy": "hierarchical_greedy guaranteed_share",
    "controller.placement.exact": "exact lp_bound",
    "controller.placement.bound": "upper_bound",
    "controller.placement.costs": "LinkCosts",
    "controller.placement.cost_optimum": "cost_optimum",
    "controller.placement.search": "Search",
    "controller.placement.qos": "Costs AwareProblem Placement greedy_insert greedy_delete "
    "better_greedy place_replicas min_storage_cost min_update_cost min_combined_cost",
    "controller.placement.qos.exact": "integer_program lp_bound",
    "controller.placement.qos.network": "Network",
    "controller.placement.design": "Instance Design TooLarge exact milp benders mb1 greedy "
    "lp_bound",
    "testbed.simulator": "simulate Scenario Tier Result POLICIES BASELINES",
    "testbed.load": "replay replay_async Tally",
    "testbed.origin.process": "running_origin",
    "testbed.origin.synthetic": "object_path Content",
    "testbed.requests": "Requests",
    "testbed.workloads": "generate Workload true_popularity zipf_mandelbrot measure",
    "testbed.traces": "read_trace TraceOptions",
}


def parameters(function):
    return [
        {
            "name": p.name,
            "kind": p.kind.name,
            "needed": p.default is p.empty and p.kind in (0, 1, 3),
        }
        for p in inspect.signature(function).parameters.values()
    ]


def python():
    for module, names in DOCUMENTED.items():
        for name in names.split():
            thing, place = getattr(importlib.import_module(module), name), f"{module}.{name}"
            if not callable(thing):
                yield from ((f"{place} has {member}", True) for member in thing)
                continue
            is_error = isinstance(thing, type) and issubclass(thing, Exception)
            yield place, [] if is_error else parameters(thing)
            for member in dir(thing) if isinstance(thing, type) else ():
                if not member.startswith("_"):
                    method = getattr(thing, member)
                    known = inspect.isfunction(method) or inspect.ismethod(method)
                    yield f"{place}.{member}", parameters(method) if known else True


def flags(commands=COMMANDS, program="coopcache"):
    for name, command in commands.items():
        if isinstance(command.target, dict):
            yield from flags(command.target, f"{program} {name}")
            continue
        module, _, function = command.target.partition(":")
        app = typer.Typer(add_completion=False)
        app.command()(getattr(importlib.import_module(module), function))
        taken = typer.main.get_command(app).params
        options = [each for each in taken if each.param_type_name == "option"]
        for option in options:
            for spelling in option.opts + option.secondary_opts:
                yield f"{program} {name} {spelling}", {"flag": option.is_flag}
        yield (
            f"{program} {name}",
            [
                {"name": n, "kind": f"nargs {each.nargs}", "needed": each.required}
                for n, each in enumerate(each for each in taken if each not in options)
            ]
            + [
                {"name": each.opts[0], "kind": "KEYWORD_ONLY", "needed": each.required}
                for each in options
            ],
        )


def settings(model=None, place=""):
    model = model or inspect.signature(load_cluster).return_annotation
    for name, field in model.model_fields.items():
        key = f"{place}.{field.alias or name}"
        yield key, True
        kinds = [field.annotation]
        for kind in kinds:
            kinds += get_args(kind)
            if isinstance(kind, str):
                yield f"{key} may be {kind}", True
            elif hasattr(kind, "model_fields"):
                yield from settings(kind, key)


def messages():
    for file in (controller_pb2.DESCRIPTOR, mapping_pb2.DESCRIPTOR):
        kinds = list(file.message_types_by_name.values())
        for kind in kinds:
            kinds += kind.nested_types
            for field in kind.fields:
                inner = field.message_type and field.message_type.full_name
                shape = (field.number, field.type, field.is_repeated, inner)
                yield field.full_name, str(shape)
        for service in file.services_by_name.values():
            for call in service.methods:
                types = (call.input_type.full_name, call.output_type.full_name)
                yield call.full_name, str((*types, call.client_streaming, call.server_streaming))


if __name__ == "__main__":
    parts = (python, flags, settings, messages)
    json.dump({part.__name__: dict(part()) for part in parts}, sys.stdout)
