"""Can "beats" be trusted? Many small sweeps of one method against itself."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
from scipy.stats import binomtest
from threadpoolctl import threadpool_limits

from benchmarks.measuring import Row
from benchmarks.serverless import ServerlessSweep
from nnag.trace import Trace
from tuning.core.trials import FileKind, Stage
from tuning.results.comparison import compare
from tuning.results.contests import Contest
from tuning.results.reading import Results

SWEEPS = 400  # with 100, a share of 5% would be known only to within 2 and 11%
_REPEATS, _RATIO = 10, 2
_SGD = {
    "method": "sgd",
    "lr": {"low": "0.01/L", "high": "100/L", "log": True},
    "decay": {"low": 0, "high": 1},
}


def against_itself(seed: int) -> tuple[bool, bool, bool, float]:
    """Whether a difference is called clear with repeats and without, and whether a true one is.

    The last value is how far the interval reaches to each side, as a factor.
    """
    threadpool_limits(1)
    sweep = ServerlessSweep(
        {
            "task": {"kind": "logistic", "samples": 200, "features": 5, "seed": seed},
            "budget": {"passes": 10},
            "seeds": 8,
            "trials": 32,
            "repeats": _REPEATS,
            "confirm": 20,
            "search": {"sampler": "qmc", "seed": seed},
            "methods": {"one": _SGD, "other": _SGD},
        }
    )
    results = sweep.results()
    repeated = _contest(results)
    first_runs = [run for run in results.runs if run.repeat == 0]
    lone = _contest(replace(results, runs=first_runs, sweep=results.sweep | {"repeats": 1}))
    _multiply_gaps(sweep, "other")
    unequal = _contest(results)
    found = unequal.clear and unequal.worse == "other"
    return repeated.clear, lone.clear, found, repeated.lead.high / repeated.lead.value


def _contest(results: Results) -> Contest:
    [contest] = compare(results).rankings[0].contests
    return contest


def _multiply_gaps(sweep: ServerlessSweep, label: str) -> None:
    """No two real methods are known to differ by an exact ratio. This keeps all of their luck."""
    for trial in sweep.store.rows.values():
        if trial.label == label and trial.stage is Stage.CONFIRM:
            trace = Trace.from_bytes(sweep.store.files[trial.key, FileKind.TRACE])
            worse = replace(trace, gaps=_RATIO * trace.gaps)
            sweep.store.files[trial.key, FileKind.TRACE] = worse.to_bytes()


def measure(sweeps: int) -> Iterator[Row]:
    with ProcessPoolExecutor() as pool:
        repeated, lone, found, reach = np.array(list(pool.map(against_itself, range(sweeps)))).T

    def share(what: str, hits: np.ndarray, **target: float) -> Row:
        low, high = binomtest(int(hits.sum()), sweeps).proportion_ci()
        measured = f"{hits.sum():.0f} of {sweeps} sweeps; 95% interval {low:.0%} to {high:.0%}"
        return Row(what, measured, 100 * hits.mean(), "%", **target)

    yield share(f"no difference, called clear with {_REPEATS} repeats", repeated, at_most=5)
    yield share("no difference, called clear with one search", lone)
    yield share(f"a ratio of {_RATIO}, found with {_REPEATS} repeats", found, at_least=80)
    yield Row("the interval's reach to each side", "the median", float(np.median(reach)))
