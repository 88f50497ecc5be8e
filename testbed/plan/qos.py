"""`coopcache plan qos`: the cheapest replicas that meet every node's distance bound."""

import math
from enum import StrEnum
from typing import Annotated, Any

import numpy as np
import typer

from controller.placement import qos as solvers
from controller.placement.qos import AwareProblem, Costs, Placement
from controller.placement.search import Search
from coopcache.errors import BadInput
from coopcache.text.output import JsonFlag, console, print_json, printable
from testbed.plan import solving
from testbed.plan.network_file import Defaults, NetworkFile, read_network
from testbed.plan.records import label

_MOST_AWARE_NODES = 20_000  # Who can serve whom takes a byte a pair, a few times over.
_MOST_BACKTRACKING_NODES = 2_000
_MOST_PROGRAM_ENTRIES = 5_000_000


class Service(StrEnum):
    AWARE = "aware"
    BLIND = "blind"


class Algorithm(StrEnum):
    BETTER_GREEDY = "better-greedy"
    GREEDY_INSERT = "greedy-insert"
    GREEDY_DELETE = "greedy-delete"
    EXACT = "exact"


_HEURISTICS = {
    Algorithm.BETTER_GREEDY: solvers.better_greedy,
    Algorithm.GREEDY_INSERT: solvers.greedy_insert,
    Algorithm.GREEDY_DELETE: solvers.greedy_delete,
}


def qos(
    network: Annotated[
        str, typer.Argument(help="Node-link JSON, GraphML, GML, or a topohub name: sndlib/polska.")
    ],
    origin: Annotated[str, typer.Option(metavar="NODE", help="Its id or name.")],
    service: Annotated[
        Service,
        typer.Option(
            case_sensitive=False,
            help="aware: a node asks the nearest replica. blind: the first on its way up.",
        ),
    ] = Service.AWARE,
    alpha: Annotated[float, typer.Option(help="1 counts only storage, 0 only updates.")] = 0.5,
    update_rate: Annotated[float, typer.Option(help="Updates per unit of time.")] = 1.0,
    algorithm: Annotated[
        Algorithm | None,
        typer.Option(case_sensitive=False, help="Default: better-greedy; blind is always exact."),
    ] = None,
    backtrack: Annotated[
        int, typer.Option(min=0, max=3, help="The choices that a greedy step may undo.")
    ] = 0,
    bound: Annotated[
        float | None, typer.Option("--qos", help="The bound of nodes that have none; inf is none.")
    ] = None,
    storage_cost: Annotated[float | None, typer.Option(help="Of nodes that have none.")] = None,
    dist_key: Annotated[
        str, typer.Option(metavar="KEY", help="The links' length; hops counts each as 1.")
    ] = "dist",
    time_limit: solving.TimeLimit = "60s",
    gap: solving.GapOption = 0.0,
    json: JsonFlag = False,
) -> None:
    """Find the cheapest replicas that keep every node within its distance bound."""
    solving.check_range("--alpha", alpha, 1)
    solving.check_range("--update-rate", update_rate)
    solving.check_range("--qos", bound, math.inf)
    solving.check_range("--storage-cost", storage_cost)
    solving.check_range("--gap", gap, 1)
    seconds = solving.parse_limit(time_limit)
    algorithm = _choose(service, algorithm, backtrack)

    file = read_network(network, origin, Defaults(bound, storage_cost, dist_key))
    for note in file.notes:
        console(stderr=True).print(f"note: {note}", soft_wrap=True)
    costs = Costs(file.network.shortest_path_tree(file.origin), file.storage, alpha, update_rate)
    with solving.watched_search(seconds, gap) as search:
        if service is Service.BLIND:
            placement = _solve_blind(costs, file, search)
        else:
            placement = _solve_aware(costs, file, algorithm, backtrack, search)

    result = {
        "replicas": [file.ids[node] for node in placement.replicas],
        "cost": placement.cost,
        "storage_cost": costs.storage_cost(placement.replicas),
        "update_cost": costs.update_cost(placement.replicas),
        **solving.outcome(search),
        "origin": file.ids[file.origin],
        "service": service,
        "algorithm": algorithm,
    }
    if json:
        print_json(result)
    else:
        _show(result, file, placement, alpha)


def _choose(service: Service, algorithm: Algorithm | None, backtrack: int) -> Algorithm:
    if service is Service.BLIND and algorithm not in (None, Algorithm.EXACT):
        raise BadInput(f"--algorithm {algorithm} is for --service aware; leave it out for blind")
    chosen = algorithm or (Algorithm.EXACT if service is Service.BLIND else Algorithm.BETTER_GREEDY)
    if backtrack and chosen is Algorithm.EXACT:
        raise BadInput("--backtrack is for the greedy algorithms; leave it out")
    return chosen


def _solve_blind(costs: Costs, file: NetworkFile, search: Search) -> Placement:
    if costs.alpha:
        placement = solvers.min_combined_cost(costs, file.bounds)
    else:
        placement = solvers.min_update_cost(costs.tree, file.bounds, costs.update_rate)
    search.note(placement.cost, lower_bound=placement.cost)
    return placement


def _solve_aware(
    costs: Costs, file: NetworkFile, algorithm: Algorithm, backtrack: int, search: Search
) -> Placement:
    from controller.placement.qos import exact

    size = file.network.size
    if size > _MOST_AWARE_NODES:
        raise BadInput(f"--service aware takes {_MOST_AWARE_NODES} nodes, not {size}; use blind")
    if backtrack and size > _MOST_BACKTRACKING_NODES:
        raise BadInput(f"--backtrack takes {_MOST_BACKTRACKING_NODES} nodes, not {size}; use 0")
    problem = AwareProblem(file.network.within(file.bounds), costs)
    program_fits = np.count_nonzero(problem.serves) <= _MOST_PROGRAM_ENTRIES
    if algorithm is Algorithm.EXACT:
        if not program_fits:
            raise BadInput("--algorithm exact: the network is too large; use better-greedy")
        return exact.integer_program(problem, search)
    placement = _HEURISTICS[algorithm](problem, backtrack, search)
    search.note(placement.cost)
    if program_fits and not search.is_over:
        search.note(lower_bound=exact.lp_bound(problem, search))
    return placement


def _show(result: dict[str, Any], file: NetworkFile, placement: Placement, alpha: float) -> None:
    def called(node: int) -> str:
        name, own = file.names[node], label(file.ids[node])
        return printable(f"{own} ({name})" if name and name != own else own)

    listed = ", ".join(map(called, placement.replicas)) or "the origin meets every bound"
    out = console()
    out.print(f"Origin: {called(file.origin)}, of {file.network.size} nodes")
    out.print(f"Replicas ({len(placement.replicas)}): {listed}")
    out.print(
        f"Cost: {placement.cost:.8g} = {alpha:g} x storage {result['storage_cost']:.8g} "
        f"+ {1 - alpha:g} x updates {result['update_cost']:.8g}"
    )
    out.print(solving.describe(result))
