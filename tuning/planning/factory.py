"""Call the user's factory, which gives the model, the loss and the data."""

import contextlib
import os
import sys
from collections.abc import Callable, Mapping
from pathlib import Path

from nnag.errors import InputError
from nnag.networks.isolation.process import settings_kept
from nnag.networks.problem import Problem
from nnag.networks.task import NetworkTask
from nnag.optim.seeding import seed_everything
from tuning.planning.network import NetworkWorkload
from tuning.sweepfile.loading import SweepFile
from tuning.usercode.bundle import CodeBundle
from tuning.usercode.faults import lacks_file, place_of, running_user_code
from tuning.usercode.hashes import hash_factory_file
from tuning.usercode.importing import import_code, without_nnags_arguments
from tuning.usercode.location import CodeLocation
from tuning.usercode.problem_code import ProblemCode, forget_edited_modules

# Ray sets these for each worker.
WORKERS_OWN = ("RAY_", "CUDA_VISIBLE_DEVICES", "OMP_NUM_THREADS", "HOME")
# Kept for the process's life, since a second call would find them set, and show no change.
_variables_set: set[str] = set()

# From a problem, and the environment variables that its code has set.
MakeTask = Callable[[Problem, Mapping[str, str]], NetworkTask]


class FactoryError(InputError):
    """The factory could not be imported or called, so there is no problem to try."""


def workload_from_factory(
    sweep: SweepFile, factory: str, data: Path | None, make_task: MakeTask
) -> NetworkWorkload:
    """Run the factory in the current folder, or if that fails in the folder of its code."""
    with sweep.mistakes_at("task", "factory"):
        location = CodeLocation.of(factory, sweep.folder)
    try:
        return _workload(sweep, location, data, make_task)
    except InputError as error:
        if not location.file or location.script_folder.samefile(Path.cwd()):
            raise
        try:
            with contextlib.chdir(location.script_folder):
                return _workload(sweep, location, data, make_task)
        except InputError:
            if lacks_file(error):  # so the second has got further
                raise
            raise error from error.__cause__


def _workload(
    sweep: SweepFile, location: CodeLocation, data: Path | None, make_task: MakeTask
) -> NetworkWorkload:
    forget_edited_modules()
    bundle = CodeBundle.imported_by([location])
    environment = dict(os.environ)
    with (
        bundle.sibling_finder(bundle.root).installed(),
        without_nnags_arguments(str(location.file or location.module)),
        settings_kept(),
        contextlib.chdir(Path.cwd()),  # the code may leave the folder
    ):
        loaded = set(sys.modules)
        with sweep.mistakes_at("task", "factory"):
            # A resume must see the same data, also from a factory that draws it.
            seed_everything(0)
            try:
                factory = import_code(location)
                bundle.refuse_shadowed(location)
                problem = _call(factory, data)
            except InputError as error:
                raise FactoryError(str(error)) from error
        failure = "the model and the loss fail on a first batch:"
        with sweep.mistakes_at("task"), running_user_code(failure, place_of(factory)):
            task = make_task(problem, _variables_to_carry(environment))
            code = ProblemCode.of(location, factory, data, task, sys.modules.keys() - loaded)
    hashes = {"factory": hash_factory_file(location, sweep.code["task", "factory"])}
    return NetworkWorkload(task, hashes, code)


def _variables_to_carry(before: Mapping[str, str]) -> dict[str, str]:
    """Return the environment variables that the user's code has set, now or earlier."""
    _variables_set.update(name for name, _ in os.environ.items() - before.items())
    names = _variables_set & os.environ.keys()
    return {name: os.environ[name] for name in names if not name.startswith(WORKERS_OWN)}


def _call(function: Callable[..., object], data: Path | None) -> Problem:
    with running_user_code("it raised", place_of(function)):
        problem = function(data) if data else function()
        problem = Problem(**problem) if isinstance(problem, Mapping) else problem
    if not isinstance(problem, Problem):
        raise InputError(f"it returned a {type(problem).__name__}, not an nnag.Problem.")
    return problem
