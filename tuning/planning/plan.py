"""A sweep with its task loaded and its spaces worked out: all that is checked before it starts."""

import hashlib
import itertools
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nnag.methods import rules
from nnag.methods.budget import Budget, Clock, clock_for
from nnag.methods.parameters import Setting
from nnag.theory.theorem import Theorem
from nnag.theory.verdicts import failed_task_hypotheses
from nnag.trace import TaskFacts
from tuning.core.locations import Locations
from tuning.planning.building import build_workload
from tuning.planning.grid import grid_settings, grid_size, spread_settings
from tuning.planning.modules import OwnModules
from tuning.planning.workload import Workload
from tuning.sweepfile.loading import SweepFile
from tuning.sweepfile.schema import Sweep, TorchSpec
from tuning.sweepfile.space import SearchSpace

_SETTINGS_FOR_A_SHARE = 512


@dataclass(frozen=True)
class Plan:
    file: SweepFile
    workload: Workload
    spaces: list[SearchSpace]
    uploaded: Path | None = None  # `task.data`, if it has reached the driver's node alone

    @property
    def spec(self) -> Sweep:
        return self.file.spec

    @property
    def facts(self) -> TaskFacts:
        return self.workload.facts

    @property
    def budget(self) -> Budget:
        return self.spec.budget.as_budget()

    def clock(self, space: SearchSpace, setting: Setting) -> Clock:
        reshuffled = not self.facts.convex
        return clock_for(
            self.budget, space.method, setting, self.facts.samples, reshuffled=reshuffled
        )

    def trials_for(self, space: SearchSpace) -> int:
        grid = self.spec.search.sampler == "grid"
        return int(
            min(self.spec.trials, grid_size(space, self.spec.trials) if grid else space.size)
        )

    def sample_of(self, space: SearchSpace, count: int) -> Iterator[Setting]:
        """Settings that the sampler could propose, evenly spread."""
        if self.spec.search.sampler == "grid":
            return itertools.islice(grid_settings(space, self.spec.trials, 0), count)
        return spread_settings(space, count)

    def shortfall(self, space: SearchSpace, setting: Setting) -> float:
        """How far a setting is from meeting the hypotheses and reaching k0. 0 if it does."""
        theorem = Theorem.at(setting, self.facts.smoothness)
        distance = 0.0
        if theorem.failed_hypotheses():
            distance += (
                1e-6
                + max(math.log(2 / theorem.beta), 0)
                + max(math.log(theorem.c) + math.log(theorem.smoothness) / 2, 0)
                + 4 * max(0.75 - theorem.alpha, theorem.alpha - 1, 0)
            )
        return distance + max(
            math.log((theorem.k0 or 1e100) / self.clock(space, setting).period), 0
        )

    def theorem_share(self, space: SearchSpace) -> float | None:
        """The share of the space that the theorem speaks of. None for other rules."""
        if space.method.rule is not rules.NNAG:
            return None
        if failed_task_hypotheses(self.facts):
            return 0.0
        settings = list(self.sample_of(space, _SETTINGS_FOR_A_SHARE))
        return sum(self.shortfall(space, each) == 0 for each in settings) / len(settings)

    def requires_theorem(self, space: SearchSpace) -> bool:
        return self.spec.search.require == "theorem" and space.method.rule is rules.NNAG

    def why_cpus_are_quicker(self) -> str | None:
        """For `gpus: auto`. None if a GPU can be faster for every method."""
        slower = [
            space.label
            for space in self.spaces
            if not self.workload.gains_from_gpu(
                space, self.budget, self.spec.seeds, self.trials_for(space)
            )
        ]
        if not slower:
            return None
        whose = "this task" if len(slower) == len(self.spaces) else ", ".join(slower)
        return f"the work of {whose} is too small to gain from a GPU"

    def module_hashes(self) -> dict[str, str]:
        """Of the user's modules that a factory may use, by their paths from the sweep file."""
        if not isinstance(task := self.spec.task, TorchSpec):
            return {}
        modules = OwnModules.of(task.factory, self.file.folder)
        files = (modules.root / each for each in modules.files)
        return {
            os.path.relpath(file, self.file.folder): hashlib.sha256(file.read_bytes()).hexdigest()
            for file in files
        }

    def definition(self) -> dict[str, Any]:
        """What must stay the same for new trials to be comparable with stored ones."""
        # The hashes stand for where the data lies and how it was read.
        unread = {"data", "label", "ignore", "missing", "header", "delimiter", "decimal"}
        task = self.spec.task.model_dump(exclude=unread)
        return {
            "task": task | {f"{name}_hash": value for name, value in self.workload.hashes.items()},
            "budget": self.spec.budget.model_dump(exclude_none=True),
            "seeds": self.spec.seeds,
            "search": self.spec.search.model_dump(include={"require", "pruner"}),
            "methods": {space.label: space.describe() for space in self.spaces},
        }


def make_plan(sweep: SweepFile, locations: Locations) -> Plan:
    workload = build_workload(sweep, locations)
    plan = Plan(sweep, workload, sweep.spaces(workload.facts.smoothness))
    for space in plan.spaces:
        if any(plan.clock(space, corner).steps < 1 for corner in space.corners()):
            raise sweep.mistake(
                ("budget",), f"it does not pay for one step of {space.label}. Raise it."
            )
        if plan.requires_theorem(space):
            _check_theorem_can_be_met(plan, space)
    _warn_of_twins(plan)
    return plan


def _check_theorem_can_be_met(plan: Plan, space: SearchSpace) -> None:
    reasons = failed_task_hypotheses(plan.facts)
    if not reasons:
        nearest, least = space.corners()[0], math.inf
        for setting in plan.sample_of(space, 8 * _SETTINGS_FOR_A_SHARE):
            if (distance := plan.shortfall(space, setting)) == 0:
                return
            if distance < least:
                nearest, least = setting, distance
        theorem = Theorem.at(nearest, plan.facts.smoothness)
        reasons = theorem.failed_hypotheses() or [
            f"k0 is {theorem.k0 or math.inf:,}, past "
            f"its {plan.clock(space, nearest).period:,} steps"
        ]
    raise plan.file.mistake(
        ("methods", space.label),
        "search.require is theorem, but no setting here meets it. At best, "
        f"{' and '.join(reasons)}. Widen the space, raise the budget, or remove search.require.",
    )


def _warn_of_twins(plan: Plan) -> None:
    sampled = [space.label for space in plan.spaces if space.method.name == "nnag+sgd"]
    for space in plan.spaces if sampled and not plan.facts.convex else ():
        if space.method.name == "nnag" and space.fixed.get("noise") == 0:
            plan.workload.remarks.warnings.append(
                f"On a network, {space.label} without noise is the same method as {sampled[0]}: "
                "both take minibatch gradients. Give it a `noise`, or keep one of them."
            )


def differences(stored: Any, new: Any, path: str = "") -> Iterator[str]:
    if isinstance(stored, dict) and isinstance(new, dict):
        for key in stored | new:
            yield from differences(stored.get(key), new.get(key), f"{path}.{key}".lstrip("."))
    elif path == "task.factory" and stored and new:
        # The hash stands for where the module lies, which a submission changes.
        before, after = (each.rpartition(":")[2].strip() for each in (stored, new))
        yield from differences(before, after, "the function of task.factory")
    elif not _same(stored, new):
        if path.endswith("_hash"):
            yield f"the content of {path.removesuffix('_hash')} has changed"
        elif isinstance(stored or new, dict) and None in (stored, new):
            yield f"{path} was {'added' if stored is None else 'removed'}"
        else:
            before, after = ("not set" if each is None else each for each in (stored, new))
            yield f"{path} was {before} and is now {after}"


def _same(stored: Any, new: Any) -> bool:
    if isinstance(stored, list) and isinstance(new, list):
        return len(stored) == len(new) and all(map(_same, stored, new))
    if isinstance(stored, float) and isinstance(new, float):
        return math.isclose(stored, new, rel_tol=1e-9)  # L is rounded differently elsewhere
    return bool(stored == new)
