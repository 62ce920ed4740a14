"""The windows of one seed on a network: a few weights, read before and after an update.

Only within a window does this read a value, and so wait for the device.
"""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TypedDict

import numpy as np
import torch

from nnag.measurements import WATCHED, WINDOW, WindowRecord, window_draws
from nnag.methods.budget import StepPlan
from nnag.methods.method import Method
from nnag.methods.parameters import Setting
from nnag.optim.internals import sparse_terms
from nnag.optim.loop import OptimizerLoop
from nnag.optim.optimizers import RuleOptimizer
from nnag.optim.precision import as_real


class WatchState(TypedDict):
    """A watch's part of a checkpoint."""

    records: list[WindowRecord]
    steps: int
    # The watch counts k itself, since the optimizer's count is among the things to be checked.
    # A parameter without a gradient sits a step out, so each has its own.
    since_restart: list[int]
    last_k: list[int]
    last_w: list[float]  # what a rule of the user's gave at that k, which need not repeat
    chosen: list[tuple[int, int]]  # each watched weight's parameter, and its place in that
    saved: list[torch.Tensor]  # x and v of each, when the checkpoint was taken


class NetworkWatch:
    """Records one seed's windows for the audit.

    Call `before_update` once a step's gradient is in place, `after_clipping` if that has been
    clipped, and `after_update` after the step.
    """

    def __init__(
        self,
        method: Method,
        setting: Setting,
        step_plan: StepPlan,
        loop: OptimizerLoop,
        weights: Mapping[str, torch.Tensor],
        seed: int,
    ) -> None:
        parameters = list(weights.values())
        self._names = list(weights)
        self._loop, self._parameters, self._seed = loop, parameters, seed
        restart = setting.get("restart", "never")
        self._restarts_each_epoch = restart == "epoch"
        self._period: float = math.inf if isinstance(restart, str) else restart
        self._planned = set(window_draws(step_plan.steps, [step_plan.period]))
        self._k_is_scheduled = "decay" in method.keys_applied_by_nnag
        sizes = [as_real(parameter).numel() for parameter in parameters]
        self._offsets = list(itertools.accumulate(sizes, initial=0))
        self._due_until = 0
        self._open: list[dict[str, float | str]] = []  # the records of the step being taken
        optimizer = loop.optimizer
        self._own_rule = optimizer._table if isinstance(optimizer, RuleOptimizer) else None
        self._state = WatchState(
            records=[],
            steps=0,
            since_restart=[0] * len(parameters),
            last_k=[0] * len(parameters),
            last_w=[optimizer.defaults["w0"]] * len(parameters) if self._own_rule else [],
            chosen=[],
            saved=[],
        )

    @property
    def records(self) -> list[WindowRecord]:
        """Return the records of all windows so far."""
        return self._state["records"]

    def due_steps(self) -> set[int]:
        """Return the planned steps that still have to be seen, from the next one on."""
        after_resume = range(1, self._due_until - self._state["steps"] + 1)
        return self._planned | {self._loop.steps + each for each in after_resume}

    def begin_epoch(self) -> None:
        """Count from 0 again, if the setting restarts with each pass over the data."""
        if self._restarts_each_epoch:
            self._state["since_restart"] = [0] * len(self._parameters)

    def skip(self, steps: int) -> None:
        """Count so many steps, none of them due, in which every parameter had a gradient."""
        state, last = self._state, self._loop.steps + steps
        into_period = int((last - 1) % self._period) + 1
        state["steps"] += steps
        for index, count in enumerate(state["since_restart"]):
            k = into_period if into_period <= steps else count + steps
            state["since_restart"][index] = state["last_k"][index] = k
            if self._own_rule:
                state["last_w"][index] = self._own_rule.given(k)[2]

    def before_update(self) -> None:
        """Count the step, and in a window read x, v and the gradient."""
        state, planned_step = self._state, self._loop.steps + 1
        if (planned_step - 1) % self._period == 0:
            state["since_restart"] = [0] * len(self._parameters)
        state["steps"] += 1
        if planned_step in self._planned or state["steps"] <= self._due_until:
            self._planned.discard(planned_step)
            if not self.records or self.records[-1]["draw"] != state["steps"] - 1:
                state["chosen"] = self._choose()
            self._open = [self._begin_record(*weight, planned_step) for weight in state["chosen"]]
        for index, parameter in enumerate(self._parameters):
            if parameter.grad is not None:
                state["last_k"][index] = state["since_restart"][index] + 1
                state["since_restart"][index] += 1

    def after_clipping(self) -> None:
        """Read the gradient again, if the step is in a window. Its first value stays on record."""
        for record, (index, place) in zip(self._open, self._state["chosen"], strict=False):
            if self._parameters[index].grad is not None:
                record["g"] = float(self._gradient(index)[place])
                record["g_terms"], record["g_size"] = _terms(self._parameters[index], place)

    def after_update(self) -> None:
        """Read x and v again, if the step is in a window."""
        if self._own_rule:
            last_k, given = self._state["last_k"], functools.cache(self._own_rule.given)
            for index, parameter in enumerate(self._parameters):
                if parameter.grad is not None:
                    self._state["last_w"][index] = given(last_k[index])[2]
        if self._open:
            for record, weight in zip(self._open, self._state["chosen"], strict=True):
                self._finish_record(record, *weight)
            self._open = []

    def state_dict(self) -> WatchState:
        """Return the state, with the watched weights' values, which a resume must find again."""
        return {**self._state, "saved": [self._read(*weight) for weight in self._state["chosen"]]}

    def resume(self, state: WatchState) -> None:
        """Go on from a state and begin a window, once the model and the optimizer are loaded."""
        self._state, self._due_until = state, state["steps"] + WINDOW
        for (index, place), saved in zip(state["chosen"], state["saved"], strict=True):
            record = self._record(index, place, saved) | {"resumed": True}
            self._finish_record(record, index, place)

    def _choose(self) -> list[tuple[int, int]]:
        """Choose the weight with the largest gradient, in parameters from all over the model.

        A wrong factor shows best there. Each window starts one parameter further on.
        """
        parameters = self._parameters
        active = [i for i, each in enumerate(parameters) if each.grad is not None and each.numel()]
        active = _without_shared_memory(parameters, active)
        count, shift = min(WATCHED, len(active)), len(self.records) // (WINDOW * WATCHED)
        indices = [active[(shift + n * len(active) // count) % len(active)] for n in range(count)]
        return [(index, int(self._gradient(index).abs().argmax())) for index in indices]

    def _begin_record(self, index: int, place: int, planned_step: int) -> dict[str, float | str]:
        record = self._record(index, place, self._read(index, place))
        if self._parameters[index].grad is not None:
            k = planned_step if self._k_is_scheduled else self._state["since_restart"][index] + 1
            record |= {"k": k, "previous_k": self._state["last_k"][index]}
            record["g"] = float(self._gradient(index)[place])
            record["g_terms"], record["g_size"] = _terms(self._parameters[index], place)
        if "norm" in record:
            gradients = [each.grad for each in self._parameters if each.grad is not None]
            record["unclipped"] = record["g"]
            record["norm"] = math.hypot(*(float(_flat(g).double().norm()) for g in gradients))
        return record

    def _record(self, index: int, place: int, values: torch.Tensor) -> dict[str, float | str]:
        """Start a weight's record with k = 0, which stands for no update."""
        x, v = _x_and_v(values)
        record: dict[str, float | str] = {
            "draw": self._state["steps"],
            "seed": self._seed,
            "coordinate": self._offsets[index] + place,
            "x": x,
            "v": v,
            "g": 0.0,
            "g_terms": 1,
            "g_size": 0.0,
            "k": 0,
            "previous_k": 0,
            "resumed": False,
        }
        extras = self._loop.extras
        if self._own_rule:
            record["w"] = self._state["last_w"][index]
        if extras.schedule != "constant" or extras.warmup:
            record["horizon"] = self._loop.horizon
        if extras.no_decay:
            record["name"] = self._names[index][-200:]
        if extras.clip < math.inf:
            record |= {"unclipped": 0.0, "norm": 0.0}
        return record

    def _finish_record(self, record: dict[str, float | str], index: int, place: int) -> None:
        parameter = self._parameters[index]
        record["next_x"], record["next_v"] = _x_and_v(self._read(index, place))
        computed_in = self._loop.optimizer.state.get(parameter, {}).get("v", parameter)
        record["type"], record["weight_type"] = _type_name(computed_in), _type_name(parameter)
        if self._own_rule:
            record["r"], record["h"], _ = self._own_rule.given(int(record["k"]))
        self.records.append(record)

    def _read(self, index: int, place: int) -> torch.Tensor:
        """Return one weight's value, its v, and the remainder that a 16-bit weight has."""
        parameter = self._parameters[index]
        state = self._loop.optimizer.state.get(parameter, {})
        tensors = [parameter, state.get("v", parameter)]  # v starts at x
        tensors += [state["remainder"]] if "remainder" in state else []
        return torch.stack([_flat(tensor)[place] for tensor in tensors])

    def _gradient(self, index: int) -> torch.Tensor:
        gradient = self._parameters[index].grad
        assert gradient is not None
        return _flat(gradient.to_dense())


def _without_shared_memory(parameters: Sequence[torch.Tensor], indices: list[int]) -> list[int]:
    """Leave out parameters that are views of one weight, which takes the steps of both."""
    spans = []
    for index in indices:
        each = parameters[index]
        reach = sum((size - 1) * step for size, step in zip(each.shape, each.stride(), strict=True))
        spans.append((each.data_ptr(), each.data_ptr() + reach * each.element_size()))
    return [
        index
        for index, (start, end) in zip(indices, spans, strict=True)
        if sum(start <= other_end and other <= end for other, other_end in spans) == 1
    ]


def _terms(parameter: torch.Tensor, place: int) -> tuple[int, float]:
    """Return how many terms a weight's gradient has, and the sum of their sizes.

    A sparse gradient has one for each use of the weight, and torch rounds after adding each.
    """
    gradient = parameter.grad
    assert gradient is not None
    if not gradient.is_sparse:
        return 1, abs(float(_flat(gradient.to_dense())[place]))
    element = place // 2 if gradient.is_complex() else place
    position = tuple(map(int, np.unravel_index(element, gradient.shape)))
    row, within = position[: gradient.sparse_dim()], position[gradient.sparse_dim() :]
    indices, values = sparse_terms(gradient)
    uses = (indices.cpu() == torch.tensor(row)[:, None]).all(dim=0)
    terms = values.movedim(0, -1)[within].cpu()[uses]
    return max(len(terms), 1), float(terms.abs().double().sum())


def _type_name(tensor: torch.Tensor) -> str:
    return str(as_real(tensor).dtype).removeprefix("torch.")


def _flat(tensor: torch.Tensor) -> torch.Tensor:
    return as_real(tensor.detach()).reshape(-1)


def _x_and_v(values: torch.Tensor) -> tuple[float, float]:
    x, v, *remainder = values.tolist()
    return x + sum(remainder), v
