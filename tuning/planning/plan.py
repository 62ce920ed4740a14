"""A sweep with its task and the user's code loaded, and its search spaces worked out."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

from nnag.data.options import Remarks
from nnag.methods.budget import Budget, StepPlan
from nnag.methods.parameters import Setting, reshuffles
from nnag.theory.catalogue import theorem_covers
from nnag.trace import TaskFacts
from tuning.planning.coordinates import Coordinates, Limits
from tuning.planning.grid import grid_settings, grid_size, spread_settings
from tuning.planning.preflight import OwnMethod
from tuning.planning.shelf import Shelf
from tuning.planning.workload import Workload
from tuning.runners.runner import Runner
from tuning.sweepfile.loading import MultiTaskFile, SweepFile
from tuning.sweepfile.samplers import GRID
from tuning.sweepfile.schema import Requirement, Sweep
from tuning.sweepfile.space import SearchSpace, distinct
from tuning.usercode.bundle import CodeBundle

_ROUNDS = 4  # that a search learns in, at the least
_FEWEST_AT_ONCE = 3


@dataclass(frozen=True)
class Plan:
    """All that the driver needs to run one task. `make_plan` builds and checks one."""

    file: SweepFile
    workload: Workload
    spaces: list[SearchSpace]
    own_methods: dict[str, OwnMethod]  # by label
    code: CodeBundle | None  # the user's, which workers may need
    remarks: Remarks  # on the methods; the workload has those on the task
    uploaded: Path | None = None  # `task.data`, if it has reached the driver's node alone
    shelf: Shelf | None = None  # that holds the task's data, if the sweep has other tasks

    @property
    def name(self) -> str:
        """The sweep's name."""
        return self.file.name

    @property
    def tasks(self) -> "dict[str, Plan]":
        """Itself by its task's label, as the plan of several tasks gives them."""
        return {self.file.label: self}

    def about(self, sentence: str) -> str:
        """Put its task's label before a sentence, if the sweep has several tasks."""
        return f"{self.file.label}: {sentence}" if self.file.label else sentence

    @property
    def spec(self) -> Sweep:
        """The sweep file's keys."""
        return self.file.spec

    @property
    def facts(self) -> TaskFacts:
        """The task's size, its L and its optimum."""
        return self.workload.facts

    @cached_property
    def runner(self) -> Runner:
        """What the workers get, to run the trials of all its methods."""
        return self.workload.runner({space.label: space.method for space in self.spaces})

    @property
    def budget(self) -> Budget:
        """The budget of each trial."""
        return self.spec.budget.as_budget()

    @property
    def warnings(self) -> list[str]:
        """What is probably a mistake, in the task or in the methods."""
        return self.workload.remarks.warnings + self.remarks.warnings

    @cached_property
    def exempt_from_theorem(self) -> dict[str, None]:
        """The labels that always reshuffle, and so cannot meet it. One must be left to try."""
        if self.spec.search.require is not Requirement.THEOREM:
            return {}
        covered = [space for space in self.spaces if theorem_covers(space.method)]
        exempt = dict.fromkeys(space.label for space in covered if reshuffles(space.fixed))
        return exempt if len(exempt) < len(covered) else {}

    @cached_property
    def first_settings(self) -> dict[str, list[Setting]]:
        """The settings of `search.first`, by label. One outside its space raises InputError."""
        signatures = {label: own.signature for label, own in self.own_methods.items()}
        return self.file.first_settings(self.spaces, signatures, self.facts.smoothness)

    def space_of(self, label: str) -> SearchSpace | None:
        """Return a method's space, or None if this task goes without that method."""
        return next((space for space in self.spaces if space.label == label), None)

    def step_plan(self, space: SearchSpace, setting: Setting) -> StepPlan:
        """Work out the steps that the budget buys for one trial."""
        return self.workload.step_plan(self.budget, space.method, setting)

    def coordinates(self, space: SearchSpace, limits: Limits | None = None) -> Coordinates:
        """Make the coordinates in which a space is searched. `limits` narrow some of its ranges."""

        def period_of(setting: Setting) -> int:
            return self.step_plan(space, setting).period

        return Coordinates(space, self.facts.smoothness, period_of, limits)

    def is_resumable(self, label: str) -> bool:
        """Tell whether a method's trials can go on exactly from a checkpoint."""
        own = self.own_methods.get(label)
        return self.workload.resumable and (own is None or own.resumable)

    def trials_for(self, space: SearchSpace) -> int:
        """Count a search's trials: `trials`, or fewer if its space or grid has fewer settings."""
        return int(min(self.spec.trials, self.settings_in(space)))

    def settings_in(self, space: SearchSpace) -> float:
        """Count the settings that could be proposed, which is infinite for a real range."""
        sampler = self.spec.search.sampler
        trials = self.spec.trials
        if sampler.adapts:
            return space.widest_size
        size = grid_size(space, trials) if sampler is GRID else space.size
        if size < trials and (first := self.first_settings.get(space.label)):
            return len({*map(space.key, [*first, *self.sample_of(space, trials)])})
        return size

    def adapts(self, space: SearchSpace) -> bool:
        """Tell whether a search's proposals depend on its results, and it cannot try them all."""
        return self.spec.search.sampler.adapts and self.settings_in(space) > self.spec.trials

    def most_at_once(self, space: SearchSpace) -> int:
        """Limit a search's running trials, since those cannot learn from each other."""
        trials = self.trials_for(space)
        default = max(trials // _ROUNDS, _FEWEST_AT_ONCE) if self.adapts(space) else trials
        return min(self.spec.search.parallel or default, trials)

    def sample_of(self, space: SearchSpace, count: int) -> Iterator[Setting]:
        """Yield settings that the sampler could propose, evenly spread."""
        if self.spec.search.sampler is GRID:
            return itertools.islice(grid_settings(space, self.spec.trials, 0), count)
        return spread_settings(space, count)

    def why_cpus_are_quicker(self) -> str | None:
        """Say why `gpus: auto` takes CPUs, or return None if every method can gain from a GPU."""
        if kept := [space.label for space in self.spaces if space.method.cpu_only]:
            return f"only a CPU can run {', '.join(kept)}"
        gains = {
            space.content: self.workload.gains_from_gpu(
                space, self.budget, self.spec.seeds, self.trials_for(space)
            )
            for space in distinct(self.spaces)
        }
        slower = [space.label for space in self.spaces if not gains[space.content]]
        if not slower:
            return None
        whose = "this task" if len(slower) == len(self.spaces) else ", ".join(slower)
        return f"the work of {whose} is too small to gain from a GPU"


@dataclass(frozen=True)
class MultiTaskPlan:
    """The plans of a sweep's `tasks`."""

    file: MultiTaskFile
    tasks: dict[str, Plan]  # by label

    @property
    def name(self) -> str:
        """The sweep's name."""
        return self.file.name

    @property
    def warnings(self) -> list[str]:
        """What is probably a mistake, in the file or in one of its tasks."""
        of_tasks = (plan.about(text) for plan in self.tasks.values() for text in plan.warnings)
        return [*self.file.document.warnings, *of_tasks]


AnyPlan: TypeAlias = Plan | MultiTaskPlan


def with_each_task(plan: AnyPlan, change: Callable[[Plan], Plan]) -> AnyPlan:
    """Return the plan with the same change made to each of its tasks."""
    if isinstance(plan, Plan):
        return change(plan)
    return replace(plan, tasks={label: change(task) for label, task in plan.tasks.items()})
