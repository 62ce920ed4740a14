"""Which steps of a trial are recorded, and the values gathered at them."""

import numpy as np

from nnag.arrays import Floats, Integers
from nnag.methods import rules
from nnag.methods.budget import Clock
from nnag.methods.catalogue import Method
from nnag.methods.parameters import Setting
from nnag.theory.theorem import Theorem
from nnag.theory.verdicts import period_starts
from nnag.trace import TaskFacts, Trace, mean_over_seeds


def common_steps(steps: int) -> Integers:
    """About 100 values of k, from the start to the last iterate, dense early on."""
    if steps <= 110:
        return np.arange(1, steps + 2)
    spread = np.concatenate([np.linspace(0, steps, 81), np.geomspace(1, steps, 31)])
    return 1 + np.unique(np.round(spread).astype(np.int64))


class Recording:
    """The steps depend on the trial alone, so that its trace is the same in any pack."""

    def __init__(
        self, method: Method, setting: Setting, clock: Clock, facts: TaskFacts, seeds: range
    ) -> None:
        self.method, self.setting, self.clock = method, setting, clock
        self.facts, self.seeds = facts, seeds
        self.steps = common_steps(clock.steps)
        self.energy_steps = np.empty(0, np.int64)
        self.theorem = Theorem.at(setting, facts.smoothness) if method.rule is rules.NNAG else None
        if self.theorem:
            starts = np.unique(period_starts(self.steps, clock.period))
            firsts = [k for k in (self.theorem.k0, self.theorem.k1) if k and k <= clock.period]
            energy_steps = np.unique(starts[:, None] + np.array(firsts, np.int64))
            self.energy_steps = energy_steps[energy_steps <= clock.steps]
            self.steps = np.union1d(self.steps, self.energy_steps)
        self.gaps = np.full((len(self.steps), len(seeds)), np.nan)
        self.squared_distances = np.full((len(self.energy_steps), len(seeds)), np.nan)

    def trace(self, variance: float, start_distances: Floats) -> Trace:
        """The trace up to the first overflow."""
        finite = np.isfinite(mean_over_seeds(self.gaps))
        end = len(finite) if finite.all() else int(np.argmin(finite)) + 1
        steps = self.steps[:end]
        known = self.energy_steps < steps[-1]
        energy_steps, energies = self.energy_steps[known], self.squared_distances[known] / 2
        if self.theorem:
            weights = self.theorem.gap_weight((energy_steps - 1) % self.clock.period + 1)
            energies += weights[:, None] * self.gaps[np.searchsorted(steps, energy_steps)]
        return Trace(
            method=self.method.name,
            setting=dict(self.setting),
            facts=self.facts,
            first_seed=self.seeds.start,
            variance=variance,
            period=self.clock.period,
            steps=steps,
            passes=self.clock.passes(steps - 1),
            gaps=self.gaps[:end],
            energy_steps=energy_steps,
            energies=energies,
            start_distances=start_distances,
        )
