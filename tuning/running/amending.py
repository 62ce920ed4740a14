"""Work out what a changed sweep file does to the stored sweep, and store that in one step."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace

from nnag.errors import counted, listed
from nnag.methods.method import TaskFamily
from tuning.core.result import Result
from tuning.core.target import cost_to_target
from tuning.core.trials import FileKind, Stage, Trial, TrialState
from tuning.core.winner import winner
from tuning.planning.definition import differences
from tuning.planning.plan import AnyPlan, Plan, with_each_task
from tuning.planning.predecessors import Succession, successions
from tuning.planning.scaling import leading_tasks
from tuning.running.amendment import Amendment, Effect
from tuning.running.resuming import (
    is_shared,
    needs_amending,
    row_of,
    with_stored_defaults,
    with_stored_repeats,
    with_stored_search,
)
from tuning.running.retiring import Sharing, judged, relabelled
from tuning.storage.store import Store, StoredSweep
from tuning.sweepfile.upgrades import upgraded


def as_amended(store: Store, plan: AnyPlan) -> AnyPlan:
    """Give each task that is still the same its stored estimates, sampler and spaces."""
    return with_stored_search(store, with_stored_defaults(store, plan, amend=True), amend=True)


def amendment_of(
    store: Store, plan: AnyPlan, *, will_retry: bool
) -> tuple[AnyPlan, Amendment | None]:
    """Fit a plan to its stored sweep, and find the amendment that it needs, if it needs one.

    Nothing is stored. `will_retry` says whether the failed trials that stay are to run again.
    """
    fitted = as_amended(store, plan)
    if not needs_amending(store, fitted):
        trials = store.trials(plan.name)
        return with_each_task(fitted, lambda task: with_stored_repeats(task, trials)), None
    amendment = _Amending(store, store.sweep(plan.name), fitted).amendment(will_retry)
    return amendment.plan, amendment


def store_amendment(store: Store, owner: str, amendment: Amendment) -> None:
    """Replace the stored sweep by the amended one, in one transaction."""
    name = amendment.plan.name
    row = row_of(amendment.plan, [*store.sweep(name).amendments, amendment.as_record()])
    store.amend(name, owner, row | {"planned": amendment.planned}, amendment.trials)


class _Amending:
    def __init__(self, store: Store, stored: StoredSweep, plan: AnyPlan) -> None:
        self._store, self._stored = store, stored
        self._records = {label: upgraded(task) for label, task in stored.tasks.items()}
        self._successions = successions(self._records, plan.tasks)
        self._before = store.trials(stored.name)
        self._retired_before = store.retired_trials(stored.name)
        self._leads = leading_tasks(plan) if is_shared(plan) else {}
        last_setting = max(trial.shared for trial in (*self._before, *self._retired_before))
        sharing = Sharing(self._leads, stored.document.get("leads", {}), last_setting)
        searched = (trial for trial in self._before if trial.stage is Stage.SEARCH)
        self._after = judged(searched, plan, self._successions, sharing)
        self._kept = [trial for trial in self._after if not trial.retired]
        self._plan = with_each_task(plan, lambda task: with_stored_repeats(task, self._kept))

    def amendment(self, will_retry: bool) -> Amendment:
        effects = self._effects(will_retry)
        notes = list(dict.fromkeys(self._notes(effects)))
        return Amendment(self._plan, self._changes(), effects, notes, list(self._changed_trials()))

    def _changed_trials(self) -> Iterator[Trial]:
        """Yield each row to be rewritten. A winner's later stages follow its search."""
        after = {trial.number: trial for trial in self._after}
        for old in self._before:
            new = after[old.number]
            shared = {key: getattr(new, key) for key in ("label", "task", "setting", "shared")}
            trial = replace(old, **shared, retired=new.retired, amended=new.amended)
            task = self._records[old.task].definition
            target = task["task"].get("target")
            if trial.retired:
                trial.amended = trial.amended | {"seeds": task["seeds"], "target": target}
                trial.state = trial.state if trial.state.finished else TrialState.WAITING
            elif target != (new_target := self._plan.tasks[trial.task].spec.task.target):
                self._set_target(trial, new_target)
            if trial != old:
                yield self._numbered(trial)
        for old in self._retired_before:  # so that they still count as their method's attempts
            succession = self._successions.get(old.task)
            if succession and (trial := relabelled(old, succession)) != old:
                yield self._numbered(trial)

    def _numbered(self, trial: Trial) -> Trial:
        return replace(trial, amended=trial.amended | {"number": len(self._stored.amendments) + 1})

    def _set_target(self, trial: Trial, target: float | None) -> None:
        trial.amended = trial.amended | {"target": target}
        has_costs = trial.state.finished and trial.outcome.objective is not None
        if trial.stage is Stage.SEARCH and has_costs:
            content = self._store.file(self._stored.name, trial, FileKind.TRACE)
            assert content
            trial.amended["cost"] = list(cost_to_target(Result.from_bytes(content), target))

    def _changes(self) -> list[str]:
        """Describe the changes. One that all the stored tasks have is told once."""
        plan, paired = self._plan, self._successions
        tasks_by_change = defaultdict(list)
        for succession in paired.values():
            for sentence in _changes_of_task(succession):
                tasks_by_change[sentence].append(succession.plan.file.label)
        changes = []
        before = self._stored.definition.get("tuning", "each")
        if before != (now := "shared" if is_shared(plan) else "each"):
            changes.append(f"tuning was {before} and is now {now}")
        for old in self._records:
            if old not in paired:
                changes.append(f"{_task(old)} was removed")
            elif (new := paired[old].plan.file.label) != old:
                changes.append(f"{_task(old)} is now {_task(new)}")
        inherited = {succession.plan.file.label for succession in paired.values()}
        changes += [f"{_task(label)} was added" for label in plan.tasks if label not in inherited]
        for sentence, tasks in tasks_by_change.items():
            is_general = len(tasks) == len(paired)
            changes.append(sentence if is_general else f"on {listed(tasks, 5)}, {sentence}")
        return changes

    def _effects(self, will_retry: bool) -> list[Effect]:
        groups: dict[tuple[str, str], list[Trial]] = {
            (label, space.label): []
            for label, task in self._plan.tasks.items()
            for space in task.spaces
        }
        planned = set(groups)
        for trial in self._after:
            groups.setdefault((trial.task, trial.label), []).append(trial)
        sizes = Counter((trial.task, *trial.search) for trial in self._kept)
        effects = []
        for (task, method), trials in groups.items():
            ended = [trial.state for trial in trials if trial.state.finished and not trial.retired]
            kept = len(ended) - will_retry * ended.count(TrialState.FAILED)
            reasons = Counter(trial.retired for trial in trials if trial.retired)
            wanted = self._wanted(task, method, sizes) if (task, method) in planned else 0
            effects.append(
                Effect(task, method, kept, reasons.total(), wanted - kept, dict(reasons))
            )
        return effects

    def _wanted(self, task: str, method: str, sizes: Mapping[tuple[str, str, int], int]) -> int:
        """Count the trials that a method will have on a task, over all its searches."""
        lead = self._leads.get(method, task)
        plan = self._plan.tasks[lead]
        space = plan.space_of(method)
        assert space
        repeats = range(plan.spec.repeats)
        return sum(max(plan.trials_for(space), sizes[lead, method, each]) for each in repeats)

    def _notes(self, effects: list[Effect]) -> Iterator[str]:
        idle = {(effect.task, effect.method) for effect in effects if not effect.to_run}
        for succession in self._successions.values():
            plan = succession.plan
            for old, space in succession.spaces.items():
                is_new = any(
                    differences(succession.stored_spaces[old].describe(), space.describe())
                )
                has_more = plan.settings_in(space) > plan.spec.trials
                if is_new and has_more and (plan.file.label, space.label) in idle:
                    yield plan.about(
                        f"{space.label} has its {counted(plan.spec.trials, 'trial')} already, so "
                        "none will try its new space. Raise `trials`, which gives every method "
                        "more."
                    )
            if succession.is_tried_otherwise and not succession.task_changes:
                yield plan.about(
                    "The model is now tried with another batch size or other task.params, so its "
                    "first loss cannot be compared. Its code and its data are as they were."
                )
        if any(map(self._may_lack_weights, self._plan.tasks.values())):
            yield "If a trial that had lost now wins, it is trained again, for its weights."

    def _may_lack_weights(self, plan: Plan) -> bool:
        kept = [trial for trial in self._kept if trial.task == plan.file.label]
        has_news = is_shared(self._plan) or any(trial.retired for trial in self._after)
        return has_news and bool(winner(kept)) and plan.spec.task.family is TaskFamily.NETWORK


def _changes_of_task(succession: Succession) -> Iterator[str]:
    renamed = {old: space.label for old, space in succession.spaces.items() if old != space.label}
    for old, new in renamed.items():
        yield f"methods.{old} is now methods.{new}"
        described = succession.stored_spaces[old].describe(), succession.spaces[old].describe()
        yield from (each.sentence for each in differences(*described, ("methods", new)))
    # Each default range in terms of L moves with its task.
    is_another = bool(succession.task_changes)
    for change in succession.differences:
        label = change.label
        if label in (*renamed, *renamed.values()):
            continue
        if label and len(change.path) > 2 and is_another and _is_as_written(succession, label):
            continue
        is_code = change.path[0] == "code"
        if label and is_code and not succession.why_another_method(label, succession.spaces[label]):
            yield f"the file of methods.{label} has changed, but not the code that it needs"
            continue
        yield change.sentence


def _is_as_written(succession: Succession, label: str) -> bool:
    return (succession.record.tree["methods"][label] or {}) == succession.plan.file.keys_given(
        label
    )


def _task(label: str) -> str:
    return f"the task {label}" if label else "the only `task`"
