"""The user's code behind a network's problem, by which a resume or a worker tells a change."""

import contextlib
import importlib
import sys
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

import torch

from nnag.errors import InputError
from nnag.methods.reference import Reference
from nnag.networks.fingerprint import Fingerprint
from nnag.networks.isolation.freezing import Frozen
from nnag.networks.isolation.own_code import file_of, is_installed, loaded_files, own_files_behind
from nnag.networks.probing import some_batches
from nnag.networks.replica import Recipe, Replica
from nnag.optim.seeding import seed_everything
from tuning.usercode.faults import place_of
from tuning.usercode.hashes import hash_callable, hash_module
from tuning.usercode.importing import forget_imports
from tuning.usercode.location import CodeLocation

_as_imported: dict[Path, str] = {}  # the hash of each file that a problem has used in this process


@dataclass(frozen=True)
class ProblemCode:
    """A factory, and what its problem is made of beside the factory's own file."""

    factory: Reference
    data: Path | None  # its argument
    place: str  # of the factory, for an error message
    hashes: dict[str, str]  # by module, since a submission moves the files
    files: list[Path]
    fingerprint: Fingerprint

    @classmethod
    def of(
        cls,
        location: CodeLocation,
        factory: Callable[..., object],
        data: Path | None,
        recipe: Recipe,
        newly_imported: Collection[str],
    ) -> "ProblemCode":
        """Hash the modules that the factory imports or has loaded, and those of its objects."""
        modules = {getattr(factory, "__module__", ""), *newly_imported}
        files = _files_of_problem(location, modules, recipe.parts)
        hashes = {name: hash_module(file) for name, file in sorted(files.items()) if file.is_file()}
        _as_imported.update({files[name]: digest for name, digest in hashes.items()})
        if location.module == "__main__":
            hashes["__main__"] = hash_callable(location, factory)
        reference = Reference(f"{location.module}:{location.name}")
        fingerprint = Fingerprint.if_repeatable(recipe)
        return cls(reference, data, place_of(factory), hashes, list(files.values()), fingerprint)

    def catch_up(self, recipe: Recipe) -> None:
        """See that this worker has the problem that the driver checked, or raise InputError.

        What the user's code has done to a library, such as a patch or an entry in a registry, is
        in no pickle. Only a worker that turns out to lack it runs that code, since it may be slow.
        """
        module, name = self.factory.dotted.rsplit(".", 1)

        def run_factory() -> None:
            factory = getattr(importlib.import_module(module), name)
            factory(self.data) if self.data else factory()

        for remedy in (lambda: importlib.import_module(module), run_factory):
            try:
                if not Fingerprint.of(recipe).difference_from(self.fingerprint):
                    return
            except Exception:
                if _runs_on_gpu(recipe):  # and there alone, where no fingerprint is taken
                    return
            # It may need the driver's files. It may also have done enough before it fails.
            with contextlib.suppress(Exception, SystemExit), recipe.process.applied():
                seed_everything(0)
                remedy()
        try:
            difference = Fingerprint.of(recipe).difference_from(self.fingerprint)
        except Exception:
            return  # the trial will raise the same
        if difference:
            raise InputError(
                f"on this worker, {difference}, so it would not train the problem that was "
                "checked. If your code patches or configures a library, do that in the function "
                "that builds the model. Also see that the nodes have the same libraries and files."
            )


def forget_edited_modules() -> None:
    """Unload the problems' modules after an edit, or a notebook would run the old code."""
    if any(not file.is_file() or hash_module(file) != old for file, old in _as_imported.items()):
        forget_imports(_as_imported)  # all of them, since one may hold another's old objects
        _as_imported.clear()


def _files_of_problem(location: CodeLocation, modules: set[str], parts: Frozen) -> dict[str, Path]:
    """Find the user's files behind these modules and the problem's objects, by module."""
    files = own_files_behind(modules | parts.module_names, installed_too=True)
    package = location.module.partition(".")[0]
    if not location.file and package not in ("__main__", "torch", "nnag"):  # however installed
        loaded = loaded_files().items()
        files |= {name: file for name, file in loaded if name.partition(".")[0] == package}
    known = {*files.values(), file_of(sys.modules.get("__main__"))}
    for file in set(map(Path, parts.code_files)) - known:  # run by its path, as no module
        if file.is_absolute() and file.is_file() and not is_installed(file):
            files[file.stem] = file
    return {name: file for name, file in files.items() if file != location.file}


def _own_gpu() -> str | None:
    return "cuda" if torch.cuda.is_available() else None


def _runs_on_gpu(recipe: Recipe) -> bool:
    """Tell whether this process has a GPU, on which the problem gives a first loss."""
    if not (gpu := _own_gpu()):
        return False
    try:
        replica = Replica(recipe, 0, recipe.device_data(gpu))
        with replica.active():
            replica.loss_of(some_batches(replica, "train")[0])
    except Exception:
        return False
    return True
