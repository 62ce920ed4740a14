"""Katyusha in the packed kernel: Algorithm 1 of Allen-Zhu (2017), with its option I.

For SVRG's gradient g at the point x, and the snapshot x̃, a step is

    x = τ z + x̃/2 + (1/2 − τ) y,    z ← z − (lr/τ) g,    y ← x − lr g

After an epoch of m steps, x̃ becomes the mean of its y, the j-th with the weight (1 + τ/m)^j. The
method's result is x̃. The paper sets lr = 1/(3L) and τ = √(mσ/(3L)); here both are tuned instead.

With v = (τ z + x̃/2)/(τ + 1/2) the step is the kernel's recurrence, so only the epoch's end is new.
"""

import numpy as np

from nnag.arrays import Floats
from nnag.convex.gradients import as_rows
from nnag.convex.kernel_stepper import SUM, KernelStepper, V, X
from nnag.convex.linear_model import LinearModel
from nnag.convex.recording import Recording
from nnag.convex.steppers import DRAWS_IN_A_BLOCK
from nnag.methods.method import Source

_PULL = 0.5  # the snapshot's weight in each step's point, the paper's τ2


def run_katyusha(group: list[Recording], columns: slice) -> None:
    """Fill in some seeds' columns, for trials that draw the same batches."""
    first = group[0]
    task, epoch, seeds = first.task, first.step_plan.epoch, np.array(first.seeds[columns])
    assert isinstance(task, LinearModel)
    stepper = KernelStepper(task, Source.SVRG, len(group), seeds, first.setting, with_sum=True)
    lr, tau = (np.array([each.setting[name] for each in group]) for name in ("lr", "tau"))
    snapshot, epochs_done = stepper.part(X), 0
    epochs_at_rows = (first.steps - 1) // epoch
    for epochs in np.unique(epochs_at_rows).tolist():
        for number in range(epochs_done, epochs):
            draws = range(number * epoch, (number + 1) * epoch)
            with stepper.stopwatch:
                snapshot = _run_epoch(stepper, snapshot, draws, lr, tau)
        epochs_done = epochs
        gaps = task.gaps(as_rows(snapshot)).reshape(len(group), -1)
        for recording, values in zip(group, gaps, strict=True):
            recording.gaps[epochs_at_rows == epochs, columns] = values
            recording.add_seconds(epochs_at_rows == epochs, stepper.stopwatch.seconds / len(group))
        if not np.isfinite(gaps).all(axis=1).any():
            break


def _run_epoch(
    stepper: KernelStepper, snapshot: Floats, draws: range, lr: Floats, tau: Floats
) -> Floats:
    """Returns the next snapshot. `lr` and `tau` have a value for each trial."""
    stepper.set_snapshot(snapshot)
    stepper.set_part(SUM, 0.0)
    mix, total_weight = tau + _PULL, np.zeros_like(tau)
    for start in range(0, len(draws), DRAWS_IN_A_BLOCK):
        places = np.arange(start, min(start + DRAWS_IN_A_BLOCK, len(draws)))
        weights = (1 + tau / len(draws)) ** places[:, None]
        factors = np.broadcast_arrays(mix, (1 - mix) * lr, lr / mix, weights)
        stepper.advance(draws[start], np.stack(factors, axis=1), watched=[])
        total_weight += weights.sum(axis=0)
    mean = stepper.part(SUM) / total_weight[:, None, None]
    # x and v each hold a share of the snapshot, which has now moved.
    pull = _PULL * (mean - snapshot)
    stepper.set_part(X, stepper.part(X) + pull)
    stepper.set_part(V, stepper.part(V) + pull / mix[:, None, None])
    return mean
