"""The driver's trials in memory, each change written through to the store."""

import itertools
import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

from tuning.core.trials import FileKind, Outcome, Search, Stage, Trial, TrialState, by_task
from tuning.core.winner import winner
from tuning.storage.store import Files, Store

log = logging.getLogger("nnag")


class TrialTable:
    """One task's trials, with their counts and each search's best, for the lease's owner."""

    def __init__(
        self,
        store: Store,
        name: str,
        owner: str,
        stored: list[Trial] | None = None,
        numbers: Iterator[int] | None = None,
        last_retired_setting: int = 0,
    ) -> None:
        """By default it has all the sweep's trials. `tables_by_task` gives the last three."""
        self.last_retired_setting = last_retired_setting  # of the shared searches
        self._store, self._name, self._owner = store, name, owner
        stored = store.trials(name) if stored is None else stored
        self.trials = {trial.key: trial for trial in stored}
        self._numbers = numbers or _numbers_after(stored)
        self._beaten: set[int] = set()  # trials whose setting a shared search will not choose
        self.counts: Counter[TrialState] = Counter()  # of finished search trials
        self.winners: dict[Search, Trial] = {}  # the best so far
        self._warned: set[tuple[str, str]] = set()  # labels, each with a warning of its trials
        for trial in self.trials.values():
            self._tally(trial)

    @property
    def best(self) -> Trial | None:
        """The best complete trial of all methods, if there is one yet."""
        return winner(self.winners.values())

    def searches(self) -> dict[Search, list[Trial]]:
        """The trials in the search stage, finished or not."""
        searches: dict[Search, list[Trial]] = defaultdict(list)
        for trial in self.trials.values():
            if trial.stage is Stage.SEARCH:
                searches[trial.search].append(trial)
        return searches

    def new_number(self) -> int:
        """Take a number that no trial of this sweep has had."""
        return next(self._numbers)

    def checkpoint(self, trial: Trial) -> bytes | None:
        """The checkpoint that a trial goes on from. A test uses the one that its search left."""
        stage = Stage.SEARCH if trial.stage is Stage.TEST else trial.stage
        return self._store.file(self._name, trial, FileKind.CHECKPOINT, stage)

    def checkpoints(self, trials: Iterable[Trial]) -> dict[int, bytes]:
        """Return the checkpoints of those trials that have one, by number."""
        found = {trial.number: self.checkpoint(trial) for trial in trials}
        return {number: content for number, content in found.items() if content}

    def set_state(
        self, changed: Iterable[Trial], state: TrialState, contents: Files | None = None
    ) -> None:
        """Store trials that are new, start or are put back, with any changes to their files."""
        changed = list(changed)
        for trial in changed:
            if trial.stage is Stage.SEARCH and trial.state.finished:
                self.counts[trial.state] -= 1
            trial.state = state
            if trial.revision > 0:  # MLflow has heard of it, and so should hear of this
                trial.revision += 1
            self.trials[trial.key] = trial
        self._store.save(self._name, self._owner, changed, contents or {})

    def requeue(self, *, forgive_crashes: bool) -> None:
        """Mark as waiting the trials that the last driver left running."""
        changed = []
        for trial in self.trials.values():
            if trial.state.finished:
                if forgive_crashes:
                    trial.crashes = 0  # a winner's failed confirmation or test is tried again
                continue
            if trial.state is TrialState.RUNNING or (forgive_crashes and trial.crashes):
                changed.append(trial)
            if forgive_crashes:
                trial.crashes = 0
        self.set_state(changed, TrialState.WAITING)

    def retry_failures(self) -> None:
        """Queue failed trials from their start, since their code may have been mended."""
        failed = [trial for trial in self.trials.values() if trial.state is TrialState.FAILED]
        for trial in failed:
            trial.outcome = Outcome()
            trial.crashes = 0
        stale: Files = {
            trial.key: dict.fromkeys((FileKind.CHECKPOINT, FileKind.TRACE, FileKind.OUTPUT))
            for trial in failed
        }
        self.set_state(failed, TrialState.WAITING, stale)

    def record(self, changed: list[Trial], contents: Files) -> None:
        """Store results, and delete the checkpoints that they make needless."""
        kept = {key: dict(by_kind) for key, by_kind in contents.items()}
        for trial in changed:
            trial.revision += 1
            self._log_new_warnings(trial)
            former_winner = self.winners.get(trial.search, trial)
            self._tally(trial)
            for each in (trial, former_winner):
                if self._checkpoint_is_spent(each):
                    kept.setdefault(each.key, {})[FileKind.CHECKPOINT] = None
        self._store.save(self._name, self._owner, changed, kept)

    def mark_beaten(self, trials: Iterable[Trial]) -> None:
        """Note that a shared search has a better setting than these, and free their checkpoints."""
        new = [trial for trial in trials if trial.number not in self._beaten]
        self._beaten.update(trial.number for trial in new)
        spent = filter(self._checkpoint_is_spent, new)
        if files := {trial.key: {FileKind.CHECKPOINT: None} for trial in spent}:
            self._store.save(self._name, self._owner, [], files)

    def _log_new_warnings(self, trial: Trial) -> None:
        for text in trial.outcome.warnings:
            if (trial.label, text) not in self._warned:
                self._warned.add((trial.label, text))
                log.warning(f"{trial.title}: {text}")

    def _checkpoint_is_spent(self, trial: Trial) -> bool:
        """An unfinished trial needs its own. So does a winner, until it has been tested."""
        never_had_one = trial.state is TrialState.COMPLETE and not trial.outcome.curve  # no marks
        if never_had_one or not trial.state.finished:
            return False
        tested = self.trials.get((trial.number, Stage.TEST))
        is_open = trial.shared and trial.stage is Stage.SEARCH and trial.number not in self._beaten
        may_win = is_open or trial is self.winners.get(trial.search)
        return not may_win or (tested is not None and tested.state is TrialState.COMPLETE)

    def _tally(self, trial: Trial) -> None:
        if trial.stage is not Stage.SEARCH or not trial.state.finished:
            return
        self.counts[trial.state] += 1
        if best := winner([self.winners.get(trial.search, trial), trial]):
            self.winners[trial.search] = best


def tables_by_task(
    store: Store, name: str, owner: str, labels: Iterable[str]
) -> dict[str, TrialTable]:
    """Make a table for each of a sweep's tasks. No two of their trials get the same number."""
    stored, retired = store.trials(name), store.retired_trials(name)
    trials, numbers = by_task(stored), _numbers_after([*stored, *retired])
    setting = max((trial.shared for trial in retired), default=0)
    return {
        label: TrialTable(store, name, owner, trials[label], numbers, setting) for label in labels
    }


def _numbers_after(trials: list[Trial]) -> Iterator[int]:
    return itertools.count(max((trial.number for trial in trials), default=-1) + 1)
