"""Searches whose every setting is run on all the tasks, and judged on them together."""

from collections.abc import Mapping
from dataclasses import replace

from tuning.core.sharing import best_setting, mean_regrets
from tuning.core.trials import Outcome, Proposal, Search, Trial, TrialState
from tuning.core.winner import winner
from tuning.planning.plan import MultiTaskPlan, Plan
from tuning.planning.scaling import carried, leading_tasks, yardstick_of
from tuning.running.trial_table import TrialTable
from tuning.search.proposer import Proposer


def followers_by_task(
    plan: MultiTaskPlan, tables: Mapping[str, TrialTable]
) -> dict[str, dict[Search, "Follower"]]:
    """Make a sweep's shared searches, and return each task's part in each of them."""
    followers: dict[str, dict[Search, Follower]] = {label: {} for label in plan.tasks}
    stored = {label: table.searches() for label, table in tables.items()}
    leads = leading_tasks(plan)
    for repeat in range(next(iter(plan.tasks.values())).spec.repeats):
        for method, lead in leads.items():
            search = Search(method, repeat)
            plans = {label: task for label, task in plan.tasks.items() if task.space_of(method)}
            trials = {label: stored[label][search] for label in plans}
            shared = SharedSearch(search, plans[lead], plans, tables, trials)
            for label in plans:
                followers[label][search] = Follower(shared, plans[label])
    return followers


class SharedSearch:
    """One method's search. Its sampler sees the leading task's space, and the mean regret."""

    def __init__(
        self,
        search: Search,
        lead: Plan,
        plans: Mapping[str, Plan],
        tables: Mapping[str, TrialTable],
        stored: Mapping[str, list[Trial]],
    ) -> None:
        """`plans` are those of the tasks that run the method, and `stored` has their trials."""
        self.search, self.lead, self._tables = search, lead, tables
        self._yardsticks = {
            label: yardstick_of(plan) for label, plan in plans.items() if not plan.file.held_out
        }
        # The leading task stores its trial before any other hears of the setting.
        self.settings = {
            trial.shared: Proposal(trial.setting, str(trial.proposed_by), trial.shared)
            for trial in stored[lead.file.label]
        }
        self.ended = {
            label: {trial.shared: trial for trial in trials if trial.state.finished}
            for label, trials in stored.items()
        }
        self.given = {label: {trial.shared for trial in trials} for label, trials in stored.items()}
        self.regrets: dict[int, float] = {}  # by setting, once it has ended on all that judge it
        self._is_closed = False
        self._judge()
        self.proposer = self._new_proposer()

    def propose(self) -> None:
        """Add a setting, unless the space has no more."""
        if proposal := self.proposer.propose():
            retired = self._tables[self.lead.file.label].last_retired_setting
            number = max([retired, *self.settings]) + 1
            self.settings[number] = proposal._replace(shared=number)

    def tell(self, trial: Trial) -> None:
        """Take one task's result."""
        self.ended[trial.task][trial.shared] = trial
        if not all(trial.shared in self.ended[label] for label in self._yardsticks):
            return
        is_new = trial.shared not in self.regrets
        self._judge()
        if is_new and self.proposer.adaptive:  # a new best on a task moves the others' regrets
            self.proposer = self._new_proposer()
        elif is_new:
            self.proposer.tell(self._as_one_trial(trial.shared))

    def close(self) -> None:
        """Start no more trials in this run, except those that its choice so far needs."""
        self._is_closed = True
        self.proposer.close()

    def due_on(self, task: str) -> set[int]:
        """Return the settings that a task has yet to be given."""
        if not self._is_closed:
            return self.settings.keys() - self.given[task]
        chosen = None if self._is_judging else best_setting(self.regrets)
        return {chosen} - self.given[task] if chosen else set()

    def open_on(self, task: str) -> int:
        """Count a task's trials that still run, or whose setting is still to be judged."""
        given, ended = self.given[task], self.ended[task]
        if self._is_closed:  # a setting that some task lacks is left for a later run
            return len(given) - len(ended) or int(self._is_judging)
        return len(given) - len(ended.keys() & self.regrets.keys())

    @property
    def _is_judging(self) -> bool:
        return any(len(self.given[label]) > len(self.ended[label]) for label in self._yardsticks)

    def _judge(self) -> None:
        self.regrets = mean_regrets(self.ended, self._yardsticks)
        beaten = self.regrets.keys() - {best_setting(self.regrets)}
        for label, trials in self.ended.items():
            self._tables[label].mark_beaten(trials[key] for key in beaten & trials.keys())

    def _new_proposer(self) -> Proposer:
        space = self.lead.space_of(self.search.label)
        assert space
        trials = list(map(self._as_one_trial, self.settings))
        proposer = Proposer(self.lead, space, trials, self.search.repeat)
        if self._is_closed:
            proposer.close()
        return proposer

    def _as_one_trial(self, key: int) -> Trial:
        """Sum up a setting's trials on all the tasks that judge it."""
        trial = Trial(key, self.search.label, self.settings[key].setting)
        if key not in self.regrets:
            return trial
        parts = [self.ended[label][key] for label in self._yardsticks]
        if failed := next((part for part in parts if part.state is TrialState.FAILED), None):
            return replace(trial, state=failed.state, outcome=Outcome(error=failed.outcome.error))
        outcome = self._yardsticks[self.lead.file.label].outcome_of(self.regrets[key])
        return replace(trial, state=TrialState.COMPLETE, outcome=outcome)


class Follower:
    """One task's part in a shared search. To that task's scheduler it acts as a `Proposer`."""

    refused = 0

    def __init__(self, shared: SharedSearch, plan: Plan) -> None:
        self._shared, self._plan = shared, plan
        self._leads = plan is shared.lead
        self._ended = shared.ended[plan.file.label]
        self._given = shared.given[plan.file.label]
        space = plan.space_of(shared.search.label)
        assert space
        self.space = space
        self.adaptive = self._leads and shared.proposer.adaptive

    @property
    def wanted(self) -> int:
        """How many settings the search will have."""
        return self._shared.proposer.wanted

    @property
    def proposed(self) -> int:
        """How many of them this task has been given."""
        return len(self._given)

    @property
    def remaining(self) -> int:
        """How many it is still to be given."""
        return self._behind + self._shared.proposer.remaining

    @property
    def running(self) -> int:
        """How many of those that it was given have not ended here, or have not been judged."""
        return self._shared.open_on(self._plan.file.label)

    @property
    def room(self) -> int:
        """How many it can be given now. Only the leading task asks for new ones."""
        return self._behind + (self._shared.proposer.room if self._leads else 0)

    @property
    def chosen(self) -> Trial | None:
        """This task's trial of the best setting, if it has a result."""
        trial = self._ended.get(best_setting(self._shared.regrets) or 0)
        return winner([trial]) if trial else None

    def can_propose_early(self, count: int) -> bool:
        """Tell whether it costs the search little to propose so many before a worker is free."""
        return self._shared.proposer.can_propose_early(count)

    def propose(self) -> Proposal | None:
        """Return the next setting, as it is on this task."""
        shared = self._shared
        if self._leads and not self._behind:
            shared.propose()
        if (key := min(shared.due_on(self._plan.file.label), default=None)) is None:
            return None
        self._given.add(key)
        proposal = shared.settings[key]
        if self._leads:
            return proposal
        setting = carried(proposal.setting, self.space.label, shared.lead, self._plan)
        return proposal._replace(setting=setting)

    def tell(self, trial: Trial) -> None:
        """Pass a finished trial on to the search."""
        self._shared.tell(trial)

    def close(self) -> None:
        """End the search with the settings that have been judged so far."""
        self._shared.close()

    def is_slow(self) -> bool:
        """Never: one proposal serves all the tasks, so the driver can wait for it."""
        return False

    def set_awaited(self, settings: float) -> None:
        """Do nothing, since no proposal is made in the background."""

    @property
    def _behind(self) -> int:
        return len(self._shared.due_on(self._plan.file.label))
