"""A sweep's definition: what must stay the same for new trials to compare with stored ones."""

import copy
import hashlib
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from nnag.data.options import CENTRED
from nnag.methods.own import CodeKind
from tuning.core.trials import Trial
from tuning.planning.plan import Plan
from tuning.sweepfile.expressions import evaluate

# The hashes stand for where the data lies and how it was read.
_READING_KEYS = {"data", "sheet", "header", "delimiter", "decimal", "missing"}
_READING_KEYS |= {"label", "positive", "ignore", "categories"}
# Stored sweeps may be older than these, so they are left out where they have their defaults.
_NEWER_KEYS = {"precision", "objective", "direction", "model", "augment"}


@dataclass(frozen=True)
class Difference:
    """One way in which a sweep differs from the stored one of the same name."""

    sentence: str
    is_edit: bool = False  # of the user's code
    label: str | None = None  # the one method that it concerns, if any

    def spoils(self, stored: list[Trial]) -> bool:
        """Whether it rules out going on from these trials. Code that only failed may be mended."""
        concerned = [trial for trial in stored if self.label in (None, trial.label)]
        return any(trial.outcome.seeds for trial in concerned) if self.is_edit else bool(stored)


def definition_of(plan: Plan) -> dict[str, object]:
    """As JSON, for the store and for MLflow."""
    spec = plan.spec
    hashes = {f"{name}_hash": value for name, value in plan.workload.hashes.items()}
    task = spec.task.model_dump(exclude=_READING_KEYS | _NEWER_KEYS)
    task |= spec.task.model_dump(include=_NEWER_KEYS, exclude_defaults=True)
    definition: dict[str, object] = {
        "task": task | hashes,
        "budget": spec.budget.model_dump(exclude_none=True),
        "seeds": spec.seeds,
        "search": spec.search.model_dump(include={"require", "pruner"}, mode="json"),
        "methods": {space.label: space.describe() for space in plan.spaces},
    }
    if plan.own_methods:
        definition["code"] = {label: own.code_hash for label, own in plan.own_methods.items()}
    if identity := plan.workload.identity():
        definition["problem"] = identity
    return definition


def with_grid_points(definition: Mapping[str, Any], tree: Mapping[str, Any]) -> dict[str, object]:
    """A stored definition, completed from its sweep file. Before 0.3 it left out `points`."""
    completed = copy.deepcopy(dict(definition))
    for label, given in tree.get("methods", {}).items():
        for name, entry in (given or {}).items():
            described = completed["methods"][label].get(name)
            if isinstance(described, dict) and isinstance(entry, dict) and "points" in entry:
                described["points"] = int(evaluate(entry["points"]))
    return completed


def edits_in_an_older_sweep(document: Mapping[str, Any], plan: Plan) -> Iterator[Difference]:
    """Before 0.4 the modules' hashes were beside the definition, by path from the sweep file."""
    for file in plan.workload.code_files:
        name = os.path.relpath(file, plan.file.folder)
        stored = document.get("modules", {}).get(name)
        if stored and stored != hashlib.sha256(file.read_bytes()).hexdigest():
            yield Difference(f"the content of {name} has changed", is_edit=True)


def differences(stored: object, new: object, path: tuple[str, ...] = ()) -> Iterator[Difference]:
    """Between two definitions."""
    place = ".".join(path)
    match path, stored, new:
        case (("code",), _, _) if None in (stored, new):
            pass  # `methods` tells of one that was added or removed
        case (("problem",), dict() | None as before, dict() as after):
            yield from _problem_differences(before or {}, after)
        case (_, dict() as before, dict() as after):
            keys = before.keys() & after.keys() if path == ("code",) else before | after
            for key in keys:
                yield from differences(
                    _entry(before, key, path), _entry(after, key, path), (*path, key)
                )
        case _ if _same(stored, new):
            pass
        case (("code", label), _, _):
            yield Difference(f"the code of methods.{label} has changed", is_edit=True, label=label)
        case (("task", "data_hash"), _, _) if new == f"{stored}{CENTRED}":
            yield Difference("its trials ran on sparse data that task.standardize left uncentred")
        case (("task", "data_hash"), _, _):
            yield Difference("the content of task.data has changed, or the way that it is read")
        case (("task", key), _, _) if key.endswith("_hash"):
            sentence = f"the content of {place.removesuffix('_hash')} has changed"
            yield Difference(sentence, is_edit=key == "factory_hash")
        case (_, str() as before, str() as after) if _names_code(path):
            # A hash stands for where the module lies, which a submission changes.
            before, after = (each.rpartition(":")[2].strip() for each in (before, after))
            if before != after:
                what = "class" if path[-1] == CodeKind.OPTIMIZER else "function"
                yield Difference(f"the {what} of {place} was {before} and is now {after}")
        case (_, None, dict()):
            yield Difference(f"{place} was added")
        case (_, dict(), None):
            yield Difference(f"{place} was removed")
        case _:
            yield Difference(f"{place} was {_shown(stored)} and is now {_shown(new)}")


def _problem_differences(stored: dict[str, Any], new: dict[str, Any]) -> Iterator[Difference]:
    """Before 0.4 none of this was stored."""
    from nnag.networks.fingerprint import Fingerprint

    # Only modules that both have: to import another one is an edit of one of those.
    hashes = stored.get("modules", {})
    edited = [name for name, now in new["modules"].items() if hashes.get(name, now) != now]
    sentences = [f"the code of the module {name} has changed" for name in edited]
    if "fingerprint" in stored and not edited:
        now, before = Fingerprint(**new["fingerprint"]), Fingerprint(**stored["fingerprint"])
        if difference := now.difference_from(before):
            sentences.append(f"the problem has changed ({difference})")
    handling = stored.get("handling", [])
    sentences += [f"its trials ran without {x}" for x in new["handling"] if x not in handling]
    sentences += [f"its trials ran by {x}" for x in handling if x not in new["handling"]]
    yield from (Difference(sentence, is_edit=True) for sentence in sentences)


def _entry(mapping: dict[str, object], key: str, path: tuple[str, ...]) -> object:
    """None means that it is not set. To the user's code, a given None is a value like any other."""
    is_argument = len(path) == 2 and path[0] == "methods"
    return "null" if is_argument and key in mapping and mapping[key] is None else mapping.get(key)


def _names_code(path: tuple[str, ...]) -> bool:
    return path == ("task", "factory") or (len(path) == 3 and path[2] in list(CodeKind))


def _shown(value: object) -> object:
    return "not set" if value is None else value


def _same(stored: object, new: object) -> bool:
    if isinstance(stored, list) and isinstance(new, list):
        return len(stored) == len(new) and all(map(_same, stored, new))
    if isinstance(stored, float) and isinstance(new, float):
        return math.isclose(stored, new, rel_tol=1e-9)  # L is rounded differently elsewhere
    return stored == new
