"""One search: it proposes each setting once, and passes the results on to its sampler.

The sampler lives in memory and is rebuilt from the stored trials. So the store is the one record,
and no crash can leave the two apart.
"""

import pkgutil
import zlib
from collections import deque
from collections.abc import Callable, Iterator

from tuning.core.trials import Outcome, Proposal, ProposedBy, Trial, TrialState
from tuning.planning.grid import grid_settings, spread_settings
from tuning.planning.plan import Plan
from tuning.planning.theorem_region import requires_theorem, shortfall
from tuning.search import fitting
from tuning.search.curves import with_shares
from tuning.search.sampling import Observation, SearchSetup, SettingSampler
from tuning.sweepfile.samplers import GRID
from tuning.sweepfile.space import SearchSpace

_MISSES_IN_A_ROW = 200
_SPREAD_SETTINGS = 4096


class Proposer:
    """Proposes the settings of one search space, each once, and learns from their results."""

    def __init__(
        self,
        plan: Plan,
        space: SearchSpace,
        stored: list[Trial],
        repeat: int = 0,
        fit: Callable[[fitting.FitRequest], fitting.FitResult] = fitting.fit,
    ) -> None:
        """Go on from `stored`, the trials that this repeat of the search has had."""
        self.plan, self.space, self.repeat = plan, space, repeat
        self._fit = fit
        # Results wait here while a proposal is being made, which may be on another thread.
        self._untold: deque[Observation] = deque()
        self.adaptive = plan.adapts(space)
        self.wanted, self.proposed, self.refused = plan.trials_for(space), len(stored), 0
        self._seen = {space.key(trial.setting) for trial in stored}
        self._running = {space.key(t.setting): t.setting for t in stored if not t.state.finished}
        named = f"{plan.spec.search.seed} {space.label}" + (f"\n{repeat}" if repeat else "")
        if task := plan.file.label:  # or one unlucky draw would mislead the search on every task
            named += f"\t{task}"
        self._closed = False
        self._seed = zlib.crc32(named.encode())
        self._sampler = self._build_sampler(stored)
        self._candidates = self._candidate_stream()

    @property
    def remaining(self) -> int:
        """How many settings are still to be proposed."""
        return 0 if self._closed else max(self.wanted - self.proposed, 0)

    @property
    def running(self) -> int:
        """How many have been proposed, and have no result yet."""
        return len(self._running)

    @property
    def room(self) -> int:
        """How many more may run now, without leaving later ones too little to learn from."""
        room = self.plan.most_at_once(self.space) - self.running
        if self.adaptive and not self.plan.spec.search.parallel:
            room = max(room, self._blind_trials - self.proposed)
        return min(max(room, 0), self.remaining)

    @property
    def _blind_trials(self) -> int:
        return self._sampler.blind_trials if self._sampler else 0

    def can_propose_early(self, count: int) -> bool:
        """Whether it costs the search little to propose so many before a worker is free."""
        blind_anyway = self.proposed + count <= self._blind_trials
        return blind_anyway or not self.running or self.running + count <= self.wanted / 6

    def propose(self) -> Proposal | None:
        """A setting that has not been tried, or None when the space has no more."""
        self._pass_on_results()
        for proposal in self._candidates:
            setting = proposal.setting
            key = self.space.key(setting)
            if key in self._seen:
                continue
            self._seen.add(key)
            if not self.plan.step_plan(self.space, setting).steps:  # as when `batch` has widened
                self._observe(Observation(setting, Outcome(), shortfall=1.0))
                continue
            required = requires_theorem(self.plan, self.space)
            if required and (distance := shortfall(self.plan, self.space, setting)):
                self.refused += 1
                self._observe(Observation(setting, Outcome(), shortfall=distance))
                continue
            self.proposed += 1
            self._running[key] = setting
            return proposal
        self.wanted = self.proposed
        return None

    def tell(self, trial: Trial) -> None:
        """Pass a finished trial on to the sampler."""
        self._untold.append(self._observed(trial))
        del self._running[self.space.key(trial.setting)]

    def close(self) -> None:
        """Propose no more in this run, so that the best trial so far counts as the winner."""
        self._closed = True

    @property
    def chosen(self) -> Trial | None:
        """The trial that a shared search has chosen. A task's own search simply takes its best."""
        return None

    def is_slow(self) -> bool:
        """Whether the next proposal should be made in the background. Ask it between proposals."""
        self._pass_on_results()
        return self._sampler is not None and self._sampler.is_slow(self.running)

    def set_awaited(self, settings: float) -> None:
        """Say how many of its settings free workers are waiting for."""
        if self._sampler:
            self._sampler.awaited = settings

    def _pass_on_results(self) -> None:
        while self._untold:
            self._observe(self._untold.popleft())

    def _observe(self, observation: Observation) -> None:
        if self._sampler:
            self._sampler.tell(observation)

    def _candidate_stream(self) -> Iterator[Proposal]:
        """Yield the user's first settings, and then the sampler's."""
        space = self.space
        for setting in self.plan.first_settings.get(space.label, ()):
            yield Proposal(setting, ProposedBy.USER)
        if self._sampler:
            yield from self._sampled(self._sampler)
            return
        by = ProposedBy.GRID if space.searched else ProposedBy.USER
        for setting in grid_settings(space, self.plan.spec.trials, self._seed):
            yield Proposal(setting, by)
        if self.plan.spec.search.sampler is not GRID:  # a range's `points` leave out some values
            yield from (Proposal(each, by) for each in spread_settings(space, self.wanted))

    def _sampled(self, sampler: SettingSampler) -> Iterator[Proposal]:
        """Yield the sampler's proposals, and where it keeps missing, those of an even spread."""
        spare = spread_settings(self.space, max(_SPREAD_SETTINGS, self.wanted))
        # After a resume, a sampler that does not adapt first repeats what it proposed before.
        replays = set() if self.adaptive else set(self._seen)
        patience = 8 if self.space.size <= _SPREAD_SETTINGS else _MISSES_IN_A_ROW
        while True:
            before, misses = self.proposed, 0
            while misses < patience and self.proposed == before:
                self._pass_on_results()
                proposal = sampler.ask(list(self._running.values()))
                key = self.space.key(proposal.setting)
                if key in self._seen:
                    sampler.withdraw(proposal.setting)
                if key not in replays:
                    misses += 1
                replays.discard(key)
                yield proposal
            while self.proposed == before:
                if (fallback := next(spare, None)) is None:
                    return
                yield Proposal(fallback, ProposedBy.SPREAD)

    def _build_sampler(self, stored: list[Trial]) -> SettingSampler | None:
        """Make the sweep's sampler, or None if this space's settings are simply listed."""
        sampler = self.plan.spec.search.sampler
        is_needed = self.adaptive if sampler.adapts else bool(self.space.searched)
        if not (sampler.builder and is_needed):
            return None
        observations = [self._observed(trial) for trial in stored if trial.state.finished]
        running = list(self._running.values())
        setup = SearchSetup(self.plan, self.space, self._seed, observations, running, self._fit)
        return pkgutil.resolve_name(sampler.builder)(setup)

    def _observed(self, trial: Trial) -> Observation:
        outcome = with_shares(trial, self.plan, self.space)
        return Observation(trial.setting, outcome, pruned=trial.state is TrialState.PRUNED)
