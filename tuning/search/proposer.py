"""Optuna's ask and tell for one method.

The study lives in memory and is rebuilt from the stored trials. So the store is the one record,
and no crash can leave the two apart.
"""

import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import optuna
from optuna import samplers

from nnag.methods.parameters import Setting, Value
from tuning.core.trials import Trial, TrialState
from tuning.planning.grid import grid_settings, spread_settings
from tuning.planning.plan import Plan
from tuning.planning.theorem_region import requires_theorem, shortfall
from tuning.search.distributions import distributions_of, from_optuna, to_optuna
from tuning.sweepfile.schema import Sampler
from tuning.sweepfile.space import SearchSpace

_MISSES_IN_A_ROW = 200
_SPREAD_SETTINGS = 4096
_RANDOM_RESULTS = 8  # that TPE waits for before it trusts its model
# TPE's cost grows with its history, so it sees the best trials and the latest, and no more.
_BEST_KEPT, _LATEST_KEPT, _LONGEST_HISTORY = 64, 192, 384
_WORST = 1e308
_Key = tuple[Value, ...]  # a setting's searched values


@dataclass(frozen=True)
class _Observation:
    """What the sampler is told of a setting. Any shortfall above 0 marks it as one to avoid."""

    setting: Setting
    value: float = _WORST
    shortfall: float = 0.0
    pruned_at: int | None = None


class Proposer:
    """Proposes the settings of one search space, each once, and learns from their results."""

    def __init__(self, plan: Plan, space: SearchSpace, stored: list[Trial]) -> None:
        self.plan, self.space = plan, space
        self.adaptive = plan.spec.search.sampler is Sampler.TPE and bool(space.searched)
        self.wanted, self.proposed, self.refused = plan.trials_for(space), len(stored), 0
        self._distributions = distributions_of(space)
        self._seen = {self._key(trial.setting) for trial in stored}
        self._observations = [_observation(trial) for trial in stored if trial.state.finished]
        self._running: dict[_Key, Setting] = {
            self._key(t.setting): t.setting for t in stored if not t.state.finished
        }
        self._seed = zlib.crc32(f"{plan.spec.search.seed} {space.label}".encode())
        self._asked: dict[_Key, optuna.Trial] = {}
        self._rebuild_study()
        self._candidates = self._candidate_stream()

    @property
    def remaining(self) -> int:
        """How many settings are still to be proposed."""
        return max(self.wanted - self.proposed, 0)

    @property
    def running(self) -> int:
        """How many have been proposed, and have no result yet."""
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
            required = requires_theorem(self.plan, self.space)
            if required and (distance := shortfall(self.plan, self.space, setting)):
                self.refused += 1
                self._observe(_Observation(setting, shortfall=distance))
                continue
            self.proposed += 1
            self._running[key] = setting
            return setting
        self.wanted = self.proposed
        return None

    def tell(self, trial: Trial) -> None:
        """Pass a finished trial on to the sampler."""
        del self._running[self._key(trial.setting)]
        self._observe(_observation(trial))

    def _key(self, setting: Setting) -> _Key:
        # Twelve digits, so that a grid point is the same one where L is rounded differently.
        values = (setting[name] for name in self.space.searched)
        return tuple(f"{value:.12g}" if isinstance(value, float) else value for value in values)

    def _candidate_stream(self) -> Iterator[Setting]:
        """The sampler's proposals. Where it keeps missing, the next setting of an even spread."""
        if self.plan.spec.search.sampler is Sampler.GRID or not self.space.searched:
            yield from grid_settings(self.space, self.plan.spec.trials, self._seed)
            return
        spare = spread_settings(self.space, max(_SPREAD_SETTINGS, self.wanted))
        # After a resume, a sampler that does not adapt first repeats what it proposed before.
        replays = set() if self.adaptive else set(self._seen)
        patience = 8 if self.space.size <= _SPREAD_SETTINGS else _MISSES_IN_A_ROW
        while True:
            before, misses = self.proposed, 0
            while misses < patience and self.proposed == before:
                setting = self._ask()
                if self._key(setting) not in replays:
                    misses += 1
                replays.discard(self._key(setting))
                yield setting
            while self.proposed == before:
                if (fallback := next(spare, None)) is None:
                    return
                yield fallback

    def _ask(self) -> Setting:
        if self.adaptive and len(self._observations) > _LONGEST_HISTORY:
            self._rebuild_study()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties of Sobol")
            asked = self._study.ask(self._distributions)
        setting = from_optuna(self.space, asked.params)
        if self.adaptive and self._key(setting) not in self._seen:
            self._asked[self._key(setting)] = asked
        else:
            self._study.tell(
                asked,
                state=optuna.trial.TrialState.FAIL
                if self.adaptive
                else optuna.trial.TrialState.PRUNED,
            )
        return setting

    def _observe(self, observation: _Observation) -> None:
        if not self.adaptive:
            return
        self._observations.append(observation)
        self._tell_study(observation, self._asked.pop(self._key(observation.setting), None))

    def _tell_study(self, observation: _Observation, asked: optuna.Trial | None) -> None:
        asked = asked or self._ask_for(observation.setting)
        asked.set_constraint("usable", observation.shortfall)
        if observation.pruned_at is None:
            self._study.tell(asked, observation.value)
        else:
            asked.report(observation.value, observation.pruned_at)
            self._study.tell(asked, state=optuna.trial.TrialState.PRUNED)

    def _ask_for(self, setting: Setting) -> optuna.Trial:
        self._study.enqueue_trial(to_optuna(self.space, setting))
        return self._study.ask(self._distributions)

    def _rebuild_study(self) -> None:
        self._study = optuna.create_study(sampler=self._sampler(), study_name=self.space.label)
        if not self.adaptive:
            return
        if len(self._observations) > _LONGEST_HISTORY:
            earlier = sorted(
                self._observations[:-_LATEST_KEPT],
                key=lambda each: (each.shortfall, each.pruned_at is not None, each.value),
            )
            self._observations = earlier[:_BEST_KEPT] + self._observations[-_LATEST_KEPT:]
        for observation in self._observations:
            self._tell_study(observation, None)
        self._asked = {key: self._ask_for(setting) for key, setting in self._running.items()}

    def _sampler(self) -> samplers.BaseSampler:
        if self.adaptive:
            seed = (self._seed + len(self._seen)) % 2**32  # or a resume would repeat its draws
            return samplers.TPESampler(seed=seed, n_startup_trials=_RANDOM_RESULTS)
        if self.plan.spec.search.sampler is not Sampler.QMC:
            return samplers.RandomSampler(seed=self._seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
            first = samplers.RandomSampler(seed=self._seed)
            return samplers.QMCSampler(scramble=True, seed=self._seed, independent_sampler=first)


def _observation(trial: Trial) -> _Observation:
    outcome = trial.outcome
    if outcome.objective is None:
        return _Observation(trial.setting, shortfall=1.0)
    # TPE uses only the order of its values, and this one is the order of `rank_key`.
    value, passes = outcome.rank_key
    if trial.state is TrialState.PRUNED:
        return _Observation(trial.setting, value, pruned_at=len(outcome.curve))
    return _Observation(
        trial.setting, value if outcome.passes_to_target is None else -1 / (1 + passes)
    )
