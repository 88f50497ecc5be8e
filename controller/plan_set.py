"""One version of every edge's plan, kept encoded so that the event loop never walks its chunks."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from controller.state import State
from coopcache.generated import controller_pb2 as pb
from coopcache.model.planning import Member, Tuning
from coopcache.rpc.plan_wire import write_steps

_SUMMARY = "_summary"
# The part of the summary that every round changes. It overrides an older summary.
_LATEST = "_latest"


class Packed(NamedTuple):
    """One edge's plan."""

    fingerprint: int
    """Never 0. It stays the same for as long as the chunks and pins do."""
    whole: list[bytes]
    base: int = 0
    """The fingerprint of the plan to which `change` applies."""
    change: tuple[bytes, ...] = ()


EMPTY = Packed(1, [])


@dataclass(slots=True)
class Figures:
    hit_ratio: float | None = None
    churn: int = 0
    replicated: int = 0
    shared: int = 0
    unmet: list[dict[str, Any]] = field(default_factory=list)
    compute_seconds: float = 0.0


@dataclass(slots=True)
class PlanSet:
    version: int = 0
    made: float = 0.0
    """Calendar time, since another controller may read it."""
    edges: dict[str, Packed] = field(default_factory=dict)
    members: list[Member] = field(default_factory=list)
    tuning: Tuning | None = None
    figures: Figures = field(default_factory=Figures)

    def steps(self, edge: str, held: int) -> Iterator[pb.PlanStep]:
        """From the plan with the fingerprint `held` to this one."""
        plan = self.edges[edge]
        reset = not held or held not in (plan.fingerprint, plan.base)
        slices = plan.whole if reset else () if held == plan.fingerprint else plan.change
        return write_steps(slices, self.version, plan.fingerprint, self.tuning, reset=reset)


async def save_plans(state: State, plans: PlanSet, shape: str) -> bool:
    """Writes only what Redis lacks, and last the summary. False if Redis had no plans at all."""
    [text] = await state.plan_fields(_SUMMARY)
    summary = json.loads(text or "{}")
    stored = summary.get("fingerprints", {})
    fields = dict.fromkeys(stored.keys() - plans.edges.keys(), b"")
    for name, plan in plans.edges.items():
        if stored.get(name) != plan.fingerprint:
            packed = pb.PackedPlan(fingerprint=plan.fingerprint, slices=plan.whole)
            fields[name] = packed.SerializeToString()
    lasting = {
        "shape": shape,
        "fingerprints": {name: plan.fingerprint for name, plan in plans.edges.items()},
        "members": list(map(asdict, plans.members)),
    }
    latest = {
        "version": plans.version,
        "made": plans.made,
        "tuning": plans.tuning and asdict(plans.tuning),
        "figures": asdict(plans.figures),
    }
    if any(summary.get(key) != value for key, value in lasting.items()):
        fields |= {_LATEST: b"", _SUMMARY: json.dumps(lasting | latest).encode()}
    else:
        fields[_LATEST] = json.dumps(latest).encode()
    await state.put_plan_fields(fields)
    return text is not None


async def load_plans(state: State, shape: str) -> PlanSet | None:
    """None unless plans were saved under the same `shape`: the policy and the chunk size."""
    texts = await state.plan_fields(_SUMMARY, _LATEST)
    summary, latest = (json.loads(text or "{}") for text in texts)
    if summary.get("shape") != shape:
        return None
    if latest.get("version", 0) > summary["version"]:
        summary |= latest
    edges, names = {}, summary["fingerprints"]
    for name, data in zip(names, await state.plan_fields(*names), strict=True):
        if data:
            packed = pb.PackedPlan.FromString(data)
            edges[name] = Packed(packed.fingerprint, packed.slices[:])
    tuning = summary["tuning"]
    return PlanSet(
        summary["version"],
        summary["made"],
        edges,
        [Member(**member) for member in summary["members"]],
        tuning and Tuning(**{name: _frozen(value) for name, value in tuning.items()}),
        Figures(**summary["figures"]),
    )


def _frozen(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value
