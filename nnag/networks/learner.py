"""One seed of one trial on a network: its model, its optimizer and its steps."""

import math
from typing import Any

import torch

from nnag.methods import rules
from nnag.methods.budget import Clock
from nnag.methods.catalogue import Method, Source
from nnag.methods.parameters import Setting
from nnag.networks.placement import tensors_to
from nnag.networks.task import NetworkTask, Split
from nnag.optim.optimizers import NNAG
from nnag.optim.svrg import SVRG
from nnag.theory.theorem import Theorem

_STEPS_BETWEEN_NAN_CHECKS = 64  # each check makes the host wait for the device


class Learner:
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
        self.optimizer = _optimizer(method, setting, self.parameters, task.facts.smoothness)
        self.svrg = SVRG(self.model) if method.source is Source.SVRG else None
        self.energy_steps: list[int] = []
        if method.rule is rules.NNAG:
            theorem = Theorem.at(setting, task.facts.smoothness)
            firsts = {theorem.k0, theorem.k1}
            self.energy_steps = sorted(k for k in firsts if k and k <= clock.period)
        # All that a checkpoint holds beside the model and the optimizer.
        self.record: dict[str, Any] = {
            "start": _flat(self.parameters),
            "best": _flat(self.parameters),  # the iterate of least training loss stands in for x*
            "anchors": {},  # k: (the batch's loss at x_k, v_k)
            "epochs": [],  # (training loss, validation loss, validation error)
        }

    def run_epoch(self, taken: int, train: Split, validation: Split) -> None:
        """The steps after the first `taken`, up to the end of their epoch or of the budget."""
        # Seeding each epoch afresh means that a checkpoint needs no generator state.
        torch.manual_seed(self.seed * 1_000_003 + taken // self.clock.epoch + 1)
        order = torch.randperm(len(train[0])).to(train[0].device)
        batches = order.split(self.setting["batch"])

        def loss_of(rows: torch.Tensor) -> torch.Tensor:
            inputs, targets = (part.index_select(0, rows) for part in train)
            return self.task.loss(self.model(inputs), targets)

        if self.svrg:
            self.svrg.snapshot(loss_of, batches)
        total, steps = torch.zeros((), dtype=torch.float64, device=order.device), 0
        for steps, rows in enumerate(batches[: self.clock.steps - taken], start=1):
            total += self.step(taken + steps, loss_of, rows)
            if steps % _STEPS_BETWEEN_NAN_CHECKS == 0 and not total.isfinite():
                break
        loss = float(total) / steps
        if all(loss < earlier[0] for earlier in self.record["epochs"]):
            self.record["best"] = _flat(self.parameters)
        validation_loss, error = self.task.score(self.model, validation)
        error = error if math.isfinite(loss) else math.nan
        self.record["epochs"].append((loss, validation_loss, error))

    def step(self, k: int, loss_of: Any, rows: torch.Tensor) -> torch.Tensor:
        """Step k, without waiting for the device. Returns the batch's loss."""
        if self.svrg:
            loss = self.svrg.backward(loss_of, rows)
        else:
            self.optimizer.zero_grad()
            loss = loss_of(rows)
            loss.backward()
        if noise := self.setting.get("noise"):
            for parameter in self.parameters:
                if parameter.grad is not None:
                    parameter.grad.add_(torch.randn_like(parameter), alpha=noise)
        if not isinstance(self.optimizer, NNAG):
            self.optimizer.param_groups[0]["lr"] = self._step_size(k)
        elif (k - 1) % self.clock.period == 0:
            self.optimizer.restart()
        self.optimizer.step()
        if k in self.energy_steps:
            v = [self.optimizer.state.get(each, {}).get("v", each) for each in self.parameters]
            self.record["anchors"][k] = (loss.detach(), _flat(v))
        return loss.detach()

    def squared_distance_to_best(self, point: torch.Tensor) -> float:
        return float((point - self.record["best"]).double().square().sum())

    def state_dict(self) -> dict[str, Any]:
        parts = {"model": self.model.state_dict(), "optimizer": self.optimizer.state_dict()}
        return parts | {"record": self.record}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """From tensors on the host. Adam's step count must stay there, or each step would wait."""
        self.model.load_state_dict(state["model"])
        self.optimizer.load_state_dict(state["optimizer"])
        self.record = tensors_to(self.parameters[0].device, state["record"])

    def _step_size(self, k: int) -> float:
        lr = self.setting["lr"] * k ** -self.setting.get("decay", 0.0)
        if self.setting.get("schedule") == "cosine":
            return lr * (1 + math.cos(math.pi * (k - 1) / self.clock.steps)) / 2
        return lr


def _optimizer(
    method: Method, setting: Setting, parameters: list[Any], smoothness: float
) -> torch.optim.Optimizer:
    decay = setting["weight_decay"]
    if method.rule is rules.NNAG:
        return NNAG(parameters, setting["c"], setting["alpha"], setting["beta"], smoothness, decay)
    if method.name == "adam":
        return torch.optim.Adam(parameters, setting["lr"], weight_decay=decay, foreach=True)
    momentum = setting.get("momentum", 0)
    return torch.optim.SGD(
        parameters, setting["lr"], momentum, weight_decay=decay, nesterov=momentum > 0, foreach=True
    )


def _flat(tensors: list[Any]) -> torch.Tensor:
    return torch.cat([each.detach().reshape(-1) for each in tensors])
