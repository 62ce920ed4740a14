"""The results of many settings, from the product's own steps but without curves or an audit."""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from nnag.convex import pack, recording
from nnag.methods.parameters import Setting
from tuning.core.locations import Locations
from tuning.core.result import Result
from tuning.core.trials import Outcome, Trial
from tuning.planning.plan import Plan
from tuning.runners.runner import Context, Pack
from tuning.sweepfile.loading import load_sweep

CACHE = Path(".nnag", "search-benchmark").resolve()


def with_methods(plan: Plan, sweep: dict[str, Any]) -> Plan:
    """The plan of a sweep on the same task, which is not loaded again."""
    file = load_sweep(sweep, Locations(Path()))
    return replace(plan, file=file, spaces=file.spaces(plan.facts.smoothness))


def outcomes(plan: Plan, settings: Sequence[Setting], seeds: range) -> list[Outcome]:
    """Of settings of the plan's first method."""
    space = plan.spaces[0]
    if not plan.facts.convex:
        trials = [Trial(number, space.label, each) for number, each in enumerate(settings)]
        stack = len(settings) * len(seeds) if len(settings) * len(seeds) > 3 else 1
        together = Pack(space.label, trials, plan.budget, seeds, resumable=False, stack=stack)
        updates = plan.runner.run(together, Context())
        with patch("nnag.networks.training.Training.checkpoint_size", lambda _: 0):
            last = {each.number: each.outcome for some in updates for each in some}
        return [last[trial.number] for trial in trials]
    found = _run(plan, settings, seeds, recorded=1)
    # A gap at rounding level ranks by when it got there, which only its curve shows.
    if exact := [place for place, each in enumerate(found) if each.passes_to_target is not None]:
        again = _run(plan, [settings[place] for place in exact], seeds, recorded=40)
        for place, outcome in zip(exact, again, strict=True):
            found[place] = outcome
    return found


def _run(plan: Plan, settings: Sequence[Setting], seeds: range, recorded: int) -> list[Outcome]:
    def some_steps(steps: int) -> np.ndarray:
        return 1 + np.unique(np.linspace(0, steps, recorded + 1).astype(np.int64))

    def nothing(*_: object) -> None:
        pass

    left_out = dict.fromkeys(("ConvexWatch", "energy_for", "tally_for"), nothing)
    with patch.multiple(recording, _common_steps=some_steps, **left_out):
        method, task = plan.spaces[0].method, plan.workload.task
        traces = pack.run_pack(task, method, settings, plan.budget, seeds)
        return [Outcome.of(Result.of(trace)) for trace in traces]


def cached(name: str, work: Callable[[], Any]) -> Any:
    """The result of some long work as JSON, so that a run which is cut short goes on from there."""
    file = CACHE / f"{name}.json"
    if not file.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(work()))
    return json.loads(file.read_text())
