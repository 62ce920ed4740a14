"""From a sweep file's task to a workload. Each kind imports only what it needs."""

from dataclasses import fields, replace

from nnag.data.options import Options, Remarks
from nnag.errors import InputError
from tuning.core.locations import Locations
from tuning.planning.factory import call_factory, describe_exception
from tuning.planning.workload import Workload
from tuning.sweepfile.loading import SweepFile
from tuning.sweepfile.schema import Cifar10Spec, LogisticSpec, QuadraticSpec, TorchSpec


def build_workload(sweep: SweepFile, locations: Locations) -> Workload:
    spec = sweep.spec.task
    if isinstance(spec, QuadraticSpec):
        return _quadratic(spec)
    if isinstance(spec, LogisticSpec):
        return _logistic(spec, sweep)
    return _network(spec, sweep, locations)


def _quadratic(spec: QuadraticSpec) -> Workload:
    from nnag.convex.quadratic import Quadratic
    from tuning.planning.convex import ConvexWorkload

    smoothness = None if spec.smoothness == "tight" else spec.smoothness
    return ConvexWorkload(Quadratic(spec.eigenvalues, spec.start, smoothness), Remarks(), {})


def _logistic(spec: LogisticSpec, sweep: SweepFile) -> Workload:
    from nnag.convex.logistic import Logistic, synthetic_data
    from tuning.planning.convex import ConvexWorkload

    if spec.data is None:
        features, labels = synthetic_data(spec.samples, spec.features, spec.seed)
        remarks, hashes, l2 = Remarks(), {}, spec.l2 or 0.0
    else:
        from nnag.data.loading import load_dataset

        options = Options(**{field.name: getattr(spec, field.name) for field in fields(Options)})
        data = load_dataset(sweep.path(spec.data), options)
        features, labels, remarks = data.features, data.labels, data.remarks
        hashes, l2 = {"data": data.digest}, 1 / len(labels) if spec.l2 is None else spec.l2
        remarks.notes.append(f"The penalty is l2 = {l2:.6g}.")
    task = Logistic(features, labels, l2, spec.smoothness)
    if task.facts.optimum is None:
        remarks.warnings.append(
            "A hyperplane separates this data, at least in part, so f has no minimiser and no "
            f"bound applies. Gaps are to its infimum, {task.lowest:.6g}. Set task.l2 above 0."
        )
    return ConvexWorkload(task, remarks, hashes)


def _network(spec: Cifar10Spec | TorchSpec, sweep: SweepFile, locations: Locations) -> Workload:
    path = sweep.path(spec.data) if spec.data else None
    hashes: dict[str, str] = {}
    if isinstance(spec, Cifar10Spec):
        from nnag.data.cifar10 import read

        arrays = read(path or locations.cifar10)  # before the slow import of torch

        from nnag.networks import cifar10

        problem = cifar10.problem(arrays)
    else:
        if path and not path.exists():
            raise sweep.mistake(("task", "data"), f"there is nothing at {path}.")
        try:
            problem, hashes = call_factory(spec.factory, sweep.folder, path)
        except InputError as error:
            raise sweep.mistake(("task", "factory"), str(error)) from error

    from nnag.networks.task import NetworkTask
    from tuning.planning.network import NetworkWorkload

    if spec.validation == "test":
        if problem.test is None:
            raise sweep.mistake(("task", "validation"), "the problem has no test set to tune on.")
        problem = replace(problem, validation=problem.test)
    share = 0.0 if spec.validation == "test" else spec.validation
    try:
        task = NetworkTask(
            problem, share, None if spec.smoothness == "estimate" else spec.smoothness
        )
    except InputError as error:
        raise sweep.mistake(("task",), str(error)) from error
    except Exception as error:
        problem_text = f"the model and the loss fail on a first batch: {describe_exception(error)}"
        raise sweep.mistake(("task",), problem_text) from error
    return NetworkWorkload(task, hashes)
