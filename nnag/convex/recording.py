"""Which steps of a trial are recorded, and the values gathered at them."""

import numpy as np
from numpy.typing import NDArray

from nnag.arrays import Floats, Integers
from nnag.convex.task import ConvexTask
from nnag.convex.watching import ConvexWatch
from nnag.measurements import Tally
from nnag.methods.budget import StepPlan
from nnag.methods.method import Method
from nnag.methods.parameters import Setting, reshuffles
from nnag.theory.bound import period_starts
from nnag.theory.catalogue import energy_for, tally_for
from nnag.trace import Trace, mean_over_seeds


class Recording:
    """One trial's trace while it is filled in. Its arrays have a column for each seed.

    The steps depend on the trial alone, so that its trace is the same in any pack.
    """

    def __init__(
        self, task: ConvexTask, method: Method, setting: Setting, step_plan: StepPlan, seeds: range
    ) -> None:
        self.task, self.method, self.setting = task, method, setting
        self.step_plan, self.seeds = step_plan, seeds
        self.steps = _common_steps(step_plan.steps)
        self.energy_steps = np.empty(0, np.int64)
        self._energy = energy_for(method, setting, task.facts.smoothness, step_plan.period)
        if self._energy:
            starts = np.unique(period_starts(self.steps, step_plan.period))
            energy_steps = np.unique(starts[:, None] + np.array(self._energy.steps, np.int64))
            self.energy_steps = energy_steps[energy_steps <= step_plan.steps]
            self.steps = np.union1d(self.steps, self.energy_steps)
        self.gaps = np.full((len(self.steps), len(seeds)), np.nan)
        self.squared_distances = np.full((len(self.energy_steps), len(seeds)), np.nan)
        # Beyond one for each step, which only a line search or another closure asks for.
        self.extra_evaluations = np.zeros_like(self.gaps)
        self.watch = (
            ConvexWatch(task.facts, method, setting, step_plan, seeds) if method.rule else None
        )
        self.tally = tally_for(method, setting, task.facts.smoothness)
        self.tallies = np.full_like(self.gaps, np.nan)
        self._seconds = np.zeros(len(self.steps))  # up to each row, over all the seeds

    def add_seconds(self, rows: int | slice | NDArray[np.bool_], seconds: Floats | float) -> None:
        """Count the time that some of its seeds have trained for, from the start up to `rows`."""
        self._seconds[rows] += seconds

    def trace(self, start_distances: Floats) -> Trace:
        """The trace up to the first overflow."""
        finite = np.isfinite(mean_over_seeds(self.gaps))
        end = len(finite) if finite.all() else int(np.argmin(finite)) + 1
        steps = self.steps[:end]
        known = self.energy_steps < steps[-1]
        energy_steps, energies = self.energy_steps[known], self.squared_distances[known] / 2
        if self._energy:
            weights = self._energy.gap_weight((energy_steps - 1) % self.step_plan.period + 1)
            energies += weights[:, None] * self.gaps[np.searchsorted(steps, energy_steps)]
        variance, watch = self._variance(), self.watch
        # Reshuffled gradients are known to be biased, so there is nothing to test.
        noise_is_tested = finite.all() and not reshuffles(self.setting)
        return Trace(
            method=self.method.name,
            setting=dict(self.setting),
            facts=self.task.facts,
            first_seed=self.seeds.start,
            variance=variance,
            period=self.step_plan.period,
            steps=steps,
            passes=self.step_plan.passes(steps - 1, self.extra_evaluations[:end].mean(axis=1)),
            gaps=self.gaps[:end],
            energy_steps=energy_steps,
            energies=energies,
            start_distances=start_distances,
            source=self.method.source.value,
            windows=watch.windows(int(steps[-1]) - 1) if watch else None,
            noise=watch.noise(variance) if watch and noise_is_tested else None,
            tallies={self.tally.key: Tally.of(self.tallies[:end])} if self.tally else {},
            seconds=self._seconds[:end] / len(self.seeds) if self._seconds.any() else None,
        )

    def _variance(self) -> float:
        """σ², of the sampling and of the added noise."""
        variance = self.task.facts.features * np.float64(self.setting.get("noise", 0)) ** 2
        if "batch" in self.setting:
            of_one = self.task.sample_variance(self.method.source, mean_over_seeds(self.gaps))
            variance += of_one / self.setting["batch"]
        return float(variance)


def _common_steps(steps: int) -> Integers:
    """About 100 values of k, from the start to the last iterate, dense early on."""
    if steps <= 110:
        return np.arange(1, steps + 2)
    spread = np.concatenate([np.linspace(0, steps, 81), np.geomspace(1, steps, 31)])
    return 1 + np.unique(np.round(spread).astype(np.int64))
