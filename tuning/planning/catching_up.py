"""See that a worker has the problem that the driver checked.

What the user's code has done to a library, such as a patch or an entry in a registry, is in no
pickle. Only a worker that turns out to lack it runs that code again, since it may be slow.
"""

import contextlib
import importlib
from dataclasses import dataclass
from pathlib import Path

from nnag.errors import InputError
from nnag.methods.reference import Reference
from nnag.networks.fingerprint import Fingerprint
from nnag.networks.replica import Recipe
from nnag.optim.seeding import seed_everything


@dataclass(frozen=True)
class FactoryCall:
    """How the driver called the factory."""

    factory: Reference
    data: Path | None


def catch_up(recipe: Recipe, drivers: Fingerprint, call: FactoryCall) -> None:
    """Raises InputError if the worker's problem still differs after the factory has run here."""
    module, name = call.factory.dotted.rsplit(".", 1)

    def run_factory() -> None:
        factory = getattr(importlib.import_module(module), name)
        factory(call.data) if call.data else factory()

    for remedy in (lambda: importlib.import_module(module), run_factory):
        if not _difference(recipe, drivers, if_it_raises="it fails"):
            return
        # It may need the driver's files. It may also have done enough before it fails.
        with contextlib.suppress(Exception, SystemExit), recipe.process.applied():
            seed_everything(0)
            remedy()
    if difference := _difference(
        recipe, drivers, if_it_raises=None
    ):  # the trial will raise the same
        raise InputError(
            f"on this worker, {difference}, so it would not train the problem that was checked. "
            "If your code patches or configures a library, do that in the function that builds "
            "the model. Also see that the nodes have the same libraries and files."
        )


def _difference(recipe: Recipe, drivers: Fingerprint, if_it_raises: str | None) -> str | None:
    try:
        return Fingerprint.of(recipe).difference_from(drivers)
    except Exception as error:
        insists_on_its_gpu = "device" in str(error)
        return None if insists_on_its_gpu else if_it_raises
