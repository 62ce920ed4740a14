"""Plan the trials of a network: their steps, their rehearsal, and what a resume must match."""

import contextlib
import copy
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import cached_property, partial

from typing_extensions import override

from nnag.methods.budget import Budget, StepPlan
from nnag.methods.extras import TASK
from nnag.methods.method import Method, Source
from nnag.methods.parameters import Setting
from nnag.methods.rehearsal import Rehearsal
from nnag.networks.counting import labelled_test_samples
from nnag.networks.fingerprint import Fingerprint
from nnag.networks.rehearsal import rehearse_method
from nnag.networks.task import NetworkTask
from nnag.trace import ERROR
from tuning.planning.network_checks import network_checks
from tuning.planning.preflight import Check, Preflight
from tuning.planning.speed_checks import check_speed_keys
from tuning.planning.traits import Traits, network_traits
from tuning.planning.whole_numbers import with_whole_numbers
from tuning.planning.workload import TaskSummary, Workload
from tuning.runners.network import NetworkRunner, may_stack
from tuning.sweepfile.fairness import unequal_extras
from tuning.sweepfile.loading import SweepFile
from tuning.sweepfile.space import SearchSpace
from tuning.usercode.problem_code import ProblemCode


class NetworkWorkload(Workload):
    """A torch model with its data, whose trials are judged by a score on the validation set."""

    family = "network"

    def __init__(
        self, task: NetworkTask, hashes: dict[str, str], code: ProblemCode | None = None
    ) -> None:
        self.task = task
        self.facts = task.facts
        self.remarks = task.remarks
        self.code = code  # a built-in task has none
        self.hashes = {"data": task.data_hash, **hashes}
        self.own_batch = task.own_batch
        self.code_files = code.files if code else ()
        self.environment = task.recipe.process.environment
        self.objective_is_share = task.facts.metric == ERROR and bool(task.recipe.error_rule)
        self.estimated_for = task.recipe.arguments  # those of the model whose L it has
        self._fingerprints: dict[str, Fingerprint | None] = {}

    @property
    @override
    def summary(self) -> TaskSummary:
        return TaskSummary("weights", "not convex, so f* is unknown", has_minimiser=None)

    @override
    def step_plan(self, budget: Budget, method: Method, setting: Setting) -> StepPlan:
        return self.task.clock(budget, method, setting).plan

    @override
    def traits(self, budget: Budget, method: Method, setting: Setting) -> Traits:
        curvature = self.curvature_for(method)
        return network_traits(curvature, method, setting, self.step_plan(budget, method, setting))

    @override
    def curvature_for(self, method: Method) -> float | None:
        """Return the L by which a method's search begins. The first call may run the model."""
        return None if method.step_size.normalised else self.task.curvature

    @override
    def checks(self) -> list[Check]:
        return [*network_checks(self.task, self.code), self._count_test_samples]

    def _count_test_samples(self, preflight: Preflight) -> None:
        """Count them if the test error will have an interval, since it takes a pass over them."""
        if self.objective_is_share and preflight.sweep.spec.confirm:
            # A fault in the test set must not cost the search. The test stage reports it.
            with contextlib.suppress(Exception):
                self.test_samples = labelled_test_samples(self.task)

    @override
    def rehearse_method(self, method: Method, setting: Setting) -> Rehearsal:
        return rehearse_method(self.task, method, setting)

    @override
    def fitted(self, sweep: SweepFile, space: SearchSpace, warnings: list[str]) -> SearchSpace:
        if not self.task.recipe.arguments:
            return space
        return with_whole_numbers(sweep, space, self._model_signature, warnings, TASK)

    @cached_property
    def _model_signature(self) -> inspect.Signature:
        problem, _ = self.task.recipe.parts.copy().value
        return inspect.signature(problem.model)

    @override
    def identity(self) -> dict[str, object]:
        if not self.code:
            return {}
        return {
            "modules": self.code.hashes,
            "fingerprint": asdict(self.code.fingerprint),
            "handling": self.task.handling,
            **({"estimated_for": dict(self.estimated_for)} if self.estimated_for else {}),
        }

    def fingerprint_as(
        self, arguments: Mapping[str, object], batch: int | None
    ) -> Fingerprint | None:
        """Return the fingerprint that a sweep would have which tried this model and batch size."""
        assert self.code
        train = self.task.split_sizes["train"]
        size = batch if batch and (train.is_endless or train.steps(batch)) else train.batch_size
        if (key := repr((arguments, size))) not in self._fingerprints:
            self._fingerprints[key] = self.code.fingerprint_as(self.task.recipe, arguments, size)
        return self._fingerprints[key]

    @override
    def measure_ahead(self, methods: Sequence[Method]) -> None:
        for method in methods:
            self.curvature_for(method)

    @override
    def set_module_hash(self, module: str, value: str) -> None:
        if self.code:
            self.code.hashes[module] = value

    @override
    def set_smoothness(self, smoothness: float) -> None:
        super().set_smoothness(smoothness)
        self.task = copy.copy(self.task)  # which a copy of this workload may share
        self.task.facts = self.facts

    @override
    def remark_on_methods(self, preflight: Preflight) -> None:
        spaces = preflight.spaces
        remarks = preflight.remarks
        sizes = {corner["batch"] for space in spaces for corner in space.corners()}
        if single := sorted(filter(self.task.leaves_out_last, sizes)):
            remarks.notes.append(
                f"With batch {single[0]}, an epoch would end with a batch of one sample, which "
                "batch norm cannot train on. That batch is left out."
            )
        sampled = [space for space in spaces if space.method.source is Source.MINIBATCH]
        firsts = {space.method.name: space for space in reversed(sampled)}
        sampled = [space for space in sampled if firsts[space.method.name] is space]
        for space in (space for space in spaces if space.method.source is Source.FULL):
            if space.code_kind and space.corners()[0]["batch"] < self.facts.samples:
                remarks.warnings.append(
                    f"On a network, `source: full` takes minibatch gradients too. For full ones, "
                    f"give {space.label} `batch: {self.facts.samples}`."
                )
            twins = [other.label for other in sampled if other.method.rule == space.method.rule]
            if twins and space.method.rule and space.fixed.get("noise") == 0:
                remarks.warnings.append(
                    f"On a network, {space.label} without noise is the same method as {twins[0]}: "
                    "both take minibatch gradients. Give it a `noise`, or keep one of them."
                )
        if extras := self.unequal_extras(spaces):
            remarks.warnings.append(extras)
        check_speed_keys(self.task.recipe, preflight)

    @override
    def unequal_extras(self, spaces: list[SearchSpace]) -> str | None:
        return unequal_extras(spaces)

    @override
    def measures_packs(self, space: SearchSpace, budget: Budget, stack: int | None) -> bool:
        return may_stack(self.task, space.method, space.corners()[0], budget, stack)

    @override
    def runner(self, methods: Mapping[str, Method]) -> NetworkRunner:
        prepare = partial(self.code.catch_up, self.task.recipe) if self.code else None
        return NetworkRunner(self.task, methods, prepare)
