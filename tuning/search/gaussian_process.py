"""Optuna's Gaussian process, which fits a smooth surface to the results."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np
from typing_extensions import override

from nnag.arrays import Floats
from nnag.methods.parameters import Setting
from nnag.trace import TaskFacts
from tuning.search.distributions import distributions_of, from_optuna, to_optuna
from tuning.search.fitting import Answer, Question, loaded
from tuning.search.sampling import Observation, SettingSampler, best_and_latest
from tuning.search.tpe import Tpe
from tuning.sweepfile.space import SearchSpace

log = logging.getLogger("nnag")
_BEST_KEPT, _LATEST_KEPT = 32, 64  # a fit costs the cube of their sum
_SHARE_UNCUT = 0.75
# At rounding level, e times fewer passes count as a gap that is e^30 times as small.
_WEIGHT_OF_PASSES = 30
# With so many trials open, the model proposes no better than TPE, which is 30 times as quick.
_MANY_RUNNING = 16
_SECONDS_TO_LOAD = 5
_LONGEST_WAIT = 0.05  # of a trial's time, for a free worker


class GaussianProcess(SettingSampler):
    """It starts from an even spread, and then goes where it expects the most improvement."""

    def __init__(
        self,
        space: SearchSpace,
        seed: int,
        observations: list[Observation],
        facts: TaskFacts,
        passes_of: Callable[[Setting], float],
        fit: Callable[[Question], Answer],
    ) -> None:
        """`passes_of` gives what a whole trial costs."""
        from scipy.stats import qmc

        self._space, self._distributions = space, distributions_of(space)
        self._observations, self._facts, self._passes_of = observations, facts, passes_of
        self.blind_results = len(space.searched) + 3
        self._spread = qmc.Halton(len(space.searched), rng=seed)
        self._spread.fast_forward(len(observations))
        self._fit, self._seed = fit, (seed + len(observations)) % 2**32
        self._sampler: bytes | None = None
        self._stuck = False
        self._stand_in: Tpe | None = None
        self._stand_in_asked = False  # for the last setting
        # Nothing is fitted while TPE fills in, so one fit that was held up must not decide.
        self._fit_seconds = deque([0.0], maxlen=2)
        self._trial_seconds = math.inf  # of the last one

    @override
    def is_slow(self, running: int) -> bool:
        return self._can_fit and not self._would_hold_workers_up(running)

    @override
    def ask(self, running: Sequence[Setting]) -> Setting:
        stuck, self._stuck, self._stand_in_asked = self._stuck, False, False
        if stuck or not self._can_fit:
            return self._space.at(self._spread.random(1)[0].tolist())
        if self._would_hold_workers_up(len(running)):
            return self._ask_stand_in(running)
        self._observations = best_and_latest(self._observations, _BEST_KEPT, _LATEST_KEPT)
        values = moderated(np.array([self._value(each) for each in self._observations]))
        tried = [to_optuna(self._space, each.setting) for each in self._observations]
        results = list(zip(tried, values.tolist(), strict=True))
        open_ones = [to_optuna(self._space, setting) for setting in running]
        began, was_loaded = time.monotonic(), self._is_loaded
        params, self._sampler = self._fit(
            Question(self._distributions, results, open_ones, self._seed, self._sampler)
        )
        self._fit_seconds.append(time.monotonic() - began if was_loaded else 0.0)
        return from_optuna(self._space, params)

    @override
    def tell(self, observation: Observation) -> None:
        self._observations.append(observation)
        if (outcome := observation.outcome).started and outcome.ended:
            self._trial_seconds = outcome.ended - outcome.started
        if self._stand_in:
            self._stand_in.tell(observation)

    @override
    def withdraw(self, setting: Setting) -> None:
        if self._stand_in and self._stand_in_asked:
            self._stand_in.withdraw(setting)
        else:
            self._stuck = True  # the same results would give the same proposal

    @property
    def _can_fit(self) -> bool:
        has_result = any(each.outcome.objective is not None for each in self._observations)
        return has_result and len(self._observations) >= self.blind_results

    @property
    def _is_loaded(self) -> bool:
        return loaded.is_set() or self._sampler is not None

    def _would_hold_workers_up(self, running: int) -> bool:
        # Even if none waits yet, one of so many workers will come free during the fit.
        wait = max(self.awaited, 1) * min(self._fit_seconds)
        wait += 0 if self._is_loaded else _SECONDS_TO_LOAD
        is_wide = running + self.awaited >= _MANY_RUNNING
        return is_wide and wait > _LONGEST_WAIT * self._trial_seconds

    def _ask_stand_in(self, running: Sequence[Setting]) -> Setting:
        if not self._stand_in:
            log.info(
                f"{self._space.label}: trials end faster than the Gaussian process proposes. "
                "TPE fills in whenever workers would wait."
            )
            self._stand_in = Tpe(self._space, self._seed, list(self._observations), running)
        self._stand_in_asked = True
        return self._stand_in.ask(running)

    def _value(self, observation: Observation) -> float:
        """The lower the better, on a scale where the surface is smooth. NaN without a result."""
        outcome = observation.outcome
        if outcome.objective is None:
            return math.nan
        if not self._facts.objective.log_scale:
            return outcome.rank_key[0]
        value = math.log(max(outcome.objective, self._facts.rounding, 1e-300))
        if outcome.passes_to_target is not None:
            share = (1 + outcome.passes_to_target) / (1 + self._passes_of(observation.setting))
            value += _WEIGHT_OF_PASSES * math.log(share)
        return value


def moderated(values: Floats) -> Floats:
    """With the worst quarter cut down to the rest, and each NaN a little above those.

    One huge value would take up the whole of the model's range, and flatten the good region.
    """
    best = np.nanmin(values)
    ceiling = np.nanquantile(values, _SHARE_UNCUT, method="lower")
    worst = ceiling + ((ceiling - best) / 4 or abs(ceiling) or 1)
    return np.where(np.isnan(values), worst, np.minimum(values, ceiling))
