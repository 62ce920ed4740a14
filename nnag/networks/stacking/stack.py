"""One epoch of several learners, whose steps are taken together.

Between epochs each learner holds its own state, just as if it had trained alone. So scoring,
checkpoints and pruning need know nothing of stacks, and each epoch can have other members.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

import torch

from nnag.networks.comparing import same_numbers
from nnag.networks.feeding.feed import Batch
from nnag.networks.feeding.whole import SampledTableFeed, TableFeed, TablePass
from nnag.networks.learner import Learner
from nnag.networks.replica import Replica
from nnag.networks.stacking.model import StackedModel
from nnag.networks.stacking.sameness import NotStackableError, hidden_state
from nnag.optim.seeding import GeneratorStates
from nnag.optim.stacked import as_row, stacked_update

T = TypeVar("T")
_Drawn = tuple[torch.Tensor, list[int]]  # the rows of a pass, and the sizes of its batches


def stacked_model(replicas: Sequence[Replica]) -> StackedModel:
    """Stack the replicas' models, or refuse unless their batches come from whole tensors."""
    feed = replicas[0].feeds["train"]
    if not isinstance(feed, TableFeed | SampledTableFeed):
        raise NotStackableError("its data is read sample by sample")
    return StackedModel(replicas, feed.lookup, replicas[0].device_data)


class Stack:
    """Learners of one method with batches of one size, who have all taken so many steps.

    If they draw random numbers in a step, they must also have one seed. After an error they
    cannot be used any more.
    """

    def __init__(self, learners: Sequence[Learner], taken: int) -> None:
        self._learners = learners
        self._first = learners[0]
        self._taken = taken
        self._device = self._first.replica.device_data.device
        self._step_plan = self._first.step_plan
        self._seeds = list(dict.fromkeys(learner.replica.seed for learner in learners))
        self._random: dict[int, GeneratorStates] = {}  # by seed, as it would be alone by now
        self._snapshot: tuple[dict[str, torch.Tensor], torch.Tensor] | None = None

    def run_epoch(self) -> None:
        """Run an epoch for all, as `Learner.run_epoch` does for one."""
        end = min(self._taken + self._step_plan.epoch, self._step_plan.steps)
        losses = self.train(end - self._taken)
        for learner, loss in zip(self._learners, losses.tolist(), strict=True):
            with learner.replica.active():
                self._random[learner.replica.seed].restore()
                learner.loop.eval()
                learner.end_epoch(loss, end)

    def train(self, steps: int, snapshot_steps: int | None = None) -> torch.Tensor:
        """Take the epoch's first so many steps. Returns each learner's mean loss, on the device."""
        before = {hidden_state(learner.replica) for learner in self._learners}
        if len(before) > 1:
            raise NotStackableError("its seeds differ in more than their weights")
        epoch = self._taken // self._step_plan.epoch
        passes = self._for_each(lambda learner, _: _begin(learner, epoch))
        self._model = stacked_model([learner.replica for learner in self._learners])
        if self._first.svrg:
            rows = self._rows(self._for_each(lambda _, index: _drawn(passes[index])))
            with self._stepping():
                self._take_snapshot(rows[:snapshot_steps])
        drawn = self._for_each(
            lambda learner, index: _drawn(learner.batches_to_step_on(passes[index]))
        )
        with self._stepping():
            total = self._take_steps(self._rows(drawn)[:steps])
        if hidden_state(self._first.replica) not in before:
            raise NotStackableError("it keeps state outside its weights and buffers")
        return total / steps

    def _for_each(self, work: Callable[[Learner, int], T]) -> list[T]:
        """Run the user's code for each learner by itself, with its own seed's random numbers."""
        results, after = [], {}
        for index, learner in enumerate(self._learners):
            seed = learner.replica.seed
            with learner.replica.active():
                if seed in self._random:
                    self._random[seed].restore()
                results.append(work(learner, index))
                if seed not in after:
                    after[seed] = GeneratorStates([self._device])
        self._random = after
        return results

    @contextlib.contextmanager
    def _stepping(self) -> Iterator[None]:
        seed = self._seeds[0]
        with self._first.replica.active(), self._model.attached():
            self._random[seed].restore()
            yield
            now = GeneratorStates([self._device])
        if len(self._seeds) > 1 and not now.same_as(self._random[seed]):
            raise NotStackableError("it draws random numbers")
        self._random[seed] = now

    def _rows(self, passes: Sequence[_Drawn]) -> Sequence[torch.Tensor]:
        """Return the numbers of each step's samples, by learner unless all have one seed."""
        rows, sizes = passes[0]
        if len(self._seeds) > 1:
            rows = torch.stack([rows for rows, _ in passes])
        steps = rows.split(sizes, dim=-1)
        if self._first.replica.recipe.skips_single:
            steps = [each for each in steps if each.shape[-1] > 1]
        if len(steps) != self._step_plan.epoch or any(each != sizes for _, each in passes):
            raise NotStackableError("its passes over the data differ in length")
        return steps

    def _take_snapshot(self, steps: Sequence[torch.Tensor]) -> None:
        mean, samples = torch.zeros_like(self._model.x), sum(rows.shape[-1] for rows in steps)
        for rows in steps:
            mean.add_(self._model.gradients(rows, keep_buffers=True)[1], alpha=rows.shape[-1])
        self._snapshot = self._model.views(self._model.x.clone()), mean.div_(samples)

    def _take_steps(self, steps: Sequence[torch.Tensor]) -> torch.Tensor:
        learners, x = self._learners, self._model.x
        update = stacked_update([learner.loop for learner in learners], x, len(steps))
        levels = [[learner.setting.get("noise", 0.0)] for learner in learners]
        noise = (
            torch.tensor(levels, dtype=x.dtype, device=x.device) if any(map(any, levels)) else None
        )
        due = _due_steps(learners, self._taken, len(steps))
        total = torch.zeros(len(x), dtype=torch.float64, device=x.device)
        for taken, rows in enumerate(steps, start=self._taken):
            losses, g = self._gradients(rows)
            total += losses
            if noise is not None:
                drawn = as_row([torch.randn_like(weight) for weight in self._first.parameters])
                g.addcmul_(drawn, noise)
            if not update:
                self._step_in_turn(losses, g)
                continue
            for index in due.get(taken, ()):
                learners[index].skip_to(taken)
                learners[index].take_gradient(g[index])
            update.step(g)
            for index in due.get(taken, ()):
                learners[index].loop.count_steps(1)
                learners[index].after_step(losses[index].clone())
        if update:
            update.finish()
            for learner in learners:
                learner.skip_to(self._taken + len(steps))
        return total

    def _gradients(self, rows: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        if not self._snapshot:
            return self._model.gradients(rows)
        snapshot, mean = self._snapshot
        # Both gradients of a batch see the same draws, as in `nnag.SVRG`.
        before = GeneratorStates([self._device]) if len(self._seeds) == 1 else None
        _, old = self._model.gradients(rows, snapshot, keep_buffers=True)
        if before:
            before.restore()
        losses, new = self._model.gradients(rows)
        return losses, torch.sub(mean, old, out=old).add_(new)

    def _step_in_turn(self, losses: torch.Tensor, g: torch.Tensor) -> None:
        """Let each optimizer step by itself, for a kind that has no stacked form."""
        before = GeneratorStates([self._device]) if len(self._seeds) == 1 else None
        for learner, loss, row, weights in zip(
            self._learners, losses, g, self._model.x, strict=True
        ):
            learner.after_step(learner.loop.step(_GivenGradient(learner, loss, row)))
            places = [parameter.data_ptr() - weights.data_ptr() for parameter in learner.parameters]
            if not all(0 <= place <= weights.nbytes for place in places):
                raise NotStackableError("its optimizer replaces the weights")
        if before and not before.same_as(GeneratorStates([self._device])):
            raise NotStackableError("its optimizer draws random numbers")


def _begin(learner: Learner, epoch: int) -> Iterable[Batch]:
    batches = learner.begin_epoch(epoch)
    learner.loop.train()
    return batches


def _drawn(batches: Iterable[Batch]) -> _Drawn:
    if isinstance(batches, TablePass):
        return batches.rows, batches.sizes
    parts = [batch.rows for batch in batches if batch.rows is not None]
    return torch.cat(parts), [len(part) for part in parts]


class _GivenGradient:
    """Stands for a learner's own evaluation: once, and only where the gradient was taken."""

    def __init__(self, learner: Learner, loss: torch.Tensor, row: torch.Tensor) -> None:
        self._learner, self._loss, self._row = learner, loss, row
        # Only an optimizer that requires a closure gets to act before the gradient is in place.
        self._taken_at = as_row(learner.parameters) if learner.loop.requires_closure else None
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
        return self._loss


def _due_steps(learners: Sequence[Learner], taken: int, steps: int) -> dict[int, list[int]]:
    """Return the learners that record something of a step, by the number of steps before it."""
    due: dict[int, list[int]] = {}
    for index, learner in enumerate(learners):
        for step in learner.recorded_steps():
            if taken < step <= taken + steps:
                due.setdefault(step - 1, []).append(index)
    return due
