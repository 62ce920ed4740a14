"""A task as a plan knows it: its facts, what its trials cost, and the runner for them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from nnag.data.options import Remarks
from nnag.methods.budget import Budget, StepPlan, plan_steps
from nnag.methods.method import Method
from nnag.methods.parameters import Setting
from nnag.methods.rehearsal import Rehearsal
from nnag.trace import Objective, TaskFacts
from tuning.planning.preflight import Check, Preflight
from tuning.planning.traits import Traits
from tuning.runners.runner import Runner
from tuning.sweepfile.loading import SweepFile
from tuning.sweepfile.space import SearchSpace

# Of a rule that gives all its coefficients at once, which take 24 bytes a step.
MOST_TABULATED_STEPS = 20_000_000


@dataclass(frozen=True)
class TaskSummary:
    """What `nnag check` says of a task, beside its facts."""

    dimensions: str  # what `facts.features` counts
    optimum: str
    has_minimiser: bool | None  # None where that is unknown
    script: str | None = None  # its command or function. Its size and its steps are unknown.


class Workload(ABC):
    """Answers the driver's questions about one task, so that nothing else asks for its kind.

    It stays on the driver. Workers get only its runner.
    """

    facts: TaskFacts
    family: str | None = None  # of the tasks in winners.json that a search may learn from
    remarks: Remarks
    hashes: dict[str, str]  # of the data and the code, so that a resume can tell a change
    objective_is_share: bool = False  # of wrong classes, and not a score in units of its own
    test_samples: int | None = None  # that such a share is of on the test set, with a label each
    resumable: bool = True  # a checkpoint holds all the state of the task's own objects
    own_batch: int | None = None  # the default for `batch`, where the data comes in batches
    code_files: Sequence[Path] = ()  # of the user's modules that define the task
    holds_data: bool = True  # in memory, and not only the name of its files
    keeps_output: bool = False  # its trials have what their script wrote
    mendable_keys: Sequence[str] = ()  # of the task, which may change while it has no result
    environment: Mapping[str, str] = {}  # the variables that the task's code has set

    @property
    def objective(self) -> Objective:
        """What its trials are ranked by."""
        return self.facts.objective

    @property
    @abstractmethod
    def summary(self) -> TaskSummary:
        """The task in words."""

    @abstractmethod
    def runner(self, methods: Mapping[str, Method]) -> Runner:
        """Make what runs the trials of these methods, which are given by label."""

    def step_plan(self, budget: Budget, method: Method, setting: Setting) -> StepPlan:
        """Work out the steps that a budget buys here."""
        return plan_steps(budget, method, setting, self.facts.samples)

    def traits(self, budget: Budget, method: Method, setting: Setting) -> Traits:
        """Measure what makes other tasks of its `family` like it. The first call may be slow."""
        raise NotImplementedError

    def curvature_for(self, method: Method) -> float | None:
        """Return the L by which a method's steps are sized, if one is known."""
        return self.facts.known_smoothness

    def checks(self) -> list[Check]:
        """List the preflight's checks of this kind of task. They run before the methods'."""
        return []

    def fitted(self, sweep: SweepFile, space: SearchSpace, warnings: list[str]) -> SearchSpace:
        """Return a space with the task's own keys as its code declares them."""
        return space

    def rehearse_method(self, method: Method, setting: Setting) -> Rehearsal:
        """Take a few steps here and now, so that a fault of a user's method raises early."""
        return Rehearsal()

    def unequal_extras(self, spaces: list[SearchSpace]) -> str | None:
        """Return a warning if the methods differ in more than their updates."""
        return None

    def remark_on_methods(self, preflight: Preflight) -> None:  # noqa: B027
        """Add what a user should know of how the sweep's methods run here."""

    def identity(self) -> dict[str, object]:
        """Describe what a resume must find the same of the user's task, beside `hashes`."""
        return {}

    def file_hashes(self) -> dict[str, str]:
        """Hash each file that a resume must find the same, by its path from the sweep file."""
        return {}

    def begin(self) -> str | None:
        """Make what the trials need in the workspace, and return a note for the user."""
        return None

    def measure_ahead(self, methods: Sequence[Method]) -> None:  # noqa: B027
        """Measure for `traits` now, while the data is at hand and the user's code may run."""

    def set_module_hash(self, module: str, value: str) -> None:  # noqa: B027
        """Give `identity` the hash that another process has of one of the user's modules."""

    def set_smoothness(self, smoothness: float) -> None:
        """Put a given L in place of the estimate."""
        self.facts = replace(self.facts, smoothness=smoothness)

    def pack_size(self, space: SearchSpace, budget: Budget, seeds: int, on_gpu: bool) -> int:
        """Guess the fewest trials that run at full speed together. A worker may measure it."""
        return 1

    def measures_packs(self, space: SearchSpace, budget: Budget, stack: int | None) -> bool:
        """Tell whether a worker would try out how many of this method's trials to run together."""
        return False

    def gains_from_gpu(self, space: SearchSpace, budget: Budget, seeds: int, trials: int) -> bool:
        """Tell whether a GPU can be faster than a CPU for so many trials of this method."""
        return True
