"""Work out from a sweep file how its network is to be tried, trained and judged."""

import inspect
import math
from collections.abc import Mapping
from dataclasses import replace

import torch

from nnag.errors import InputError
from nnag.methods.extras import TASK, with_prefix_removed
from nnag.methods.method import Source
from nnag.networks.problem import Problem
from nnag.networks.speed import SpeedOptions
from nnag.networks.task import NetworkTask, TaskOptions
from nnag.theory.catalogue import bounds_on
from tuning.planning.conventions import network_task
from tuning.planning.whole_numbers import with_whole_numbers
from tuning.sweepfile.kinds import NetworkSpec
from tuning.sweepfile.loading import SweepFile
from tuning.sweepfile.upgrades import Convention


def task_of(
    spec: NetworkSpec, sweep: SweepFile, problem: Problem, environment: Mapping[str, str]
) -> NetworkTask:
    """Make a problem ready for the trials of a sweep."""
    if spec.validation == "test":
        if problem.test is None:
            raise InputError("`validation` is test, but the problem has no test set to tune on.")
        problem = replace(problem, validation=problem.test)
    estimate = None if _needs_smoothness(spec, sweep) else math.nan
    options = TaskOptions(
        validation=0.0 if spec.validation == "test" else spec.validation,
        smoothness=estimate if spec.smoothness == "estimate" else spec.smoothness,
        autocast=None if spec.precision == "float32" else getattr(torch, spec.precision),
        speed=SpeedOptions(spec.compile, spec.tf32, spec.deterministic, spec.fused),
        metric=spec.objective,
        maximise=spec.direction == "maximise",
        batch=_probe_batch_size(sweep),
        cpus=sweep.spec.resources.threads,
        environment=environment,
        arguments=_first_arguments(sweep, problem),
        may_be_endless=not _needs_length(sweep),
        marks_are_epochs=Convention.MARKS_ARE_EPOCHS in sweep.conventions,
        device=sweep.device,
    )
    try:
        return network_task(problem, options, sweep.conventions)
    except TypeError as error:
        for name, value in options.arguments.items():
            if isinstance(value, float) and value.is_integer():
                error.add_note(f"`{name}` was {value}. For whole numbers, add `integer: true`.")
        raise


def _probe_batch_size(sweep: SweepFile) -> int | None:
    """Choose the batch size for trying the model, or None for the loader's own.

    If every method sets `batch`, it is the first method's smallest value.
    """
    given = sweep.spec.methods.values()
    if not all(isinstance(each, dict) and "batch" in each for each in given):
        return None
    return sweep.spaces(smoothness=None)[0].corners()[0].get("batch")


def _first_arguments(sweep: SweepFile, problem: Problem) -> dict[str, object]:
    """Choose the values of `task.params` that the model is tried with, and L is estimated for."""
    space = sweep.spaces(smoothness=None)[0]
    if not with_prefix_removed(TASK, space.corners()[0]):
        return {}
    space = with_whole_numbers(sweep, space, inspect.signature(problem.model), [], TASK)
    return with_prefix_removed(TASK, space.corners()[0])


def _needs_length(sweep: SweepFile) -> bool:
    """Say whether the budget or a method depends on the end of a pass over the data."""
    return sweep.spec.budget.as_budget().needs_length or any(
        space.method.source is Source.SVRG or space.method.restart(corner) == "epoch"
        for space in sweep.spaces(smoothness=None)
        for corner in space.corners()
    )


def _needs_smoothness(spec: NetworkSpec, sweep: SweepFile) -> bool:
    """Say whether the file asks for L, or a method's update, space or bounds use it."""
    return "smoothness" in spec.model_fields_set or any(
        space.awaits_smoothness or space.method.reads_smoothness or bounds_on(space.method)
        for space in sweep.spaces(smoothness=None)
    )
