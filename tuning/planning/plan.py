"""A sweep with its task and the user's code loaded, and its search spaces worked out."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from nnag.data.options import Remarks
from nnag.methods.budget import Budget, Clock
from nnag.methods.parameters import Setting
from nnag.trace import TaskFacts
from tuning.planning.grid import grid_settings, grid_size, spread_settings
from tuning.planning.modules import OwnModules
from tuning.planning.own_methods import OwnMethod
from tuning.planning.workload import Workload
from tuning.sweepfile.loading import SweepFile
from tuning.sweepfile.schema import Sampler, Sweep
from tuning.sweepfile.space import SearchSpace


@dataclass(frozen=True)
class Plan:
    """All that the driver needs to run a sweep. `make_plan` builds and checks one."""

    file: SweepFile
    workload: Workload
    spaces: list[SearchSpace]
    own_methods: dict[str, OwnMethod]  # by label
    modules: OwnModules | None  # the user's, which workers may need
    remarks: Remarks  # on the methods; the workload has those on the task
    uploaded: Path | None = None  # `task.data`, if it has reached the driver's node alone

    @property
    def spec(self) -> Sweep:
        """The sweep file's keys."""
        return self.file.spec

    @property
    def facts(self) -> TaskFacts:
        """The task's size, its L and its optimum."""
        return self.workload.facts

    @property
    def budget(self) -> Budget:
        """Of each trial."""
        return self.spec.budget.as_budget()

    @property
    def warnings(self) -> list[str]:
        """What is probably a mistake, in the task or in the methods."""
        return self.workload.remarks.warnings + self.remarks.warnings

    def clock(self, space: SearchSpace, setting: Setting) -> Clock:
        """The steps that the budget buys for one trial."""
        return self.workload.clock(self.budget, space.method, setting)

    def is_resumable(self, label: str) -> bool:
        """Whether a method's trials can go on exactly from a checkpoint."""
        own = self.own_methods.get(label)
        return self.workload.resumable and (own is None or own.resumable)

    def trials_for(self, space: SearchSpace) -> int:
        """`trials`, or fewer if the space or its grid has fewer settings."""
        trials = self.spec.trials
        on_grid = self.spec.search.sampler is Sampler.GRID
        return int(min(trials, grid_size(space, trials) if on_grid else space.size))

    def sample_of(self, space: SearchSpace, count: int) -> Iterator[Setting]:
        """Settings that the sampler could propose, evenly spread."""
        if self.spec.search.sampler is Sampler.GRID:
            return itertools.islice(grid_settings(space, self.spec.trials, 0), count)
        return spread_settings(space, count)

    def why_cpus_are_quicker(self) -> str | None:
        """For `gpus: auto`. None if a GPU can be faster for every method."""
        if kept := [space.label for space in self.spaces if space.method.cpu_only]:
            return f"only a CPU can run {', '.join(kept)}"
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
