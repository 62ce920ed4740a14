"""A sweep as it was written, with its overrides. Scalars stay text at this stage."""

import copy
import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import yaml

from nnag.errors import InputError, shorten
from nnag.methods.budget import Unit
from nnag.methods.own import CodeKind
from tuning.sweepfile.dimensions import RANGE_KEYS
from tuning.sweepfile.keys import (
    NAMED_BY_USER,
    as_in_one_task,
    canonical_key,
    is_for_script,
    method_name,
)
from tuning.sweepfile.mistakes import KeyPath, Lines, MistakeError
from tuning.sweepfile.script_values import script_value
from tuning.sweepfile.tree import read_tree


@dataclass
class Document:
    """A sweep as it was written, and the line of each key for error messages."""

    source: str
    tree: Any = None
    lines: Lines = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)  # on how its file was read
    # For one task of several: its label, and where each key that it gives stands in the file.
    task: str = ""
    origins: dict[KeyPath, KeyPath] = field(default_factory=dict)

    @classmethod
    def from_yaml(
        cls, text: str, source: str, *, typed: bool = True, is_stored: bool = False
    ) -> "Document":
        """Read a text. `source` is what messages call it, such as its file's name."""
        document = cls(source)
        try:
            document.tree = read_tree(text, (), document.lines, typed=typed, is_stored=is_stored)
        except MistakeError as mistake:
            raise document.explain(mistake) from None
        return document

    @classmethod
    def from_python(cls, content: object, source: str, *, is_stored: bool = True) -> "Document":
        """Read dicts and lists as their YAML would be read.

        `is_stored` says that they were a document's tree, which holds numbers as text too.
        """
        document = cls.from_yaml(_as_yaml(content), source, typed=False, is_stored=is_stored)
        document.lines.clear()
        return document

    def explain(self, *mistakes: MistakeError) -> InputError:
        """Make the error for the user, with each mistake's file, line and key."""
        lines = [f"{self._place(mistake.path)}: {mistake}" for mistake in mistakes]
        return InputError("\n".join(lines))

    def override(self, dotted: str, value: object) -> None:
        """Set one key. A string is read as YAML."""
        self.expand_short_forms()
        path: KeyPath = ()
        holder, parts = self.tree, dotted.split(".")
        while parts:
            of_script, place = is_for_script(self.tree, path), as_in_one_task(path)
            is_entry = len(place) == 2 and place[0] == "methods"
            may_have_dots = of_script and (is_entry or place in NAMED_BY_USER)
            length = _parts_of_name(parts, holder) if may_have_dots else 1
            part, parts = ".".join(parts[:length]), parts[length:]
            names_code = isinstance(holder, dict) and any(kind in holder for kind in CodeKind)
            path += (canonical_key(part, path, names_code=names_code, of_script=of_script),)
            holder = holder.get(path[-1]) if isinstance(holder, dict) else None
        text = value if isinstance(value, str) else _as_yaml(value)
        try:
            parsed = read_tree(text, path, {}, typed=isinstance(value, str), sweep=self.tree)
        except MistakeError as mistake:
            raise InputError(f"--set {dotted}: {mistake}") from None
        holder = self.tree
        for key in path[:-1]:
            if not isinstance(holder.get(key), dict):
                holder[key] = {}
            holder = holder[key]
        if as_in_one_task(path)[:-1] == ("budget",) and path[-1] in list(Unit):
            holder.clear()  # a budget has one unit
        holder[path[-1]] = parsed
        self.lines = {at: line for at, line in self.lines.items() if at[: len(path)] != path}
        self.lines[path] = None

    def expand_short_forms(self) -> None:
        """Write out `task: logistic`, and `methods` as one name or a list of them."""
        task, methods = self.tree.get("task"), self.tree.get("methods")
        if isinstance(task, str):
            self.tree["task"] = {"kind": task}
        tasks = self.tree.get("tasks")
        for label, entry in tasks.items() if isinstance(tasks, dict) else ():
            if isinstance(entry, str) and label != "kind":
                tasks[label] = {"kind": entry}
        if isinstance(methods, str | list):
            names = [
                method_name(str(name))
                for name in ([methods] if isinstance(methods, str) else methods)
            ]
            if len(set(names)) < len(names):
                problem = "a method is listed twice. To run two, label them: `a: {method: sgd}`."
                raise self.explain(MistakeError(("methods",), problem))
            self.tree["methods"] = dict.fromkeys(names)

    def with_labels(self, renamed: Mapping[str, str]) -> "Document":
        """Return a copy in which some methods have other labels."""
        tree = copy.deepcopy(self.tree)
        for holder, key in ((tree, "methods"), (tree.get("search") or {}, "first")):
            if entries := holder.get(key):
                holder[key] = {renamed.get(label, label): entries[label] for label in entries}
        return replace(self, tree=tree)

    def origin_of(self, path: KeyPath) -> KeyPath:
        """Return where a key stands in the file, which for one task of several may be elsewhere."""
        length = next((n for n in range(len(path), 0, -1) if path[:n] in self.origins), 0)
        return (*self.origins.get(path[:length], ()), *path[length:])

    def _place(self, path: KeyPath) -> str:
        known = next((path[:n] for n in range(len(path), -1, -1) if path[:n] in self.lines), None)
        place = self.source
        if known is not None:
            place = f"{place}, line {self.lines[known]}" if self.lines[known] else "--set"
        origin = self.origin_of(path)
        key = shorten(".".join(map(str, origin)), 120)
        if self.task and origin == path:
            key = f"{key}, on the task {self.task}"
        return f"{place}: {key}" if path else place


def _parts_of_name(parts: list[str], holder: object) -> int:
    """Count the parts that name a script's parameter, as two do in `optimizer.lr.low`."""
    is_known = isinstance(holder, dict) and ".".join(parts) in holder
    ends_in_range = len(parts) > 1 and parts[-1] in RANGE_KEYS and not is_known
    return len(parts) - 1 if ends_in_range else len(parts)


class _Dumper(yaml.SafeDumper):
    """A dumper that also writes paths, other mappings, ranges and NumPy's values."""

    def represent_str(self, data: str) -> yaml.ScalarNode:
        """Quote all text that a script's sweep would read as a number, as it would 1e3."""
        style = None if isinstance(script_value(data), str) else "'"
        return self.represent_scalar("tag:yaml.org,2002:str", data, style)

    def represent_other(self, value: object) -> yaml.Node:
        if isinstance(value, Mapping):
            return self.represent_data(dict(value))
        if isinstance(value, os.PathLike):
            return self.represent_data(os.fspath(value))
        if isinstance(value, range):
            return self.represent_data(list(value))
        if hasattr(value, "tolist"):
            return self.represent_data(value.tolist())
        raise InputError(
            f"A sweep holds text, numbers, lists and dicts, not {shorten(repr(value))}. Name a "
            "class or a function as module:name, or as __main__:name if this script defines it."
        )


_Dumper.add_representer(str, _Dumper.represent_str)
_Dumper.add_multi_representer(object, _Dumper.represent_other)


def _as_yaml(content: object) -> str:
    return yaml.dump(
        content, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=sys.maxsize
    )
