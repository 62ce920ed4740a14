"""The default sampler: Optuna's Gaussian process, in a trust region around the best trial.

It works in the coordinates of `planning/coordinates.py`, and begins where `starts.py` says. The
region moves with the best trial, so it leaves an open range wherever the results lead. Some
trials go to `probes.py`, as far as they are needed to show that the best has been found.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution
from typing_extensions import override

from nnag.arrays import Floats
from nnag.methods.parameters import Setting
from tuning.core.trials import Proposal, ProposedBy
from tuning.search.costs import Costs, squashed
from tuning.search.fitting import FitRequest, Params
from tuning.search.gaussian_process import BEST_KEPT, LATEST_KEPT
from tuning.search.pace import MANY_TRIALS, PacedModel
from tuning.search.probes import Probes
from tuning.search.sampling import Observation, SearchSetup, SettingSampler, best_and_latest
from tuning.search.starts import Starts
from tuning.search.tpe import TpeBatch
from tuning.search.trust_region import TrustRegion
from tuning.sweepfile.space import SettingKey

_SAME_PLACE = 1e-3  # in the frame
_NUDGES = 40
_RESULTS_FOR_A_BATCH = 16  # TPE takes in so many at a time, unless one of them is the new best
_LIE = 0.3  # the share of the results that are better


class Auto(SettingSampler):
    """Learns from the first few results on, and from the tasks that were searched before."""

    def __init__(self, setup: SearchSetup) -> None:
        self._plan = plan = setup.plan
        self._space = space = setup.space
        self._seed = setup.seed
        self._costs = Costs.for_search(plan, space)
        is_long = not plan.spec.search.parallel and plan.trials_for(space) >= MANY_TRIALS
        self._model = PacedModel(setup, is_long=is_long)
        self._rng = np.random.default_rng([setup.seed, len(setup.observations)])
        self._region = TrustRegion(len(space.searched))
        self._unread = setup.observations
        self._observations: list[Observation] = []
        self._finished = 0  # trials, of which `_observations` has only some
        self._best: Observation | None = None
        self._tried: set[SettingKey] = set()
        self._places: dict[SettingKey, Params] = {}  # in the frame
        # A limit or a rounding may move a proposal. The model has to learn of where it was, too.
        self._moved_from: dict[SettingKey, list[Params]] = defaultdict(list)
        self._batch: TpeBatch | None = None
        self._batch_ends = 0  # at so many finished trials

    @cached_property
    def _starts(self) -> Starts:
        """Made at its first use, since a sweep may have thousands of searches."""
        return Starts(self._plan, self._space, self._seed)

    @cached_property
    def _probes(self) -> Probes:
        return Probes(self._plan, self._starts)

    @property
    @override
    def blind_trials(self) -> int:
        return self._starts.needed

    @override
    def is_slow(self, running: int) -> bool:
        self._read_results()
        holds_up = self._model.would_hold_workers_up(running, self.awaited)
        return self._can_fit(running) and not holds_up

    @override
    def tell(self, observation: Observation) -> None:
        self._unread.append(observation)
        self._model.time_trial(observation)

    @override
    def ask(self, running: Sequence[Setting]) -> Proposal:
        self._read_results()
        self._tried.update(map(self._space.key, running))
        if self._can_fit(len(running)):
            probes = self._probes.due(self._observations, running, self._finished)
            probe = next((each for each in probes if self._is_new(each.setting)), None)
            return probe or self._from_the_model(running)
        # While nothing has a result, the steps are most likely all too long. An undefined objective
        # is no sign of that: a precision is 0/0 for as long as the model has learned nothing.
        too_long = (each.is_judged and not each.outcome.undefined for each in self._observations)
        diverged = 0 if self._best else sum(too_long)
        for _ in range(len(self._tried) + 1):  # after a resume, the first ones come again
            proposal = self._starts.next(shorter_by=diverged)
            if self._is_new(proposal.setting):
                return proposal
        # Hard limits may bring several first settings to the same end of a range.
        return Proposal(self._new_near(self._place(proposal.setting), 1.5), ProposedBy.SPREAD)

    def _read_results(self) -> None:
        for observation in self._unread:
            best, rank = self._best, observation.outcome.rank_key
            is_better = observation.is_complete and (not best or rank < best.outcome.rank_key)
            if best and self._finished >= self.blind_trials:
                if is_better:
                    move = self._position(observation.setting) - self._position(best.setting)
                    self._region.after_success(float(abs(move).max(initial=0)))
                else:
                    self._region.after_failure()
            if is_better:
                self._best, self._batch = observation, None
            self._tried.add(self._space.key(observation.setting))
            self._finished += not observation.shortfall
        if self._unread:
            everything = self._observations + self._unread
            self._observations = best_and_latest(everything, BEST_KEPT, LATEST_KEPT)
            self._unread = []

    def _can_fit(self, running: int) -> bool:
        has_enough = self._finished + running >= self.blind_trials
        return has_enough and self._best is not None and len(self._observations) > 1

    def _from_the_model(self, running: Sequence[Setting]) -> Proposal:
        if self._model.would_hold_workers_up(len(running), self.awaited):
            self._model.stand_aside()
            if not self._batch or self._finished >= self._batch_ends:
                self._batch = TpeBatch(self._fit_request(running))
                self._batch_ends = self._finished + _RESULTS_FOR_A_BATCH
            place, by = self._batch.ask(), ProposedBy.TPE
        else:
            place, by = self._model.propose(self._fit_request(running)), ProposedBy.GP
        setting = self._starts.setting_at(place)
        if any(abs(x - place[name]) > _SAME_PLACE for name, x in self._place(setting).items()):
            self._moved_from[self._space.key(setting)].append(place)
        return Proposal(setting if self._is_new(setting) else self._new_near(place, 0.1), by)

    def _fit_request(self, running: Sequence[Setting]) -> FitRequest:
        values = squashed(self._costs.of(self._observations)).tolist()
        results = [
            (place, value)
            for observation, value in zip(self._observations, values, strict=True)
            for place in self._places_of(observation.setting)
        ]
        # A trial that still runs stands in with a fair result, which keeps a batch's settings
        # apart (the "constant liar"). Optuna's own way with such trials is three times as slow.
        lie = float(np.quantile(values, _LIE))
        results += [(place, lie) for setting in running for place in self._places_of(setting)]
        seed = int(self._rng.integers(2**32))
        return FitRequest(self._box(), results, [], seed, self._model.sampler, is_small=True)

    def _box(self) -> dict[str, BaseDistribution]:
        """The trust region, with every choice of words."""
        assert self._best
        starts, radius = self._starts, self._region.radius
        centre = self._place(self._best.setting)
        box: dict[str, BaseDistribution] = {}
        for name, (least, most) in starts.limits(centre).items():
            x = min(max(centre[name], least), most)
            box[name] = FloatDistribution(max(x - radius, least), min(x + radius, most))
        for axis in starts.words:
            box[axis.name] = CategoricalDistribution(range(len(axis.choices)))
        return box

    def _new_near(self, place: Params, first_nudge: float) -> Setting:
        """Where few values are allowed, the nearest setting may have been tried already."""
        for attempt in range(1, _NUDGES + 1):
            nudged = place | {
                axis.name: place[axis.name] + self._rng.normal(0, first_nudge * 1.15**attempt)
                for axis in self._starts.axes
            }
            if attempt > _NUDGES // 4:
                for axis in self._starts.words:
                    nudged[axis.name] = int(self._rng.integers(len(axis.choices)))
            if self._is_new(setting := self._starts.setting_at(nudged)):
                break
        return setting

    def _is_new(self, setting: Setting) -> bool:
        return self._space.key(setting) not in self._tried

    def _place(self, setting: Setting) -> Params:
        if (key := self._space.key(setting)) not in self._places:
            self._places[key] = self._starts.place_of(setting)
        return self._places[key]

    def _places_of(self, setting: Setting) -> list[Params]:
        return [self._place(setting), *self._moved_from.get(self._space.key(setting), [])[-3:]]

    def _position(self, setting: Setting) -> Floats:
        return np.array([self._place(setting)[axis.name] for axis in self._starts.axes])
