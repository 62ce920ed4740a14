"""All that another process needs to make the plan that this one would have made."""

import contextlib
import gc
import os
import socket
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import Self

import torch

from nnag.networks.isolation.freezing import Frozen
from nnag.networks.isolation.own_code import is_installed, loaded_files
from nnag.networks.isolation.process import ProcessSettings
from tuning.core.locations import Locations
from tuning.core.parser_race import patch_ast_parse
from tuning.planning.checking import make_plan
from tuning.planning.factory import WORKERS_OWN
from tuning.planning.plan import Plan
from tuning.running.planner.answers import Answer, NotTried, PackedPlan, Refusal, causes_of
from tuning.sweepfile.loading import SweepFile, checked_task
from tuning.sweepfile.samplers import AUTO
from tuning.usercode.bundle import CodeBundle
from tuning.usercode.faults import running_user_code
from tuning.usercode.hashes import hash_callable
from tuning.usercode.importing import add_to_path
from tuning.usercode.location import CodeLocation
from tuning.usercode.problem_code import forget_edited_modules, watch_for_edits

_SCRIPT = "__main__"
# Without this, a GPU reports an error at some later line than the one that has caused it.
BLOCKING_LAUNCHES = {"CUDA_LAUNCH_BLOCKING": "1"}


@dataclass(frozen=True)
class Request:
    """A sweep, with the state of the script or the notebook that has asked for it."""

    sweep: SweepFile
    workspace: Path
    will_run: bool  # and is not only checked
    code: CodeBundle | None
    settings: ProcessSettings
    import_folders: list[Path]
    script_file: str | None
    # What the sweep names in `__main__`, and the globals of the modules that are loaded already.
    loaded: Frozen[tuple[dict[str, object], list[ModuleType]]]
    script_hashes: dict[str, str]  # by name. A copy of a class would not hash as the class does.

    @classmethod
    def of(cls, sweep: SweepFile, workspace: Path, *, will_run: bool) -> Self:
        """Gather it on the driver. Raises UnsendableError if the caller's objects do not pickle."""
        places = {}
        for key, reference in sweep.code.items():
            with sweep.mistakes_at(*key):
                places[key] = CodeLocation.of(reference, sweep.folder)
        script = vars(sys.modules[_SCRIPT])
        in_script = [
            place
            for place in places.values()
            if place.module == _SCRIPT and not place.file and callable(script.get(place.name))
        ]
        forget_edited_modules()
        modules = (
            _loaded_modules(places["task", "factory"]) if ("task", "factory") in places else []
        )
        named = {place.name: script[place.name] for place in in_script}
        loaded = Frozen((named, modules), "the code in your script")
        code = CodeBundle.of(sweep)
        texts = [loaded.pickled, *(code.files.values() if code else ())]
        folders = [Path(entry).absolute() for entry in sys.path]
        return cls(
            sweep,
            workspace,
            will_run,
            code,
            ProcessSettings.current(_variables_named_in(texts)),
            [folder for folder in folders if not is_installed(folder)],
            script.get("__file__"),
            loaded,
            {place.name: hash_callable(place, script[place.name]) for place in in_script},
        )

    def plan(self, device: str) -> Plan:
        """Make the plan, in a process that ends afterwards."""
        patch_ast_parse()
        gc.freeze()  # the libraries, so that the rehearsals' collections are quick
        add_to_path(self.import_folders)
        # Read anew, since a sampler is known by its identity.
        spec = checked_task(self.sweep.document, self.sweep.folder).spec
        with self.settings.applied(), self._as_the_caller(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*deterministic")  # which `repeat_exactly` asks for
            plan = make_plan(
                replace(self.sweep, spec=spec, device=device), Locations(self.workspace)
            )
            if self.will_run and (spec.search.sampler == AUTO or self.sweep.label):
                plan.workload.measure_ahead([space.method for space in plan.spaces])
        self._keep_script_hashes(plan)
        if device != "cpu":
            plan.remarks.notes.append(
                f"The code was tried on a GPU: the {torch.cuda.get_device_name(device)} of "
                f"{socket.gethostname()}."
            )
        return plan

    def unpack(self, packed: PackedPlan) -> Plan:
        """On the driver, return the plan with the sweep as it is here."""
        if self.code:  # a rule's module may be imported by its name
            add_to_path(self.code.root / folder for folder in self.code.import_folders)
        plan = replace(packed.unpack(), file=self.sweep)
        watch_for_edits(plan.workload.code_files)
        return plan

    @contextlib.contextmanager
    def _as_the_caller(self) -> Iterator[None]:
        script = sys.modules[_SCRIPT] = ModuleType(_SCRIPT)
        if self.script_file:
            script.__file__ = self.script_file
        with running_user_code("Importing your modules in another process raised"):
            copy = self.loaded.copy()
        vars(script).update(copy.value[0])
        with copy.active():
            yield

    def _keep_script_hashes(self, plan: Plan) -> None:
        for key, reference in self.sweep.code.items():
            place = CodeLocation.of(reference, self.sweep.folder)
            if place.module != _SCRIPT or place.name not in self.script_hashes:
                continue
            if key[0] == "methods":
                plan.own_methods[str(key[1])].code_hash = self.script_hashes[place.name]
            else:
                plan.workload.set_module_hash(_SCRIPT, self.script_hashes[place.name])


def answer_to_error(error: Exception) -> Answer:
    """Say what an error of `Request.plan` means."""
    refusal = Refusal.of(error)
    if any(isinstance(each, torch.OutOfMemoryError) for each in causes_of(error)):
        # The checks hold more than a trial does, and a neighbour may have taken the rest.
        return NotTried("The GPU had too little free memory for the checks.", refusal)
    return refusal


def _loaded_modules(factory: CodeLocation) -> list[ModuleType]:
    """List the factory's modules that the caller has imported, and so may have configured."""
    files = set(CodeBundle.imported_by([factory]).paths) - {factory.file}  # that one runs afresh
    return [sys.modules[name] for name, file in loaded_files().items() if file in files]


def _variables_named_in(texts: list[bytes]) -> dict[str, str]:
    """Return the environment variables that the code may read. The others may be secrets."""
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith((*WORKERS_OWN, "PATH"))
        and any(os.fsencode(name) in text for text in texts)
    }
