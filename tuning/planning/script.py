"""Plan the trials of the user's script: what reaches it, and what a resume must find the same."""

import hashlib
import inspect
import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path

from typing_extensions import override

from nnag.data.options import Remarks
from nnag.errors import listed
from nnag.methods.budget import Budget, StepPlan
from nnag.methods.extras import TASK
from nnag.methods.method import Method
from nnag.methods.parameters import Setting
from nnag.methods.reference import Reference
from nnag.methods.scripts import PLAIN, nominal_step_plan
from nnag.scripts.code import Code
from nnag.trace import Objective, TaskFacts
from tuning.core.chunked_files import ChunkedFiles
from tuning.core.errors import first_line
from tuning.core.locations import Locations
from tuning.core.metric_names import script_objective
from tuning.core.placeholders import CHECKPOINT_DIR, DATA, SEED, placeholders_in
from tuning.planning import script_checks
from tuning.planning.preflight import Check, Preflight
from tuning.planning.script_files import files_below, script_files, with_relative_paths
from tuning.planning.whole_numbers import with_whole_numbers
from tuning.planning.workload import TaskSummary, Workload
from tuning.runners.script.launching import Entry, Script
from tuning.runners.script.runner import ScriptRunner
from tuning.sweepfile.fairness import unequal_extras
from tuning.sweepfile.kinds import CommandSpec, FunctionSpec, ScriptSpec
from tuning.sweepfile.loading import SweepFile
from tuning.sweepfile.script_entries import spellings_of
from tuning.sweepfile.space import SearchSpace
from tuning.usercode.bundle import CodeBundle
from tuning.usercode.hashes import hash_callable, hash_content
from tuning.usercode.importing import forget_imports, import_code
from tuning.usercode.location import CodeLocation
from tuning.usercode.script_files import is_submitted

_MOST_DATA_HASHED = 2**30  # of more, only the files' names and sizes are compared


class ScriptWorkload(Workload):
    """A command or a function of the user's, whose trials are judged by the score that it gives."""

    holds_data = False
    keeps_output = True
    mendable_keys = ("run", "function", "env", "objective", "patterns", "step_name")

    def __init__(self, sweep: SweepFile, task: ScriptSpec, locations: Locations) -> None:
        self._sweep = sweep
        self.task = task
        self.remarks = Remarks()
        data = sweep.path(task.data) if task.data else None
        if data and not data.exists():
            raise sweep.mistake(("task", "data"), f"there is nothing at {data}.")
        self.hashes = {"data": _hash_of_data(data)} if data else {}
        self._function = self._load_function() if isinstance(task, FunctionSpec) else None
        files = script_files(sweep, self.remarks.notes, locations)
        assert files
        # Ray may delete a job's folder, and so a workspace within it, while trials run.
        is_lasting = not (is_submitted() and locations.workspace.is_relative_to(Path.cwd()))
        self._outputs = locations.outputs(sweep.spec.name) if is_lasting else None
        self.files = files
        self._file_hashes = self._hash_files()
        self.run = with_relative_paths(task.run, files) if isinstance(task, CommandSpec) else []
        # NNAG needs some L, but depends on it only through beta/√L. Any other use is refused.
        methods = (space.method for space in sweep.spaces(None) if space.method is not PLAIN)
        unknown = 1.0 if any(method.reads_smoothness for method in methods) else math.nan
        self.facts = TaskFacts(0, 0, task.smoothness or unknown, None, None, False, 0.0)
        self._own_code: dict[str, Callable[..., object]] = {}  # by module:name

    @property
    @override
    def objective(self) -> Objective:
        return script_objective(self.task.objective, maximise=self.task.direction == "maximise")

    @property
    @override
    def summary(self) -> TaskSummary:
        what = self.task.function if isinstance(self.task, FunctionSpec) else " ".join(self.run)
        best = "highest" if self.objective.maximise else "lowest"
        return TaskSummary("", f"The {best} last `{self.task.objective}` wins", None, script=what)

    @property
    def signature(self) -> inspect.Signature | None:
        """That of a task's function."""
        return inspect.signature(self._function) if self._function else None

    @property
    def needs_seed(self) -> bool:
        """Whether the sweep runs a setting on more than one seed."""
        spec = self._sweep.spec
        return spec.seeds > 1 or spec.confirm > 0 or spec.repeats > 1

    @override
    def step_plan(self, budget: Budget, method: Method, setting: Setting) -> StepPlan:
        return nominal_step_plan(method, setting)

    @override
    def checks(self) -> list[Check]:
        return [lambda preflight: script_checks.check_task(self, preflight)]

    @override
    def remark_on_methods(self, preflight: Preflight) -> None:
        self._own_code = {own.space.method.name: own.code for own in preflight.own_methods.values()}
        script_checks.check_entries(self, preflight)
        if extras := self.unequal_extras(preflight.spaces):
            preflight.remarks.warnings.append(extras)

    @override
    def fitted(self, sweep: SweepFile, space: SearchSpace, warnings: list[str]) -> SearchSpace:
        if not (signature := self.signature):
            return space
        for prefix in (TASK, "") if space.method is PLAIN else (TASK,):
            space = with_whole_numbers(sweep, space, signature, warnings, prefix)
        return space

    @override
    def unequal_extras(self, spaces: list[SearchSpace]) -> str | None:
        return unequal_extras(space for space in spaces if space.method is not PLAIN)

    @override
    def file_hashes(self) -> dict[str, str]:
        return self._file_hashes

    @override
    def begin(self) -> str:
        if not self._outputs:
            return (
                "What a run writes in its working folder is lost at its end. To keep it, start "
                "Ray with NNAG_WORKSPACE set to a folder that the nodes share."
            )
        self._outputs.mkdir(parents=True, exist_ok=True)
        return (
            f"Each run works in a folder of its own. What it writes there is kept in "
            f"{self._outputs}/trial-N/seed-N, unless its node cannot reach that."
        )

    def describe_files(self) -> str:
        """Say which files belong to the script."""
        names = [*map(self._shown, self.files.sources), *map(self._shown, self.files.named)]
        return (
            f"Copied for each run, and watched for edits: {listed(names, 8) or 'no file'}. "
            "task.files adds to these."
        )

    def entry(self, space: SearchSpace) -> Entry:
        """Work out how a space's settings reach the script."""
        keys = [*space.fixed, *space.searched]
        names = {TASK + name: name for name in self.task.params if TASK + name in keys}
        scripts = [key for key in keys if space.method is PLAIN or key in names or key == "batch"]
        # A `batch` that is not applied would be recorded as a part of the method all the same.
        needed = {*space.searched, *["batch"] * (space.method is not PLAIN)}
        expected = {names.get(key, key): key in needed for key in scripts}
        filled = {each.name for t in self.task.templates.values() for each in placeholders_in(t)}
        passed = {names.get(name, name) for name in filled}
        arguments = self._arguments([names.get(key, key) for key in keys])
        return Entry(
            names,
            {key: spellings_of(self._sweep.entry_of(space.label, key)[1]) for key in keys},
            frozenset(passed | arguments),
            frozenset(arguments),
            expected,
            None if space.method is PLAIN else space.method.name,
            space.code_kind,
            self._code(space.method.name) if space.code_kind else None,
        )

    @override
    def runner(self, methods: Mapping[str, Method]) -> ScriptRunner:
        task, spec = self.task, self._sweep.spec
        function = self._code(task.function) if isinstance(task, FunctionSpec) else None
        spaces = self._sweep.spaces(self.facts.smoothness)
        script = Script(
            self.run,
            task.env,
            self.files,
            {space.label: self.entry(space) for space in spaces},
            task.objective,
            self.facts.smoothness,
            may_see_gpus=spec.resources.gpus != 0,
            function=function,
            pickles=self.pickles(),
        )
        return ScriptRunner(
            script,
            self.objective,
            task.step_name,
            task.patterns,
            self.needs_seed,
            task.last_step,
            self._outputs,
        )

    def pickles(self) -> dict[str, bytes]:
        """Pickle what the calling script or notebook defines, which no other process can import."""
        import cloudpickle

        code = dict(self._own_code)
        if self._function and isinstance(self.task, FunctionSpec):
            code[self.task.function] = self._function
        locations = {CodeLocation.of(text, self._sweep.folder): code[text] for text in code}
        try:
            return {
                location.name: cloudpickle.dumps(each)
                for location, each in locations.items()
                if location.module == "__main__"
            }
        except Exception as error:  # an optimizer's would have been refused by now
            problem = f"it cannot be sent to workers ({first_line(error)}). Put it in a file."
            raise self._sweep.mistake(("task", "function"), problem) from None

    def _load_function(self) -> Callable[..., object]:
        assert isinstance(self.task, FunctionSpec)
        with self._sweep.mistakes_at("task", "function"):
            location = CodeLocation.of(self.task.function, self._sweep.folder)
            bundle = CodeBundle.imported_by([location])
            forget_imports(bundle.paths)
            with bundle.sibling_finder(bundle.root).installed():
                return import_code(location)

    def _arguments(self, names: list[str]) -> set[str]:
        """Choose which of these parameters the function is called with, beside nnag's own."""
        if not (signature := self.signature):
            return set()
        declared = signature.parameters.values()
        named = {each.name for each in declared if each.kind is not each.POSITIONAL_ONLY}
        offered = {*names, SEED, *[DATA] * bool(self.task.data)}
        if any(each.kind is each.VAR_KEYWORD for each in declared):
            return offered | (named & {CHECKPOINT_DIR})
        return named & (offered | {CHECKPOINT_DIR})

    def _code(self, reference: str) -> Code:
        location = CodeLocation.of(reference, self._sweep.folder)
        folders = [os.path.relpath(each, self._sweep.folder) for each in location.import_folders]
        module = Reference(f"{location.module}:{location.name}").module
        # The folder of a module within a package is left out, as it is for `python -m`.
        return Code(reference=f"{module}:{location.name}", folders=list(dict.fromkeys(folders[:2])))

    def _hash_files(self) -> dict[str, str]:
        files = self.files
        hashes = {
            self._shown(file): hash_content(content, is_python=file.suffix == ".py")
            for file, content in files.contents.items()
            if file not in files.of_methods  # which have their own, and can be mended by themselves
        }
        if self._function and isinstance(self.task, FunctionSpec):
            location = CodeLocation.of(self.task.function, self._sweep.folder)
            if not location.file:
                hashes[self.task.function] = hash_callable(location, self._function)
        return hashes

    def _shown(self, file: Path) -> str:
        return os.path.relpath(self.files.root / file, self.files.root / self.files.folder)


def _hash_of_data(path: Path) -> str:
    sizes = sorted((os.path.relpath(file, path), file.stat().st_size) for file in files_below(path))
    if sum(size for _, size in sizes) <= _MOST_DATA_HASHED:
        return ChunkedFiles.of(path).digest
    return hashlib.sha256(repr(sizes).encode()).hexdigest()
