"""Find and call the user's factory."""

import hashlib
import importlib
import importlib.util
import os
import random
import re
import sys
import traceback
from collections.abc import Mapping
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from nnag.errors import InputError, suggest
from tuning.core.errors import storable


def factory_parts(factory: str, folder: Path) -> tuple[str, Path | None, str]:
    """The module's name, its file if it lies with the sweep file, and the function's name."""
    match = re.fullmatch(r"(.+):\s*(\w+)", factory)
    if not match:
        raise InputError(f"{factory!r} must be module:function, such as my_model:build.")
    module, function = match[1].strip(), match[2]
    relative = module if module.endswith(".py") else module.replace(".", "/") + ".py"
    file = Path(os.path.normpath(folder / relative))
    return (file.stem, file, function) if file.is_file() else (module, None, function)


def import_folders(factory: str, folder: Path) -> tuple[Path, ...]:
    """A factory may import what lies beside it, or beside the sweep file."""
    file = factory_parts(factory, folder)[1]
    return folder, file.parent if file else folder


def call_factory(factory: str, folder: Path, data: Path | None) -> tuple[Any, dict[str, str]]:
    """The problem, and the hash of the code that made it."""
    import torch

    from nnag.networks.problem import Problem

    name, file, function = factory_parts(factory, folder)
    folders = map(str, import_folders(factory, folder))
    sys.path.extend(each for each in folders if each not in sys.path)
    # A resume must see the same data, also from a factory that draws it.
    random.seed(0)
    np.random.seed(0)
    torch.manual_seed(0)
    try:
        with redirect_stdout(sys.stderr):
            module = _import_file(file) if file else importlib.import_module(name)
            if not callable(getattr(module, function, None)):
                names = [key for key, value in vars(module).items() if callable(value)]
                raise InputError(f"{name} has no function {function!r}. {suggest(function, names)}")
            problem = getattr(module, function)(*([data] if data else []))
        problem = Problem(**problem) if isinstance(problem, Mapping) else problem
    except InputError:
        raise
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and name.startswith(str(error.name)):
            raise InputError(f"there is no module {name!r} in {folder}, nor installed.") from None
        raise InputError(f"it raised {describe_exception(error)}") from error
    if not isinstance(problem, Problem):
        raise InputError(f"it returned a {type(problem).__name__}, not an nnag.Problem.")
    source = file.read_text(errors="replace") if file else factory
    return problem, {"factory": hashlib.sha256(source.encode()).hexdigest()}


def describe_exception(error: BaseException) -> str:
    """Its message, and the last line of the user's own code on the way to it."""
    package = str(Path(__file__).parents[2])
    own = (f"{package}/nnag/", f"{package}/tuning/", sys.prefix, sys.base_prefix, "<")
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if not frame.filename.startswith(own)]
    place = f" ({Path(theirs[-1].filename).name}, line {theirs[-1].lineno})" if theirs else ""
    return storable(f"{type(error).__name__}: {str(error)[:2000]}{place}")


def _import_file(file: Path) -> Any:
    from ray import cloudpickle

    spec = importlib.util.spec_from_file_location(f"nnag_factory_{file.stem}", file)
    assert spec
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    # Compiled afresh: cached bytecode can miss an edit made within the second.
    exec(compile(file.read_bytes(), file, "exec"), vars(module))
    cloudpickle.register_pickle_by_value(module)  # so that workers need no copy of the file
    return module
