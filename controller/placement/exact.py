"""O_Place_Gen (Devi, Chetlur and Kalyanaraman): the integer program and its LP bound."""

from dataclasses import dataclass

import numpy as np

from controller.placement.highs import Program
from controller.placement.instance import Floats, Holdings, Instance
from controller.placement.search import Search
from coopcache.errors import BadInput

MOST_VARIABLES = 500_000


@dataclass(frozen=True, eq=False)
class Exact:
    """Amounts are bytes a second."""

    held: Holdings
    lent: Floats
    """[lender, borrower]"""
    hits: float
    upper_bound: float


def variable_count(instance: Instance) -> int:
    return len(instance.ranking) * instance.nodes * (instance.nodes + 1)


def exact(
    instance: Instance,
    search: Search | None = None,
    start: Holdings | None = None,
    *,
    partial: bool = True,
) -> Exact:
    """`partial` lets a node borrow part of its requests for an item; the paper's program does not.

    `search` sees the bytes that miss as the cost. `start` is the answer if none better is found.
    """
    search = search or Search()
    model = _Model(instance, partial)
    first = model.values_of(start or instance.empty())
    solution = model.program.solve(search, first)
    values = first if solution.values is None else solution.values
    traffic = model.traffic * model.total
    lent = np.einsum("lbi,bi->lb", values[model.borrows], traffic)
    hits = float(lent.sum() + (values[model.on_the_way] * traffic).sum())
    search.note(1 - hits / model.total, solution.lower_bound)
    held = [instance.ranking[row > 0.5] for row in values[model.keeps]]
    return Exact(held, lent, hits, max(hits, (1 - search.lower_bound) * model.total))


def lp_bound(instance: Instance) -> float:
    """The bytes a second that no placement exceeds."""
    model = _Model(instance, partial=True)
    return (1 - model.program.relax(Search()).lower_bound) * model.total


class _Model:
    """Minimises the share of the demand that misses."""

    def __init__(self, instance: Instance, partial: bool) -> None:
        if variable_count(instance) > MOST_VARIABLES:
            raise BadInput(
                f"the integer program would have {variable_count(instance):,} variables, and "
                f"{MOST_VARIABLES:,} is the limit; use fewer nodes or objects, or another algorithm"
            )
        self.instance = instance
        items, nodes = instance.ranking, instance.nodes
        sizes = instance.sizes[items]
        self.total = float(instance.bandwidth.sum()) or 1.0
        self.traffic = traffic = instance.matrix()[:, items] * sizes / self.total
        self.program = program = Program(1.0)
        self.everything = program.variables([1.0], binary=True)
        program.constrain(self.everything, lower=1)
        self.keeps = program.variables(np.zeros_like(traffic), binary=True)
        self.on_the_way = program.variables(-traffic)
        self.borrows = program.variables(
            np.broadcast_to(-traffic, (nodes, *traffic.shape)),
            upper=1 - np.eye(nodes)[:, :, None],
            binary=not partial,
        )
        if not len(items):
            return

        unit = np.gcd.reduce(sizes)
        program.constrain(self.keeps, sizes // unit, upper=instance.capacity // unit)
        for node, chain in enumerate(instance.chains):
            sources = np.vstack([self.on_the_way[node], self.keeps[chain]]).T
            program.constrain(sources, [1] + [-1] * len(chain), upper=0)
        program.constrain(np.concatenate([self.on_the_way[None], self.borrows]).T, upper=1)
        program.at_most(self.borrows, self.keeps[:, None, :])
        # The paper's (4) and (5) have the directions exchanged: the holder uploads.
        # Rows are scaled up because HiGHS drops tiny coefficients, and its tolerances are absolute.
        scale = 1e4
        up, down = (limit * scale / self.total for limit in (instance.up, instance.down))
        program.constrain(self.borrows.reshape(nodes, -1), traffic.ravel() * scale, upper=up)
        by_borrower = self.borrows.transpose(1, 0, 2).reshape(nodes, -1)
        program.constrain(by_borrower, np.tile(traffic, nodes) * scale, upper=down)

    def values_of(self, held: Holdings) -> Floats:
        """The holdings, with nothing borrowed."""
        instance, values = self.instance, np.zeros(self.program.size)
        values[self.everything] = 1
        for node in range(instance.nodes):
            values[self.keeps[node]] = np.isin(instance.ranking, held[node])
            values[self.on_the_way[node]] = np.isin(
                instance.ranking, instance.on_the_way(node, held)
            )
        return values
