"""Compares costs that were measured in turns, on a machine whose speed drifts."""

import statistics
from collections.abc import Sequence


def ratios(costs: Sequence[float], others: Sequence[float]) -> list[float]:
    """One for each round, so that a slow spell falls on both sides of it."""
    return [cost / other for cost, other in zip(costs, others, strict=True)]


def median_ratio(costs: Sequence[float], others: Sequence[float]) -> float:
    return statistics.median(ratios(costs, others))


def middle_half(costs: Sequence[float], others: Sequence[float]) -> str:
    """The quartiles of the ratios."""
    each = sorted(ratios(costs, others))
    return f"{each[len(each) // 4]:.2f}-{each[-1 - len(each) // 4]:.2f}"
