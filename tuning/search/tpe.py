"""Optuna's tree-structured Parzen estimator, which goes by the order of the results alone."""

from collections.abc import Sequence

import optuna
from optuna.distributions import FloatDistribution
from optuna.trial import TrialState
from typing_extensions import override

from nnag.methods.parameters import Setting
from tuning.core.trials import Proposal, ProposedBy
from tuning.search.distributions import distributions_of, from_optuna, to_optuna
from tuning.search.fitting import FitRequest, Params
from tuning.search.sampling import Observation, SearchSetup, SettingSampler, best_and_latest
from tuning.search.widening import widened
from tuning.sweepfile.space import SearchSpace, SettingKey

_BEST_KEPT, _LATEST_KEPT, _LONGEST_HISTORY = 64, 192, 384
_BLIND_TRIALS = 8
_WORST = 1e308
_STEPS_IN_A_BUDGET = 10**6  # Optuna ranks pruned trials by how far they came, in whole steps


class Tpe(SettingSampler):
    """Its study lives in memory, and is rebuilt whenever its history grows too long."""

    def __init__(
        self,
        space: SearchSpace,
        seed: int,
        observations: list[Observation],
        running: Sequence[Setting],
    ) -> None:
        self._space = space
        self._seed, self._observations = seed, observations
        self._told, self._has_news = len(observations), True
        self._latest: optuna.Trial | None = None
        self._rebuild(running)

    @property
    @override
    def blind_trials(self) -> int:
        return _BLIND_TRIALS

    @override
    def ask(self, running: Sequence[Setting]) -> Proposal:
        space, is_blind = self._space, self._told < _BLIND_TRIALS
        if self._has_news and not is_blind:
            self._space, self._has_news = widened(space, self._observations), False
        if self._space is not space or len(self._observations) > _LONGEST_HISTORY:
            self._rebuild(running)
        self._latest = self._study.ask(self._distributions)
        setting = from_optuna(self._space, self._latest.params)
        self._asked.setdefault(self._space.key(setting), self._latest)
        return Proposal(setting, ProposedBy.RANDOM if is_blind else ProposedBy.TPE)

    @override
    def withdraw(self, setting: Setting) -> None:
        assert self._latest
        self._study.tell(self._latest, state=TrialState.FAIL)
        if self._asked.get(key := self._space.key(setting)) is self._latest:
            del self._asked[key]

    @override
    def tell(self, observation: Observation) -> None:
        self._observations.append(observation)
        self._told += 1
        self._has_news = True
        self._tell_study(observation, self._asked.pop(self._space.key(observation.setting), None))

    def _tell_study(self, observation: Observation, asked: optuna.Trial | None) -> None:
        asked, outcome = asked or self._ask_for(observation.setting), observation.outcome
        # Any value above 0 marks the setting as one to avoid.
        asked.set_constraint("usable", observation.shortfall or float(outcome.objective is None))
        value, passes = outcome.rank_key
        if outcome.objective is None:
            self._study.tell(asked, _WORST)
        elif observation.pruned:
            asked.report(value, round(_STEPS_IN_A_BUDGET * max(outcome.shares, default=0)))
            self._study.tell(asked, state=TrialState.PRUNED)
        else:  # in the order of `rank_key`
            self._study.tell(
                asked, value if outcome.passes_to_target is None else -1 / (1 + passes)
            )

    def _ask_for(self, setting: Setting) -> optuna.Trial:
        self._study.enqueue_trial(to_optuna(self._space, setting))
        return self._study.ask(self._distributions)

    def _rebuild(self, running: Sequence[Setting]) -> None:
        seed = (self._seed + self._told + len(running)) % 2**32  # or it would repeat its draws
        sampler = optuna.samplers.TPESampler(seed=seed, n_startup_trials=_BLIND_TRIALS)
        self._distributions = distributions_of(self._space)
        self._study = optuna.create_study(sampler=sampler, study_name=self._space.label)
        if len(self._observations) > _LONGEST_HISTORY:
            self._observations = best_and_latest(self._observations, _BEST_KEPT, _LATEST_KEPT)
        for observation in self._observations:
            self._tell_study(observation, None)
        self._asked: dict[SettingKey, optuna.Trial] = {
            self._space.key(setting): self._ask_for(setting) for setting in running
        }


def build_tpe(setup: SearchSetup) -> Tpe:
    """Make the sampler of a search that names `tpe`."""
    return Tpe(setup.space, setup.seed, setup.observations, setup.running)


class TpeBatch:
    """Answers one request many times over, each answer keeping away from those before it."""

    def __init__(self, request: FitRequest) -> None:
        self._region = region = request.region
        sampler = optuna.samplers.TPESampler(seed=request.seed, n_startup_trials=2)
        self._study = optuna.create_study(sampler=sampler)
        spans = {k: each for k, each in region.items() if isinstance(each, FloatDistribution)}
        self._study.add_trials(
            optuna.create_trial(params=params, distributions=region, value=value)
            for params, value in request.results
            if all(span.low <= params[name] <= span.high for name, span in spans.items())
        )

    def ask(self) -> Params:
        """One more point in the request's region."""
        return self._study.ask(self._region).params
