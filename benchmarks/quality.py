"""Which sampler finds the best setting, what does it cost, and does packing blunt it?"""

import functools
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.measuring import Row
from benchmarks.serverless import ServerlessSweep
from tuning.running import scheduler

_SEARCHES, _WORKERS = 12, 2
# A method, its keys and its trials, like those of the built-in sweeps.
_CASES = [
    ("nnag+sgd", {}, 12),
    ("nnag+sgd", {}, 32),
    ("sgd", {}, 32),
    ("nnag+svrg", {}, 32),
    ("nnag", {"noise": 1}, 32),
]


def search(case: tuple, sampler: str, packed: bool, seed: int) -> tuple[float, float]:
    """The best gap, or at rounding level the passes to the target; and a proposal's seconds."""
    threadpool_limits(1)
    method, keys, trials = case
    sweep = {"task": "logistic", "budget": {"passes": 60}, "seeds": 4, "trials": trials}
    sweep |= {"methods": {method: keys}, "search": {"sampler": sampler, "seed": seed}}
    limit = scheduler.adaptive_pack_limit if packed else lambda _: 1
    with patch.object(scheduler, "adaptive_pack_limit", limit):
        done = ServerlessSweep(sweep, workers=_WORKERS if packed else 1)
    best = done.results().completed(method)[0].outcome
    if method.endswith("svrg"):
        return best.passes_to_target or done.plan.budget.amount, done.proposing_seconds / trials
    return best.objective, done.proposing_seconds / trials


def measure() -> Iterator[Row]:
    with ProcessPoolExecutor() as pool:

        def searches(case: tuple, sampler: str, packed: bool = True) -> np.ndarray:
            one = functools.partial(search, case, sampler, packed)
            return np.array(list(pool.map(one, range(_SEARCHES)))).T

        for case in _CASES:
            title = f"{case[0]}, {case[2]} trials"
            found = {sampler: searches(case, sampler) for sampler in ("random", "tpe", "gp")}
            means = {name: _geometric_mean(best) for name, (best, _) in found.items()}
            for name, (best, seconds) in found.items():
                measured = (
                    f"{means[name]:.3g}; worst search over best {best.max() / best.min():.2g}; "
                    f"{1000 * np.median(seconds):.0f} ms a proposal"
                )
                yield Row(f"{title}: {name} over gp", measured, means[name] / means["gp"])
            if case is _CASES[1]:
                for name in ("tpe", "gp"):
                    alone = _geometric_mean(searches(case, name, packed=False)[0])
                    what = f"{title}: {name} in packs over one by one"
                    yield Row(what, f"{means[name]:.3g} and {alone:.3g}", means[name] / alone)


def _geometric_mean(values: np.ndarray) -> float:
    return float(np.exp(np.log(values).mean()))
