"""Optuna's Gaussian process, which fits a smooth surface to the results."""

from collections.abc import Sequence

from typing_extensions import override

from nnag.methods.parameters import Setting
from tuning.core.trials import Proposal, ProposedBy
from tuning.search.costs import Costs, moderated
from tuning.search.distributions import distributions_of, from_optuna, to_optuna
from tuning.search.fitting import FitRequest
from tuning.search.pace import PacedModel
from tuning.search.sampling import Observation, SearchSetup, SettingSampler, best_and_latest
from tuning.search.tpe import Tpe
from tuning.search.widening import widened

BEST_KEPT, LATEST_KEPT = 32, 64  # a fit costs the cube of their sum


class GaussianProcess(SettingSampler):
    """It starts from an even spread, and then goes where it expects the most improvement."""

    def __init__(self, setup: SearchSetup) -> None:
        from scipy.stats import qmc

        self._space = setup.space
        self._observations = setup.observations
        self._costs = Costs.for_search(setup.plan, setup.space)
        self._model = PacedModel(setup, is_long=False)
        self._spread = qmc.Halton(len(setup.space.searched), rng=setup.seed)
        self._spread.fast_forward(len(setup.observations))
        self._seed = (setup.seed + len(setup.observations)) % 2**32
        self._stuck = False
        self._stand_in: Tpe | None = None
        self._stand_in_asked = False  # for the last setting

    @property
    @override
    def blind_trials(self) -> int:
        return len(self._space.searched) + 3

    @override
    def is_slow(self, running: int) -> bool:
        holds_up = self._model.would_hold_workers_up(running, self.awaited)
        return self._can_fit(running) and not holds_up

    @override
    def ask(self, running: Sequence[Setting]) -> Proposal:
        stuck, self._stuck, self._stand_in_asked = self._stuck, False, False
        self._widen()
        space, model = self._space, self._model
        if stuck or not self._can_fit(len(running)):
            return Proposal(space.at(self._spread.random(1)[0].tolist()), ProposedBy.SPREAD)
        if model.would_hold_workers_up(len(running), self.awaited):
            return self._ask_stand_in(running)
        self._observations = best_and_latest(self._observations, BEST_KEPT, LATEST_KEPT)
        values = moderated(self._costs.of(self._observations))
        tried = [to_optuna(space, each.setting) for each in self._observations]
        results = list(zip(tried, values.tolist(), strict=True))
        open_ones = [to_optuna(space, setting) for setting in running]
        request = FitRequest(distributions_of(space), results, open_ones, self._seed, model.sampler)
        return Proposal(from_optuna(space, model.propose(request)), ProposedBy.GP)

    @override
    def tell(self, observation: Observation) -> None:
        self._observations.append(observation)
        self._model.time_trial(observation)
        if self._stand_in:
            self._stand_in.tell(observation)

    @override
    def withdraw(self, setting: Setting) -> None:
        if self._stand_in and self._stand_in_asked:
            self._stand_in.withdraw(setting)
        else:
            self._stuck = True  # the same results would give the same proposal

    def _widen(self) -> None:
        if len(self._observations) >= self.blind_trials:
            self._space = widened(self._space, self._observations)

    def _can_fit(self, running: int) -> bool:
        results = sum(each.outcome.objective is not None for each in self._observations)
        has_enough = len(self._observations) + running >= self.blind_trials
        return results > 0 and len(self._observations) > 1 and has_enough

    def _ask_stand_in(self, running: Sequence[Setting]) -> Proposal:
        self._model.stand_aside()
        if not self._stand_in:
            self._stand_in = Tpe(self._space, self._seed, list(self._observations), running)
        self._stand_in_asked = True
        return self._stand_in.ask(running)
