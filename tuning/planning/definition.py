"""A sweep's definition: what must stay the same for new trials to compare with stored ones."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

from nnag.methods.own import CodeKind
from tuning.core.sharing import Tuning
from tuning.core.trials import Trial
from tuning.planning.plan import AnyPlan, MultiTaskPlan, Plan
from tuning.planning.scaling import leading_tasks
from tuning.sweepfile.upgrades import SweepRecord, upgraded

if TYPE_CHECKING:  # SQLAlchemy is slow to import
    from tuning.storage.store import StoredSweep

KeyPath: TypeAlias = tuple[str, ...]
DATA: KeyPath = ("task", "data_hash")

# The hashes stand for where the data lies and how it was read.
_READING_KEYS = {"data", "sheet", "header", "delimiter", "decimal", "missing"}
_READING_KEYS |= {"label", "positive", "ignore", "categories", "files", "shared"}
# Left out where they have their defaults, so that adding a key changes no sweep's definition.
_OPTIONAL_KEYS = {"precision", "objective", "direction", "model", "augment", "target"}
_OPTIONAL_KEYS |= {"compile", "tf32", "deterministic", "fused", "condition", "dataset"}


@dataclass(frozen=True)
class Difference:
    """One way in which a sweep differs from the stored one of the same name."""

    path: KeyPath  # where in the definition, such as ("methods", "sgd", "lr", "low")
    sentence: str
    is_edit: bool = False  # of the user's code
    task: str | None = None  # the label of the one task that it concerns

    @property
    def label(self) -> str | None:
        """The one method that it concerns, or None if it concerns them all."""
        return self.path[1] if self.path[:1] in (("methods",), ("code",)) else None

    @property
    def handling(self) -> str:
        """The step in handling a problem that only one of the two sweeps takes, or nothing."""
        return self.path[2] if self.path[:2] == ("problem", "handling") else ""

    def spoils(self, stored: list[Trial]) -> bool:
        """Tell whether it rules out going on. Code that has only failed may be mended."""
        stored = [trial for trial in stored if self.task in (None, trial.task)]
        if not self.is_edit:
            return bool(stored)
        return any(trial.outcome.seeds for trial in stored if self.label in (None, trial.label))


def definition_of(plan: AnyPlan) -> dict[str, object]:
    """Describe a sweep as JSON, for the store and for MLflow.

    It holds each space as it is declared, however far a search has widened its ranges.
    """
    if isinstance(plan, MultiTaskPlan):
        tasks = {label: definition_of(task) for label, task in plan.tasks.items()}
        return {"tuning": plan.file.tuning.value, "tasks": tasks}
    spec = plan.spec
    hashes = {f"{name}_hash": value for name, value in plan.workload.hashes.items()}
    # `task.params` and `training` are in each method's space. `last_step` only guides the pruner.
    task = spec.task.model_dump(exclude=_READING_KEYS | _OPTIONAL_KEYS | {"params", "last_step"})
    task |= spec.task.model_dump(include=_OPTIONAL_KEYS, exclude_defaults=True)
    definition: dict[str, object] = {
        "task": task | hashes,
        "budget": spec.budget.model_dump(exclude_none=True),
        "seeds": spec.seeds,
        "search": spec.search.model_dump(include={"require", "pruner"}, mode="json"),
        "methods": {space.label: space.describe() for space in plan.spaces},
    }
    if plan.file.held_out:
        definition["held_out"] = True
    if plan.own_methods:
        definition["code"] = {label: own.code_hash for label, own in plan.own_methods.items()}
    if identity := plan.workload.identity():
        definition["problem"] = identity
    if files := plan.workload.file_hashes():
        definition["files"] = files
    return definition


def differences_from_stored(stored: "StoredSweep", plan: AnyPlan) -> list[Difference]:
    """List how a plan differs from a stored sweep, in its tasks and in each of them."""
    before = stored.tasks
    if ("" in before) != ("" in plan.tasks):
        had, has = ("task", "tasks") if "" in before else ("tasks", "task")
        return [Difference(("tasks",), f"it had `{had}` and now has `{has}`")]
    tuning = definition_of(plan).get("tuning")
    found = list(differences(stored.definition.get("tuning"), tuning, ("tuning",)))
    is_shared = tuning == stored.definition.get("tuning") == Tuning.SHARED
    for label in dict.fromkeys([*before, *plan.tasks]):
        if not (label in before and label in plan.tasks):
            what = "removed" if label in before else "added"
            found.append(Difference(("tasks", label), f"the task {label} was {what}"))
            continue
        record, task = upgraded(before[label]), plan.tasks[label]
        of_task = differences_from(record, task)
        if is_shared:
            of_task += scaling_differences(record, task)
        for each in of_task:
            sentence = f"on the task {label}, {each.sentence}" if label else each.sentence
            # A shared search's trials on one task depend on all the others.
            found.append(replace(each, sentence=sentence, task=None if is_shared else label))
    if is_shared and isinstance(plan, MultiTaskPlan):
        found += lead_differences(stored.document["leads"], leading_tasks(plan))
    return found


def lead_differences(stored: Mapping[str, str], new: Mapping[str, str]) -> Iterator[Difference]:
    """Compare the tasks on which shared searches propose, which are given by method."""
    for method, lead in new.items():
        if (before := stored.get(method, lead)) != lead:
            sentence = f"the settings of {method} were proposed on {before} and now are on {lead}"
            yield Difference(("leads", method), sentence)


def scaling_differences(record: SweepRecord, plan: Plan) -> Iterator[Difference]:
    """Find the ranges that are as they were, but that a shared search now carries otherwise.

    A default range is scaled to each task, and the same range in the user's own words is not.
    """
    for space in plan.spaces:
        if space.label not in record.tree["methods"]:
            continue
        before, now = record.tree["methods"][space.label] or {}, plan.file.keys_given(space.label)
        stored, new = record.definition["methods"][space.label], space.describe()
        for name in space.searched:
            is_default = now.get(name) is None
            is_same = not any(differences(stored.get(name), new[name]))
            if is_same and is_default != (before.get(name) is None):
                path = "methods", space.label, name
                how = "left to its default" if is_default else "written out"
                yield Difference(path, f"{'.'.join(path)} is now {how}, and so scaled otherwise")


def differences_from(record: SweepRecord, plan: Plan) -> list[Difference]:
    """List how the plan of one task differs from the stored one."""
    mendable = {("task", key) for key in plan.workload.mendable_keys}
    found = [
        replace(each, is_edit=True) if each.path[:2] in mendable else each
        for each in differences(record.definition, definition_of(plan))
    ]
    for name in record.edited_files(plan.workload.code_files, plan.file.folder):
        sentence = f"the content of {name} has changed"
        found.append(Difference(("problem", "modules", name), sentence, is_edit=True))
    return found


def differences(stored: object, new: object, path: KeyPath = ()) -> Iterator[Difference]:
    """Compare two definitions, or their parts at `path`."""
    match path, stored, new:
        case (("code",), _, _) if None in (stored, new):
            pass  # `methods` tells of one that was added or removed
        case (("files",), _, _):
            yield from _file_differences(stored or {}, new or {})
        case (("problem",), dict() as before, dict() as after):
            yield from _problem_differences(before, after)
        case (_, dict() as before, dict() as after):
            keys = before.keys() & after.keys() if path == ("code",) else before | after
            for key in keys:
                yield from differences(
                    _entry(before, key, path), _entry(after, key, path), (*path, key)
                )
        case (_, str() as before, str() as after) if _names_code(path):
            # A hash stands for where the module lies, which a submission changes.
            before = before.rpartition(":")[2].strip()
            after = after.rpartition(":")[2].strip()
            if before != after:
                what = "class" if path[-1] == CodeKind.OPTIMIZER else "function"
                sentence = f"the {what} of {'.'.join(path)} was {before} and is now {after}"
                yield Difference(path, sentence)
        case _ if not _same(stored, new):
            is_edit = path[:1] == ("code",) or path == ("task", "factory_hash")
            yield Difference(path, _sentence(stored, new, path), is_edit)


def _sentence(stored: object, new: object, path: KeyPath) -> str:
    place = ".".join(path)
    match path, stored, new:
        case (("code", label), _, _):
            return f"the code of methods.{label} has changed"
        case _ if path == DATA:
            return "the content of task.data has changed, or the way that it is read"
        case (("task", key), _, _) if key.endswith("_hash"):
            return f"the content of {place.removesuffix('_hash')} has changed"
        case (_, None, dict()):
            return f"{place} was added"
        case (_, dict(), None):
            return f"{place} was removed"
    return f"{place} was {_shown(stored)} and is now {_shown(new)}"


def _problem_differences(stored: dict[str, Any], new: dict[str, Any]) -> Iterator[Difference]:
    """Compare what `Workload.identity` says of two problems of the user's."""
    from nnag.networks.fingerprint import Fingerprint

    def edit(sentence: str, *path: str) -> Difference:
        return Difference(("problem", *path), sentence, is_edit=True)

    # Only modules that both have: to import another one is an edit of one of those.
    hashes = stored["modules"]
    edited = [name for name, now in new["modules"].items() if hashes.get(name, now) != now]
    for name in edited:
        yield edit(f"the code of the module {name} has changed", "modules", name)
    if "fingerprint" in stored and not edited:
        before = Fingerprint(**stored["fingerprint"])
        if difference := Fingerprint(**new["fingerprint"]).difference_from(before):
            yield edit(f"the problem has changed ({difference})", "fingerprint")
    for step in new["handling"]:
        if step not in stored["handling"]:
            yield edit(f"its trials ran without {step}", "handling", step)
    for step in stored["handling"]:
        if step not in new["handling"]:
            yield edit(f"its trials ran by {step}", "handling", step)


def _file_differences(stored: Any, new: Any) -> Iterator[Difference]:
    """Compare the files that both have. To need another one is an edit of one of those."""
    for name in (name for name in new if stored.get(name, new[name]) != new[name]):
        sentence = f"the content of {name} has changed"
        if not name.endswith(".py") and ":" not in name:
            sentence += " (if the script only writes it, list it under task.ignore)"
        yield Difference(("files", name), sentence, is_edit=True)


def _entry(mapping: dict[str, object], key: str, path: KeyPath) -> object:
    """Return a key's value, or None if it is not set. To the user's code, None is a value."""
    is_argument = len(path) == 2 and path[0] == "methods"
    return "null" if is_argument and key in mapping and mapping[key] is None else mapping.get(key)


def _names_code(path: KeyPath) -> bool:
    is_of_method = len(path) == 3 and path[0] == "methods" and path[2] in list(CodeKind)
    return is_of_method or path in (("task", "factory"), ("task", "function"))


def _shown(value: object) -> object:
    return "not set" if value is None else value


def _same(stored: object, new: object) -> bool:
    if isinstance(stored, list) and isinstance(new, list):
        return len(stored) == len(new) and all(map(_same, stored, new))
    if isinstance(stored, float) and isinstance(new, float):
        return math.isclose(stored, new, rel_tol=1e-9)  # L is rounded differently elsewhere
    return stored == new
