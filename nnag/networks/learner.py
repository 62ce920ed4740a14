"""One seed of one trial on a network: its model, its optimizer and its steps."""

import contextlib
import math
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any, NotRequired, TypedDict

import torch
from torch.amp import GradScaler
from torch.optim.optimizer import StateDict

from nnag.errors import InputError
from nnag.methods.method import Method, Source
from nnag.methods.parameters import Setting
from nnag.networks.backprop import Backprop, LossOf, Ranks
from nnag.networks.batch_norm import renew_statistics
from nnag.networks.clock import Clock, Spent
from nnag.networks.cursor import Cursor, CursorState
from nnag.networks.feeding.feed import Batch
from nnag.networks.gradients import are_finite, flat
from nnag.networks.keeping import replica_kept
from nnag.networks.loss_scale import ScaleState
from nnag.networks.ranks.agreement import check_same_data, check_same_model
from nnag.networks.record import LossMean, Mark, Record, new_record
from nnag.networks.replica import Replica, ReplicaState
from nnag.networks.scoring import score
from nnag.networks.watching import NetworkWatch, WatchState
from nnag.optim.internals import seconds_compiling
from nnag.optim.loop import OptimizerLoop
from nnag.optim.nested import map_tensors
from nnag.optim.seeding import GeneratorStates
from nnag.optim.stacked import as_parts
from nnag.optim.svrg import SVRG
from nnag.theory.catalogue import energy_for
from nnag.trace import ERROR, LOSS


class _WithinPass(TypedDict):
    cursor: CursorState
    generators: dict[str, Any]  # the global ones
    svrg: dict[str, Any] | None


class LearnerState(ReplicaState):
    """A seed's part of a checkpoint."""

    optimizer: StateDict
    in_training_mode: bool  # the optimizer's
    spent: dict[str, Any]
    within_pass: _WithinPass | None
    record: Record
    watch: WatchState | None
    loss_scale: NotRequired[ScaleState]


class Learner:
    """Trains one replica from one mark of its budget to the next."""

    def __init__(
        self,
        replica: Replica,
        method: Method,
        setting: Setting,
        clock: Clock,
        smoothness: float,
        *,
        watched: bool = False,
        ranks: Ranks | None = None,
    ) -> None:
        """Build the optimizer. With `watched`, a rule's steps are recorded for the audit."""
        self.replica, self.setting, self.clock = replica, setting, clock
        self.parameters = replica.parameters
        weights = replica.named_parameters()
        with replica.active():
            method = replica.recipe.speed.applied_to(method, setting)
            self.loop = OptimizerLoop(
                method, setting, clock.plan, smoothness, replica.model, weights
            )
        self.extras = self.loop.extras
        self._ranks = ranks
        self._backprop = Backprop(replica, ranks)
        self.cursor = Cursor(replica, setting, self.extras.accumulate)
        self.svrg = None
        if method.source is Source.SVRG:
            if self.loop.conventions.second_order:
                raise InputError("SVRG's gradients have no create_graph. Remove `source`.")
            self.svrg = SVRG(replica.layers, scaler=GradScaler("cpu", enabled=False))
        self.watch = None
        if watched and method.rule:
            self.watch = NetworkWatch(method, setting, clock.plan, self.loop, weights, replica.seed)
        self.energy = energy_for(method, setting, smoothness, clock.plan.period)
        self.energy_steps = self.energy.steps if self.energy else []
        self.record = new_record(flat(self.parameters))
        self.has_diverged = False
        # The global generators as it left them, since other learners run in between.
        self.generators: GeneratorStates | None = None
        self.stacked_as: bytes | None = None  # its hidden state, if its last steps were a stack's
        self._noise = setting.get("noise")
        self._loss = math.nan  # the mean since the last mark
        self._seconds = 0.0
        self._early_seconds: list[float] = []

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Run the user's code with the process and the random numbers as this seed left them."""
        with self.replica.active():
            if self.generators:
                self.generators.restore()
            yield
            self.generators = GeneratorStates([self.replica.device_data.device])

    def has_reached(self, mark: int) -> bool:
        """Tell whether it has passed a mark, or can go no further."""
        return self.clock.marks >= mark or self.clock.is_over

    def train_to(self, mark: int) -> None:
        """Take steps until a mark is passed, the budget is spent, or the weights overflow."""
        if self.has_reached(mark):  # one step may pass several
            return
        self.stacked_as = None
        with self.active():
            self.loop.train()
            began = _now()
            losses = LossMean()
            while not self.has_reached(mark):
                if not self.cursor.ahead:
                    self._open_pass()
                    continue
                step = self._early_step if len(self._early_seconds) < 2 else self._step
                # Only now and then, since the check makes the host wait for the device.
                if losses.add(step(mark)) and self._has_overflowed(losses):
                    break
            gradients = (each.grad for each in self.parameters if each.grad is not None)
            is_finite = are_finite([*self.parameters, *gradients])
            self.end_stretch(float(losses.mean()), _now() - began, is_finite)

    def end_stretch(self, loss: float, seconds: float, is_finite: bool) -> None:
        """Note how the steps since the last mark have gone."""
        self._loss, self.has_diverged = loss, not is_finite
        self._seconds += seconds

    def record_mark(self) -> None:
        """Score the model where it stands, and add that to its record."""
        marks, clock = self.record["marks"], self.clock
        is_last = clock.is_over or self.has_diverged
        if self.has_diverged:
            self._loss = math.nan
            scores = dict.fromkeys([LOSS, ERROR, *self.replica.problem.metrics], math.nan)
        elif marks and marks[-1]["steps"] == clock.spent.steps and not is_last:
            scores = marks[-1]["scores"]
        else:
            scores = self._score(is_last=is_last)
        marks.append(
            Mark(
                steps=clock.spent.steps,
                passes=clock.passes,
                share=clock.share,
                seconds=self._seconds,
                loss=self._loss,
                scores=scores,
            )
        )
        if is_last:
            self.cursor.close()

    def begin_pass(self, samples: int) -> None:
        """Count the start of a pass, whose first step has so many samples."""
        self.clock.expect(samples)
        self.loop.epoch_start = self.loop.steps
        if self.watch:
            self.watch.begin_epoch()

    def step_on(self, batches: Sequence[Batch], allowed: float = math.inf) -> torch.Tensor:
        """Take one step, and return its loss without waiting for the device."""
        loss = self.loop.step(partial(self._evaluate, batches), allowed)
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

    def finish_gradient(self) -> None:
        """Clip the step's gradient, and add weight decay if the optimizer has none."""
        if self.watch:
            self.watch.before_update()
        if self.extras.clip < math.inf:
            torch.nn.utils.clip_grad_norm_(self.parameters, self.extras.clip)
            if self.watch:
                self.watch.after_clipping()
        self.loop.add_penalty()

    def squared_distance_to_best(self, point: torch.Tensor) -> float:
        """Return ‖point − x*‖², with the best iterate for x*."""
        return float((point - self.record["best"]).double().square().sum())

    def state_dict(self) -> LearnerState:
        """Return all that is needed to go on from here."""
        within_pass = None
        if cursor := self.cursor.state_dict():
            assert self.generators
            svrg = self.svrg.state_dict() if self.svrg else None
            generators = self.generators.state_dict()
            within_pass = _WithinPass(cursor=cursor, generators=generators, svrg=svrg)
        state: LearnerState = {
            **self.replica.state_dict(),
            "optimizer": self.loop.optimizer.state_dict(),
            "in_training_mode": self.loop.in_training_mode,
            "spent": asdict(self.clock.spent),
            "within_pass": within_pass,
            "record": self.record,
            "watch": self.watch.state_dict() if self.watch else None,
        }
        if self._backprop.scale:
            state["loss_scale"] = self._backprop.scale.state
        return state

    def load_state_dict(self, state: LearnerState, *, is_repeatable: bool = True) -> None:
        """Go on from a state on the host. Adam's step count stays there, or each step waits.

        Raises LostPlaceError if data that `is_repeatable` does not come again as it did.
        """
        spent = Spent(**state["spent"])
        self.clock.resume(spent)
        device = self.replica.device_data.device
        with self.replica.active():
            if within_pass := state["within_pass"]:
                self.cursor.resume(spent.epochs, within_pass["cursor"], is_checked=is_repeatable)
                generators = within_pass["generators"]
                self.generators = GeneratorStates.from_state_dict(generators, [device])
                if self.svrg and within_pass["svrg"]:
                    self.svrg.load_state_dict(within_pass["svrg"])
            if state["in_training_mode"]:  # which need not be a part of the optimizer's state
                self.loop.train()
            self.replica.load_state_dict(state)
            self.loop.resume(state["optimizer"], spent.steps)
        if self._backprop.scale:
            self._backprop.scale.state = state["loss_scale"]
        self.loop.epoch_start = spent.steps - spent.pass_steps
        self.record = map_tensors(lambda tensor: tensor.to(device), state["record"])
        if marks := self.record["marks"]:
            self._loss, self._seconds = marks[-1]["loss"], marks[-1]["seconds"]
        if self.watch and state["watch"]:
            self.watch.resume(state["watch"])
        else:
            self.watch = None

    def _open_pass(self) -> None:
        one_pass = self.cursor.begin_epoch(self.clock.spent.epochs)
        if self.svrg:
            batches = partial(self.replica.trainable, one_pass)
            self._backprop.snapshot(self.svrg, batches, self.loop.steps)
        self.begin_pass(self.cursor.open(one_pass))
        if self._ranks:
            check_same_data(self._ranks.group, "train", self.cursor.ahead[0])

    def _step(self, mark: int) -> torch.Tensor:
        """Step on the cursor's batches, count what that took, and read the next ones."""
        loop, clock = self.loop, self.clock
        if loop.follows_schedule:
            loop.horizon = clock.horizon()
        steps, evaluations = loop.steps, loop.evaluations
        loss = self.step_on(self.cursor.ahead, clock.gradients_allowed())
        is_taken_back = loop.steps == steps
        clock.count_step(loop.evaluations - evaluations, is_taken_back=is_taken_back)
        if not is_taken_back:
            may_be_saved = not self.cursor.table and clock.may_be_at(mark)
            clock.expect(self.cursor.advance(may_be_saved=may_be_saved))
        return loss

    def _early_step(self, mark: int) -> torch.Tensor:
        """Take one of the first two steps. The first may compile, so it is timed as the second."""
        began, steps_before = _now(), self.clock.spent.steps
        loss = self._step(mark)
        self._early_seconds.append(_now() - began)
        if len(self._early_seconds) == 2:
            start_up = self._early_seconds[0] - self._early_seconds[1]
            self._seconds -= start_up
            for earlier in self.record["marks"]:
                if earlier["steps"] == steps_before:
                    earlier["seconds"] -= start_up
        return loss

    def _has_overflowed(self, losses: LossMean) -> bool:
        """Tell whether training on is hopeless. A loss of NaN may only mean a lack of labels."""
        return not losses.latest.isfinite() and not are_finite(self.parameters)

    def _evaluate(self, batches: Sequence[Batch]) -> torch.Tensor:
        if self._backprop.is_plain:
            loss = self._gradient(batches, self.replica.loss_of)
        else:
            loss = self._backprop.gradient(partial(self._gradient, batches), self.loop.steps)
        if self._noise:
            for parameter in self.parameters:
                if parameter.grad is not None:
                    parameter.grad = parameter.grad.to_dense()
                    parameter.grad.add_(torch.randn_like(parameter), alpha=self._noise)
        self.finish_gradient()
        return loss

    def _gradient(self, batches: Sequence[Batch], loss_of: LossOf) -> torch.Tensor:
        """Replace each `.grad` with the gradient of a step's batches, and return their loss."""
        if self.svrg:
            return self._corrected_gradient(self.svrg, batches, loss_of)
        self.loop.zero_grad()
        if len(batches) == 1:
            return self._backward(loss_of(batches[0]))
        losses = [self._backward(loss_of(batch) * share) for batch, share in _with_shares(batches)]
        return torch.stack(losses).sum()

    def _backward(self, loss: torch.Tensor) -> torch.Tensor:
        if not self.loop.conventions.second_order:
            loss.backward()
            return loss.detach()
        with warnings.catch_warnings():  # of a cycle of references, which `zero_grad` breaks
            warnings.filterwarnings("ignore", r"Using backward\(\) with create_graph")
            loss.backward(create_graph=True)
        return loss.detach()

    def _corrected_gradient(
        self, svrg: SVRG, batches: Sequence[Batch], loss_of: LossOf
    ) -> torch.Tensor:
        if len(batches) == 1:
            return svrg.backward(loss_of, batches[0])
        losses = []
        totals: dict[torch.Tensor, torch.Tensor] = {}
        for batch, share in _with_shares(batches):
            losses.append(svrg.backward(loss_of, batch) * share)
            for each in self.parameters:
                if each.grad is not None:
                    part = each.grad * share
                    totals[each] = totals[each] + part if each in totals else part
        for parameter, total in totals.items():
            parameter.grad = total
        return torch.stack(losses).sum()

    def _score(self, *, is_last: bool) -> dict[str, float]:
        is_within_pass = bool(self.cursor.ahead) and not is_last
        with self.active(), self._without_a_trace() if is_within_pass else contextlib.nullcontext():
            self.loop.eval()
            if self.loop.conventions.has_modes:
                renew_statistics(self.replica, self.setting["batch"], whole_pass=is_last)
            # A loss of NaN is neither the best nor in the way of a better one.
            earlier = (mark["loss"] for mark in self.record["marks"])
            if not (math.isnan(self._loss) or any(loss <= self._loss for loss in earlier)):
                self.record["best"] = flat(self.parameters)
            if not self._ranks:
                return score(self.replica, "validation")
            group, splitting = self._ranks
            check_same_model(group, self.replica)
            return score(self.replica, "validation", group if splitting.shares_scoring else None)

    @contextlib.contextmanager
    def _without_a_trace(self) -> Iterator[None]:
        """Undo a score within a pass, so that no result depends on where the marks lie."""
        kept = self.parameters if self.loop.conventions.has_modes else []
        weights = [each.detach().clone() for each in kept]  # its two modes round them
        with replica_kept(self.replica):
            yield
        self.loop.train()
        for parameter, value in zip(kept, weights, strict=True):
            parameter.detach().copy_(value)


def _now() -> float:
    """Read a clock that stands still while torch compiles, as for a snapshot or a short batch."""
    return time.perf_counter() - seconds_compiling()


def _with_shares(batches: Sequence[Batch]) -> Iterable[tuple[Batch, float]]:
    """Pair each batch of a step with its share of the step's samples."""
    samples = sum(batch.size for batch in batches)
    return ((batch, batch.size / samples) for batch in batches)
