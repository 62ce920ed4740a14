"""One search: it proposes each setting once, and passes the results on to its sampler.

The sampler lives in memory and is rebuilt from the stored trials. So the store is the one record,
and no crash can leave the two apart.
"""

import zlib
from collections import deque
from collections.abc import Callable, Iterator

from nnag.methods.parameters import Setting
from tuning.core.trials import Outcome, Trial, TrialState
from tuning.planning.grid import grid_settings, spread_settings
from tuning.planning.plan import Plan
from tuning.planning.theorem_region import requires_theorem, shortfall
from tuning.search import fitting
from tuning.search.gaussian_process import GaussianProcess
from tuning.search.sampling import BlindSampler, Observation, SettingSampler
from tuning.search.tpe import Tpe
from tuning.sweepfile.schema import Sampler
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
        fit: Callable[[fitting.Question], fitting.Answer] = fitting.fit,
    ) -> None:
        """`stored` are the trials that this repeat of the search has had."""
        self.plan, self.space, self.repeat = plan, space, repeat
        self._fit = fit
        # Results wait here while a proposal is being made, which may be on another thread.
        self._untold: deque[Observation] = deque()
        self.adaptive = plan.spec.search.sampler.adapts and bool(space.searched)
        self.wanted, self.proposed, self.refused = plan.trials_for(space), len(stored), 0
        self._seen = {space.key(trial.setting) for trial in stored}
        self._running = {space.key(t.setting): t.setting for t in stored if not t.state.finished}
        named = f"{plan.spec.search.seed} {space.label}" + (f"\n{repeat}" if repeat else "")
        self._seed = zlib.crc32(named.encode())
        self._sampler = self._new_sampler([_observed(t) for t in stored if t.state.finished])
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
        """Whether it costs the search little to propose so many before a worker is free."""
        blind_anyway = self.proposed + count <= self._sampler.blind_results
        return blind_anyway or not self.running or self.running + count <= self.wanted / 4

    def propose(self) -> Setting | None:
        """A setting that has not been tried, or None when the space has no more."""
        self._pass_on_results()
        for setting in self._candidates:
            key = self.space.key(setting)
            if key in self._seen:
                continue
            self._seen.add(key)
            required = requires_theorem(self.plan, self.space)
            if required and (distance := shortfall(self.plan, self.space, setting)):
                self.refused += 1
                self._sampler.tell(Observation(setting, Outcome(), shortfall=distance))
                continue
            self.proposed += 1
            self._running[key] = setting
            return setting
        self.wanted = self.proposed
        return None

    def tell(self, trial: Trial) -> None:
        """Pass a finished trial on to the sampler."""
        self._untold.append(_observed(trial))
        del self._running[self.space.key(trial.setting)]

    def is_slow(self) -> bool:
        """Whether the next proposal should be made in the background. Ask it between proposals."""
        self._pass_on_results()
        return self._sampler.is_slow(self.running)

    def set_awaited(self, settings: float) -> None:
        """Say how many of its settings free workers are waiting for."""
        self._sampler.awaited = settings

    def _pass_on_results(self) -> None:
        while self._untold:
            self._sampler.tell(self._untold.popleft())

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
                self._pass_on_results()
                setting = self._sampler.ask(list(self._running.values()))
                key = self.space.key(setting)
                if key in self._seen:
                    self._sampler.withdraw(setting)
                if key not in replays:
                    misses += 1
                replays.discard(key)
                yield setting
            while self.proposed == before:
                if (fallback := next(spare, None)) is None:
                    return
                yield fallback

    def _new_sampler(self, observations: list[Observation]) -> SettingSampler:
        space, seed, kind = self.space, self._seed, self.plan.spec.search.sampler
        if not self.adaptive:
            return BlindSampler(space, seed, quasi=kind is Sampler.QMC)
        if kind is Sampler.TPE:
            return Tpe(space, seed, observations, list(self._running.values()))
        return GaussianProcess(
            space, seed, observations, self.plan.facts, self._passes_of, self._fit
        )

    def _passes_of(self, setting: Setting) -> float:
        clock = self.plan.clock(self.space, setting)
        return float(clock.passes(clock.steps))


def _observed(trial: Trial) -> Observation:
    return Observation(trial.setting, trial.outcome, pruned=trial.state is TrialState.PRUNED)
