"""Optuna's Gaussian process, which fits a smooth surface to the results."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import optuna
from threadpoolctl import ThreadpoolController
from typing_extensions import override

from nnag.arrays import Floats
from nnag.methods.parameters import Setting
from nnag.trace import TaskFacts
from tuning.search.distributions import distributions_of, from_optuna, to_optuna
from tuning.search.sampling import Observation, SettingSampler, best_and_latest
from tuning.sweepfile.space import SearchSpace

_BEST_KEPT, _LATEST_KEPT = 32, 64  # a fit costs the cube of their sum
_SHARE_UNCUT = 0.75
# At rounding level, e times fewer passes count as a gap that is e^30 times as small.
_WEIGHT_OF_PASSES = 30


class GaussianProcess(SettingSampler):
    """It starts from an even spread, and then goes where it expects the most improvement."""

    def __init__(
        self,
        space: SearchSpace,
        seed: int,
        observations: list[Observation],
        facts: TaskFacts,
        passes_of: Callable[[Setting], float],
    ) -> None:
        """`passes_of` gives what a whole trial costs."""
        import torch  # noqa: F401 (Optuna's model needs it, and the controller must find its pool)
        from scipy.stats import qmc

        self._space, self._distributions = space, distributions_of(space)
        self._observations, self._facts, self._passes_of = observations, facts, passes_of
        self.blind_results = len(space.searched) + 3
        self._spread = qmc.Halton(len(space.searched), rng=seed)
        self._spread.fast_forward(len(observations))
        # It is kept between proposals, since each fit starts from the last one.
        self._sampler = optuna.samplers.GPSampler(
            seed=(seed + len(observations)) % 2**32, n_startup_trials=1
        )
        self._pools, self._stuck = ThreadpoolController(), False

    @override
    def ask(self, running: Sequence[Setting]) -> Setting:
        has_result = any(each.outcome.objective is not None for each in self._observations)
        stuck, self._stuck = self._stuck, False
        if stuck or not has_result or len(self._observations) < self.blind_results:
            return self._space.at(self._spread.random(1)[0].tolist())
        self._observations = best_and_latest(self._observations, _BEST_KEPT, _LATEST_KEPT)
        # A new study each time, since a new result changes the values of the bad ones before it.
        study = optuna.create_study(sampler=self._sampler)
        values = moderated(np.array([self._value(each) for each in self._observations]))
        for observation, value in zip(self._observations, values.tolist(), strict=True):
            study.add_trial(
                self._trial(observation.setting, optuna.trial.TrialState.COMPLETE, value)
            )
        for setting in running:
            study.add_trial(self._trial(setting, optuna.trial.TrialState.RUNNING))
        with self._pools.limit(limits=1):  # more threads would only fight the workers for cores
            return from_optuna(self._space, study.ask(self._distributions).params)

    @override
    def tell(self, observation: Observation) -> None:
        self._observations.append(observation)

    @override
    def withdraw(self, setting: Setting) -> None:
        self._stuck = True  # the same results would give the same proposal

    def _trial(
        self, setting: Setting, state: optuna.trial.TrialState, value: float | None = None
    ) -> optuna.trial.FrozenTrial:
        params = to_optuna(self._space, setting)
        return optuna.trial.create_trial(
            params=params, distributions=self._distributions, state=state, value=value
        )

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
