"""Plan the trials of a convex task: their cost, their packs and their device."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

from typing_extensions import override

from nnag.convex.landscape import Landscape
from nnag.convex.lanes import WIDTH
from nnag.convex.pack import calls_torch_optimizer
from nnag.convex.rehearsal import rehearse_method
from nnag.convex.task import ConvexTask
from nnag.data.options import Remarks
from nnag.errors import counted
from nnag.methods.budget import Budget, StepPlan
from nnag.methods.method import Method, Source
from nnag.methods.parameters import Setting
from nnag.methods.rehearsal import Rehearsal
from tuning.planning.preflight import Preflight
from tuning.planning.traits import Traits, convex_traits
from tuning.planning.workload import MOST_TABULATED_STEPS, TaskSummary, Workload
from tuning.runners.convex import ConvexRunner
from tuning.sweepfile.space import SearchSpace

_MANY_CALLS = 500_000  # of a torch optimizer, at a few tenths of a millisecond each
_MANY_UPDATES = 1e11  # of one coordinate in one lane, at a nanosecond or two each
# Sparse data is wide for a batch if it has so many features, and so many for each entry.
_WIDE, _WIDE_FOR_AN_ENTRY = 1000, 20
_MUCH_LOST = 0.1  # of a budget
_LARGEST_PACK = 32
# About a quarter of a second of work, beside which sending a pack costs little.
_OPERATIONS_IN_A_PACK = 1e9
# For `gpus: auto`, in operations on one value, which take a CPU about a nanosecond each.
_LAUNCHES_OF_A_STEP = 160e3  # what the host spends on a step that a GPU computes
_START_OF_A_PROCESS = 5e9  # each pack on a GPU imports torch and starts CUDA anew
_CLEAR_GAIN = 10  # these figures are rough, and a GPU's own time comes on top


class ConvexWorkload(Workload):
    """A convex function or sum, whose trials are judged by their gap to its optimum."""

    family = "convex"

    def __init__(self, task: ConvexTask, remarks: Remarks, hashes: dict[str, str]) -> None:
        self.task = task
        self.facts = task.facts
        self.remarks = remarks
        self.hashes = hashes

    @property
    @override
    def summary(self) -> TaskSummary:
        if self.facts.optimum is None:
            return TaskSummary("features", "no minimiser exists", has_minimiser=False)
        optimum = f"f* = {self.facts.optimum:.10g}, at a minimiser"
        return TaskSummary("features", optimum, has_minimiser=True)

    @override
    def traits(self, budget: Budget, method: Method, setting: Setting) -> Traits:
        step_plan = self.step_plan(budget, method, setting)
        return convex_traits(self._landscape, self.facts.features, method, setting, step_plan)

    @override
    def measure_ahead(self, methods: Sequence[Method]) -> None:
        self._landscape  # noqa: B018

    @cached_property
    def _landscape(self) -> Landscape:
        return self.task.landscape()

    @override
    def runner(self, methods: Mapping[str, Method]) -> ConvexRunner:
        return ConvexRunner(self.task, methods)

    @override
    def rehearse_method(self, method: Method, setting: Setting) -> Rehearsal:
        return rehearse_method(self.task, method, setting)

    @override
    def remark_on_methods(self, preflight: Preflight) -> None:
        for space in preflight.spaces:
            if space.method.routine and space.method.routine.by_epoch:
                self._remark_on_lost_steps(space, preflight)
        on_gpu = preflight.sweep.spec.resources.gpus not in (0, "auto")
        for space in preflight.spaces:
            if calls_torch_optimizer(space.method, on_device=on_gpu):
                self._remark_on_slower_path(space, preflight)
            elif space.method.compiled:
                self._remark_on_wide_data(space, preflight)

    def _step_plans(self, space: SearchSpace, budget: Budget) -> list[StepPlan]:
        return [self.step_plan(budget, space.method, corner) for corner in space.corners()]

    def _remark_on_lost_steps(self, space: SearchSpace, preflight: Preflight) -> None:
        step_plans = self._step_plans(space, preflight.budget)
        lost = max(plan.steps % plan.epoch / plan.steps for plan in step_plans)
        if lost > _MUCH_LOST:
            preflight.remarks.warnings.append(
                f"{space.label}'s result changes only at the end of an epoch, so {lost:.0%} of "
                "its steps count for nothing. Raise the budget."
            )

    def _remark_on_slower_path(self, space: SearchSpace, preflight: Preflight) -> None:
        steps = max(plan.steps for plan in self._step_plans(space, preflight.budget))
        stacked = space.method.conventions().coordinatewise
        calls = steps if stacked else steps * preflight.sweep.spec.seeds
        note = (
            f"{space.label} takes the slower path of a torch optimizer, not the packed kernel: "
            f"up to {counted(calls, 'call')} for each trial."
        )
        if space.method.compiled:
            note += " Without `resources.gpus` it would run in the kernel."
        if calls < _MANY_CALLS:
            preflight.remarks.notes.append(note)
            return
        remedy = "Raise `batch`, or lower the budget."
        if not stacked:
            remedy = (
                "Raise `batch` or lower `seeds`. Or, if it treats each coordinate by itself, "
                "give its class `coordinatewise = True`, so that one call serves all seeds."
            )
        preflight.remarks.warnings.append(f"{note} That takes minutes or more. {remedy}")

    def _remark_on_wide_data(self, space: SearchSpace, preflight: Preflight) -> None:
        """Say so where a rule would skip most features, which a compiled optimizer cannot."""
        if not self.task.row_entries:
            return
        smallest = min(space.corners(), key=lambda corner: corner["batch"])
        features, entries = self.facts.features, smallest["batch"] * self.task.row_entries
        if features < max(_WIDE, _WIDE_FOR_AN_ENTRY * entries):
            return
        note = (
            f"{space.label} updates all {features:,} features in each step, so it is far slower "
            f"than a rule such as sgd, which visits only the {entries:,.0f} or so in a batch."
        )
        steps = self.step_plan(preflight.budget, space.method, smallest).steps
        if steps * features * preflight.sweep.spec.seeds * WIDTH < _MANY_UPDATES:
            preflight.remarks.notes.append(note)
            return
        remedy = "Raise `batch`, or lower `seeds` or the budget."
        preflight.remarks.warnings.append(f"{note} A trial takes minutes or more. {remedy}")

    @override
    def pack_size(self, space: SearchSpace, budget: Budget, seeds: int, on_gpu: bool) -> int:
        method = space.method
        if not method.is_packed or calls_torch_optimizer(method, on_device=on_gpu):
            return 1
        step_plans = self._step_plans(space, budget)
        largest = _LARGEST_PACK
        if method.rule and not method.rule.pointwise:  # each trial holds all its coefficients
            longest = max(step_plan.period for step_plan in step_plans)
            largest = min(largest, max(2 * MOST_TABULATED_STEPS // longest, 1))
        if on_gpu and not method.cpu_only:
            return largest
        passes = float(step_plans[0].passes(step_plans[0].steps))
        operations = passes * self.facts.samples * self.facts.features * seeds
        size = math.ceil(_OPERATIONS_IN_A_PACK / operations)
        if method.source is not Source.FULL:
            size = math.ceil(size / WIDTH) * WIDTH  # an empty lane costs as much as a full one
        return min(size, largest)

    @override
    def gains_from_gpu(self, space: SearchSpace, budget: Budget, seeds: int, trials: int) -> bool:
        # On a GPU only a rule's trials share their launches. Any other trial pays for its own.
        pack_size = min(trials, WIDTH) if space.method.rule else 1
        return not space.method.cpu_only and all(
            self._outweighs_the_host(space.method, corner, budget, seeds, pack_size)
            for corner in space.corners()
        )

    def _outweighs_the_host(
        self, method: Method, setting: Setting, budget: Budget, seeds: int, pack_size: int
    ) -> bool:
        """Tell whether a pack's work on a CPU is well above what feeding a GPU would cost it."""
        features = self.facts.features
        entries = self.task.row_entries
        row_work = setting.get("batch", self.facts.samples) * (entries or features)
        is_lazy = method.rule and entries and "batch" in setting and not setting.get("noise")
        on_cpu = pack_size * seeds * (row_work + (min(features, row_work) if is_lazy else features))
        # A GPU makes a minibatch's sparse rows dense, which is counted as if the host did it.
        host_values = setting.get("batch", 0) * features if entries else 0
        optimizers = 1 if method.rule or method.conventions().coordinatewise else seeds
        on_host = optimizers * _LAUNCHES_OF_A_STEP + seeds * host_values
        steps = self.step_plan(budget, method, setting).steps
        return steps * on_cpu > _CLEAR_GAIN * (steps * on_host + _START_OF_A_PROCESS)
