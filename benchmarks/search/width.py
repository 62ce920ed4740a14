"""What a wide cluster costs a search: the methods of `cifar10`, on a very small network."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import yaml
from threadpoolctl import threadpool_limits

from benchmarks.measuring import Row
from benchmarks.search import tasks
from benchmarks.search.scoring import outcomes
from benchmarks.serverless import ServerlessSweep
from tuning.sweepfile.loading import BUILT_IN

_WORKERS, _SWEEPS, _FRESH_SEEDS = 32, 6, range(600_000, 600_004)


def losses(workers: int, seed: int) -> tuple[dict[str, float], float]:
    """Each winner's on fresh seeds, and the share of trials that were chosen from results."""
    threadpool_limits(1)
    cifar10 = yaml.safe_load((BUILT_IN / "cifar10.yaml").read_text())
    sweep = tasks.scored_networks()["digits_convolved"]
    sweep |= {name: cifar10[name] for name in ("trials", "methods")}
    sweep |= {"seeds": 1, "search": {"seed": seed}, "resources": {"stack": 1}}
    done = ServerlessSweep(sweep, workers=workers)
    results, found = done.results(), {}
    for space in done.plan.spaces:
        winner = results.completed(space.label)[0].params
        [outcome] = outcomes(replace(done.plan, spaces=[space]), [winner], _FRESH_SEEDS)
        found[space.label] = min(outcome.objective or math.inf, math.log(10))  # at worst, a guess
    return found, statistics.mean(run.tags["proposed_by"] != "transfer" for run in results.runs)


def measure() -> Iterator[Row]:
    """Both widths have the same best settings, so the ratio of regrets is that of the losses."""
    means, informed = defaultdict(list), {}
    with ProcessPoolExecutor() as pool:
        for workers in (1, _WORKERS):
            for found, share in pool.map(losses, [workers] * _SWEEPS, range(_SWEEPS)):
                means[workers] += found.values()
                informed[workers] = share
    narrow, wide = (statistics.geometric_mean(means[each]) for each in (1, _WORKERS))
    measured = (
        f"losses of {wide:.3f} and {narrow:.3f} over {_SWEEPS} sweeps; "
        f"{informed[_WORKERS]:.0%} and {informed[1]:.0%} of trials chosen from results"
    )
    yield Row(
        f"regret on {_WORKERS} workers, over that on one", measured, wide / narrow, at_most=1.25
    )
