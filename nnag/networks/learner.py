"""One seed of one trial on a network: its model, its optimizer and its steps."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias, TypedDict

import torch
from torch.optim.optimizer import StateDict

from nnag.methods.budget import Clock
from nnag.methods.method import Method, Source
from nnag.methods.parameters import Setting
from nnag.networks.placement import tensors_to
from nnag.networks.task import NetworkTask, Split
from nnag.optim.loop import Counts, OptimizerLoop
from nnag.optim.seeding import seed_everything
from nnag.optim.svrg import SVRG
from nnag.theory.catalogue import energy_for

Weights: TypeAlias = dict[str, torch.Tensor]
LossOf: TypeAlias = Callable[[torch.Tensor], torch.Tensor]  # from a batch's row numbers
_STEPS_BETWEEN_NAN_CHECKS = 64  # each check makes the host wait for the device


class Record(TypedDict):
    """What a seed has gathered for its trial's trace."""

    start: torch.Tensor
    best: torch.Tensor  # the iterate of least training loss, which stands in for x*
    anchors: dict[int, tuple[torch.Tensor, torch.Tensor]]  # k: (the batch's loss at x_k, v_k)
    epochs: list[tuple[float, float, float]]  # training loss, validation loss, validation error
    extra_evaluations: list[int]  # of a closure, beyond one for each step, by each epoch's end


class LearnerState(TypedDict):
    """A seed's part of a checkpoint."""

    model: Weights
    optimizer: StateDict
    counts: Counts
    record: Record


class Learner:
    """Trains one model, an epoch at a time."""

    def __init__(
        self,
        task: NetworkTask,
        method: Method,
        setting: Setting,
        clock: Clock,
        seed: int,
        device: str,
    ) -> None:
        self.task, self.setting, self.clock, self.seed = task, setting, clock, seed
        self.model = task.model(seed, device)
        self.parameters = [each for each in self.model.parameters() if each.requires_grad]
        self.loop = OptimizerLoop(method, setting, clock, task.facts.smoothness, self.parameters)
        self.svrg = SVRG(self.model) if method.source is Source.SVRG else None
        self.energy = energy_for(method, setting, task.facts.smoothness, clock.period)
        self.energy_steps = self.energy.steps if self.energy else []
        start = _flat(self.parameters)
        self.record = Record(
            start=start, best=start.clone(), anchors={}, epochs=[], extra_evaluations=[]
        )

    def run_epoch(self, taken: int, train: Split, validation: Split) -> None:
        """The steps after the first `taken`, up to the end of their epoch or of the budget."""
        end, epochs = min(taken + self.clock.epoch, self.clock.steps), self.record["epochs"]
        if self.loop.steps >= end:  # the last step's closure has spent this epoch's budget too
            epochs.append(epochs[-1])
        else:
            # Seeding each epoch afresh means that a checkpoint needs no generator state.
            seed_everything(self.seed * 1_000_003 + taken // self.clock.epoch + 1)
            order = torch.randperm(len(train[0])).to(train[0].device)
            loss = self.train_on(train, order.split(self.setting["batch"]), end)
            if all(loss < earlier[0] for earlier in epochs):
                self.record["best"] = _flat(self.parameters)
            validation_loss, error = self.task.score(self.model, validation)
            epochs.append((loss, validation_loss, error if math.isfinite(loss) else math.nan))
        self.record["extra_evaluations"].append(self.loop.evaluations - min(self.loop.steps, end))

    def train_on(self, data: Split, batches: Sequence[torch.Tensor], end: int) -> float:
        """Step through batches of row numbers, until step `end`. Returns their mean loss."""

        def loss_of(rows: torch.Tensor) -> torch.Tensor:
            inputs, targets = (part.index_select(0, rows) for part in data)
            return self.task.loss(self.model(inputs), targets)

        self.loop.train()
        if self.svrg:
            self.svrg.snapshot(loss_of, batches)
        total, steps = torch.zeros((), dtype=torch.float64, device=data[0].device), 0
        for steps, rows in enumerate(batches, start=1):
            total += self.step(loss_of, rows)
            overflowed = steps % _STEPS_BETWEEN_NAN_CHECKS == 0 and not total.isfinite()
            if overflowed or self.loop.steps >= end:
                break
        self.loop.eval()
        return float(total) / steps

    def step(self, loss_of: LossOf, rows: torch.Tensor) -> torch.Tensor:
        """One step, which returns the batch's loss without waiting for the device."""
        loss = self.loop.step(partial(self._evaluate, loss_of, rows))
        if self.loop.steps in self.energy_steps:
            state = self.loop.optimizer.state
            v = [state.get(each, {}).get("v", each) for each in self.parameters]
            self.record["anchors"][self.loop.steps] = (loss, _flat(v))
        return loss

    def squared_distance_to_best(self, point: torch.Tensor) -> float:
        """‖point − x*‖², with the best iterate for x*."""
        return float((point - self.record["best"]).double().square().sum())

    def state_dict(self) -> LearnerState:
        """All that is needed to go on from here."""
        return LearnerState(
            model=self.model.state_dict(),
            optimizer=self.loop.optimizer.state_dict(),
            counts=self.loop.counts,
            record=self.record,
        )

    def load_state_dict(self, state: LearnerState) -> None:
        """From tensors on the host. Adam's step count must stay there, or each step would wait."""
        self.model.load_state_dict(state["model"])
        self.loop.resume(state["optimizer"], state["counts"])
        self.record = tensors_to(self.parameters[0].device, state["record"])

    def _evaluate(self, loss_of: LossOf, rows: torch.Tensor) -> torch.Tensor:
        if self.svrg:
            loss = self.svrg.backward(loss_of, rows)
        else:
            self.loop.optimizer.zero_grad()
            loss = loss_of(rows)
            loss.backward()
        if noise := self.setting.get("noise"):
            for parameter in self.parameters:
                if parameter.grad is not None:
                    parameter.grad.add_(torch.randn_like(parameter), alpha=noise)
        return loss.detach()


def _flat(tensors: Sequence[torch.Tensor]) -> torch.Tensor:
    return torch.cat([each.detach().reshape(-1) for each in tensors])
