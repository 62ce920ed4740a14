"""What a sampler is told and asked, and the two samplers that ignore results."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import optuna
from optuna import samplers
from typing_extensions import override

from nnag.methods.parameters import Setting
from tuning.core.trials import Outcome, Proposal, ProposedBy
from tuning.planning.plan import Plan
from tuning.search.distributions import distributions_of, from_optuna
from tuning.search.fitting import FitRequest, FitResult
from tuning.sweepfile.space import SearchSpace


@dataclass(frozen=True)
class Observation:
    """What became of a setting."""

    setting: Setting
    outcome: Outcome
    pruned: bool = False
    shortfall: float = 0.0  # if it was not run, how far outside the theorem or the budget it is

    @property
    def is_judged(self) -> bool:
        """Whether it has shown how good its setting is. A trial that failed shows nothing.

        One that diverged, or whose objective ended undefined, shows that its setting is bad.
        """
        return self.outcome.undefined or not (self.shortfall or self.outcome.error)

    @property
    def is_complete(self) -> bool:
        """Whether it ran to its end and has a result."""
        return self.outcome.objective is not None and not self.pruned


@dataclass(frozen=True)
class SearchSetup:
    """All that a sampler is made from, for a new search or one that is resumed."""

    plan: Plan
    space: SearchSpace  # as declared. A sampler that widens it keeps the wider one to itself.
    seed: int
    observations: list[Observation]  # of the stored trials that have ended
    running: list[Setting]  # of those that have not
    fit: Callable[[FitRequest], FitResult]  # fits a Gaussian process, maybe in another process


class SettingSampler(ABC):
    """Draws settings from one search space. It may draw one that it has drawn before."""

    awaited = 0.0  # how many of its settings free workers are waiting for

    @property
    def blind_trials(self) -> int:
        """How many it proposes before it looks at any result."""
        return 0

    def is_slow(self, running: int) -> bool:
        """Whether the next setting takes so long that the driver should not wait for it."""
        return False

    @abstractmethod
    def ask(self, running: Sequence[Setting]) -> Proposal:
        """The next setting to try, beside those that have no result yet."""

    def tell(self, observation: Observation) -> None:  # noqa: B027
        """Learn from a result."""

    def withdraw(self, setting: Setting) -> None:  # noqa: B027
        """The setting that was just drawn has been tried already, and will get no result."""


class _BlindSampler(SettingSampler):
    """Asks one of Optuna's samplers that ignore results."""

    def __init__(self, space: SearchSpace, sampler: samplers.BaseSampler, by: ProposedBy) -> None:
        self._space = space
        self._distributions = distributions_of(space)
        self._by = by
        self._study = optuna.create_study(sampler=sampler, study_name=space.label)

    @override
    def ask(self, running: Sequence[Setting]) -> Proposal:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties of Sobol")
            asked = self._study.ask(self._distributions)
        self._study.tell(asked, state=optuna.trial.TrialState.PRUNED)
        return Proposal(from_optuna(self._space, asked.params), self._by)


class RandomSampler(_BlindSampler):
    """Draws each setting independently."""

    def __init__(self, setup: SearchSetup) -> None:
        super().__init__(setup.space, samplers.RandomSampler(seed=setup.seed), ProposedBy.RANDOM)


class QmcSampler(_BlindSampler):
    """Draws quasi-random settings, which cover the space more evenly than random ones."""

    def __init__(self, setup: SearchSetup) -> None:
        random = samplers.RandomSampler(seed=setup.seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
            sobol = samplers.QMCSampler(scramble=True, seed=setup.seed, independent_sampler=random)
        super().__init__(setup.space, sobol, ProposedBy.QMC)


def best_and_latest(observations: list[Observation], best: int, latest: int) -> list[Observation]:
    """Keep only the best and the latest, since a model's cost grows with its history."""
    earlier = sorted(
        observations[:-latest],
        key=lambda each: (
            each.shortfall or float(each.outcome.objective is None),
            each.pruned,
            each.outcome.rank_key,
        ),
    )
    return earlier[:best] + observations[-latest:]
