"""Branch and bound over whole stockings, which is not in the paper.

Each site picks one option: to stay shut, or one of its full stockings. That makes the problem one
of facility location, whose Lagrangian bound is close to tight: every client offers a price, and
each site picks the option that earns it most from the clients it can serve for less.
"""

import heapq
from dataclasses import dataclass, field

import numpy as np

from controller.placement.design.instance import Design, Flags, Floats, Indexes, Instance, cheaper
from controller.placement.search import Search, relative_gap

_FIRST_STEPS = 300
_LATER_STEPS = 60
_PATIENCE = 8
_SHUT = 0


@dataclass(frozen=True, eq=False)
class _Options:
    """One site's options. The first is to stay shut."""

    holds: Flags
    fixed: Floats
    serving: Floats
    """[option, client]."""

    @classmethod
    def of(cls, instance: Instance, site: int, stockings: Flags) -> "_Options":
        holds = np.vstack([np.zeros(len(instance.size), dtype=bool), stockings])
        serving = ~holds @ (instance.volume.T * instance.origin_cost[site])
        serving += instance.delivery[:, site]
        fixed = np.full(len(holds), instance.fixed_cost[site])
        serving[_SHUT], fixed[_SHUT] = np.inf, 0.0
        return cls(holds, fixed, serving)

    def net_costs(self, left: Indexes, prices: Floats) -> Floats:
        """Each remaining option's fixed cost, less what it would earn."""
        paid = self.serving[left]
        np.minimum(paid, prices, out=paid)
        net: Floats = self.fixed[left] + paid.sum(axis=1) - prices.sum()
        return net


@dataclass(order=True)
class _Branch:
    bound: float
    left: list[Indexes] = field(compare=False)
    """The options that remain for each site."""
    prices: Floats = field(compare=False)


def branch_and_bound(
    instance: Instance, stockings: list[Flags], start: Design, search: Search
) -> Design:
    """The optimum, or the best found in the time, given each site's full stockings."""
    return _Solver(instance, stockings, start, search).solve()


class _Solver:
    def __init__(
        self, instance: Instance, stockings: list[Flags], start: Design, search: Search
    ) -> None:
        self._instance, self._best, self._search = instance, start, search
        self._sites = [_Options.of(instance, *numbered) for numbered in enumerate(stockings)]

    def solve(self) -> Design:
        left = [np.arange(len(site.fixed)) for site in self._sites]
        waiting = [_Branch(0.0, left, self._cheapest_service(left))]
        steps = _FIRST_STEPS
        while waiting and not self._search.is_over:
            branch = heapq.heappop(waiting)
            for part in self._explore(branch, steps, waiting[0].bound if waiting else np.inf):
                heapq.heappush(waiting, part)
            steps = _LATER_STEPS
            self._search.note(self._best.cost, waiting[0].bound if waiting else self._best.cost)
        return self._best

    def _explore(self, branch: _Branch, steps: int, bound_elsewhere: float) -> list[_Branch]:
        """Raises the branch's bound by subgradient steps, and returns what remains of it."""
        if np.isinf(self._cheapest_service(branch.left)).any():
            return []
        prices, pace, stalled, highest = branch.prices, 1.0, 0, -np.inf
        picked: list[list[int]] = []
        while len(picked) < steps and not self._search.is_over:
            bound, picks = self._relax(branch, prices)
            picked.append(picks)
            serving = self._try(picks)
            if bound >= self._best.cost or all(len(left) == 1 for left in branch.left):
                return []
            stalled += 1
            if bound > highest:
                highest, stalled = bound, 0
                branch.bound, branch.prices = max(branch.bound, bound), prices
            elif stalled % _PATIENCE == 0:
                pace /= 2
            self._search.note(self._best.cost, min(branch.bound, bound_elsewhere))
            if relative_gap(self._best.cost, branch.bound) <= self._search.wanted_gap:
                return [branch]  # It sinks below the others, and keeps the reported bound true.
            unserved = 1 - np.count_nonzero(serving < prices, axis=0)
            step = pace * (self._best.cost - bound) / max(1, unserved @ unserved)
            prices = prices + step * unserved
        return self._split(branch, np.array(picked)) if len(picked) == steps else [branch]

    def _relax(self, branch: _Branch, prices: Floats) -> tuple[float, list[int]]:
        """The bound at these prices, and each site's pick. Drops options that cannot win."""
        sites = list(zip(self._sites, branch.left, strict=True))
        nets = [site.net_costs(left, prices) for site, left in sites]
        bound = float(prices.sum() + sum(net.min() for net in nets))
        slack = max(0.0, self._best.cost - bound)
        options = list(zip(branch.left, nets, strict=True))
        branch.left = [left[net - net.min() <= slack] for left, net in options]
        return bound, [int(left[net.argmin()]) for left, net in options]

    def _try(self, picks: list[int]) -> Floats:
        """Keeps these picks if they beat the best. Returns their costs, [site, client]."""
        chosen = list(zip(self._sites, picks, strict=True))
        serving = np.array([site.serving[pick] for site, pick in chosen])
        cost = sum(site.fixed[pick] for site, pick in chosen) + serving.min(axis=0).sum()
        if cost < self._best.cost:
            holds = np.array([site.holds[pick] for site, pick in chosen])
            self._best = cheaper(self._best, self._instance.design(serving.argmin(axis=0), holds))
        return serving

    def _split(self, branch: _Branch, picked: Indexes) -> list[_Branch]:
        """Splits on a site's being open or holding an object, where recent picks differed most."""
        recent = picked[len(picked) // 2 :]
        questions = []
        for number, (site, left) in enumerate(zip(self._sites, branch.left, strict=True)):
            answers = _traits(site, left)
            often = _traits(site, recent[:, number]).mean(axis=0)
            doubt = often * (1 - often) * self._stakes(number)
            doubt[answers.all(axis=0) | ~answers.any(axis=0)] = -1
            questions.append((doubt.max(), number, answers[:, doubt.argmax()]))
        _, number, yes = max(questions, key=lambda question: question[0])
        before, left, after = branch.left[:number], branch.left[number], branch.left[number + 1 :]
        return [
            _Branch(branch.bound, [*before, left[side], *after], branch.prices)
            for side in (yes, ~yes)
        ]

    def _stakes(self, site: int) -> Floats:
        """Roughly how much cost hangs on each of a site's traits."""
        saving = self._instance.origin_cost[site] * self._instance.volume.sum(axis=0)
        return np.append(saving, self._instance.fixed_cost[site] + saving.sum())

    def _cheapest_service(self, left: list[Indexes]) -> Floats:
        each = [
            site.serving[some].min(axis=0) for site, some in zip(self._sites, left, strict=True)
        ]
        cheapest: Floats = np.min(each, axis=0)
        return cheapest


def _traits(site: _Options, options: Indexes) -> Flags:
    """[option, trait]: whether it holds each object, and last whether it is open."""
    return np.column_stack([site.holds[options], options != _SHUT])
