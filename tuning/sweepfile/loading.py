"""Find a sweep by file or name, apply overrides, and check all that needs no data."""

import contextlib
import json
import os
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from inspect import Signature
from pathlib import Path
from typing import TypeAlias

from nnag.data.text import decode, existing_form
from nnag.errors import InputError, shorten, suggest
from nnag.methods.method import TaskFamily
from nnag.methods.parameters import Setting
from tuning.core.locations import Locations
from tuning.core.sharing import Tuning
from tuning.sweepfile.document import Document
from tuning.sweepfile.entries import MethodDoesNotFitError, build_spaces, shared_entries
from tuning.sweepfile.first import first_settings
from tuning.sweepfile.keys import as_in_one_task
from tuning.sweepfile.kinds import ScriptSpec
from tuning.sweepfile.mistakes import MOST_BYTES, KeyPath, MistakeError
from tuning.sweepfile.peers.recognition import refuse_blanks, refuse_peer_file
from tuning.sweepfile.schema import PrunerKind, Requirement, Sweep
from tuning.sweepfile.script_entries import build_script_spaces, respell_method_keys
from tuning.sweepfile.space import SearchSpace
from tuning.sweepfile.tasks import TasksSpec, split_tasks
from tuning.sweepfile.upgrades import Convention, spellings
from tuning.sweepfile.validating import task_kind, validated

# The wheel has the built-in sweeps inside the package, and a checkout has them beside it.
_PACKAGE = Path(__file__).parents[1]
BUILT_IN = _PACKAGE / "sweeps" if (_PACKAGE / "sweeps").is_dir() else _PACKAGE.parent / "sweeps"
ON_CLUSTER = "cluster:"  # before a path that is meant where the driver runs

Overrides = Sequence[tuple[str, object]]  # dotted keys, each with its value


@dataclass(frozen=True)
class SweepFile:
    """A sweep with one task, or one task of several, that has passed the checks without data."""

    spec: Sweep
    document: Document
    folder: Path  # that its paths are relative to
    # A built-in sweep's name and hash. Empty for the user's own, and None where it is not known.
    edition: str | None = ""
    overrides: Overrides | None = None  # kept for a built-in sweep, to apply to another edition
    note: str | None = None  # for the user, on where the sweep has come from
    conventions: frozenset[Convention] = frozenset()  # that its stored sweep began with
    data_as_named: str | None = None  # `task.data`, before a submission moved the data
    device: str = "cpu"  # on which this process tries its network
    held_out: bool = False  # of a shared search

    @property
    def name(self) -> str:
        """The sweep's name."""
        return self.spec.name

    @property
    def label(self) -> str:
        """Its task's key under `tasks`. A sweep's only `task` has the empty label."""
        return self.document.task

    @property
    def tasks(self) -> "dict[str, SweepFile]":
        """Itself by its label, as a sweep with several tasks gives them."""
        return {self.label: self}

    def named(self, name: str) -> "SweepFile":
        """Return the same sweep under another name."""
        if name == self.spec.name:
            return self
        document = replace(self.document, tree=self.document.tree | {"name": name})
        return replace(self, spec=self.spec.model_copy(update={"name": name}), document=document)

    @cached_property
    def code(self) -> dict[KeyPath, str]:
        """Each module:name in the file, by its key: the task's code, optimizers and rules."""
        code: dict[KeyPath, str] = {}
        for key in self.spec.task.code_keys:
            code["task", key] = getattr(self.spec.task, key)
        for space in self.spaces(smoothness=None):
            if space.code_kind:
                code["methods", space.label, space.code_kind.value] = space.method.name
        return code

    def path(self, text: str) -> Path:
        """Return where a path in the file leads."""
        text = os.path.expanduser(text.removeprefix(ON_CLUSTER))  # noqa: PTH111
        try:
            return existing_form(self.folder / text)
        except OSError as error:  # such as a name that is too long
            problem = f"{shorten(text, 200)} cannot be used: {error.strerror}. Check the path."
            raise self.mistake(("task", "data"), problem) from None

    def spaces(self, smoothness: float | None, batch: int | None = None) -> list[SearchSpace]:
        """Build each space under `methods`. Without L, keys that need it are left out."""
        try:
            if self.spec.task.family is TaskFamily.SCRIPT:
                return build_script_spaces(self.spec, smoothness)
            return build_spaces(self.spec, smoothness, batch)
        except MistakeError as mistake:
            if self.label and isinstance(mistake, MethodDoesNotFitError):
                remedy = f"Or give this task `without: [{mistake.path[1]}]`."
                raise self.mistake(mistake.path, f"{mistake} {remedy}") from None
            raise self.document.explain(mistake) from None

    def first_settings(
        self, spaces: list[SearchSpace], signatures: Mapping[str, Signature], smoothness: float
    ) -> dict[str, list[Setting]]:
        """Read `search.first`, by label. `signatures` are those of the user's code."""
        given, family = self.spec.search.first, self.spec.task.family
        try:
            return first_settings(given, spaces, signatures, family, smoothness)
        except MistakeError as mistake:
            raise self.document.explain(mistake) from None

    def keys_given(self, label: str) -> Mapping[str, object]:
        """Return a method's entry, as it was written."""
        given = self.spec.methods[label]
        return given if isinstance(given, dict) else {}

    def entry_of(self, label: str, key: str) -> tuple[KeyPath, object]:
        """Return where a key of a method's space is written, and what stands there."""
        if key not in self.keys_given(label) and (shared := shared_entries(self.spec).get(key)):
            return shared
        return ("methods", label, key), self.keys_given(label).get(key)

    def mistake(self, path: KeyPath, problem: str) -> InputError:
        """Make the error for a problem at one key, with the file and the line."""
        return self.document.explain(MistakeError(path, problem))

    @contextlib.contextmanager
    def mistakes_at(self, *path: str | int) -> Iterator[None]:
        """Put any bad input within the block down to one key."""
        try:
            yield
        except InputError as error:
            raise self.mistake(path, str(error)) from error


@dataclass(frozen=True)
class MultiTaskFile:
    """A sweep with `tasks`. Each of them is checked, planned and run as a sweep's only one is."""

    tasks: dict[str, SweepFile]  # by label
    tuning: Tuning
    document: Document
    folder: Path
    edition: str | None = ""  # these three are as in `SweepFile`
    overrides: Overrides | None = None
    note: str | None = None

    @property
    def name(self) -> str:
        """The sweep's name."""
        return next(iter(self.tasks.values())).name

    def named(self, name: str) -> "MultiTaskFile":
        """Return the same sweep under another name."""
        document = replace(self.document, tree=self.document.tree | {"name": name})
        tasks = {label: task.named(name) for label, task in self.tasks.items()}
        return replace(self, tasks=tasks, document=document)


AnySweepFile: TypeAlias = SweepFile | MultiTaskFile


def built_in_names() -> list[str]:
    """List the sweeps that come with nnag."""
    return sorted(file.stem for file in BUILT_IN.glob("*.yaml"))


def load_sweep(
    sweep: str | os.PathLike[str] | Mapping[str, object],
    locations: Locations,
    overrides: Overrides = (),
) -> AnySweepFile:
    """Load a file, its content, or the name of a built-in or stored sweep, in that order."""
    loaded = _load(sweep, locations, overrides)
    return loaded.named(known_name(loaded.name, locations))


def known_name(name: str, locations: Locations) -> str:
    """Spell a sweep's name as the workspace knows it, which an earlier release may have changed."""
    return next(filter(locations.knows, spellings(name)), name)


def _load(
    sweep: str | os.PathLike[str] | Mapping[str, object], locations: Locations, overrides: Overrides
) -> AnySweepFile:
    if isinstance(sweep, Mapping):
        return checked_sweep(
            Document.from_python(sweep, "the sweep", is_stored=False), Path.cwd(), overrides
        )
    name = os.fspath(sweep)
    if file := _file(name):
        return checked_sweep(_read(file), file.resolve().parent, overrides)
    if name in built_in_names():
        document = _read(BUILT_IN / f"{name}.yaml")
        edition = f"{name} {zlib.crc32(json.dumps(document.tree).encode()):08x}"
        loaded = checked_sweep(document, Path.cwd(), overrides)
        return replace(loaded, edition=edition, overrides=overrides)

    from tuning.storage.store import Store

    known = []
    if store := Store.existing(locations):
        with store:
            if stored := store.find_sweep(known_name(name, locations)):
                document = Document.from_python(stored.document["tree"], name)
                loaded = checked_sweep(document, Path(stored.document["folder"]), overrides)
                return replace(loaded, edition=stored.document.get("edition"))
            known = store.names()
    raise InputError(
        f"{shorten(name, 200)!r} is neither a file nor the name of a sweep. "
        + suggest(name, dict.fromkeys(built_in_names() + known))
    )


def sweep_name(sweep: str, overrides: Overrides = ()) -> str:
    """Return the name of the sweep in a file. Anything that is no file is a name itself."""
    file = _file(sweep)
    document = _read(file) if file else Document(sweep, {"name": sweep})
    for key, value in overrides:
        document.override(key, value)
    return str(document.tree["name"])


def checked_sweep(document: Document, folder: Path, overrides: Overrides = ()) -> AnySweepFile:
    """Apply the overrides, and check the result. Its paths are relative to `folder`."""
    _require_mapping(document)
    for key, value in overrides:
        # A path typed in a shell is meant from where the shell is.
        is_path = as_in_one_task(tuple(key.split("."))) in (("task", "data"), ("folder",))
        typed = Path(value).expanduser() if is_path and isinstance(value, str) else None
        document.override(key, typed.resolve() if typed and os.path.exists(typed) else value)  # noqa: PTH110
    refuse_blanks(document)
    document.expand_short_forms()
    folder = _named_folder(document, folder)
    if "tasks" in document.tree:
        return _checked_tasks(document, folder)
    for key in (key for key in TasksSpec.model_fields if key in document.tree):
        problem = "it is for a sweep with several `tasks`. Remove it."
        raise document.explain(MistakeError((key,), problem))
    return checked_task(document, folder)


def _named_folder(document: Document, folder: Path) -> Path:
    """Follow the key `folder`. It leaves the tree, since what keeps a tree keeps its folder too."""
    if (named := document.tree.pop("folder", None)) is None:
        return folder
    path = folder / os.path.expanduser(str(named))  # noqa: PTH111
    if not os.path.isdir(path):  # noqa: PTH112
        problem = (
            f"there is no folder at {shorten(str(path), 200)}. Name the one that the paths of the "
            "data and the code lead from."
        )
        raise document.explain(MistakeError(("folder",), problem))
    return path.resolve()


def _checked_tasks(document: Document, folder: Path) -> MultiTaskFile:
    tuning, entries = split_tasks(document)
    tasks = {}
    for label, entry in entries.items():
        task = checked_task(entry.document, folder)
        tasks[label] = replace(task, held_out=entry.held_out, note=entry.note)
        for key in ("pruner", "require") if tuning is Tuning.SHARED else ():
            if getattr(task.spec.search, key) != "none":
                problem = "it judges a setting on one task, where a shared search judges it on all."
                raise document.explain(MistakeError(("search", key), f"{problem} Remove it."))
    return MultiTaskFile(tasks, tuning, document, folder)


def checked_task(document: Document, folder: Path) -> SweepFile:
    """Check the document of a sweep with one task, or of one task of several."""
    tree = document.tree
    task = validated(document, task_kind(document), tree["task"], ("task",))
    if isinstance(task, ScriptSpec):
        respell_method_keys(document, task)
        if tree.get("budget") is not None:
            problem = "a script has its own budget, which nnag cannot change. Remove this key."
            raise document.explain(MistakeError(("budget",), problem))
    sweep = SweepFile(validated(document, Sweep, tree | {"task": task}, ()), document, folder)
    if not (isinstance(task, ScriptSpec) or "budget" in sweep.spec.model_fields_set):
        raise sweep.mistake(("budget",), "this key is required. Add it.")
    if sweep.spec.search.pruner is not PrunerKind.NONE and not task.can_be_pruned:
        problem = (
            "pruning is for networks and scripts. A convex trial always runs to its end. Remove "
            "this key."
        )
        raise sweep.mistake(("search", "pruner"), problem)
    if sweep.spec.search.require is not Requirement.NONE and not task.can_meet_theorem:
        problem = "no setting meets the theorem on a network, whose f is not convex. Remove it."
        if isinstance(task, ScriptSpec):
            problem = "nothing is known of a script's f, so the theorem cannot apply. Remove it."
        raise sweep.mistake(("search", "require"), problem)
    if sweep.spec.training.model_fields_set and not task.takes_training:
        problem = (
            "it is for networks. Remove it. Here the penalty is task.l2, and a torch optimizer's "
            "entry may have its own `schedule` and `warmup`."
        )
        raise sweep.mistake(("training",), problem)
    if sweep.spec.confirm == 1 and sweep.spec.repeats == 1:
        problem = (
            "a confirmation needs at least 2 seeds, and 3 for a confidence interval. Raise it, or "
            "set it to 0 to rerun no winner."
        )
        raise sweep.mistake(("confirm",), problem)
    sweep.spaces(smoothness=None)
    return sweep


def _file(name: str) -> Path | None:
    try:
        path = existing_form(Path(name))
        return path if path.exists() and not path.is_dir() else None
    except (OSError, ValueError):  # a name that no file could have
        return None


def _read(file: Path) -> Document:
    try:
        with file.open("rb") as stream:
            data = stream.read(MOST_BYTES + 1)
        if len(data) > MOST_BYTES:
            raise InputError(
                f"it is over the limit of {MOST_BYTES:,} bytes for a sweep file. If it holds your "
                "data, name it under task.data in a sweep file. `nnag init` writes one."
            )
        text = decode(data)
    except (InputError, OSError) as error:
        raise InputError(f"{file}: {getattr(error, 'strerror', error)}") from None
    try:
        document = Document.from_yaml(text, file.name if file.parent == BUILT_IN else str(file))
    except InputError:
        refuse_peer_file(text, file)
        raise
    if not (isinstance(document.tree, dict) and "methods" in document.tree):
        refuse_peer_file(text, file)
    _require_mapping(document)
    if garbled := _garbled_text(data, document):
        document.warnings.append(
            f"{file} is not UTF-8, so it was read as Windows-1252, which gives {garbled!r}. If "
            "that is not what you wrote, save the file as UTF-8."
        )
    document.tree["name"] = document.tree.get("name") or file.stem
    return document


def _garbled_text(data: bytes, document: Document) -> str | None:
    """Find a run of accents, as another code page gives when it is read as Windows-1252."""
    is_unicode = b"\0" in data or data.decode(errors="ignore").encode() == data
    found = None if is_unicode else re.search(r"[^\0-\x7f]{3,20}", str(document.tree))
    return found[0] if found else None


def _require_mapping(document: Document) -> None:
    if not isinstance(document.tree, dict):
        raise InputError(
            f"{document.source}: a sweep file is a mapping with the keys task, budget and "
            "methods. `nnag init` writes one to start from."
        )
