"""Read `tasks`: each entry becomes the document of a sweep that has only this task."""

import copy
import re
from dataclasses import replace
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from nnag.errors import shorten, suggest
from nnag.methods.method import TaskFamily
from tuning.core.sharing import Tuning
from tuning.sweepfile.document import Document
from tuning.sweepfile.fields import Lowered, Paths, Section
from tuning.sweepfile.keys import OWN_KEYS, canonical_key
from tuning.sweepfile.kinds import TASK_KINDS, TaskSection
from tuning.sweepfile.mistakes import KeyPath, MistakeError
from tuning.sweepfile.schema import Sweep
from tuning.sweepfile.validating import validated

MOST_TASKS = 1000
_LABEL = re.compile(r"\w[\w+ -]{0,59}")  # without a point, which --set would take for a separator
# The keys that a task gives in whole. Of the others it gives only what differs from the sweep's.
_WHOLE = ("budget", "seeds", "trials", "confirm")
# Whether a kind of task takes a key. The sweep's key applies to those of its tasks that do.
_TAKES = {
    ("budget",): lambda kind: kind.family is not TaskFamily.SCRIPT,
    ("training",): lambda kind: kind.takes_training,
    ("search", "pruner"): lambda kind: kind.can_be_pruned,
    ("search", "require"): lambda kind: kind.can_meet_theorem,
}


class TasksSpec(Section):
    """The keys that only a sweep with several tasks has."""

    tuning: Annotated[Tuning, Lowered] = Tuning.EACH
    """Whether each task gets its own setting of a method, or one setting serves them all."""


class TaskRole(Section):
    """The part that one task has in its sweep."""

    held_out: bool = False
    """With `tuning: shared`, its results have no say in the choice of the setting."""
    without: Paths = Field(default_factory=list)
    """The methods that are not run on it. Each counts as missing its target."""


class TaskEntry(NamedTuple):
    """One entry under `tasks`."""

    document: Document
    held_out: bool
    note: str | None  # on the sweep's keys that do not apply to it


def split_tasks(document: Document) -> tuple[Tuning, dict[str, TaskEntry]]:
    """Return how a sweep's tasks are tuned, and each of them by its label."""
    tree = document.tree
    given = {key: tree[key] for key in TasksSpec.model_fields if key in tree}
    tuning = validated(document, TasksSpec, given, ()).tuning
    try:
        kinds = _kinds_of(tree)
        entries = {label: _entry(document, label, kinds) for label in kinds}
        _check_roles(entries, tuning, tree)
    except MistakeError as mistake:
        raise document.explain(mistake) from None
    return tuning, entries


def with_tasks(schema: dict[str, Any]) -> dict[str, Any]:
    """Add `tasks`, `tuning` and `folder` to the JSON Schema of a sweep with one task."""
    top = schema["properties"]
    own = {key: top[key] for key in OWN_KEYS} | {"methods": {"type": "object"}}
    own |= TaskRole.model_json_schema()["properties"]
    kinds = (schema["$defs"][kind.__name__] for kind in dict.fromkeys(TASK_KINDS.values()))
    entries = [kind | {"properties": kind["properties"] | own} for kind in kinds]
    tasks = {"type": "object", "additionalProperties": {"anyOf": entries}}
    tuning = {"enum": list(Tuning), "description": TasksSpec.model_fields["tuning"].description}
    folder = {"type": "string", "description": "That paths lead from. By default the file's own."}
    return schema | {
        "properties": top | {"tasks": tasks, "tuning": tuning, "folder": folder},
        "required": [key for key in schema["required"] if key != "task"],
        "oneOf": [{"required": ["task"]}, {"required": ["tasks"]}],
    }


def _kinds_of(tree: dict[str, Any]) -> dict[str, type[TaskSection]]:
    tasks = tree["tasks"]
    if "task" in tree:
        raise MistakeError(("task",), "the sweep has `tasks` too. Move this one there.")
    if not (isinstance(tasks, dict) and tasks) or isinstance(tasks.get("kind"), str):
        problem = "give each task under a label, as in `tasks: {first: {kind: logistic}}`."
        raise MistakeError(("tasks",), problem)
    if len(tasks) > MOST_TASKS:
        raise MistakeError(("tasks",), f"a sweep has at most {MOST_TASKS:,}. Remove some.")
    kinds: dict[str, type[TaskSection]] = {}
    for label, entry in tasks.items():
        if not _LABEL.fullmatch(label):
            problem = "a task's label has 1 to 60 letters, digits, spaces, _, + and -. Rename it."
            raise MistakeError(("tasks", label), problem)
        kind = str(entry.get("kind") or "") if isinstance(entry, dict) else ""
        if kind.casefold() not in TASK_KINDS:
            problem = f"{shorten(kind)!r} is not a kind of task." if kind else "give it a `kind`."
            raise MistakeError(("tasks", label, "kind"), f"{problem} {suggest(kind, TASK_KINDS)}")
        kinds[label] = TASK_KINDS[kind.casefold()]
    return kinds


def _entry(whole: Document, label: str, kinds: dict[str, type[TaskSection]]) -> TaskEntry:
    at: KeyPath = ("tasks", label)
    entry = copy.deepcopy(whole.tree["tasks"][label])
    given = {key: entry.pop(key) for key in TaskRole.model_fields if key in entry}
    role = validated(whole, TaskRole, given, at)
    own = {key: value for key in OWN_KEYS if (value := entry.pop(key, None)) is not None}
    _refuse_unknown_keys(entry, at, kinds[label])

    others = whole.tree.keys() - {"tasks", *TasksSpec.model_fields}
    tree = {key: copy.deepcopy(value) for key, value in whole.tree.items() if key in others}
    left_out = [
        ".".join(path)
        for path, takes in _TAKES.items()
        if not takes(kinds[label]) and any(map(takes, kinds.values())) and _remove(tree, path)
    ]
    tree["task"] = entry
    origins: dict[KeyPath, KeyPath] = {("task",): at}
    for key, value in own.items():
        if key == "methods":
            _check_labels(value, tree, (*at, key))
        depth = 0 if key in _WHOLE else 2 if key == "methods" else 1
        origins |= {path: (*at, *path) for path in _merge(tree, (key,), value, depth)}
    _leave_out(role.without, tree, (*at, "without"))

    lines = {path: line for path, line in whole.lines.items() if path[:1] != ("tasks",)}
    for path, origin in origins.items():
        lines = {known: line for known, line in lines.items() if known[: len(path)] != path}
        for known, line in whole.lines.items():
            if known[: len(origin)] == origin:
                lines[(*path, *known[len(origin) :])] = line
    document = replace(whole, tree=tree, lines=lines, warnings=[], task=label, origins=origins)
    note = (
        f"This kind of task goes without the sweep's {' and '.join(left_out)}."
        if left_out
        else None
    )
    return TaskEntry(document, role.held_out, note)


def _refuse_unknown_keys(entry: dict[str, Any], at: KeyPath, kind: type[TaskSection]) -> None:
    for key in (key for key in entry if key not in kind.model_fields):
        problem = "it is the same for all tasks. Move it to the top of the file."
        if key not in (*Sweep.model_fields, *TasksSpec.model_fields):
            known = [*kind.model_fields, *OWN_KEYS, *TaskRole.model_fields]
            problem = f"there is no such key. {suggest(key, known)}"
        raise MistakeError((*at, key), problem)


def _remove(tree: dict[str, Any], path: tuple[str, ...]) -> bool:
    """Take a key out of the tree, and tell whether it had a value."""
    holder = tree.get(path[0]) if len(path) > 1 else tree
    return isinstance(holder, dict) and holder.pop(path[-1], None) is not None


def _merge(holder: dict[str, Any], path: KeyPath, value: object, depth: int) -> list[KeyPath]:
    """Set the path's last key, `depth` levels down key by key. Return the paths that were set."""
    key = str(path[-1])
    if not (depth and isinstance(value, dict) and isinstance(holder.get(key), dict)):
        if value is not None or not depth:  # an empty entry changes nothing
            holder[key] = value
            return [path]
        return []
    return [
        each
        for name, inner in value.items()
        for each in _merge(holder[key], (*path, name), inner, depth - 1)
    ]


def _check_labels(given: object, tree: dict[str, Any], at: KeyPath) -> None:
    if not isinstance(given, dict):
        problem = (
            "here it changes the sweep's entries, as in {sgd: {batch: 8}}. To leave a method out, "
            "name it under `without`."
        )
        raise MistakeError(at, problem)
    for label in given:
        _require_label(label, tree, (*at, label))


def _require_label(label: str, tree: dict[str, Any], at: KeyPath) -> None:
    labels = tree["methods"] if isinstance(tree.get("methods"), dict) else {}
    if label not in labels:
        problem = f"the sweep's `methods` have no {shorten(label)!r}. {suggest(label, labels)}"
        raise MistakeError(at, problem.strip())


def _leave_out(typed: list[str], tree: dict[str, Any], at: KeyPath) -> None:
    labels = dict.fromkeys(canonical_key(text, ("methods",), names_code=False) for text in typed)
    for label in labels:
        _require_label(label, tree, at)
        del tree["methods"][label]
        if isinstance(tree.get("search"), dict):
            _remove(tree["search"], ("first", label))
    if labels and not tree["methods"]:
        raise MistakeError(at, "it leaves this task no method. Keep one, or remove the task.")


def _check_roles(entries: dict[str, TaskEntry], tuning: Tuning, tree: dict[str, Any]) -> None:
    for label, entry in entries.items():
        if entry.held_out and tuning is Tuning.EACH:
            problem = "only a shared search can leave a task out. Add `tuning: shared`."
            raise MistakeError(("tasks", label, "held_out"), problem)
        for key in ("trials", "search") if tuning is Tuning.SHARED else ():
            if tree["tasks"][label].get(key) is not None:
                problem = "all tasks share one search. Move this to the top of the file."
                raise MistakeError(("tasks", label, key), problem)
    searched = [entry.document.tree for entry in entries.values() if not entry.held_out]
    if not searched:
        raise MistakeError(("tasks",), "every task is held out. Leave one to search on.")
    for label in tree["methods"] if isinstance(tree.get("methods"), dict) else ():
        if not any(label in each["methods"] for each in searched):
            problem = "no task is left to tune it on. Remove it, or take it out of a `without`."
            raise MistakeError(("methods", label), problem)
