"""Can the overall answer be trusted? Made-up curves, judged by the product's own code."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from benchmarks.measuring import Row
from nnag.trace import GAP, Objective, TaskFacts
from tuning.core.result import Result
from tuning.core.status import Status, SweepState
from tuning.core.trials import Outcome, TrialState
from tuning.results.multi_task import MultiTaskResults, results_from
from tuning.results.overall import compare_sweep
from tuning.results.runs import Run
from tuning.results.standings import Standings, standings_of

SWEEPS, TASKS, BUDGET, TARGET = 1000, 8, 100, 1e-3
METHODS = (2, 3, 7, 10)
_POOL, _USUAL_PASSES = 100, 30
_FACTS = TaskFacts(100, 5, 1.0, 1.0, optimum=0.0, convex=True, rounding=1e-15)


class Scenario(NamedTuple):
    noise: float  # the standard deviation of the logarithm of one search's passes
    interaction: float = 0.0  # the same for how well a method suits a task
    diverging: float = 0.0  # the chance that a winner diverges
    repeats: int = 1
    target: float | None = TARGET
    records: int = 80
    first: float = 1.0  # the first method's passes over the others'


EQUAL = {
    "20% noise": Scenario(0.2),
    "3 repeats, interaction": Scenario(0.2, 0.5, repeats=3),
    "strong interaction, misses": Scenario(0.2, 1.5),
    "30% diverge": Scenario(0.1, diverging=0.3),
    "derived targets, interaction": Scenario(0.2, 0.5, target=None),
}
HALF = {
    "10% noise": Scenario(0.1, first=0.5),
    "20% noise": Scenario(0.2, first=0.5),
    "20% noise, derived targets, 20 scores": Scenario(0.2, target=None, records=20, first=0.5),
}


def falling(passes: float, records: int = 80) -> Result:
    """Return a gap that falls steadily to `TARGET` in so many passes. With NaN it diverges."""
    spent = np.linspace(0, BUDGET, records + 1)
    gaps = np.maximum(TARGET ** (spent / passes), 1e-14)
    return Result(
        GAP, np.arange(records + 1), {"gap": np.outer(gaps, [1, 1, 1])}, spent, seconds=spent
    )


def made_up(
    curves: dict[str, dict[str, list[Result]]], target: float | None = TARGET
) -> MultiTaskResults:
    """Return a finished sweep with these confirmed results, by task, method and repeat."""
    runs, files, tasks = [], [], {}
    for task, methods in curves.items():
        for label, repeats in methods.items():
            for repeat, result in enumerate(repeats):
                tags = {"task": task, "repeat": str(repeat), "confirmed_seeds": "3"}
                metrics = {"objective": Outcome.of(result).objective or 1.0}
                info = SimpleNamespace(run_id=str(len(runs)))
                runs.append(
                    Run(len(runs), label, TrialState.COMPLETE, {"lr": 0.1}, metrics, tags, info)
                )
                files.append(result.to_bytes())
        tasks[task] = _description(list(methods), len(repeats), result.objective, target)
    status = Status("made up", SweepState.FINISHED)
    stored = {"file": {}, "tuning": "each", "tasks": tasks, "leads": {}}
    return results_from(lambda run, _: files[run.number], status, stored, runs)


def _description(
    labels: list[str], repeats: int, objective: Objective, target: float | None
) -> dict[str, Any]:
    return {
        "facts": _FACTS.as_json(),
        "objective": asdict(objective),
        "family": "convex",
        "is_share": False,
        "confirm": 3,
        "repeats": repeats,
        "trials": dict.fromkeys(labels, 1),
        "sizes": dict.fromkeys(labels, 1),
        "versions": {},
        "definition": {
            "task": {"kind": "logistic", "target": target},
            "budget": {"passes": BUDGET},
            "seeds": 3,
            "methods": {label: {"method": "sgd", "lr": 0.1} for label in labels},
        },
    }


def simulated(
    scenario: Scenario, methods: int, sweeps: int, pool: int = _POOL
) -> Iterator[Standings]:
    """Yield the answers of sweeps whose tasks are drawn from a pool, which is scored only once.

    Each draw deals the equal methods' results anew, so that no luck of the pool stays with one.
    """
    rng = np.random.default_rng(methods)
    labels = [f"m{number}" for number in range(methods)]
    shape = (pool, methods, scenario.repeats)
    logs = rng.normal(0, scenario.noise, shape) + rng.normal(
        0, scenario.interaction, (*shape[:2], 1)
    )
    passes = _USUAL_PASSES * np.exp(logs)
    passes[:, 0] *= scenario.first
    passes[rng.random(shape) < scenario.diverging] = np.nan
    curves = {
        str(task): {
            label: [falling(each, scenario.records) for each in passes[task, method]]
            for method, label in enumerate(labels)
        }
        for task in range(pool)
    }
    scored = compare_sweep(made_up(curves, scenario.target)).scoreboard.whole.tasks
    kept = int(scenario.first != 1)
    for _ in range(sweeps):
        tasks = []
        for place in rng.choice(pool, TASKS, replace=False):
            dealt = [*labels[:kept], *rng.permutation(labels[kept:])]
            attempts = {
                new: scored[place].attempts[old] for new, old in zip(labels, dealt, strict=True)
            }
            tasks.append(replace(scored[place], attempts=attempts))
        yield standings_of("tasks", tasks)


def calls_any_clear(standings: Standings) -> bool:
    return any(contest.clear for contest in standings.contests)


def finds_the_first(standings: Standings) -> bool:
    return all(standings.beats("m0", other) for other in standings.labels if other != "m0")


def measure(sweeps: int = SWEEPS) -> Iterator[Row]:
    for what, scenarios, test in (
        ("equal", EQUAL, calls_any_clear),
        ("half", HALF, finds_the_first),
    ):
        for name, scenario in scenarios.items():
            shares = [
                100 * np.mean(list(map(test, simulated(scenario, k, sweeps)))) for k in METHODS
            ]
            measured = ", ".join(f"{k}: {x:.1f}%" for k, x in zip(METHODS, shares, strict=True))
            if what == "equal":
                yield Row(
                    f"called clear among equals, {name}", measured, max(shares), "%", at_most=5
                )
            else:
                yield Row(f"half the passes found, {name}", measured, min(shares), "%", at_least=90)
