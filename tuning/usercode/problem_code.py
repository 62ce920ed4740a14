"""The user's code behind a network's problem, by which a resume or a worker tells a change."""

import contextlib
import gc
import importlib
import sys
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import torch

from nnag.errors import InputError
from nnag.methods.reference import Reference
from nnag.networks.fingerprint import Fingerprint
from nnag.networks.isolation.freezing import Frozen
from nnag.networks.isolation.own_code import file_of, is_installed, loaded_files, own_files_behind
from nnag.networks.isolation.process import settings_kept
from nnag.networks.replica import Recipe
from nnag.networks.task import NetworkTask
from nnag.optim.seeding import GeneratorStates, seed_everything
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
        task: NetworkTask,
        newly_imported: Collection[str],
    ) -> "ProblemCode":
        """Hash the modules that the factory imports or has loaded, and those of its objects."""
        modules = {getattr(factory, "__module__", ""), *newly_imported}
        files = _files_of_problem(location, modules, task.recipe.parts)
        hashes = {name: hash_module(file) for name, file in sorted(files.items()) if file.is_file()}
        _as_imported.update({files[name]: digest for name, digest in hashes.items()})
        if location.module == "__main__":
            hashes["__main__"] = hash_callable(location, factory)
        reference = Reference(f"{location.module}:{location.name}")
        fingerprint = Fingerprint.if_repeatable(task.recipe, task.tried_on)
        return cls(reference, data, place_of(factory), hashes, list(files.values()), fingerprint)

    def fingerprint_as(
        self, recipe: Recipe, arguments: Mapping[str, object], batch: int | None
    ) -> Fingerprint | None:
        """Take the fingerprint with other arguments for the model, or another size of batch.

        Returns None if this process cannot, as when the code needs a GPU or the factory's patches.
        """
        with contextlib.suppress(Exception, SystemExit), GeneratorStates(), settings_kept():
            if not Fingerprint.of(recipe).difference_from(self.fingerprint):
                return Fingerprint.of(replace(recipe, arguments=arguments), batch=batch)
        return None

    def catch_up(self, recipe: Recipe) -> None:
        """See that this worker has the problem that was checked, or raise InputError.

        What the user's code has done to a library, such as a patch or an entry in a registry, is
        in no pickle. Only a worker that turns out to lack it runs that code, since it may be slow.
        """
        module, name = self.factory.dotted.rsplit(".", 1)

        def run_factory() -> None:
            factory = getattr(importlib.import_module(module), name)
            factory(self.data) if self.data else factory()

        def find_difference() -> str | None:
            if not torch.cuda.is_available():
                return Fingerprint.of(recipe).difference_from(self.fingerprint)
            try:
                return Fingerprint.of(recipe, "cuda").difference_from(self.fingerprint)
            finally:  # the trial plans by the memory that is free
                gc.collect()
                torch.cuda.empty_cache()

        for remedy in (lambda: importlib.import_module(module), run_factory):
            with contextlib.suppress(Exception):
                if not find_difference():
                    return
            # It may need the driver's files. It may also have done enough before it fails.
            with contextlib.suppress(Exception, SystemExit), recipe.process.applied():
                seed_everything(0)
                remedy()
        try:
            difference = find_difference()
        except Exception:
            return  # the trial will raise the same
        if difference:
            raise InputError(
                f"on this worker, {difference}, so it would not train the problem that was "
                "checked. If your code patches or configures a library, do that in the function "
                "that builds the model. Also see that the nodes have the same libraries and files."
            )


def watch_for_edits(files: Iterable[Path]) -> None:
    """Note what a problem's files hold now, for one that another process has loaded."""
    _as_imported.update({file: hash_module(file) for file in files if file.is_file()})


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
