"""Call the user's factory, which gives the model, the loss and the data."""

import contextlib
import hashlib
import os
import sys
from collections.abc import Callable, Mapping
from pathlib import Path

from nnag.errors import InputError
from nnag.networks.isolation.process import settings_kept
from nnag.networks.problem import Problem
from nnag.networks.task import NetworkTask
from nnag.optim.seeding import seed_everything
from tuning.planning.modules import OwnModules
from tuning.planning.network import NetworkWorkload
from tuning.planning.problem_code import ProblemCode, forget_edited_modules, place_of
from tuning.planning.scripts import without_nnags_arguments
from tuning.planning.user_code import CodeLocation, running_user_code
from tuning.sweepfile.loading import SweepFile

# Ray sets these for each worker.
_WORKERS_OWN = ("RAY_", "CUDA_VISIBLE_DEVICES", "OMP_NUM_THREADS", "HOME")
# Kept for the process's life, since a second call would find them set, and show no change.
_variables_set: set[str] = set()

# From a problem, and the environment variables that its code has set.
MakeTask = Callable[[Problem, Mapping[str, str]], NetworkTask]


def workload_from_factory(
    sweep: SweepFile, factory: str, data: Path | None, make_task: MakeTask
) -> NetworkWorkload:
    """Relative paths in the user's code lead from here, or failing that from the code's folder."""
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
            if "FileNotFoundError" in str(error):  # so the second has got further
                raise
            raise error from error.__cause__


def _workload(
    sweep: SweepFile, location: CodeLocation, data: Path | None, make_task: MakeTask
) -> NetworkWorkload:
    forget_edited_modules()
    modules, environment = OwnModules.imported_by([location]), dict(os.environ)
    finder = modules.sibling_finder(modules.root)
    with contextlib.ExitStack() as stack:
        finder.install()
        stack.callback(finder.uninstall)
        stack.enter_context(without_nnags_arguments(str(location.file or location.module)))
        stack.enter_context(settings_kept())
        stack.enter_context(contextlib.chdir(Path.cwd()))  # the code may leave the folder
        loaded = set(sys.modules)
        with sweep.mistakes_at("task", "factory"):
            # A resume must see the same data, also from a factory that draws it.
            seed_everything(0)
            function = location.load()
            modules.refuse_shadowed(location)
            problem = _call(function, data)
        _variables_set.update(name for name, _ in os.environ.items() - environment.items())
        carried = (name for name in _variables_set & os.environ.keys())
        variables = {
            name: os.environ[name] for name in carried if not name.startswith(_WORKERS_OWN)
        }
        failure = "the model and the loss fail on a first batch:"
        with sweep.mistakes_at("task"), running_user_code(failure, place_of(function)):
            task = make_task(problem, variables)
            code = ProblemCode.of(
                location, function, data, task.recipe, sys.modules.keys() - loaded
            )
    source = (
        location.file.read_text(errors="replace")
        if location.file
        else sweep.code["task", "factory"]
    )
    hashes = {"factory": hashlib.sha256(source.encode()).hexdigest()}
    return NetworkWorkload(task, hashes, code)


def _call(function: Callable[..., object], data: Path | None) -> Problem:
    with running_user_code("it raised", place_of(function)):
        problem = function(data) if data else function()
        problem = Problem(**problem) if isinstance(problem, Mapping) else problem
    if not isinstance(problem, Problem):
        raise InputError(f"it returned a {type(problem).__name__}, not an nnag.Problem.")
    return problem
