"""Does packing blunt the search? The real proposer and engine, without Ray in between."""

import functools
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.measuring import Row

_TRIALS, _SEARCH_SEEDS, _WORKERS = 64, 30, 2


def best_objective(method: str, sampler: str, packed: bool, seed: int) -> float:
    from threadpoolctl import threadpool_limits

    from nnag.convex.pack import run_pack
    from tuning.core.locations import Locations
    from tuning.core.trials import Outcome, Trial, TrialState
    from tuning.planning.checking import make_plan
    from tuning.running.scheduler import adaptive_pack_limit
    from tuning.search.proposer import Proposer
    from tuning.sweepfile.loading import load_sweep

    sweep = {"task": "logistic", "budget": {"epochs": 20}, "seeds": 20, "trials": _TRIALS}
    sweep |= {"methods": [method], "search": {"sampler": sampler, "seed": seed}}
    plan = make_plan(load_sweep(sweep, Locations(Path())), Locations(Path()))
    proposer, in_flight, best = Proposer(plan, plan.spaces[0], []), deque(), np.inf
    size, workers = (adaptive_pack_limit(_TRIALS), _WORKERS) if packed else (1, 1)
    threadpool_limits(1)
    while proposer.remaining or in_flight:
        while proposer.remaining and len(in_flight) < workers:
            in_flight.append([proposer.propose() for _ in range(size)])
        traces = run_pack(
            plan.workload.task, plan.spaces[0].method, in_flight.popleft(), plan.budget, range(20)
        )
        for trace in traces:
            outcome = Outcome.of(trace)
            proposer.tell(
                Trial(0, method, trace.setting, state=TrialState.COMPLETE, outcome=outcome)
            )
            best = min(best, outcome.objective or np.inf)
    return best


def measure() -> Iterator[Row]:
    for method in ("nnag+sgd", "sgd"):
        with ProcessPoolExecutor() as pool:
            packed, sequential, random = (
                np.array(
                    list(
                        pool.map(
                            functools.partial(best_objective, method, *search), range(_SEARCH_SEEDS)
                        )
                    )
                )
                for search in (("tpe", True), ("tpe", False), ("random", True))
            )
        for count in (10, _SEARCH_SEEDS):
            ours, theirs, chance = (found[:count].mean() for found in (packed, sequential, random))
            title, best = (
                f"{method}, {count} search seeds",
                "mean best gap {:.3g} and {:.3g}".format,
            )
            yield Row(
                f"{title}: random over packed TPE", best(chance, ours), chance / ours, at_least=1
            )
            yield Row(
                f"{title}: packed over sequential TPE",
                best(ours, theirs),
                ours / theirs,
                at_most=1.1,
            )
        yield Row(
            f"{method}: packed TPE's luck",
            "its worst search over its best",
            packed.max() / packed.min(),
        )
