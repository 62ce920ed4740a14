"""Learn the settings that `sampler: auto` starts from, and write them into the package.

    python -m benchmarks.search.learn [METHOD ...] [--family convex]

It finds each method's best setting on many synthetic tasks, none of which a benchmark scores.
"""

import argparse
import itertools
import json
import re
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from threadpoolctl import threadpool_limits

from benchmarks.search import tasks
from benchmarks.search.optimum import Effort, best_settings
from benchmarks.search.scoring import CACHE, cached, outcomes, with_methods
from benchmarks.serverless import plan_for
from nnag.methods.catalogue import METHODS
from nnag.methods.method import Method, Source
from tuning.core.trials import Outcome
from tuning.planning.coordinates import MIX, SIZE
from tuning.planning.plan import Plan
from tuning.search.transfer import WINNERS

_QUICK, _SLOW = Effort(64, 10, 21, seeds=3), Effort(24, 5, 12, seeds=1)
# Fewer tasks, or shorter runs, for the methods that do not run in the compiled kernel.
_TASKS_OF_FULL_GRADIENTS, _TASKS_OF_TORCH_OPTIMIZERS, _STEPS_OF_TORCH_OPTIMIZERS = 48, 16, 300
_LEAST_LOG_MIX = -3


def plans_on(family: str, number: int, names: list[str]) -> Iterator[Plan]:
    """One for each of these methods that learns on this task."""
    draw = tasks.network_training_task if family == "network" else tasks.convex_training_task
    sweep = draw(number, CACHE)
    keys, first = sweep.pop("keys"), plan_for(sweep | {"methods": ["sgd"]})
    for method in (METHODS[name] for name in names):
        if family == "network":
            if method.network and method.source is not Source.FULL:
                yield with_methods(first, sweep | {"methods": {method.name: keys}})
        elif changes := _on_convex(method, number, keys, sweep["budget"]["passes"], first):
            yield with_methods(first, sweep | changes)


def _on_convex(method: Method, number: int, keys: dict, passes: int, plan: Plan) -> dict | None:
    if not method.convex or method.step_size.parameter not in method.convex.ranges:
        return None
    if method.source is Source.FULL:
        entry = {"noise": keys["noise"]}
        changes = {"methods": {method.name: entry}, "budget": {"passes": 8 * passes}}
        return changes if number < _TASKS_OF_FULL_GRADIENTS else None
    entry = {"batch": keys["batch"], "sampling": keys["sampling"]}
    if method.is_packed:
        return {"methods": {method.name: entry}}
    steps = min(passes * plan.facts.samples // keys["batch"], _STEPS_OF_TORCH_OPTIMIZERS)
    changes = {"methods": {method.name: entry}, "budget": {"iterations": steps}}
    return changes if number < _TASKS_OF_TORCH_OPTIMIZERS else None


def _search(plan: Plan) -> list:
    is_quick = plan.facts.convex and plan.spaces[0].method.is_packed
    settings = best_settings(plan, _QUICK if is_quick else _SLOW)
    found = outcomes(plan, settings, range(100, 108 if plan.facts.convex else 102))
    return [[one, o.objective, o.passes_to_target] for one, o in zip(settings, found, strict=True)]


def winners_on(names: list[str], task: tuple[str, int]) -> list[dict]:
    """A row for each method, and for each choice of its words."""
    threadpool_limits(1)
    (family, number), rows = task, []
    for plan in plans_on(family, number, names):
        space = plan.spaces[0]
        found = cached(f"{family}-{number}-{space.label}", partial(_search, plan))
        best = min(Outcome(objective, passes).rank_key for _, objective, passes in found)
        coordinates = plan.coordinates(space)
        words = [axis.name for axis in coordinates.axes if not axis.is_ordered]
        for setting, objective, passes in found:
            if objective is None or any(setting[w] not in space.searched[w] for w in words):
                continue
            traits = plan.workload.traits(plan.budget, space.method, setting)
            point = {k: v for k, v in coordinates.point(setting).items() if k not in words}
            point[SIZE] -= traits.unit
            if MIX in point:  # below this NNAG is plain SGD, and a winner's mix is chance
                point[MIX] = max(point[MIX], _LEAST_LOG_MIX)
            row = {"family": family, "method": space.label, "features": traits.features}
            row |= {"words": {name: setting[name] for name in words}, "points": point}
            row["logarithms"] = [axis.name for axis in coordinates.axes if axis.log]
            rows.append(row | {"won": int(Outcome(objective, passes).rank_key == best)})
    return rows


def _as_columns(rows: list[dict]) -> dict:
    def columns(part: str) -> dict[str, list[float]]:
        return {name: [round(row[part][name], 2) for row in rows] for name in rows[0][part]}

    found = {name: rows[0][name] for name in ("words", "logarithms")}
    found |= {name: columns(name) for name in ("features", "points")}
    return found | {"won": [row["won"] for row in rows]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=list(METHODS), help="all by default")
    counts = {"network": tasks.NETWORK_TRAINING_TASKS, "convex": tasks.CONVEX_TRAINING_TASKS}
    parser.add_argument("--family", choices=counts, help="of tasks; both by default")
    arguments = parser.parse_args()
    names, families = arguments.methods, [arguments.family] if arguments.family else counts
    work = [(family, number) for family in families for number in range(counts[family])]
    CACHE.mkdir(parents=True, exist_ok=True)
    groups = defaultdict(list)
    with ProcessPoolExecutor() as pool:
        for row in itertools.chain.from_iterable(pool.map(partial(winners_on, names), work)):
            groups[row["family"], row["method"], str(row["words"])].append(row)
    learned: dict[str, dict] = {"convex": {}, "network": {}}
    for (family, method, _), rows in groups.items():
        learned[family].setdefault(method, []).append(_as_columns(rows))
    stored = json.loads(WINNERS.read_text())
    text = json.dumps({family: stored[family] | learned[family] for family in learned}, indent=1)
    # Each list of numbers goes on one line.
    WINNERS.write_text(re.sub(r"\s+(?=[-\d])|(?<=\d)\s+", "", text) + "\n")


if __name__ == "__main__":
    main()
