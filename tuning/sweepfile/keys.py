"""The one spelling of each key and of each method's name, however it was typed."""

import re
from collections.abc import Mapping

from nnag.methods.catalogue import METHODS
from nnag.methods.extras import TASK
from nnag.methods.own import CodeKind
from tuning.sweepfile.mistakes import KeyPath

_OTHER_NAMES = {
    "α": "alpha",
    "β": "beta",
    "batch_size": "batch",
    "learning_rate": "lr",
    "step": "lr",
    "sep": "delimiter",
    "separator": "delimiter",
}
# Beside the user's optimizer or rule, any other key is an argument's name, and stays as typed.
_NNAGS_KEYS = (*CodeKind, "source", "batch", "noise", "sampling", "schedule", "warmup")
SCRIPT_KINDS = ("command", "function")
# The user chooses the keys of these mappings.
NAMED_BY_USER = (("task", "params"), ("task", "env"), ("task", "patterns"))
# The sweep's keys that an entry under `tasks` may give for itself.
OWN_KEYS = ("budget", "seeds", "trials", "confirm", "training", "search", "resources", "methods")


def as_in_one_task(path: KeyPath) -> KeyPath:
    """Return where a key under `tasks` would stand in a sweep with one `task`."""
    if len(path) < 2 or path[0] != "tasks":
        return path
    return path[2:] if path[2:] and path[2] in OWN_KEYS else ("task", *path[2:])


def is_for_script(tree: Mapping[str, object], path: KeyPath) -> bool:
    """Tell whether every task that the key at `path` applies to is the user's script."""
    tasks = tree.get("tasks")
    if not (isinstance(tasks, dict) and tasks):
        return is_script(tree.get("task"))
    if len(path) > 1 and path[0] == "tasks":
        return is_script(tasks.get(path[1]))
    return all(map(is_script, tasks.values()))


def is_script(task: object) -> bool:
    """Tell whether a task, as it is written, is the user's script."""
    kind = task.get("kind") if isinstance(task, dict) else task
    return str(kind).casefold() in SCRIPT_KINDS


def method_name(text: str) -> str:
    """A method's name as the catalogue spells it."""
    return re.sub(r"[\s_]+", "-", "+".join(part.strip() for part in text.casefold().split("+")))


def canonical_key(key: str, parent: KeyPath, *, names_code: bool, of_script: bool = False) -> str:
    """Spell a key of the mapping at `parent`.

    `names_code` says that this mapping has an `optimizer` or a `rule`. In the sweep of a script, an
    entry's keys stay as typed until it is known whether the entry names a method.
    """
    if parent == ("tasks",):  # a label
        return key.strip()
    parent = as_in_one_task(parent)
    if of_script and len(parent) == 2 and parent[0] == "methods":
        return key.strip()
    if parent in (("methods",), ("search", "first")):  # a method's name, or a label for one
        return method_name(key) if method_name(key) in METHODS else key.strip()
    if parent[:2] == ("search", "first"):  # its label's entry says how it is meant
        return key.strip()
    if parent in NAMED_BY_USER or key.startswith(TASK):
        return key.strip()
    folded = re.sub(r"[\s-]+", "_", key.strip().casefold())
    if names_code and len(parent) == 2 and parent[0] == "methods":
        return folded if folded in _NNAGS_KEYS else key.strip()
    is_in_range = len(parent) > (1 if parent[:1] == ("training",) else 2)
    if is_in_range:  # where `step` is not `lr`
        return folded
    return _OTHER_NAMES.get(folded, folded)
