"""Which sampler finds the best setting, what does it cost, and does packing blunt it?"""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.measuring import Row
from benchmarks.serverless import ServerlessSweep
from nnag.errors import counted
from tuning.running import scheduler

_SEARCHES = 12


class Case(NamedTuple):
    """A search like those of the built-in sweeps."""

    method: str
    trials: int
    packs_at_once: int  # 0 for one trial at a time, as on a network
    noise: float | None = None

    @property
    def title(self) -> str:
        how = (
            f"{counted(self.packs_at_once, 'pack')} at once" if self.packs_at_once else "one by one"
        )
        return f"{self.method}, {self.trials} trials, {how}"


CASES = [
    Case("nnag+sgd", 12, 0),
    Case("nnag+sgd", 12, 1),
    Case("nnag+sgd", 12, 2),
    Case("nnag+sgd", 32, 0),
    Case("nnag+sgd", 32, 2),
    Case("sgd", 12, 1),
    Case("sgd", 32, 2),
    Case("nnag+svrg", 32, 2),
    Case("nnag", 32, 2, noise=1),
]


def search(case: Case, sampler: str, seed: int) -> tuple[float, float]:
    """The best gap, or for SVRG the passes to the target; and a proposal's seconds."""
    threadpool_limits(1)
    sweep = {"task": "logistic", "budget": {"passes": 60}, "seeds": 4, "trials": case.trials}
    sweep["methods"] = {case.method: {"noise": case.noise} if case.noise else {}}
    sweep["search"] = {"sampler": sampler, "seed": seed}
    limit = scheduler.adaptive_pack_limit if case.packs_at_once else lambda _: 1
    with patch.object(scheduler, "adaptive_pack_limit", limit):
        done = ServerlessSweep(sweep, workers=max(case.packs_at_once, 1))
    best, seconds = done.results().completed(case.method)[0].outcome, done.proposing_seconds
    if case.method.endswith("svrg"):
        return best.passes_to_target or done.plan.budget.amount, seconds / case.trials
    return best.objective, seconds / case.trials


def measure(cases: list[Case] = CASES) -> Iterator[Row]:
    with ProcessPoolExecutor() as pool:
        for case in cases:
            found = {
                sampler: np.array(
                    list(pool.map(partial(search, case, sampler), range(_SEARCHES)))
                ).T
                for sampler in ("random", "tpe", "gp")
            }
            means = {name: _geometric_mean(best) for name, (best, _) in found.items()}
            for name, (best, seconds) in found.items():
                measured = (
                    f"{means[name]:.3g}; worst search over best {best.max() / best.min():.2g}; "
                    f"{1000 * np.median(seconds):.0f} ms a proposal"
                )
                yield Row(f"{case.title}: {name} over gp", measured, means[name] / means["gp"])


def _geometric_mean(values: np.ndarray) -> float:
    return float(np.exp(np.log(values).mean()))
