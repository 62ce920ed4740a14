"""Find the stored task and the stored method that each one of an amended sweep goes on from."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

from nnag.methods.extras import TASK, with_prefix_removed
from nnag.methods.parameters import as_setting
from tuning.planning.definition import Difference, differences, differences_from
from tuning.planning.plan import Plan
from tuning.sweepfile.space import SearchSpace
from tuning.sweepfile.upgrades import SweepRecord
from tuning.usercode.location import CodeLocation
from tuning.usercode.needed_code import hash_needed_code

# A change elsewhere in a task's definition changes the result of each of its trials.
_LEAVE_THE_TASK = {("methods",), ("code",), ("search",), ("held_out",), ("task", "target")}
_FINGERPRINT = ("problem", "fingerprint")


@dataclass(frozen=True)
class Succession:
    """A stored task, and the plan of the task that takes its place."""

    record: SweepRecord
    plan: Plan

    @cached_property
    def differences(self) -> list[Difference]:
        """All the ways in which the two differ."""
        record = self.record
        found = differences_from(record, self.plan)
        if self._is_tried_otherwise:
            found = [each for each in found if each.path != _FINGERPRINT]
            if not any(map(_changes_the_task, found)):  # since it runs the model
                found += self._fingerprint_differences()
        if record.conventions != self.plan.file.conventions:
            sentence = "its trials ran as an earlier version of nnag ran them"
            found.append(Difference(("conventions",), sentence, is_edit=True))
        return found

    @property
    def task_changes(self) -> list[Difference]:
        """The differences that make it another task."""
        return list(filter(_changes_the_task, self.differences))

    @property
    def _is_tried_otherwise(self) -> bool:
        """Whether a network's fingerprint is now taken with another batch size or model.

        Both come from the methods' entries, so they may change while the problem stays as it is.
        """
        problems = self.record.definition.get("problem", {}), self.plan.workload.identity()
        if not all("fingerprint" in problem for problem in problems):
            return False
        before, now = list(self.stored_spaces.values()), self.plan.spaces
        if _first_arguments(before) != _first_arguments(now):
            return True
        batch = _batch_to_try(self.record.tree["methods"], before)
        is_loader = self.plan.workload.own_batch is not None
        return is_loader and batch != _batch_to_try(self.plan.spec.methods, now)

    def _fingerprint_differences(self) -> list[Difference]:
        """Try today's problem with the stored sweep's model and batch size, and compare."""
        from nnag.networks.fingerprint import Fingerprint
        from tuning.planning.network import NetworkWorkload

        workload, before = self.plan.workload, list(self.stored_spaces.values())
        assert isinstance(workload, NetworkWorkload)
        batch = _batch_to_try(self.record.tree["methods"], before)
        stored = Fingerprint(**self.record.definition["problem"]["fingerprint"])
        if not (now := workload.fingerprint_as(_first_arguments(before), batch)):
            sentence = (
                "the problem may have changed (it cannot be tried here with the stored batch size "
                "and task.params)"
            )
        elif difference := now.difference_from(stored):
            sentence = f"the problem has changed ({difference})"
        else:
            return []
        return [Difference(_FINGERPRINT, sentence, is_edit=True)]

    @property
    def estimated_for(self) -> Mapping[str, object]:
        """The `task.params` of the model whose L the stored task has."""
        noted = self.record.definition.get("problem", {}).get("estimated_for")
        return as_setting(noted) if noted else _first_arguments(self.stored_spaces.values())

    @cached_property
    def stored_spaces(self) -> dict[str, SearchSpace]:
        """The spaces of the stored methods, by label."""
        described = self.record.definition["methods"].items()
        return {label: SearchSpace.from_description(label, entry) for label, entry in described}

    @cached_property
    def spaces(self) -> dict[str, SearchSpace]:
        """The space that takes each stored method's place, by the stored label.

        A method is found under any label if it is the same, and otherwise first under its own.
        """
        stored, now = self.stored_spaces, {space.label: space for space in self.plan.spaces}

        def distance(old: str, new: str) -> int | None:
            if self.why_another_method(old, now[new]):
                return None
            if self.is_as_written(old, new):  # though the defaults may have changed
                return 0
            return len(list(differences(stored[old].describe(), now[new].describe())))

        def if_same(old: str, new: str) -> int | None:
            return int(old != new) if distance(old, new) == 0 else None

        def if_namesake(old: str, new: str) -> int | None:
            return 0 if old == new else None

        labels: dict[str, str] = {}
        for measure in (if_same, if_namesake, distance):
            labels |= _nearest_pairs(stored.keys() - labels, now.keys() - labels.values(), measure)
        return {old: now[labels[old]] for old in stored if old in labels}

    def is_as_written(self, stored_label: str, label: str) -> bool:
        """Tell whether an entry is written as a stored one. Its label may stand for `method`."""
        space = self.plan.space_of(label)
        assert space
        entries = self.record.tree["methods"][stored_label] or {}, self.plan.file.keys_given(label)
        before, now = ({**entry, "method": None} for entry in entries)
        return before == now and identity_of(self.stored_spaces[stored_label]) == identity_of(space)

    def why_another_method(self, label: str, space: SearchSpace) -> str | None:
        """Say why a space's method may take other steps than the stored one of a label did."""
        stored = self.stored_spaces[label]
        if identity_of(stored) != identity_of(space):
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


def _changes_the_task(difference: Difference) -> bool:
    return not {difference.path[:1], difference.path[:2]} & _LEAVE_THE_TASK


def identity_of(space: SearchSpace) -> str:
    """Name a method without the module of the user's code, for which its hash stands."""
    name = space.method.name.rpartition(":")[2].strip()
    return f"{space.code_kind or 'method'} {name}, source {space.method.source.value}"


def _first_arguments(spaces: Collection[SearchSpace]) -> dict[str, object]:
    return with_prefix_removed(TASK, next(iter(spaces)).corners()[0])


def _batch_to_try(entries: Mapping[str, object], spaces: list[SearchSpace]) -> int | None:
    if all(isinstance(entry, dict) and "batch" in entry for entry in entries.values()):
        return spaces[0].corners()[0]["batch"]
    return None
