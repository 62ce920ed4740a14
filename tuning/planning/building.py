"""From a sweep file's task to a workload. Each kind imports only what it needs."""

import inspect
import logging
import math
from collections.abc import Mapping
from dataclasses import fields, replace
from functools import partial, singledispatch
from typing import TYPE_CHECKING

from nnag.convex.catalogue import LOSSES
from nnag.data.options import Options, Remarks
from nnag.errors import InputError, shorten
from nnag.methods.extras import TASK, with_prefix_removed
from nnag.methods.method import Source
from nnag.theory.catalogue import bounds_on
from tuning.core.locations import Locations
from tuning.planning.whole_numbers import with_whole_numbers
from tuning.planning.workload import Workload
from tuning.sweepfile.loading import SweepFile
from tuning.sweepfile.schema import (
    Cifar10Spec,
    LinearModelSpec,
    NetworkSpec,
    QuadraticSpec,
    TaskSection,
    TorchSpec,
)
from tuning.sweepfile.upgrades import Convention

if TYPE_CHECKING:
    from nnag.networks.problem import Problem
    from nnag.networks.task import NetworkTask

log = logging.getLogger("nnag")
_MANY_VALUES = 50_000_000


def build_workload(sweep: SweepFile, locations: Locations) -> Workload:
    """Load the task's data, and work out its facts."""
    _refuse_missing_windows_path(sweep)
    return build_task(sweep.spec.task, sweep, locations)


@singledispatch
def build_task(spec: TaskSection, sweep: SweepFile, locations: Locations) -> Workload:
    """Build one kind of task. Each kind registers its builder for the class of its keys."""
    raise NotImplementedError(f"No builder is registered for {type(spec).__name__}.")


def _refuse_missing_windows_path(sweep: SweepFile) -> None:
    data = sweep.spec.task.data or ""
    if "\\" in data and not sweep.path(data).exists():
        raise sweep.mistake(
            ("task", "data"),
            f"there is no data file at {shorten(data, 200)}. Each backslash was read as a "
            "separator of folders, also in double quotes. Give the path as it is on this machine, "
            "best from the sweep file's folder and with forward slashes, as in data/train.csv.",
        )


@build_task.register
def _quadratic(spec: QuadraticSpec, sweep: SweepFile, locations: Locations) -> Workload:
    from nnag.convex.quadratic import Quadratic
    from tuning.planning.convex import ConvexWorkload

    smoothness = None if spec.smoothness == "tight" else spec.smoothness
    return ConvexWorkload(Quadratic(spec.eigenvalues, spec.start, smoothness), Remarks(), {})


@build_task.register
def _linear_model(spec: LinearModelSpec, sweep: SweepFile, locations: Locations) -> Workload:
    from nnag.convex.linear_model import LinearModel, synthetic_data
    from tuning.planning.convex import ConvexWorkload

    loss = LOSSES[spec.kind]
    if spec.data is None:
        features, labels = synthetic_data(loss, spec.samples, spec.features, spec.seed)
        remarks, hashes, l2 = Remarks(), {}, spec.l2 or 0.0
    else:
        from nnag.data.loading import load_dataset

        options = Options(**{field.name: getattr(spec, field.name) for field in fields(Options)})
        centre = Convention.UNCENTRED not in sweep.conventions
        data = load_dataset(sweep.path(spec.data), options, loss.label_kind, centre_sparse=centre)
        features, labels, remarks = data.features, data.labels, data.remarks
        hashes, l2 = {"data": data.digest}, 1 / len(labels) if spec.l2 is None else spec.l2
        remarks.notes.append(f"The penalty is l2 = {l2:.6g}.")
    if features.size > _MANY_VALUES:
        samples, width = features.shape
        log.warning(f"Finding the optimum of {samples:,} × {width:,} values can take minutes.")
    task = LinearModel(loss, features, labels, l2, spec.smoothness)
    if task.why_no_minimiser:
        remarks.warnings.append(
            f"{task.why_no_minimiser}, so f has no minimiser and no bound applies. Gaps are to "
            f"its infimum, {task.lowest:.6g}. Set task.l2 above 0."
        )
    if not task.has_bounded_variance:
        remarks.notes.append(
            "A minibatch's variance grows with the gap here, so the bounds make no claim on a "
            "minibatch run whose gap grows over tenfold."
        )
    return ConvexWorkload(task, remarks, hashes)


@build_task.register
def _cifar10(spec: Cifar10Spec, sweep: SweepFile, locations: Locations) -> Workload:
    from nnag.data.cifar10 import read

    # Before the slow import of torch, so that missing data is told at once.
    arrays = read(sweep.path(spec.data) if spec.data else locations.cifar10)

    from nnag.networks import cifar10
    from tuning.planning.network import NetworkWorkload

    problem = cifar10.problem(arrays, spec.model, spec.augment)
    with sweep.mistakes_at("task"):
        return NetworkWorkload(_network_task(spec, sweep, problem, {}), {})


@build_task.register
def _from_factory(spec: TorchSpec, sweep: SweepFile, locations: Locations) -> Workload:
    path = sweep.path(spec.data) if spec.data else None
    if path and not path.exists():
        raise sweep.mistake(("task", "data"), f"there is nothing at {path}.")

    from tuning.planning.factory import workload_from_factory

    return workload_from_factory(sweep, spec.factory, path, partial(_network_task, spec, sweep))


def _network_task(
    spec: NetworkSpec, sweep: SweepFile, problem: "Problem", environment: Mapping[str, str]
) -> "NetworkTask":
    import torch

    from nnag.networks.task import TaskOptions
    from tuning.planning.conventions import network_task

    if spec.validation == "test":
        if problem.test is None:
            raise InputError("`validation` is test, but the problem has no test set to tune on.")
        problem = replace(problem, validation=problem.test)
    estimate = None if _needs_smoothness(spec, sweep) else math.nan
    options = TaskOptions(
        validation=0.0 if spec.validation == "test" else spec.validation,
        smoothness=estimate if spec.smoothness == "estimate" else spec.smoothness,
        autocast=torch.bfloat16 if spec.precision == "bfloat16" else None,
        metric=spec.objective,
        maximise=spec.direction == "maximise",
        batch=_probe_batch_size(sweep),
        cpus=sweep.spec.resources.threads,
        environment=environment,
        arguments=_first_arguments(sweep, problem),
        may_be_endless=not _needs_length(sweep),
        marks_are_epochs=Convention.MARKS_ARE_EPOCHS in sweep.conventions,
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


def _first_arguments(sweep: SweepFile, problem: "Problem") -> dict[str, object]:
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
