"""Ways to advance a pack's state. Both serve every rule, through its factors."""

from typing import Any

import numpy as np

from nnag.arrays import Floats, Integers
from nnag.convex.kernels import sampled_steps
from nnag.convex.lanes import WIDTH
from nnag.convex.logistic import Logistic
from nnag.convex.randomness import NOISE, normals, sampled_rows
from nnag.convex.task import ConvexTask
from nnag.methods.catalogue import Source


class Stepper:
    """The iterates x[trial, seed, feature] and v of a pack, and what is measured on them."""

    objective: Any
    x: Any
    v: Any

    def advance(self, first_draw: int, factors: Floats) -> None:
        """Take one step for each of factors[draw, (mix, step, pending w), trial]."""
        raise NotImplementedError

    def take_snapshot(self) -> None:
        raise NotImplementedError

    def gaps(self, trials: list[int], overshoot: Floats | None = None) -> Floats:
        """At x, or at x + overshoot (x − v) for a rule that looks ahead."""
        points = self.x[trials]
        if overshoot is not None:
            points = points + self._moved(overshoot[:, None, None]) * (points - self.v[trials])
        return self._fetched(self._evaluate(points, gap=True, gradient=False)[0])

    def squared_distances(self, trials: list[int]) -> Floats:
        """‖v − x*‖²."""
        return self._fetched(((self.v[trials] - self.objective.minimiser) ** 2).sum(-1))

    def _evaluate(self, points: Any, *, gap: bool, gradient: bool) -> tuple[Any, Any]:
        flat = points.reshape(-1, points.shape[-1])
        gaps, gradients = self.objective.evaluate(flat, gap=gap, gradient=gradient)
        return (
            gaps.reshape(points.shape[:2]) if gap else None,
            gradients.reshape(points.shape) if gradient else None,
        )

    def _moved(self, values: Floats) -> Any:
        return values

    def _fetched(self, values: Any) -> Floats:
        return values


class FusedStepper(Stepper):
    """Minibatch and SVRG gradients on a CPU, in the compiled kernel."""

    def __init__(
        self, task: Logistic, source: Source, trials: int, seeds: Integers, batch: int
    ) -> None:
        self.objective, self.seeds, self.batch, self.trials = task, seeds, batch, trials
        parts = 4 if source is Source.SVRG else 2
        blocks = -(-trials // WIDTH)
        self.state = np.zeros((blocks, len(seeds), parts, task.facts.features, WIDTH))
        self.state[:, :, :2] = task.starts(seeds)[:, None, :, None]
        self.x, self.v = _Part(self.state, 0), _Part(self.state, 1)

    def advance(self, first_draw: int, factors: Floats) -> None:
        task = self.objective
        for block, state in enumerate(self.state):
            lanes = np.zeros((len(factors), 3, WIDTH))
            used = factors[:, :, block * WIDTH : (block + 1) * WIDTH]
            lanes[:, :, : used.shape[2]] = used
            sampled_steps(
                state, lanes, first_draw, self.seeds, self.batch, *task.compressed_rows, task.l2
            )

    def take_snapshot(self) -> None:
        trials = list(range(self.trials))
        points = self.x[trials]
        gradients = self._evaluate(points, gap=False, gradient=True)[1]
        _Part(self.state, 2)[trials] = points
        _Part(self.state, 3)[trials] = gradients - self.objective.l2 * points


class _Part:
    """One part of the kernel's state, indexed by trial."""

    def __init__(self, state: Floats, part: int) -> None:
        self.lanes = state[:, :, part]

    def __getitem__(self, trials: list[int]) -> Floats:
        block, lane = np.divmod(trials, WIDTH)
        return self.lanes[block, :, :, lane]

    def __setitem__(self, trials: list[int], values: Floats) -> None:
        block, lane = np.divmod(trials, WIDTH)
        self.lanes[block, :, :, lane] = values


class FullStepper(Stepper):
    """Full gradients plus noise, by whole-array operations."""

    def __init__(self, task: ConvexTask, noise: Floats, seeds: Integers) -> None:
        self.objective, self.seeds = self._objective_of(task), seeds
        starts = np.tile(task.starts(seeds), (len(noise), 1, 1))
        self.x, self.v = self._moved(starts), self._moved(starts.copy())
        self.noise = self._moved(noise[:, None, None]) if noise.any() else None
        self.gradient_at_x: Any = None

    def advance(self, first_draw: int, factors: Floats) -> None:
        for offset, (mix, step, pending) in enumerate(self._moved(factors[..., None, None])):
            g = self._gradient(first_draw + offset)
            self.gradient_at_x = None
            self.v -= pending * g
            self.x += mix * (self.v - self.x) - step * g

    def gaps(self, trials: list[int], overshoot: Floats | None = None) -> Floats:
        if overshoot is not None or len(trials) < len(self.x):
            return super().gaps(trials, overshoot)
        # The next step needs the gradient here, and it shares most of its work with the gap.
        gaps, self.gradient_at_x = self._evaluate(self.x, gap=True, gradient=True)
        return self._fetched(gaps)

    def _objective_of(self, task: ConvexTask) -> Any:
        return task

    def _gradient(self, draw: int) -> Any:
        g = self.gradient_at_x
        if g is None:
            g = self._evaluate(self.x, gap=False, gradient=True)[1]
        if self.noise is None:
            return g
        return g + self.noise * self._moved(normals(self.seeds, NOISE, draw, g.shape[-1]))


class TorchStepper(FullStepper):
    """Every gradient source on a torch device, with the same random numbers as on a CPU."""

    def __init__(
        self, task: ConvexTask, noise: Floats, seeds: Integers, batch: int | None, device: str
    ) -> None:
        self.device, self.batch, self.samples = device, batch, task.facts.samples
        self.snapshot: Any = None
        super().__init__(task, noise, seeds)

    def take_snapshot(self) -> None:
        self.snapshot = self.x.clone()
        self.snapshot_gradient = self._evaluate(self.x, gap=False, gradient=True)[1]

    def _objective_of(self, task: ConvexTask) -> Any:
        return task.on(self.device)

    def _gradient(self, draw: int) -> Any:
        if self.batch is None:
            return super()._gradient(draw)
        indices = sampled_rows(self.seeds, draw, 1, self.batch, self.samples)[0]
        rows = self.objective.batch_rows(indices)
        g = self.objective.batch_gradient(self.x, rows)
        if self.snapshot is None:
            return g
        return g - self.objective.batch_gradient(self.snapshot, rows) + self.snapshot_gradient

    def _moved(self, values: Floats) -> Any:
        import torch

        return torch.tensor(values, device=self.device)

    def _fetched(self, values: Any) -> Floats:
        return values.cpu().numpy()
