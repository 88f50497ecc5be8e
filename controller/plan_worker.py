"""Computes and encodes plans in another process, so that the controller keeps answering."""

import asyncio
import gc
import importlib
import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass

from xxhash import xxh3_64_intdigest

from controller.counts import ChunkIds
from controller.plan_set import EMPTY, Figures, Packed
from controller.popularity import Demand
from coopcache.config import PolicyName
from coopcache.config.planning import PlanningSettings, QosRule
from coopcache.errors import RunFailed
from coopcache.model.planning import EdgePlan, Member
from coopcache.rpc.plan_wire import read_whole, write_slices, write_whole

# In the worker: the last plans by fingerprint, which spares decoding them for the next round.
_decoded: dict[int, tuple[EdgePlan, ChunkIds | None]] = {}


@dataclass(frozen=True, slots=True)
class Job:
    policy: PolicyName
    demand: Demand
    members: list[Member]
    previous: dict[str, Packed]
    settings: PlanningSettings
    rules: tuple[QosRule, ...]
    chunk_size: int


class PlanWorker:
    def __init__(self) -> None:
        self._pool: ProcessPoolExecutor | None = None

    def start(self) -> ProcessPoolExecutor:
        """Call it ahead of the first job, so that the solvers load while reports come in."""
        if self._pool is None:
            # gRPC does not survive a fork.
            self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare)
            self._pool.submit(_load_planner)
        return self._pool

    async def compute(self, job: Job) -> tuple[dict[str, Packed], Figures]:
        try:
            return await asyncio.wrap_future(self.start().submit(compute, job))
        except BrokenProcessPool:
            self.close()
            raise RunFailed("the planning process died, perhaps for lack of memory") from None

    def close(self) -> None:
        """Does not wait for a plan that nobody will use."""
        if self._pool:
            for worker in multiprocessing.active_children():
                worker.kill()
            self._pool.shutdown(cancel_futures=True)
            self._pool = None


def _prepare() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Where they share a core, a purge is more urgent than a plan.
    os.nice(10)
    # Plans hold millions of references and no cycles; searching them for cycles is wasted time.
    gc.set_threshold(1_000_000)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _load_planner() -> None:
    importlib.import_module("controller.planner")


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def compute(job: Job) -> tuple[dict[str, Packed], Figures]:
    # The solvers load here, so that the controller's own process stays small.
    from controller.planner import Plans, make_plans

    started = time.monotonic()
    last = Plans({})
    for name, packed in job.previous.items():
        last.edges[name], kept = _decoded.get(packed.fingerprint) or (
            read_whole(packed.whole),
            None,
        )
        if kept is not None:
            last.kept[name] = kept
    plans = make_plans(
        job.policy, job.demand, job.members, last, 0, job.settings, job.rules, job.chunk_size
    )
    edges = {
        name: _pack(plan, last.edges.get(name, EdgePlan()), job.previous.get(name, EMPTY))
        for name, plan in plans.edges.items()
    }
    _decoded.clear()
    for name, plan in plans.edges.items():
        _decoded[edges[name].fingerprint] = plan, plans.kept.get(name)
    return edges, Figures(
        plans.hit_ratio if len(job.demand) and job.policy not in ("adaptive", "lru") else None,
        plans.churn,
        plans.replicated,
        plans.shared,
        [bound._asdict() for bound in plans.unmet],
        time.monotonic() - started,
    )


def _pack(plan: EdgePlan, earlier: EdgePlan, packed: Packed) -> Packed:
    if (plan.keep, plan.borrow, plan.pins) == (earlier.keep, earlier.borrow, earlier.pins):
        return packed
    whole = write_whole(plan)
    change = tuple(write_slices(earlier.change_to(plan)))
    return Packed(xxh3_64_intdigest(b"".join(whole)) | 2, whole, packed.fingerprint, change)
