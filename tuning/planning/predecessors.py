"""Find the stored task and the stored method that each one of an amended sweep goes on from."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from nnag.methods.extras import TASK, with_prefix_removed
from tuning.planning.definition import Difference, differences, differences_from
from tuning.planning.plan import Plan
from tuning.sweepfile.space import SearchSpace
from tuning.sweepfile.upgrades import SweepRecord
from tuning.usercode.location import CodeLocation
from tuning.usercode.needed_code import hash_needed_code

# A change elsewhere in a task's definition changes the result of each of its trials.
_LEAVE_THE_TASK = {("methods",), ("code",), ("search",), ("held_out",), ("task", "target")}


@dataclass(frozen=True)
class Succession:
    """A stored task, and the plan of the task that takes its place."""

    record: SweepRecord
    plan: Plan

    @cached_property
    def differences(self) -> list[Difference]:
        """All the ways in which the two differ."""
        record = self.record
        if self.is_tried_otherwise:
            problem = dict(record.definition["problem"])
            fingerprint = problem.pop("fingerprint")
            if _first_arguments(self.stored_spaces.values()) == _first_arguments(self.plan.spaces):
                problem["fingerprint"] = fingerprint | {"sizes": {}}  # its layers still compare
            record = replace(record, definition=record.definition | {"problem": problem})
        found = differences_from(record, self.plan)
        if record.conventions != self.plan.file.conventions:
            sentence = "its trials ran as an earlier version of nnag ran them"
            found.append(Difference(("conventions",), sentence, is_edit=True))
        return found

    @property
    def task_changes(self) -> list[Difference]:
        """The differences that make it another task."""
        return [
            each
            for each in self.differences
            if not {each.path[:1], each.path[:2]} & _LEAVE_THE_TASK
        ]

    @cached_property
    def is_tried_otherwise(self) -> bool:
        """Whether a network's fingerprint is now taken with another batch size or model.

        Both come from the methods' entries, so they may change while the problem stays as it is.
        """
        if "fingerprint" not in self.record.definition.get("problem", {}):
            return False
        before, now = list(self.stored_spaces.values()), self.plan.spaces
        if _first_arguments(before) != _first_arguments(now):
            return True
        batch = _batch_to_try(self.record.tree["methods"], before)
        is_loader = self.plan.workload.own_batch is not None
        return is_loader and batch != _batch_to_try(self.plan.spec.methods, now)

    @cached_property
    def stored_spaces(self) -> dict[str, SearchSpace]:
        """The spaces of the stored methods, by label."""
        described = self.record.definition["methods"].items()
        return {label: SearchSpace.from_description(label, entry) for label, entry in described}

    @cached_property
    def spaces(self) -> dict[str, SearchSpace]:
        """The space that takes each stored method's place, by the stored label."""
        now = {space.label: space for space in self.plan.spaces}
        labels = {label: label for label in self.stored_spaces if label in now}

        def distance(old: str, new: str) -> int | None:
            if self.why_another_method(old, now[new]):
                return None
            return len(list(differences(self.stored_spaces[old].describe(), now[new].describe())))

        labels |= _nearest_pairs(self.stored_spaces.keys() - labels, now.keys() - labels, distance)
        return {old: now[new] for old, new in labels.items()}

    def why_another_method(self, label: str, space: SearchSpace) -> str | None:
        """Say why a space's method may take other steps than the stored one of a label did."""
        stored = self.stored_spaces[label]
        if _identity(stored) != _identity(space):
            return "its entry names another method"
        own = self.plan.own_methods.get(space.label)
        if not own or own.code_hash == self.record.definition["code"][label]:
            return None
        needed = self.record.needed_code.get(label)
        if needed and needed == needed_code_hashes(self.plan)[space.label]:
            return None
        return "its code has changed"


def successions(
    records: Mapping[str, SweepRecord], plans: Mapping[str, Plan]
) -> dict[str, Succession]:
    """Pair the stored tasks with the planned ones, by the stored labels.

    A task is found under any label if it is the same, and otherwise under its own.
    """
    by_label = {key: Succession(records[key], plans[key]) for key in records if key in plans}
    labels = {label: label for label, each in by_label.items() if not each.task_changes}

    def distance(old: str, new: str) -> int | None:
        each = Succession(records[old], plans[new])
        return None if each.task_changes else len(each.differences)

    labels |= _nearest_pairs(records.keys() - labels, plans.keys() - labels, distance)
    labels |= {label: label for label in by_label.keys() - {*labels, *labels.values()}}
    return {old: Succession(records[old], plans[labels[old]]) for old in records if old in labels}


def needed_code_hashes(plan: Plan) -> dict[str, str | None]:
    """Hash what each of the user's methods needs of its file, by label."""
    codes = {
        label: (own.space.method.name, own.code_hash) for label, own in plan.own_methods.items()
    }
    hashes = {
        (name, whole): hash_needed_code(CodeLocation.of(name, plan.file.folder), whole)
        for name, whole in set(codes.values())
    }
    return {label: hashes[code] for label, code in codes.items()}


def _nearest_pairs(
    stored: set[str], planned: set[str], distance: Callable[[str, str], int | None]
) -> dict[str, str]:
    """Pair labels, the most alike first. Two whose distance is None are never paired."""
    measured = ((distance(old, new), old, new) for old in stored for new in planned)
    pairs: dict[str, str] = {}
    for _, old, new in sorted(each for each in measured if each[0] is not None):
        if old not in pairs and new not in pairs.values():
            pairs[old] = new
    return pairs


def _identity(space: SearchSpace) -> tuple[object, ...]:
    """Name a method without the module of the user's code, for which its hash stands."""
    return space.code_kind, space.method.source, space.method.name.rpartition(":")[2].strip()


def _first_arguments(spaces: Collection[SearchSpace]) -> dict[str, object]:
    return with_prefix_removed(TASK, next(iter(spaces)).corners()[0])


def _batch_to_try(entries: Mapping[str, object], spaces: list[SearchSpace]) -> int | None:
    if all(isinstance(entry, dict) and "batch" in entry for entry in entries.values()):
        return spaces[0].corners()[0]["batch"]
    return None
