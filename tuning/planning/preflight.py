"""The record of what is tried of a sweep before it starts. `checking.py` lists the checks."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from nnag.data.options import Remarks
from nnag.methods.budget import Budget
from nnag.methods.rehearsal import Rehearsal
from tuning.sweepfile.loading import SweepFile
from tuning.sweepfile.space import SearchSpace

if TYPE_CHECKING:
    from tuning.planning.workload import Workload


@dataclass
class OwnMethod:
    """An entry of the sweep file that names the user's code, and what is known of it."""

    space: SearchSpace  # its method holds the loaded code
    code: Callable[..., object]
    signature: inspect.Signature
    rehearsals: list[Rehearsal] = field(default_factory=list)  # of a few settings, if it was tried
    resumable: bool = True  # a checkpoint holds all its state
    code_hash: str = ""


@dataclass
class Preflight:
    """A sweep on its way to a plan. Each check may read what the earlier ones have recorded."""

    sweep: SweepFile
    workload: "Workload"
    spaces: list[SearchSpace]
    remarks: Remarks
    task_rehearsal: Rehearsal = field(default_factory=Rehearsal)  # if the task is the user's code
    own_methods: dict[str, OwnMethod] = field(default_factory=dict)  # by label

    @property
    def budget(self) -> Budget:
        """The budget of each trial."""
        return self.sweep.spec.budget.as_budget()


# It raises InputError for what could not run, and adds to the remarks what a user should know.
Check = Callable[[Preflight], None]
