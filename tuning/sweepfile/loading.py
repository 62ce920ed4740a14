"""Find a sweep by file or name, apply overrides, and check all that needs no data."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from nnag.data.text import decode, existing_form
from nnag.errors import InputError, shorten, suggest
from tuning.core.locations import Locations
from tuning.sweepfile.document import MOST_BYTES, Document, KeyPath, MistakeError
from tuning.sweepfile.schema import TASK_KINDS, NetworkSpec, Section, Sweep
from tuning.sweepfile.space import SearchSpace, build_space

# The wheel has the built-in sweeps inside the package, and a checkout has them beside it.
_PACKAGE = Path(__file__).parents[1]
BUILT_IN = _PACKAGE / "sweeps" if (_PACKAGE / "sweeps").is_dir() else _PACKAGE.parent / "sweeps"
ON_CLUSTER = "cluster:"  # before a path that is meant where the driver runs

Overrides = Sequence[tuple[str, Any]]


@dataclass(frozen=True)
class SweepFile:
    spec: Sweep
    document: Document
    folder: Path  # that its paths are relative to

    def path(self, text: str) -> Path:
        text = os.path.expanduser(text.removeprefix(ON_CLUSTER))  # noqa: PTH111
        return existing_form(self.folder / text)

    def spaces(self, smoothness: float | None) -> list[SearchSpace]:
        try:
            methods, kind = self.spec.methods, self.spec.task.kind
            return [build_space(label, given, kind, smoothness) for label, given in methods.items()]
        except MistakeError as mistake:
            raise self.document.explain(mistake) from None

    def mistake(self, path: KeyPath, problem: str) -> InputError:
        return self.document.explain(MistakeError(path, problem))


def built_in_names() -> list[str]:
    return sorted(file.stem for file in BUILT_IN.glob("*.yaml"))


def load_sweep(
    sweep: str | os.PathLike[str] | Mapping[str, Any],
    locations: Locations,
    overrides: Overrides = (),
) -> SweepFile:
    if isinstance(sweep, Mapping):
        return checked_sweep(Document.from_python(sweep, "the sweep"), Path.cwd(), overrides)
    name = os.fspath(sweep)
    if file := _file(name):
        return checked_sweep(_read(file), file.resolve().parent, overrides)
    if name in built_in_names():
        return checked_sweep(_read(BUILT_IN / f"{name}.yaml"), Path.cwd(), overrides)

    from tuning.storage.store import Store

    known = []
    if store := Store.existing(locations):
        with store:
            if stored := store.sweep(name):
                document = Document.from_python(stored.document["tree"], name)
                return checked_sweep(document, Path(stored.document["folder"]), overrides)
            known = store.names()
    raise InputError(
        f"{shorten(name, 200)!r} is neither a file nor the name of a sweep. "
        + suggest(name, dict.fromkeys(built_in_names() + known))
    )


def sweep_name(sweep: str, overrides: Overrides = ()) -> str:
    """For the commands that look at a sweep: a name stands for itself."""
    file = _file(sweep)
    document = _read(file) if file else Document(sweep, {"name": sweep})
    for key, value in overrides:
        document.override(key, value)
    return str(document.tree["name"])


def checked_sweep(document: Document, folder: Path, overrides: Overrides = ()) -> SweepFile:
    _require_mapping(document)
    for key, value in overrides:
        # A path typed in a shell is meant from where the shell is.
        typed = Path(value).expanduser() if key == "task.data" and isinstance(value, str) else None
        document.override(key, typed.resolve() if typed and os.path.exists(typed) else value)  # noqa: PTH110
    document.expand_short_forms()
    tree = document.tree
    task = _validated(document, _task_kind(document), tree["task"], ("task",))
    sweep = SweepFile(_validated(document, Sweep, tree | {"task": task}, ()), document, folder)
    if sweep.spec.search.pruner != "none" and not isinstance(task, NetworkSpec):
        problem = "pruning is for networks; convex trials run in packs, to the end. Remove it."
        raise sweep.mistake(("search", "pruner"), problem)
    if sweep.spec.search.require != "none" and isinstance(task, NetworkSpec):
        problem = "no setting meets the theorem on a network, whose f is not convex. Remove it."
        raise sweep.mistake(("search", "require"), problem)
    if sweep.spec.confirm == 1:
        raise sweep.mistake(("confirm",), "an interval needs at least 2 seeds. Raise it, or use 0.")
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
            raise InputError(f"it is over the limit of {MOST_BYTES:,} bytes for a sweep file.")
        text = decode(data)
    except (InputError, OSError) as error:
        raise InputError(f"{file}: {getattr(error, 'strerror', error)}") from None
    document = Document.from_yaml(text, file.name if file.parent == BUILT_IN else str(file))
    _require_mapping(document)
    document.tree["name"] = document.tree.get("name") or file.stem
    return document


def _require_mapping(document: Document) -> None:
    if not isinstance(document.tree, dict):
        raise InputError(
            f"{document.source}: a sweep file is a mapping with the keys task, budget and "
            "methods. `nnag init` writes one to start from."
        )


def _task_kind(document: Document) -> type[Section]:
    tree = document.tree
    for key in tree if "task" not in tree else ():
        if key not in Sweep.model_fields:
            raise document.explain(MistakeError((key,), _unknown_key(key, Sweep)))
    kind = tree["task"].get("kind") if isinstance(tree.get("task"), dict) else None
    if kind is None:
        problem = (
            f"give a task with a kind, as in `task: {{kind: logistic}}`. {suggest('', TASK_KINDS)}"
        )
        raise document.explain(MistakeError(("task",), problem))
    if str(kind).casefold() not in TASK_KINDS:
        problem = f"{shorten(str(kind))!r} is not a kind of task. {suggest(str(kind), TASK_KINDS)}"
        raise document.explain(MistakeError(("task", "kind"), problem))
    return TASK_KINDS[kind.casefold()]


def _validated(document: Document, model: type[Section], content: Any, at: KeyPath) -> Any:
    try:
        return model.model_validate(content)
    except ValidationError as error:
        found = sorted(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
        mistakes = [MistakeError(at + each["loc"], _problem(each, model)) for each in found[:10]]
        raise document.explain(*mistakes) from None


def _unknown_key(key: str, model: Any) -> str:
    return f"there is no such key. {suggest(key, model.model_fields)}"


def _problem(error: Any, model: Any) -> str:
    given = shorten(repr(error["input"]))
    match error["type"]:
        case "extra_forbidden":
            for key in error["loc"][:-1]:
                model = model.model_fields[key].annotation
            return _unknown_key(error["loc"][-1], model)
        case "missing":
            return "this key is required. Add it."
        case "value_error":
            return str(error["ctx"]["error"])
        case "literal_error":
            words = error["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
            return f"{given} is not allowed. {suggest(str(error['input']), words)}"
        case "model_type":
            keys = model.model_fields[error["loc"][0]].annotation.model_fields
            return f"it is {given}, but must be a mapping with keys from: {', '.join(keys)}."
        case "string_pattern_mismatch":
            return f"{given} holds a control character. Remove it."
    return f"it is {given}, but {error['msg'].split(' ', 1)[1]}."
