"""The steps of several learners from one mark to the next, taken together.

At a mark each learner holds its own state, just as if it had trained alone. So scoring,
checkpoints and pruning need know nothing of stacks, and each stretch can have other members.
"""

import contextlib
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence

import torch

from nnag.methods.torch_optimizer import Closure
from nnag.networks.comparing import same_numbers
from nnag.networks.feeding.feed import Batch
from nnag.networks.feeding.whole import SampledTableFeed, TableFeed, TablePass, as_table_pass
from nnag.networks.learner import Learner
from nnag.networks.record import LossMean
from nnag.networks.replica import Replica
from nnag.networks.stacking.model import StackedModel
from nnag.networks.stacking.sameness import NotStackableError, hidden_state
from nnag.networks.stacking.snapshot import Snapshot
from nnag.optim.seeding import GeneratorStates
from nnag.optim.stacked import as_row, stacked_update

_Step = Sequence[torch.Tensor]  # the numbers of the samples in each of a step's batches


def stacked_model(replicas: Sequence[Replica]) -> StackedModel:
    """Stack the replicas' models, or refuse unless their batches come from whole tensors."""
    feed = replicas[0].feeds["train"]
    if not isinstance(feed, TableFeed | SampledTableFeed):
        raise NotStackableError("its data is read sample by sample")
    return StackedModel(replicas, feed.lookup, replicas[0].device_data)


class Stack:
    """Learners of one method and one `stack_key`, who have all spent the same.

    If they draw random numbers in a step, they must also have one seed. After an error they
    cannot be used any more.
    """

    def __init__(self, learners: Sequence[Learner]) -> None:
        self._learners = learners
        self._first = learners[0]
        self._device = self._first.replica.device_data.device
        self._has_one_seed = len({learner.replica.seed for learner in learners}) == 1
        self._snapshot: Snapshot | None = None
        self._losses = LossMean()
        self._gradients_are_finite = torch.tensor(True)  # at the latest step, for each learner
        if self._first.loop.conventions.second_order:
            raise NotStackableError("its optimizer differentiates the gradient")
        groups = (group for each in learners for group in each.loop.optimizer.param_groups)
        fused = (weight for group in groups if group.get("fused") for weight in group["params"])
        # A stack leaves the state contiguous, and a fused kernel needs the weights' layout.
        if not all(weight.is_contiguous() for weight in fused):
            raise NotStackableError("its optimizer is fused, and its weights are channels-last")

    def train_to(self, mark: int, most_steps: float = math.inf) -> None:
        """Train all to a mark, as `Learner.train_to` does one. `most_steps` is for a tryout."""
        learners, first = self._learners, self._first
        if first.has_reached(mark):
            return
        before = hidden_state(first.replica)
        # Those who were alike in their last stack still are, unless scoring has changed the first.
        for learner in learners[1:]:
            if learner.stacked_as != before and hidden_state(learner.replica) != before:
                raise NotStackableError("its seeds differ in more than their weights")
        for learner in learners:
            with (
                learner.active() if learner.loop.conventions.has_modes else contextlib.nullcontext()
            ):
                learner.loop.train()

        began = time.perf_counter()
        self._model = stacked_model([learner.replica for learner in learners])
        with self._model.attached():
            self._train(mark, first.loop.steps + most_steps, most_steps)
        is_finite = self._model.x.isfinite().all(dim=1) & self._gradients_are_finite
        results = zip(learners, self._losses.mean().tolist(), is_finite.tolist(), strict=True)
        seconds = (time.perf_counter() - began) / len(learners)
        for learner, loss, finite in results:
            learner.end_stretch(loss, seconds, finite)
            learner.stacked_as = before
        if hidden_state(first.replica) != before:
            raise NotStackableError("it keeps state outside its weights and buffers")

    def _train(self, mark: int, last_step: float, snapshot_batches: float) -> None:
        learners, first, x = self._learners, self._first, self._model.x
        loops = [learner.loop for learner in learners]
        self._update = stacked_update(loops, x, replaces_fused=first.replica.recipe.speed.fused)
        self._noise = self._column(lambda learner: learner.setting.get("noise", 0.0), usual=0.0)
        self._clip = self._column(lambda learner: learner.extras.clip, usual=math.inf)
        if first.svrg and first.cursor.ahead:
            self._snapshot = Snapshot.of_learners(learners, self._model)
        while not first.has_reached(mark) and first.loop.steps < last_step:
            if first.cursor.ahead:
                self._go_through_pass(mark, last_step)
            else:
                self._open_pass(snapshot_batches)
        if self._update:
            self._update.finish()
        if self._snapshot and first.cursor.ahead:
            self._snapshot.hand_to(learners)

    def _column(self, value_of: Callable[[Learner], float], usual: float) -> torch.Tensor | None:
        """Return a value for each learner, or None if all have the usual one."""
        values = [[value_of(learner)] for learner in self._learners]
        if all(value == usual for [value] in values):
            return None
        return torch.tensor(values, dtype=self._model.x.dtype, device=self._model.x.device)

    def _open_pass(self, snapshot_batches: float) -> None:
        first, epoch = self._first, self._first.clock.spent.epochs
        leaders = self._leaders()
        drawing = list(dict.fromkeys(leaders.values()))
        passes: dict[Learner, Iterable[Batch]] = {}
        tables = {}
        for learner in drawing:
            with learner.active():
                passes[learner] = learner.cursor.begin_epoch(epoch)
                if first.svrg:
                    skips_single = first.replica.recipe.skips_single
                    tables[learner] = as_table_pass(passes[learner], skips_single=skips_single)
                else:
                    learner.cursor.open(passes[learner])
        if first.svrg:
            batches = self._batches([tables[leaders[learner]] for learner in self._learners])
            with self._stepping():
                tried = batches[: int(min(len(batches), snapshot_batches))]
                self._snapshot = Snapshot.taken(self._model, tried)
            for learner in drawing:
                with learner.active():
                    learner.cursor.open(passes[learner])
        for learner, leader in leaders.items():
            if learner is not leader:
                learner.cursor.follow(leader.cursor)
                learner.generators = leader.generators
            learner.begin_pass(sum(batch.size for batch in leader.cursor.ahead))

    def _leaders(self) -> dict[Learner, Learner]:
        """Return who draws each learner's pass. Where that runs no user's code, one for a seed."""
        replica = self._first.replica
        if type(replica.feeds["train"]) is not TableFeed or replica.generator_states():
            return {learner: learner for learner in self._learners}
        by_seed: dict[int, Learner] = {}
        return {each: by_seed.setdefault(each.replica.seed, each) for each in self._learners}

    def _go_through_pass(self, mark: int, last_step: float) -> None:
        """Take the steps up to the mark or the end of the pass. The first learner counts them."""
        learners, first = self._learners, self._first
        clock, cursor = first.clock, first.cursor
        batches = self._batches([learner.cursor.table for learner in learners])
        horizon = clock.horizon()
        steps = []
        while cursor.ahead and not first.has_reached(mark) and clock.spent.steps < last_step:
            start = (cursor.steps - 1) * first.extras.accumulate
            steps.append(batches[start : start + len(cursor.ahead)])
            clock.count_step()
            clock.expect(cursor.advance())
        for learner in learners:
            learner.loop.horizon = horizon
            if learner is not first:
                learner.clock.resume(clock.spent)
                learner.cursor.go_to(cursor.steps)
        with self._stepping():
            self._take_steps(steps)

    @contextlib.contextmanager
    def _stepping(self) -> Iterator[None]:
        """Run the first learner's code for all, which must then have drawn the same numbers."""
        first = self._first
        before = first.generators
        with first.active():
            yield
        if self._has_one_seed:
            for learner in self._learners:
                learner.generators = first.generators
        elif not (before and first.generators and before.same_as(first.generators)):
            raise NotStackableError("it draws random numbers")

    def _batches(self, tables: Sequence[TablePass | None]) -> Sequence[torch.Tensor]:
        """Return the numbers of each batch's samples, by learner unless all have one seed."""
        passes = [table for table in tables if table]
        sizes = passes[0].sizes
        steps = math.ceil(len(sizes) / self._first.extras.accumulate)
        if steps != self._first.clock.plan.epoch or any(each.sizes != sizes for each in passes):
            raise NotStackableError("its passes over the data differ in length")
        rows = passes[0].rows if self._has_one_seed else torch.stack([each.rows for each in passes])
        return rows.split(sizes, dim=-1)

    def _take_steps(self, steps: Sequence[_Step]) -> None:
        learners, update = self._learners, self._update
        before = self._first.loop.steps
        due = _due_steps(learners, before, len(steps))
        if update:
            update.prepare(len(steps))
        for taken, step in enumerate(steps, start=before):
            losses, g = self._gradients(step)
            self._losses.add(losses)
            if self._noise is not None:
                drawn = as_row([torch.randn_like(weight) for weight in self._first.parameters])
                g.addcmul_(drawn, self._noise)
            if step is steps[-1]:
                self._gradients_are_finite = g.isfinite().all(dim=1)
            if not update:
                self._step_in_turn(losses, g)
                continue
            watching = due.get(taken, ())
            self._show_and_clip(g, taken, watching)
            update.step(g)
            for index in watching:
                learners[index].loop.count_steps(1)
                learners[index].after_step(losses[index].clone())
        for learner in learners:
            learner.skip_to(before + len(steps))

    def _show_and_clip(self, g: torch.Tensor, taken: int, watching: Sequence[int]) -> None:
        """Clip each row of gradients. Learners that record this step see it before and after."""
        watches = []
        for index in watching:
            learner = self._learners[index]
            learner.skip_to(taken)
            learner.take_gradient(g[index])
            if learner.watch:
                learner.watch.before_update()
                watches.append(learner.watch)
        if self._clip is not None:
            g.mul_((self._clip / (g.norm(dim=1, keepdim=True) + 1e-6)).clamp_(max=1))  # as torch
            for watch in watches:
                watch.after_clipping()

    def _gradients(self, step: _Step) -> tuple[torch.Tensor, torch.Tensor]:
        """Return each model's mean loss and gradient over the samples of a step."""
        if len(step) == 1:
            return self._of_batch(step[0])
        samples = sum(rows.shape[-1] for rows in step)
        losses, g = self._model.x.new_zeros(len(self._learners)), torch.zeros_like(self._model.x)
        for rows in step:
            for total, part in zip((losses, g), self._of_batch(rows), strict=True):
                total.add_(part, alpha=rows.shape[-1] / samples)
        return losses, g

    def _of_batch(self, rows: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        if not self._snapshot:
            return self._model.gradients(rows)
        # Both gradients of a batch see the same draws, as in `nnag.SVRG`.
        with GeneratorStates([self._device]) if self._has_one_seed else contextlib.nullcontext():
            _, old = self._model.gradients(rows, self._snapshot.views, keep_buffers=True)
        losses, new = self._model.gradients(rows)
        return losses, torch.sub(self._snapshot.mean, old, out=old).add_(new)

    def _step_in_turn(self, losses: torch.Tensor, g: torch.Tensor) -> None:
        """Let each optimizer step by itself, for a kind that has no stacked form."""
        before = GeneratorStates([self._device]) if self._has_one_seed else None
        for learner, loss, row, weights in zip(
            self._learners, losses, g, self._model.x, strict=True
        ):
            learner.after_step(learner.loop.step(_GivenGradient(learner, loss, row)))
            places = [parameter.data_ptr() - weights.data_ptr() for parameter in learner.parameters]
            if not all(0 <= place <= weights.nbytes for place in places):
                raise NotStackableError("its optimizer replaces the weights")
        if before and not before.same_as(GeneratorStates([self._device])):
            raise NotStackableError("its optimizer draws random numbers")


class _GivenGradient:
    """Stands for a learner's own evaluation: once, and only where the gradient was taken."""

    def __init__(self, learner: Learner, loss: torch.Tensor, row: torch.Tensor) -> None:
        self._learner, self._loss, self._row = learner, loss, row
        # Only an optimizer that requires a closure gets to act before the gradient is in place.
        acts_first = learner.loop.conventions.closure is Closure.REQUIRED
        self._taken_at = as_row(learner.parameters) if acts_first else None
        self._used = False

    def __call__(self) -> torch.Tensor:
        if self._used:
            raise NotStackableError("its optimizer takes several gradients in a step")
        # Read from the parameters, since an optimizer may have swapped their `.data`.
        weights = self._learner.parameters
        if self._taken_at is not None and not same_numbers(self._taken_at, as_row(weights)):
            raise NotStackableError("its optimizer moves the weights before it takes a gradient")
        self._used = True
        self._learner.take_gradient(self._row)
        self._learner.finish_gradient()
        return self._loss


def _due_steps(learners: Sequence[Learner], taken: int, steps: int) -> dict[int, list[int]]:
    """Return the learners that record something of a step, by the number of steps before it."""
    due: dict[int, list[int]] = {}
    for index, learner in enumerate(learners):
        for step in learner.recorded_steps():
            if taken < step <= taken + steps:
                due.setdefault(step - 1, []).append(index)
    return due
