"""From a sweep file's task to a workload. Each kind imports only what it needs."""

import logging
from dataclasses import fields
from functools import partial, singledispatch
from typing import TYPE_CHECKING

from nnag.convex.catalogue import LOSSES
from nnag.data.options import Dataset, LabelKind, Options, Remarks
from nnag.errors import shorten
from tuning.core.locations import Locations
from tuning.planning.workload import Workload
from tuning.sweepfile.kinds import (
    Cifar10Spec,
    CnnSpec,
    LinearModelSpec,
    MlpSpec,
    NetworkSpec,
    QuadraticSpec,
    ScriptSpec,
    TaskSection,
    TorchSpec,
)
from tuning.sweepfile.loading import SweepFile
from tuning.sweepfile.upgrades import Convention

if TYPE_CHECKING:
    from nnag.networks.problem import Problem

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
    if spec.data is None and spec.dataset is None:
        features, labels = synthetic_data(
            loss, spec.samples, spec.features, spec.seed, spec.condition
        )
        remarks, hashes, l2 = Remarks(), {}, spec.l2 or 0.0
    else:
        data = _loaded_data(spec, sweep, loss.label_kind)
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


def _loaded_data(spec: LinearModelSpec, sweep: SweepFile, label_kind: LabelKind) -> Dataset:
    from nnag.data.loading import load_dataset, load_shipped

    options = Options(**{field.name: getattr(spec, field.name) for field in fields(Options)})
    if spec.dataset:
        with sweep.mistakes_at("task", "dataset"):
            return load_shipped(spec.dataset, options, label_kind)
    assert spec.data is not None
    centre = Convention.UNCENTRED not in sweep.conventions
    return load_dataset(sweep.path(spec.data), options, label_kind, centre_sparse=centre)


@build_task.register
def _cifar10(spec: Cifar10Spec, sweep: SweepFile, locations: Locations) -> Workload:
    from nnag.data.cifar10 import read

    # Before the slow import of torch, so that missing data is told at once.
    arrays = read(sweep.path(spec.data) if spec.data else locations.cifar10)

    from nnag.networks import cifar10

    return _built_in_network(spec, sweep, cifar10.problem(arrays, spec.model, spec.augment))


@build_task.register
def _mlp(spec: MlpSpec, sweep: SweepFile, locations: Locations) -> Workload:
    from nnag.networks.small import perceptron_problem, teacher_samples

    data = spec.dataset or teacher_samples(spec.samples, spec.features, spec.classes, spec.seed)
    return _built_in_network(spec, sweep, perceptron_problem(data, spec.hidden, spec.activation))


@build_task.register
def _cnn(spec: CnnSpec, sweep: SweepFile, locations: Locations) -> Workload:
    from nnag.networks.small import convolutional_problem

    return _built_in_network(spec, sweep, convolutional_problem(spec.channels))


def _built_in_network(spec: NetworkSpec, sweep: SweepFile, problem: "Problem") -> Workload:
    from tuning.planning.network import NetworkWorkload
    from tuning.planning.network_options import task_of

    with sweep.mistakes_at("task"):
        return NetworkWorkload(task_of(spec, sweep, problem, {}), {})


@build_task.register
def _from_factory(spec: TorchSpec, sweep: SweepFile, locations: Locations) -> Workload:
    path = sweep.path(spec.data) if spec.data else None
    if path and not path.exists():
        raise sweep.mistake(("task", "data"), f"there is nothing at {path}.")

    from tuning.planning.factory import workload_from_factory
    from tuning.planning.network_options import task_of

    return workload_from_factory(sweep, spec.factory, path, partial(task_of, spec, sweep))


@build_task.register
def _script(spec: ScriptSpec, sweep: SweepFile, locations: Locations) -> Workload:
    from tuning.planning.script import ScriptWorkload

    return ScriptWorkload(sweep, spec, locations)
