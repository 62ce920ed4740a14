"""The driver's trials in memory, each change written through to the store."""

from collections import Counter
from collections.abc import Iterable

from tuning.core.trials import Outcome, Stage, Trial, TrialState, rank_key
from tuning.storage.store import Files, Store


class TrialTable:
    def __init__(self, store: Store, name: str, owner: str) -> None:
        self._store, self._name, self._owner = store, name, owner
        self.trials = {trial.key: trial for trial in store.trials(name)}
        self.counts: Counter[TrialState] = Counter()  # of finished search trials
        self.winners: dict[str, Trial] = {}
        for trial in self.trials.values():
            self._tally(trial)
        self._next_number = max((number for number, _ in self.trials), default=-1) + 1

    @property
    def best(self) -> Trial | None:
        return min(self.winners.values(), key=_rank_key, default=None)

    def searched(self, space: str) -> list[Trial]:
        return [t for t in self.trials.values() if t.label == space and t.stage is Stage.SEARCH]

    def new_number(self) -> int:
        self._next_number += 1
        return self._next_number - 1

    def checkpoint(self, trial: Trial) -> bytes | None:
        stage = Stage.SEARCH if trial.stage is Stage.TEST else trial.stage
        return self._store.file(self._name, trial, "checkpoint", stage)

    def set_state(
        self, changed: Iterable[Trial], state: TrialState, contents: Files | None = None
    ) -> None:
        """For trials that start or are put back. MLflow hears only of those that it knows."""
        changed = list(changed)
        for trial in changed:
            if trial.stage is Stage.SEARCH and trial.state.finished:
                self.counts[trial.state] -= 1
            trial.state, trial.revision = state, trial.revision + bool(trial.revision)
            self.trials[trial.key] = trial
        self._store.save(self._name, self._owner, changed, contents or {})

    def retry_failures(self) -> None:
        """From their start, since the code that left their checkpoints may have been mended."""
        failed = [trial for trial in self.trials.values() if trial.state is TrialState.FAILED]
        for trial in failed:
            trial.outcome = Outcome()
        stale = {trial.key: {"checkpoint": None, "trace": None} for trial in failed}
        self.set_state(failed, TrialState.WAITING, stale)

    def record(self, changed: list[Trial], contents: Files) -> None:
        """Store results, and delete the checkpoints that they make needless."""
        kept = {key: dict(by_kind) for key, by_kind in contents.items()}
        for trial in changed:
            trial.revision += 1
            former = self.winners.get(trial.label, trial)
            self._tally(trial)
            for each in (trial, former):
                if self._checkpoint_is_spent(each):
                    kept.setdefault(each.key, {})["checkpoint"] = None
        self._store.save(self._name, self._owner, changed, kept)

    def _checkpoint_is_spent(self, trial: Trial) -> bool:
        """An unfinished trial needs its own. So does a winner, until it has been tested."""
        never_had_one = trial.state is TrialState.COMPLETE and not trial.outcome.curve  # no epochs
        if never_had_one or not trial.state.finished:
            return False
        tested = self.trials.get((trial.number, Stage.TEST))
        is_winner = trial is self.winners.get(trial.label)
        return not is_winner or (tested is not None and tested.state is TrialState.COMPLETE)

    def _tally(self, trial: Trial) -> None:
        if trial.stage is not Stage.SEARCH or not trial.state.finished:
            return
        self.counts[trial.state] += 1
        if trial.state is TrialState.COMPLETE:
            self.winners[trial.label] = min(
                self.winners.get(trial.label, trial), trial, key=_rank_key
            )


def _rank_key(trial: Trial) -> tuple[tuple[float, float], int]:
    return rank_key(trial.outcome.objective, trial.outcome.passes_to_target), trial.number
