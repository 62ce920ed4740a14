"""Work out what a changed sweep file does to the stored sweep, and store that in one step."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace

from nnag.errors import counted, listed
from nnag.methods.method import TaskFamily
from tuning.core.amendments import RemovedMethod
from tuning.core.result import Result
from tuning.core.sharing import Tuning
from tuning.core.target import cost_to_target
from tuning.core.trials import FileKind, Stage, Trial, TrialState
from tuning.core.winner import winner
from tuning.planning.definition import differences, lead_differences, scaling_differences
from tuning.planning.plan import AnyPlan, Plan, with_each_task
from tuning.planning.predecessors import Succession, identity_of, successions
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
from tuning.running.retiring import Sharing, judged, relabelled, retire_steered_by, steered_searches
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
    amendment = _Amending(store, store.sweep(plan.name), fitted, plan).amendment(will_retry)
    return amendment.plan, amendment


def store_amendment(store: Store, owner: str, amendment: Amendment) -> None:
    """Replace the stored sweep by the amended one, in one transaction."""
    name = amendment.plan.name
    row = row_of(amendment.plan, [*store.sweep(name).amendments, amendment.as_record()])
    store.amend(name, owner, row | {"planned": amendment.planned}, amendment.trials)


class _Amending:
    def __init__(self, store: Store, stored: StoredSweep, plan: AnyPlan, as_new: AnyPlan) -> None:
        """`plan` has what the stored sweep keeps, and `as_new` is the same without that."""
        self._store, self._stored, self._as_new = store, stored, as_new
        self._was_shared = stored.definition.get("tuning") == Tuning.SHARED
        latest = stored.amendments[-1] if stored.amendments else None
        self._was_steered_otherwise = latest.get("steered_otherwise", []) if latest else []
        self._records = {label: upgraded(task) for label, task in stored.tasks.items()}
        self._successions = successions(self._records, plan.tasks)
        self._before = store.trials(stored.name)
        self._retired_before = store.retired_trials(stored.name)
        self._leads = leading_tasks(plan) if is_shared(plan) else {}
        last_setting = max(trial.shared for trial in (*self._before, *self._retired_before))
        sharing = Sharing(self._leads, stored.document.get("leads", {}), last_setting)
        searched = (trial for trial in self._before if trial.stage is Stage.SEARCH)
        self._after = judged(searched, plan, self._successions, sharing)
        retire_steered_by(self._newly_held_out(plan), self._kept, plan)
        self._plan = with_each_task(plan, self._with_what_stays)

    @property
    def _kept(self) -> list[Trial]:
        return [trial for trial in self._after if not trial.retired]

    def _with_what_stays(self, task: Plan) -> Plan:
        """Give up a task's stored estimate of L if no trial stays that has run with it."""
        kept, as_new = self._kept, self._as_new.tasks[task.file.label]
        is_other = as_new.facts.known_smoothness != task.facts.known_smoothness
        if is_other and all(trial.task != task.file.label for trial in kept):
            task = as_new
        return with_stored_repeats(task, kept)

    def _newly_held_out(self, plan: AnyPlan) -> list[Trial]:
        """List the trials of the tasks that become held out, if a shared search has seen them."""
        held_out = {label for label, task in plan.tasks.items() if task.file.held_out}
        for each in self._successions.values():
            if each.record.definition.get("held_out"):
                held_out.discard(each.plan.file.label)
        if not (self._was_shared or self._was_steered_otherwise):
            return []
        trials = (*self._after, *map(self._with_new_labels, self._retired_before))
        return [trial for trial in trials if trial.task in held_out]

    def _with_new_labels(self, trial: Trial) -> Trial:
        succession = self._successions.get(trial.task)
        return relabelled(trial, succession) if succession else trial

    def amendment(self, will_retry: bool) -> Amendment:
        effects = self._effects(will_retry)
        notes = list(dict.fromkeys(self._notes(effects)))
        trials, removed = list(self._changed_trials()), self._removed()
        return Amendment(
            self._plan, self._changes(), effects, notes, trials, removed, self._steered_otherwise()
        )

    def _removed(self) -> list[RemovedMethod]:
        identities = {
            label: identity_of(space)
            for each in self._successions.values()
            for label, space in each.stored_spaces.items()
            if label not in each.spaces
        }
        number = 1 + max(trial.number for trial in (*self._before, *self._retired_before))
        return [
            RemovedMethod(label=label, identity=identity, next_trial=number)
            for label, identity in identities.items()
        ]

    def _steered_otherwise(self) -> list[str]:
        """List the methods that keep trials which were proposed for the other `tuning`."""
        is_retuned = self._was_shared != is_shared(self._plan)
        earlier = {
            trial.number
            for trial in self._before
            if is_retuned or trial.label in self._was_steered_otherwise
        }
        kept = [trial for trial in self._kept if trial.number in earlier]
        return sorted({search.label for search in steered_searches(kept, self._plan)})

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
            if (trial := self._with_new_labels(old)) != old:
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
            sentences = list(_changes_of_task(succession))
            if self._was_shared and is_shared(plan):
                rescaled = scaling_differences(succession.record, succession.plan)
                sentences += [each.sentence for each in rescaled]
            for sentence in sentences:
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
        stored_leads = {
            method: paired[lead].plan.file.label if lead in paired else lead
            for method, lead in self._stored.document.get("leads", {}).items()
        }
        return changes + [each.sentence for each in lead_differences(stored_leads, self._leads)]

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
        idle = {(each.task, each.method): each.kept for each in effects if not each.to_run}
        for succession in self._successions.values():
            plan = succession.plan
            for old, space in succession.spaces.items():
                is_new = any(
                    differences(succession.stored_spaces[old].describe(), space.describe())
                )
                has_more = plan.settings_in(space) > plan.spec.trials
                if is_new and has_more and (count := idle.get((plan.file.label, space.label))):
                    yield plan.about(
                        f"{space.label} has its {counted(count, 'trial')} already, so "
                        "none will try its new space. Raise `trials`, which gives every method "
                        "more."
                    )
            before, now = plan.facts, self._plan.tasks[plan.file.label].facts
            if before.known_smoothness != now.known_smoothness:
                yield plan.about(
                    f"L is estimated anew, as {now.smoothness:.4g}, since no trial stays that ran "
                    f"with {before.smoothness:.4g}."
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
        if label and (label not in succession.spaces or label in renamed):
            continue
        if label and len(change.path) > 2 and is_another and succession.is_as_written(label, label):
            continue
        is_code = change.path[0] == "code"
        if label and is_code and not succession.why_another_method(label, succession.spaces[label]):
            yield f"the file of methods.{label} has changed, but not the code that it needs"
            continue
        yield change.sentence
    for old in (old for old in succession.stored_spaces if old not in succession.spaces):
        yield f"methods.{old} was removed"
    heirs = {space.label for space in succession.spaces.values()}
    for space in (space for space in succession.plan.spaces if space.label not in heirs):
        yield f"methods.{space.label} was added"


def _task(label: str) -> str:
    return f"the task {label}" if label else "the only `task`"
