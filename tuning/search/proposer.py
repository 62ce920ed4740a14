"""Optuna's ask and tell for one method.

The study lives in memory and is rebuilt from the stored trials. So the store is the one record,
and no crash can leave the two apart.
"""

import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import optuna
from optuna import distributions, samplers
from optuna.trial import TrialState

from nnag.parameters import Setting
from tuning.plan import Plan
from tuning.search.grid import grid_settings, spread_settings
from tuning.sweepfile.space import Arm, Dimension
from tuning.trials import State, Trial, merit

optuna.logging.set_verbosity(optuna.logging.ERROR)

_MISSES_IN_A_ROW = 200
_SPREAD_SETTINGS = 4096
_RANDOM_RESULTS = 8  # that TPE waits for before it trusts its model
# TPE's cost grows with its history, so it sees the best trials and the latest, and no more.
_BEST_KEPT, _LATEST_KEPT, _LONGEST_HISTORY = 64, 192, 384
_WORST = 1e308


@dataclass(frozen=True)
class _Lesson:
    """What the sampler is told of a setting. Any shortfall above 0 marks it as one to avoid."""

    setting: Setting
    value: float = _WORST
    shortfall: float = 0.0
    pruned_at: int | None = None


def distribution(dimension: Dimension) -> distributions.BaseDistribution:
    if isinstance(dimension, tuple):
        return distributions.CategoricalDistribution(dimension)
    if dimension.whole:
        return distributions.IntDistribution(int(dimension.low), int(dimension.high), dimension.log)
    return distributions.FloatDistribution(dimension.low, dimension.high, dimension.log)


class Proposer:
    def __init__(self, plan: Plan, arm: Arm, stored: list[Trial]) -> None:
        self.plan, self.arm = plan, arm
        self.adaptive = plan.spec.search.sampler == "tpe" and bool(arm.searched)
        self.wanted, self.proposed, self.refused = plan.trials_for(arm), len(stored), 0
        self._distributions = {name: distribution(each) for name, each in arm.searched.items()}
        self._seen = {self._key(trial.setting) for trial in stored}
        self._lessons = [_lesson(trial) for trial in stored if trial.state.finished]
        self._running: dict[Any, Setting] = {
            self._key(t.setting): t.setting for t in stored if not t.state.finished
        }
        self._seed = zlib.crc32(f"{plan.spec.search.seed} {arm.label}".encode())
        self._asked: dict[tuple[Any, ...], optuna.Trial] = {}
        self._rebuild_study()
        self._candidates = self._candidate_stream()

    @property
    def remaining(self) -> int:
        return max(self.wanted - self.proposed, 0)

    @property
    def running(self) -> int:
        return len(self._running)

    def can_propose_early(self, count: int) -> bool:
        """Whether it costs TPE little to propose so many before a worker is free for them."""
        random_anyway = self.proposed + count <= _RANDOM_RESULTS
        return random_anyway or not self.running or self.running + count <= self.wanted / 4

    def propose(self) -> Setting | None:
        """A setting that has not been tried, or None when the space has no more."""
        for setting in self._candidates:
            key = self._key(setting)
            if key in self._seen:
                continue
            self._seen.add(key)
            required = self.plan.requires_theorem(self.arm)
            if required and (shortfall := self.plan.shortfall(self.arm, setting)):
                self.refused += 1
                self._teach(_Lesson(setting, shortfall=shortfall))
                continue
            self.proposed += 1
            self._running[key] = setting
            return setting
        self.wanted = self.proposed
        return None

    def tell(self, trial: Trial) -> None:
        del self._running[self._key(trial.setting)]
        self._teach(_lesson(trial))

    def _key(self, setting: Setting) -> tuple[Any, ...]:
        # Twelve digits, so that a grid point is the same one where L is rounded differently.
        values = (setting[name] for name in self.arm.searched)
        return tuple(f"{value:.12g}" if isinstance(value, float) else value for value in values)

    def _candidate_stream(self) -> Iterator[Setting]:
        """The sampler's proposals. Where it keeps missing, the next setting of an even spread."""
        if self.plan.spec.search.sampler == "grid" or not self.arm.searched:
            yield from grid_settings(self.arm, self.plan.spec.trials, self._seed)
            return
        spare = spread_settings(self.arm, max(_SPREAD_SETTINGS, self.wanted))
        # After a resume, a sampler that does not adapt first repeats what it proposed before.
        replays = set() if self.adaptive else set(self._seen)
        patience = 8 if self.arm.size <= _SPREAD_SETTINGS else _MISSES_IN_A_ROW
        while True:
            before, misses = self.proposed, 0
            while misses < patience and self.proposed == before:
                setting = self._ask()
                misses += self._key(setting) not in replays
                replays.discard(self._key(setting))
                yield setting
            while self.proposed == before:
                if (fallback := next(spare, None)) is None:
                    return
                yield fallback

    def _ask(self) -> Setting:
        if self.adaptive and len(self._lessons) > _LONGEST_HISTORY:
            self._rebuild_study()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties of Sobol")
            asked = self._study.ask(self._distributions)
        setting = self.arm.setting(asked.params)
        if self.adaptive and self._key(setting) not in self._seen:
            self._asked[self._key(setting)] = asked
        else:
            self._study.tell(asked, state=TrialState.FAIL if self.adaptive else TrialState.PRUNED)
        return setting

    def _teach(self, lesson: _Lesson) -> None:
        if not self.adaptive:
            return
        self._lessons.append(lesson)
        self._tell_study(lesson, self._asked.pop(self._key(lesson.setting), None))

    def _tell_study(self, lesson: _Lesson, asked: optuna.Trial | None) -> None:
        asked = asked or self._ask_for(lesson.setting)
        asked.set_constraint("usable", lesson.shortfall)
        if lesson.pruned_at is None:
            self._study.tell(asked, lesson.value)
        else:
            asked.report(lesson.value, lesson.pruned_at)
            self._study.tell(asked, state=TrialState.PRUNED)

    def _ask_for(self, setting: Setting) -> optuna.Trial:
        values = {name: nearest(each, setting[name]) for name, each in self.arm.searched.items()}
        self._study.enqueue_trial(values)
        return self._study.ask(self._distributions)

    def _rebuild_study(self) -> None:
        self._study = optuna.create_study(sampler=self._sampler(), study_name=self.arm.label)
        if not self.adaptive:
            return
        if len(self._lessons) > _LONGEST_HISTORY:
            earlier = sorted(
                self._lessons[:-_LATEST_KEPT],
                key=lambda each: (each.shortfall, each.pruned_at is not None, each.value),
            )
            self._lessons = earlier[:_BEST_KEPT] + self._lessons[-_LATEST_KEPT:]
        for lesson in self._lessons:
            self._tell_study(lesson, None)
        self._asked = {key: self._ask_for(setting) for key, setting in self._running.items()}

    def _sampler(self) -> samplers.BaseSampler:
        if self.adaptive:
            seed = (self._seed + len(self._seen)) % 2**32  # or a resume would repeat its draws
            return samplers.TPESampler(seed=seed, n_startup_trials=_RANDOM_RESULTS)
        if self.plan.spec.search.sampler != "qmc":
            return samplers.RandomSampler(seed=self._seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
            first = samplers.RandomSampler(seed=self._seed)
            return samplers.QMCSampler(scramble=True, seed=self._seed, independent_sampler=first)


def nearest(dimension: Dimension, value: Any) -> Any:
    """A stored value moved into the space, if another machine's rounding of L left it outside."""
    if isinstance(dimension, tuple):
        if value in dimension:
            return value
        return min((c for c in dimension if not isinstance(c, str)), key=lambda c: abs(c - value))
    return min(max(value, dimension.low), dimension.high)


def _lesson(trial: Trial) -> _Lesson:
    outcome = trial.outcome
    if outcome.objective is None:
        return _Lesson(trial.setting, shortfall=1.0)
    if trial.state is State.PRUNED:
        return _Lesson(trial.setting, outcome.objective, pruned_at=len(outcome.curve))
    # TPE uses only the order of its values, and this one is the order of `merit`.
    value, passes = merit(outcome.objective, outcome.passes_to_target)
    return _Lesson(trial.setting, value if outcome.passes_to_target is None else -1 / (1 + passes))
