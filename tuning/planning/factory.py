"""Call the user's factory, which gives the model, the loss and the data."""

import hashlib
from collections.abc import Mapping
from pathlib import Path

from nnag.errors import InputError
from nnag.networks.problem import Problem
from nnag.optim.seeding import seed_everything
from tuning.planning.user_code import CodeLocation, running_user_code


def call_factory(factory: str, folder: Path, data: Path | None) -> tuple[Problem, str]:
    """The problem, and the hash of the code that made it."""
    location = CodeLocation.of(factory, folder)
    # A resume must see the same data, also from a factory that draws it.
    seed_everything(0)
    function = location.load()
    with running_user_code("it raised"):
        problem = function(data) if data else function()
        problem = Problem(**problem) if isinstance(problem, Mapping) else problem
    if not isinstance(problem, Problem):
        raise InputError(f"it returned a {type(problem).__name__}, not an nnag.Problem.")
    source = location.file.read_text(errors="replace") if location.file else factory
    return problem, hashlib.sha256(source.encode()).hexdigest()
