"""Table IV and Fig. 5-6 of Kawabata et al., and the request rate that they leave unstated."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING

from testbed import plots
from testbed.reproduce.experiment import Experiment, Row, Run
from testbed.reproduce.kawabata_network import MSCR, ZIPF, Demand, Outcome, Scheme, simulate
from testbed.reproduce.three_tier import Shape, ThreeTier
from testbed.workloads import zipf_mandelbrot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CITATION = (
    "Kawabata, Hashimoto, Inamoto, Takaki, Ohta and Tamaki: Content/Location Mapping with "
    "Cache-Location Resolution for In-network Guidance"
)
RATE = 0.1
CACHE_SIZE = 10
# Table IV: the hit ratio, and tier-1 traffic relative to IP.
_PRINTED = dict(zip(Scheme, [(0, 100), (1.4, 98.8), (7.4, 94.0), (13.0, 90.2)], strict=True))
_HITS, _TRAFFIC = "hit ratio, %", "tier-1 traffic, % of IP"


class _Study:
    def __init__(self, run: Run) -> None:
        self.requests = run.pick(10_000, 100_000)
        self._run = run
        self._topology = ThreeTier(Shape(), run.seed)
        self.outcome = cache(self._simulate)

    def hits(self, scheme: Scheme, size: int = CACHE_SIZE, rate: float = RATE) -> float:
        return self.outcome(scheme, size, rate).hit_ratio

    def traffic(self, scheme: Scheme, size: int = CACHE_SIZE, rate: float = RATE) -> float:
        plain = self.outcome(Scheme.IP, CACHE_SIZE, RATE).core_packets
        return 100 * self.outcome(scheme, size, rate).core_packets / plain

    def _simulate(self, scheme: Scheme, size: int, rate: float) -> Outcome:
        self._run.progress(f"{scheme.value}, caches of {size}, rate {rate:g}")
        return simulate(self._topology, scheme, size, Demand(self.requests, rate, self._run.seed))


def experiments(run: Run) -> Iterator[Experiment]:
    study = _Study(run)
    yield _table_four(study)
    yield _cache_sizes(study, run.pick([10, 40, 100], [10, 20, 40, 60, 80, 100]))
    yield _rates(study, run.pick([0.001, 0.01, RATE, 1], [0.0001, 0.001, 0.01, RATE, 1, 10]))


def _table_four(study: _Study) -> Experiment:
    rows = [Row(f"{s.value}: {_HITS}", _PRINTED[s][0], study.hits(s), 1) for s in Scheme]
    rows += [Row(f"{s.value}: {_TRAFFIC}", _PRINTED[s][1], study.traffic(s), 1) for s in Scheme]
    top = 100 * float(zipf_mandelbrot(Demand.contents, ZIPF, 0)[: MSCR.max_entries].sum())
    mapped = study.outcome(Scheme.MSCR, CACHE_SIZE, RATE)
    rows += [
        Row("Requests for the top 100 contents, %", 21.6, top, 1),
        Row("MSCR: requests sent to a PCL, %", None, mapped.referred, 1),
        Row("MSCR: requests sent to a stale PCL, %", None, mapped.stale, 1),
    ]
    notes = [
        f"The paper states no request rate. Ours is {RATE:g} a unit of time, from all users.",
        f"Caches start full; {study.requests:,} requests are counted, after as many again.",
        "Transfers take no time, and a PCL is active 100 units after its lookup.",
        "A cache serves its own users, and queries that a PCL or a trail leads to it.",
    ]
    return Experiment("Table IV: the four schemes", rows, notes)


def _cache_sizes(study: _Study, sizes: Sequence[int]) -> Experiment:
    rows, figures, cached = [], {}, list(Scheme)[1:]
    for number, label, measure in (5, _HITS, study.hits), (6, _TRAFFIC, study.traffic):
        lines = {scheme: [measure(scheme, size) for size in sizes] for scheme in cached}
        rows += [
            Row(f"{s.value}, size {sizes[-1]}: {label}", None, lines[s][-1], 1) for s in cached
        ]
        printed = {scheme: _PRINTED[scheme][number - 5] for scheme in cached}
        figures[f"fig{number}"] = _size_figure(number, label, sizes, lines, printed)
    note = "The paper says that, as caches grow, hits and the traffic saved approach 21.6%."
    return Experiment("Fig. 5-6: by cache size", rows, [note], figures)


def _size_figure(
    number: int,
    label: str,
    sizes: Sequence[int],
    lines: Mapping[Scheme, list[float]],
    printed: Mapping[Scheme, float],
) -> "Figure":
    figure, [axes] = plots.figure(f"Kawabata et al., Fig. {number} (crosses: their Table IV)")
    for scheme, values in lines.items():
        [line] = axes.plot(sizes, values, label=scheme.value)
        axes.scatter(CACHE_SIZE, printed[scheme], marker="x", color=line.get_color())
    axes.set(xlabel="contents in each cache", ylabel=label)
    axes.legend()
    return figure


def _rates(study: _Study, rates: Sequence[float]) -> Experiment:
    hits = [study.hits(Scheme.CRUMBS, rate=rate) for rate in rates]
    traffic = [study.traffic(Scheme.CRUMBS, rate=rate) for rate in rates]
    figure, panels = plots.figure(f"{Scheme.CRUMBS.value}, by request rate", columns=2)
    rows = []
    measures = zip(panels, (_HITS, _TRAFFIC), (hits, traffic), _PRINTED[Scheme.CRUMBS], strict=True)
    for axes, label, values, printed in measures:
        axes.semilogx(rates, values, label="ours")
        axes.axhline(printed, color=plots.COLORS[1], linestyle="--", label="Table IV")
        axes.set(xlabel="requests in a unit of time", ylabel=label)
        axes.legend()
        rows += [
            Row(f"Rate {rate:g}: {label}", None, value, 1)
            for rate, value in zip(rates, values, strict=True)
        ]
    note = "A crumb lasts 3,000 units, or until 50 newer ones push it out."
    return Experiment("Breadcrumbs by request rate", rows, [note], {"rates": figure})
