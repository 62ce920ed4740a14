"""One seed of one trial on a network: its model, its optimizer and its steps."""

import math
from collections.abc import Iterable
from functools import partial
from typing import TypedDict

import torch
from torch.amp import GradScaler
from torch.optim.optimizer import StateDict

from nnag.errors import InputError
from nnag.methods.budget import StepPlan
from nnag.methods.method import Method, Source
from nnag.methods.parameters import Setting, reshuffles
from nnag.networks.feeding.feed import Batch
from nnag.networks.gradients import flat
from nnag.networks.replica import Replica, ReplicaState
from nnag.networks.scoring import score
from nnag.networks.watching import NetworkWatch, WatchState
from nnag.optim.loop import Counts, OptimizerLoop
from nnag.optim.nested import map_tensors
from nnag.optim.seeding import seed_everything
from nnag.optim.stacked import as_parts
from nnag.optim.svrg import SVRG
from nnag.theory.catalogue import energy_for
from nnag.trace import ERROR, LOSS

_STEPS_BETWEEN_NAN_CHECKS = 64  # each check makes the host wait for the device


class Record(TypedDict):
    """What a seed has gathered for its trial's trace."""

    start: torch.Tensor
    best: torch.Tensor  # the iterate of least training loss, which stands in for x*
    anchors: dict[int, tuple[torch.Tensor, torch.Tensor]]  # k: (the batch's loss at x_k, v_k)
    epochs: list[tuple[float, float, float]]  # training loss, validation loss, validation error
    metrics: dict[str, list[float]]  # the problem's, on the validation set, by epoch
    extra_evaluations: list[int]  # beyond one for each step of the step plan, by each epoch's end


class LearnerState(ReplicaState):
    """A seed's part of a checkpoint."""

    optimizer: StateDict
    counts: Counts
    record: Record
    watch: WatchState | None


class Learner:
    """Trains one replica, an epoch at a time."""

    def __init__(
        self,
        replica: Replica,
        method: Method,
        setting: Setting,
        step_plan: StepPlan,
        smoothness: float,
        *,
        watched: bool = False,
    ) -> None:
        """Build the optimizer. With `watched`, a rule's steps are recorded for the audit."""
        self.replica, self.setting, self.step_plan = replica, setting, step_plan
        self.parameters = replica.parameters
        with replica.active():
            self.loop = OptimizerLoop(method, setting, step_plan, smoothness, self.parameters)
        self.svrg = None
        if method.source is Source.SVRG:
            self.svrg = SVRG(replica.layers, scaler=GradScaler("cpu", enabled=False))
        self.watch = None
        if watched and method.rule:
            self.watch = NetworkWatch(
                method, setting, step_plan, self.loop, self.parameters, replica.seed
            )
        self.energy = energy_for(method, setting, smoothness, step_plan.period)
        self.energy_steps = self.energy.steps if self.energy else []
        start = flat(self.parameters)
        self.record = Record(
            start=start, best=start.clone(), anchors={}, epochs=[], metrics={}, extra_evaluations=[]
        )

    def run_epoch(self, taken: int) -> None:
        """Take the steps after the first `taken`, to the end of their epoch or of the budget."""
        end, epochs = min(taken + self.step_plan.epoch, self.step_plan.steps), self.record["epochs"]
        if self.loop.steps >= end:  # the last step's closure has spent this epoch's budget too
            epochs.append(epochs[-1])
            for curve in self.record["metrics"].values():
                curve.append(curve[-1])
            self._count_extra_evaluations(end)
        else:
            with self.replica.active():
                batches = self.begin_epoch(taken // self.step_plan.epoch)
                self.end_epoch(self.train_on(batches, taken, end), end)

    def begin_epoch(self, epoch: int) -> Iterable[Batch]:
        """Seed an epoch, and return its pass over the data."""
        # Seeding each epoch afresh means that a checkpoint needs no global generator's state.
        seed_everything(self.replica.seed * 1_000_003 + epoch + 1)
        feed = self.replica.feeds["train"]
        feed.set_epoch(epoch)
        return feed.batches(self.replica.device_data, self.setting["batch"], shuffle=True)

    def end_epoch(self, loss: float, end: int) -> None:
        """Score the model, after an epoch with this mean loss that ended at the step `end`."""
        scores, epochs = score(self.replica, "validation"), self.record["epochs"]
        if all(loss < earlier[0] for earlier in epochs):
            self.record["best"] = flat(self.parameters)
        validation_loss, error = scores.pop(LOSS), scores.pop(ERROR)
        epochs.append((loss, validation_loss, error if math.isfinite(loss) else math.nan))
        for name, value in scores.items():
            self.record["metrics"].setdefault(name, []).append(value)
        self._count_extra_evaluations(end)

    def batches_to_step_on(self, one_pass: Iterable[Batch]) -> Iterable[Batch]:
        """Return the pass itself, or a new one if the setting samples with replacement."""
        if reshuffles(self.setting, on_network=True):
            return one_pass
        drawn = self.replica.feeds["train"].resampled()
        return drawn.batches(self.replica.device_data, self.setting["batch"], shuffle=True)

    def train_on(self, batches: Iterable[Batch], taken: int, end: int) -> float:
        """Step through a pass, as the planned steps from `taken` to `end`. Returns the mean loss.

        A loader's pass may be longer or shorter than a planned epoch. It is taken whole, unless
        the budget ends inside it.
        """
        loop, replica = self.loop, self.replica
        loop.train()
        if self.svrg:
            self.svrg.snapshot(replica.loss_of, replica.trainable(batches), size_of=_size)
        batches = self.batches_to_step_on(batches)  # the snapshot has still taken each sample
        total, steps = torch.zeros((), dtype=torch.float64, device=replica.device_data.device), 0
        for steps, batch in enumerate(replica.trainable(batches), start=1):
            loop.steps = min(loop.steps, end - 1)
            total += self.step(batch)
            if steps % _STEPS_BETWEEN_NAN_CHECKS == 0 and not total.isfinite():
                break
            closures_ran_ahead = loop.steps > taken + steps
            if loop.steps >= end and (end < taken + self.step_plan.epoch or closures_ran_ahead):
                break
        else:
            loop.steps = max(loop.steps, end)
        if not steps:
            raise InputError("`train` gave no batch to step on. Can it be read only once?")
        loop.eval()
        return float(total) / steps

    def step(self, batch: Batch) -> torch.Tensor:
        """Take one step, and return the batch's loss without waiting for the device."""
        loss = self.loop.step(partial(self._evaluate, batch))
        self.after_step(loss)
        return loss

    def after_step(self, loss: torch.Tensor) -> None:
        """Record what is due of the step that has just been taken."""
        if self.watch:
            self.watch.after_update()
        if self.loop.steps in self.energy_steps:
            state = self.loop.optimizer.state
            v = [state.get(parameter, {}).get("v", parameter) for parameter in self.parameters]
            self.record["anchors"][self.loop.steps] = (loss, flat(v))

    def recorded_steps(self) -> set[int]:
        """Return the steps of which something is recorded. A stack reports no others."""
        return {*self.energy_steps, *(self.watch.due_steps() if self.watch else ())}

    def skip_to(self, taken: int) -> None:
        """Count the steps that a stack has taken for it, until they are so many in all."""
        if steps := taken - self.loop.steps:
            if self.watch:
                self.watch.skip(steps)
            self.loop.count_steps(steps)

    def take_gradient(self, row: torch.Tensor) -> None:
        """Put a stack's row of gradients in `.grad`, for the next step."""
        for parameter, part in zip(self.parameters, as_parts(row, self.parameters), strict=True):
            parameter.grad = part
        if self.watch:
            self.watch.before_update()

    def squared_distance_to_best(self, point: torch.Tensor) -> float:
        """Return ‖point − x*‖², with the best iterate for x*."""
        return float((point - self.record["best"]).double().square().sum())

    def state_dict(self) -> LearnerState:
        """Return all that is needed to go on from here."""
        return {
            **self.replica.state_dict(),
            "optimizer": self.loop.optimizer.state_dict(),
            "counts": self.loop.counts,
            "record": self.record,
            "watch": self.watch.state_dict() if self.watch else None,
        }

    def load_state_dict(self, state: LearnerState) -> None:
        """Go on from a state on the host. Adam's step count stays there, or each step waits."""
        self.replica.load_state_dict(state)
        self.loop.resume(state["optimizer"], state["counts"])
        device = self.parameters[0].device
        self.record = map_tensors(lambda tensor: tensor.to(device), state["record"])
        if self.watch and state["watch"]:
            self.watch.resume(state["watch"])
        else:
            self.watch = None

    def _evaluate(self, batch: Batch) -> torch.Tensor:
        if self.svrg:
            loss = self.svrg.backward(self.replica.loss_of, batch)
        else:
            self.loop.optimizer.zero_grad()
            loss = self.replica.loss_of(batch)
            loss.backward()
        if noise := self.setting.get("noise"):
            for parameter in self.parameters:
                if parameter.grad is not None:
                    parameter.grad = parameter.grad.to_dense()
                    parameter.grad.add_(torch.randn_like(parameter), alpha=noise)
        if self.watch:
            self.watch.before_update()
        return loss.detach()

    def _count_extra_evaluations(self, end: int) -> None:
        self.record["extra_evaluations"].append(self.loop.evaluations - min(self.loop.steps, end))


def _size(batch: Batch) -> int:
    return batch.size
