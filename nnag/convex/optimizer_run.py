"""Run one trial of a torch optimizer on a convex task, and record it.

This serves the user's optimizers, and the built-in ones on a GPU. Each step is a call of the
optimizer, so it is far slower than the packed kernel. The starts, the batches and the noise are
those that the kernel would see.
"""

import math
from functools import partial
from typing import Generic

import numpy as np
import torch

from nnag.arrays import Floats, Integers
from nnag.convex.elementwise import Array, copy_of
from nnag.convex.gradients import GradientSource
from nnag.convex.recording import Recording
from nnag.convex.stopwatch import Stopwatch
from nnag.convex.task import Function
from nnag.errors import InputError
from nnag.methods.method import Source
from nnag.methods.parameters import reshuffles
from nnag.methods.torch_optimizer import Closure
from nnag.optim.loop import OptimizerLoop
from nnag.optim.seeding import seed_everything

_UNUSED_LOSS = torch.tensor(torch.nan)  # an optimizer without a closure never sees the loss


def run_optimizer(recording: Recording, columns: slice, device: str | None) -> None:
    """Fill in some seeds' columns."""
    if device:
        _run_seeds(recording.task.on(device), recording, columns)
    else:
        _run_seeds(recording.task, recording, columns)


def _run_seeds(function: Function[Array], recording: Recording, columns: slice) -> None:
    numbers = np.arange(len(recording.seeds))[columns]
    # An optimizer that takes norms or searches along a line would couple seeds that it shared.
    shared = recording.method.conventions().coordinatewise
    for some in [numbers] if shared else np.split(numbers, len(numbers)):
        run = _Run(function, recording, recording.seeds.start + some)
        stopwatch = Stopwatch(function.wait)
        for row, k in enumerate(recording.steps.tolist()):
            if k > 1:
                with stopwatch:
                    run.advance_to(k - 1)
            recording.add_seconds(row, stopwatch.seconds)
            recording.gaps[row, some] = run.gaps()
            recording.extra_evaluations[row, some] = run.loop.evaluations - (k - 1)
            if not np.isfinite(recording.gaps[row, some]).all():
                break


def loop_after(recording: Recording, steps: int) -> OptimizerLoop:
    """Return the first seed's loop after so many steps, of which nothing is recorded."""
    run = _Run(recording.task, recording, np.array([recording.seeds.start]))
    run.advance_to(steps)
    return run.loop


def _loop_on(recording: Recording, start: torch.Tensor) -> OptimizerLoop:
    """Build a trial's optimizer, on a model whose one weight begins at `start`."""
    model = torch.nn.ParameterDict({"weight": torch.nn.Parameter(start)})
    smoothness = recording.task.facts.smoothness
    loop = OptimizerLoop(
        recording.method, recording.setting, recording.step_plan, smoothness, model, dict(model)
    )
    if loop.conventions.second_order:
        raise InputError(
            "it needs gradients with create_graph, which a convex task does not have. Write the "
            "task as a network, with `kind: torch`."
        )
    return loop


class _Run(Generic[Array]):
    """One optimizer. Its parameter has a row for each seed, like an `nn.Linear`'s weight."""

    def __init__(self, function: Function[Array], recording: Recording, seeds: Integers) -> None:
        task, method, setting = recording.task, recording.method, recording.setting
        seed_everything(int(seeds[0]))  # for an optimizer that draws numbers of its own
        self.function: Function[Array] = function
        self.step_plan = recording.step_plan
        self.loop = _loop_on(recording, torch.as_tensor(function.array(task.starts(seeds))))
        [self.weight] = self.loop.parameters
        noise = np.array([setting.get("noise", 0.0)])
        self.source: GradientSource[Array] = GradientSource(
            function,
            task.facts.samples,
            setting.get("batch"),
            noise,
            seeds,
            reshuffle=reshuffles(setting),
        )
        self.needs_values = self.loop.conventions.closure is not Closure.UNUSED
        self.snapshot_every = recording.step_plan.epoch if method.source is Source.SVRG else None
        self.draws, self.snapshots = 0, 0

    def advance_to(self, steps: int) -> None:
        """Spend what so many plain steps would. A step with a closure may go beyond that."""
        self.loop.train()
        while (spent := self._spent()) < steps:
            if self.snapshot_every and spent >= self.snapshots * self.snapshot_every:
                self.source.take_snapshot(self._points())
                self.snapshots = spent // self.snapshot_every + 1
            if self.needs_values:
                self._step_with_closure()
            else:
                self.loop.step(self._gradient_alone)
            self.draws += 1

    def gaps(self) -> Floats:
        """Of the point that the optimizer offers as its result."""
        self.loop.eval()
        return self.function.numpy(self.function.gaps(self._points()[0]))

    def _spent(self) -> int:
        return self.loop.evaluations if self.step_plan.counts_evaluations else self.loop.steps

    def _step_with_closure(self) -> None:
        loop, allowed = self.loop, math.inf
        if self.step_plan.counts_evaluations:
            allowed = self.step_plan.steps - loop.evaluations
            each = loop.evaluations / loop.steps if loop.steps else loop.conventions.gradients
            loop.horizon = loop.steps + max(int(allowed / each), 1)
        loop.step(partial(self._loss_and_gradient, copy_of(self._points())), allowed)

    def _points(self) -> Array:
        """The weight as points[trial, seed, feature], without a copy."""
        points = self.weight.detach()[None]
        if isinstance(self.function.minimiser, np.ndarray):
            return points.numpy()
        return points

    def _gradient_alone(self) -> torch.Tensor:
        self.weight.grad = torch.as_tensor(self.source.gradients(self._points(), self.draws)[0])
        return _UNUSED_LOSS

    def _loss_and_gradient(self, origin: Array) -> torch.Tensor:
        values, gradients = self.source.values_and_gradients(self._points(), self.draws, origin)
        self.weight.grad = torch.as_tensor(gradients[0])
        return torch.as_tensor(values.sum())  # over seeds, where they share the optimizer
