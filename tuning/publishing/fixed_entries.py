"""Turn the winners of one task into the keys of a sweep file, as its tree holds them."""

import copy
from collections.abc import Collection, Mapping
from typing import Any

from nnag.methods.extras import TASK, TRAINING
from nnag.methods.method import TaskFamily
from nnag.methods.parameters import Setting, Value
from nnag.methods.scripts import PLAIN
from tuning.results.reading import Results
from tuning.sweepfile.kinds import TASK_KINDS
from tuning.sweepfile.script_entries import spellings_of
from tuning.sweepfile.script_values import marked_as_text
from tuning.sweepfile.space import SearchSpace

Tree = dict[str, Any]


def family_of(results: Results) -> TaskFamily:
    """Return the family of a task's kind."""
    return TASK_KINDS[results.sweep["definition"]["task"]["kind"]].family


def shared_keys_searched(tasks: Collection[Results]) -> set[str]:
    """Return the keys of `training` and `task.params` in which the winners may differ."""
    spaces = (space for task in tasks for space in task.spaces.values())
    return {key for space in spaces for key in space.searched if key.startswith((TRAINING, TASK))}


def fixed_task(results: Results, winners: Mapping[str, Setting]) -> Tree:
    """Return the keys of the task itself, with nothing left to search or to estimate."""
    tree: Tree = results.sweep["file"]
    task = copy.deepcopy(tree["task"])
    for label, setting in reversed([*winners.items()]):  # so the best method's values are left
        space = results.spaces[label]
        for key in (key for key in space.searched if key.startswith(TASK)):
            task["params"][key.removeprefix(TASK)] = _entry(results, space, key, setting[key])
    # An estimate depends on the first method's model, and on how the machine rounds.
    if family_of(results) is TaskFamily.NETWORK and results.facts.known_smoothness:
        task["smoothness"] = repr(float(results.facts.known_smoothness))
    return task


def fixed_entry(results: Results, label: str, setting: Setting, searched: Collection[str]) -> Tree:
    """Return a method's entry with every value of its winner's.

    It leaves to `training` and `task.params` what they fix, which excludes the keys in `searched`.
    """
    space, given = results.spaces[label], _given(results, label)
    entry: Tree = {}
    if space.code_kind:
        entry[space.code_kind.value] = space.method.name
        if "source" in given:
            entry["source"] = space.method.source.value
    elif space.method is not PLAIN and label != space.method.name:
        entry["method"] = space.method.name
    for key, value in setting.items():
        is_shared = key.startswith((TRAINING, TASK)) and key not in searched
        if not is_shared or key in given or key.removeprefix(TRAINING) in given:
            entry[key] = _entry(results, space, key, value)
    return entry


def _given(results: Results, label: str) -> Tree:
    tree: Tree = results.sweep["file"]
    return tree["methods"].get(label) or {}


def _entry(results: Results, space: SearchSpace, key: str, value: Value) -> object:
    if isinstance(value, tuple):
        parameter = space.known_parameter(key)
        is_one_value = parameter and (parameter.is_pair or parameter.is_names)
        return _as_text(value) if is_one_value else [_as_text(value)]  # or it would be choices
    if results.is_of_script and not isinstance(value, str):
        # A command gets a choice as it was typed, and may tell 1e-3 from 0.001.
        tree: Tree = results.sweep["file"]
        of_task = (tree["task"].get("params") or {}).get(key.removeprefix(TASK))
        typed = _given(results, space.label).get(key, of_task if key.startswith(TASK) else None)
        if spelling := spellings_of(typed).get(repr(value)):
            return spelling
    return _as_text(value)


def _as_text(value: Value) -> object:
    if isinstance(value, tuple):
        return [_as_text(each) for each in value]
    if isinstance(value, str):
        return marked_as_text(value)
    if isinstance(value, bool):
        return str(value).lower()
    return None if value is None else repr(value)
