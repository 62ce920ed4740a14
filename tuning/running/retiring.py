"""Decide which stored trials an amended sweep keeps.

There is one rule: a trial stays if the amended sweep could have run it, and got the same result.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from tuning.core.trials import ProposedBy, Search, Trial, TrialState, by_task
from tuning.planning.definition import differences, scaling_differences
from tuning.planning.membership import is_same, membership
from tuning.planning.plan import AnyPlan, Plan
from tuning.planning.predecessors import Succession
from tuning.planning.scaling import carried
from tuning.search.pruning import Pruner
from tuning.sweepfile.schema import PrunerKind

# Any other way to propose may have looked at results.
_BLIND = {ProposedBy.USER, ProposedBy.GRID, ProposedBy.QMC, ProposedBy.RANDOM}


def judged(
    stored: Iterable[Trial],
    plan: AnyPlan,
    successions: Mapping[str, Succession],
    sharing: "Sharing",
) -> list[Trial]:
    """Return a copy of each search trial as the amended sweep has it, retired or not."""
    trials: list[Trial] = []
    undisturbed = set()  # the tasks and methods whose settings are carried as they were
    for label, its_trials in by_task(stored).items():
        if not (succession := successions.get(label)):
            trials += [replace(trial, retired="the task was removed") for trial in its_trials]
            continue
        trials += _on_one_task(its_trials, succession)
        rescaled = {each.label for each in scaling_differences(succession.record, succession.plan)}
        undisturbed |= {
            (label, old)
            for old, space in succession.spaces.items()
            if (label, old) == (succession.plan.file.label, space.label)
            and not succession.task_changes
            and old not in rescaled
            and not any(differences(succession.stored_spaces[old].describe(), space.describe()))
        }
    for search, kept in _by_search(trial for trial in trials if not trial.retired).items():
        sharing.apply(search, kept, plan, undisturbed)
    return trials


def steered_searches(trials: Iterable[Trial], plan: AnyPlan) -> set[Search]:
    """Find the searches in which results may have decided which of these trials there are."""
    steered = set()
    for label, its_trials in by_task(trials).items():
        task = plan.tasks[label]
        for search, found in _by_search(its_trials).items():
            space = task.space_of(search.label)
            assert space
            is_adaptive = any(trial.proposed_by not in _BLIND for trial in found)
            if is_adaptive and len(found) < task.settings_in(space):
                steered.add(search)
    return steered


def retire_steered_by(held_out: Iterable[Trial], kept: Collection[Trial], plan: AnyPlan) -> None:
    """Retire each search that these trials have steered, since their task must now be unseen."""
    steered = steered_searches(kept, plan)
    seen_on = {trial.search: trial.task for trial in held_out if trial.state.finished}
    for trial in kept:
        if trial.search in steered and trial.search in seen_on:
            trial.retired = f"{seen_on[trial.search]} has steered the search, and is now held out"


def relabelled(trial: Trial, succession: Succession) -> Trial:
    """Return a copy of a trial with the labels that its task and its method now have."""
    space = succession.spaces.get(trial.label)
    return replace(trial, task=succession.plan.file.label, label=(space or trial).label)


def _on_one_task(stored: list[Trial], succession: Succession) -> list[Trial]:
    trials = []
    for (label, _), its_trials in _by_search(stored).items():
        copies = [relabelled(trial, succession) for trial in its_trials]
        trials += copies
        space = succession.spaces.get(label)
        if not space:
            _retire(copies, "the method was removed")
        elif changes := succession.task_changes:
            _retire(copies, changes[0].sentence)
        elif why := succession.why_another_method(label, space):
            _retire(copies, why)
        else:
            _keep_members(copies, succession, label)
            _retire_unfairly_pruned(copies, succession)
    return trials


def _keep_members(trials: list[Trial], succession: Succession, stored_label: str) -> None:
    """Retire the settings that lie outside the new space, and give the others its new keys."""
    space, before = succession.spaces[stored_label], succession.stored_spaces[stored_label]
    for trial in trials:
        added, obstacle = membership(succession.plan, space, before, trial.setting)
        if obstacle:
            trial.retired = obstacle
        elif added:
            trial.setting = {**trial.setting, **added}
            trial.amended = trial.amended | {"added": [*trial.amended.get("added", ()), *added]}


def _retire_unfairly_pruned(trials: list[Trial], succession: Succession) -> None:
    """Retire each pruned trial that today's pruner would let run among the trials that stay."""
    plan = succession.plan
    pruned = [trial for trial in trials if trial.state is TrialState.PRUNED and not trial.retired]
    is_same_pruner = plan.spec.search.pruner == succession.record.definition["search"]["pruner"]
    if is_same_pruner and not any(trial.retired for trial in trials):
        return
    reason = (
        "the trials that it lost to are retired" if is_same_pruner else "the pruner has changed"
    )
    if plan.spec.search.pruner is PrunerKind.NONE:
        _retire(pruned, reason)
        return
    space = plan.space_of(trials[0].label)
    assert space
    pruner = Pruner(plan, space)
    while True:  # each one that goes may have been another's rival
        kept = [trial for trial in trials if not trial.retired]
        running = (
            replace(trial, state=TrialState.RUNNING) for trial in pruned if not trial.retired
        )
        spared = {trial.number for trial in running if not pruner.is_hopeless(trial, kept)}
        if not spared:
            return
        _retire((trial for trial in pruned if trial.number in spared), reason)


class Sharing:
    """Fits the trials of each search to the way in which the amended sweep shares its settings."""

    def __init__(
        self, leads: Mapping[str, str], stored_leads: Mapping[str, str], last_setting: int
    ) -> None:
        """The leads are each method's leading task, and are empty under `tuning: each`.

        `last_setting` is the highest number that any shared setting has had.
        """
        self._leads, self._stored_leads, self._last_setting = leads, stored_leads, last_setting

    def apply(
        self, search: Search, trials: list[Trial], plan: AnyPlan, undisturbed: set[tuple[str, str]]
    ) -> None:
        """Change or retire the trials that one search has kept so far, on all its tasks."""
        method, tasks = search.label, by_task(trials)
        if method not in self._leads:
            for label, its_trials in tasks.items():
                _retire_repeated(its_trials, plan.tasks[label])
            for trial in trials:
                trial.shared = 0 if not trial.retired else trial.shared
            return
        lead = self._leads[method]
        settings = self._numbered(_retire_repeated(tasks.pop(lead, []), plan.tasks[lead]))
        is_same_lead = self._stored_leads.get(method) == lead and (lead, method) in undisturbed
        for label, its_trials in tasks.items():
            unclaimed = dict(settings)
            for trial in its_trials:
                numbers = [trial.shared] if trial.shared else list(unclaimed)
                numbers = [number for number in numbers if number in unclaimed]
                # Otherwise nothing has changed but the rounding of L on another machine.
                if not (is_same_lead and (label, method) in undisturbed):
                    tasks_of = plan.tasks[lead], plan.tasks[label]
                    numbers = [n for n in numbers if _is_carried(unclaimed[n], trial, *tasks_of)]
                if numbers:
                    trial.shared = unclaimed.pop(numbers[0]).shared
                else:
                    trial.retired = f"the search on {lead} does not have this setting"

    def _numbered(self, trials: list[Trial]) -> dict[int, Trial]:
        for count, trial in enumerate(trials, start=1):
            trial.shared = trial.shared or self._last_setting + count
        return {trial.shared: trial for trial in trials}


def _is_carried(source: Trial, trial: Trial, lead: Plan, task: Plan) -> bool:
    setting = carried(source.setting, trial.label, lead, task)
    return all(is_same(value, trial.setting[name]) for name, value in setting.items())


def _retire_repeated(trials: list[Trial], plan: Plan) -> list[Trial]:
    """Keep one trial of each setting. Two of a shared search may be the same on one task."""
    firsts: dict[object, Trial] = {}
    for trial in trials:
        space = plan.space_of(trial.label)
        assert space
        if firsts.setdefault(space.key(trial.setting), trial) is not trial:
            trial.retired = "an earlier trial has the same setting"
    return list(firsts.values())


def _retire(trials: Iterable[Trial], reason: str) -> None:
    for trial in trials:
        trial.retired = reason


def _by_search(trials: Iterable[Trial]) -> dict[Search, list[Trial]]:
    groups = defaultdict(list)
    for trial in trials:
        groups[trial.search].append(trial)
    return groups
