"""Run a trial in small before a sweep depends on it: a few batches for each epoch and each set."""

import itertools
import pickle
from collections.abc import Iterable
from dataclasses import dataclass, replace

from typing_extensions import override

from nnag.errors import InputError
from nnag.methods.budget import Budget
from nnag.methods.method import Method
from nnag.methods.parameters import Setting
from nnag.methods.rehearsal import REHEARSED_STEPS, Rehearsal
from nnag.networks import checkpoints
from nnag.networks.comparing import same_numbers
from nnag.networks.feeding.feed import Batch, DeviceData, Feed, SplitSize
from nnag.networks.gradients import flat
from nnag.networks.learner import Learner
from nnag.networks.scoring import score
from nnag.networks.task import NetworkTask
from nnag.networks.training import plan_network_steps
from nnag.optim.seeding import seed_everything

_MOST_SAMPLES = 32  # in a batch that nnag forms. The driver may be a small machine.
_NOT_RESTORED = (
    pickle.PickleError,
    AttributeError,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
)


def rehearse_trial(
    task: NetworkTask, method: Method, setting: Setting, budget: Budget
) -> Rehearsal:
    """Try the problem: two epochs with their last batches, scoring, a checkpoint, the test set."""
    first, second, resumed = (_learner(task, method, setting, budget) for _ in range(3))
    before = [learner.replica.plain_numbers() for learner in (first, resumed)]
    first.run_epoch(0)
    checkpoint = checkpoints.to_resume([first], first.step_plan.epoch, 0.0)
    second.run_epoch(0)
    repeatable = _agree(first, second)
    first.run_epoch(first.step_plan.epoch)
    try:
        [final] = checkpoints.final_states(checkpoints.for_scoring([first]))
    except pickle.PickleError:
        raise InputError(
            "the model's state_dict() holds objects, so a winner's weights could not be loaded "
            "safely. Let get_extra_state() give only tensors, numbers, text, lists and dicts."
        ) from None
    with second.replica.active():
        second.replica.load_state_dict(final)
        if "test" in task.split_sizes:
            score(second.replica, "test")
    checkpoints.restore([resumed], checkpoint)
    resumed.run_epoch(first.step_plan.epoch)
    # Such a number, as in a warm-up, may show in the results only after many steps.
    new = [
        learner.replica.plain_numbers() - old
        for learner, old in zip((first, resumed), before, strict=True)
    ]
    exact = _agree(first, resumed) and new[0] == new[1]
    # Where no seed gives the same twice, one result is as good as another.
    return Rehearsal(repeatable, task.resumable and (exact or not repeatable))


def rehearse_step(task: NetworkTask, method: Method, setting: Setting, budget: Budget) -> None:
    """Take a step on a whole batch, and one on the epoch's last short batch."""
    learner = _learner(task, method, setting, budget)
    with learner.replica.active():
        feed = learner.replica.feeds["train"]
        batches = feed.batches(learner.replica.device_data, setting["batch"], shuffle=True)
        learner.train_on(batches, 0, learner.step_plan.epoch)


def rehearse_method(
    task: NetworkTask, method: Method, setting: Setting, budget: Budget
) -> Rehearsal:
    """Take a few steps with a user's optimizer, and repeat the last one from a checkpoint."""
    first = _learner(task, method, setting, budget)
    # From other weights, so that a copy of them which the checkpoint leaves out will show.
    second = _learner(task, method, setting, budget, shift=1)

    def step(learner: Learner) -> None:
        replica = learner.replica
        taken = learner.loop.steps
        with replica.active():
            seed_everything(taken)
            batches = replica.feeds["train"].batches(
                replica.device_data, setting["batch"], shuffle=True
            )
            learner.train_on(list(batches)[:1], taken, taken + 1)

    step(first)
    evaluations = first.loop.evaluations
    while first.loop.steps < REHEARSED_STEPS - 1:
        step(first)
    try:
        checkpoints.restore([second], checkpoints.to_resume([first], first.loop.steps, 0.0))
        step(second)
        restored = True
    except _NOT_RESTORED:
        restored = False  # its state holds objects, or lacks what it needs
    step(first)
    # State outside `state_dict` may show in the weights only later, so all attributes are compared.
    resumable = restored and same_numbers(first.loop.optimizer, second.loop.optimizer)
    moved = flat(first.parameters) - first.record["start"]
    return Rehearsal(
        resumable=resumable, evaluations=evaluations, change=float(moved.double().norm())
    )


@dataclass
class _Abridged(Feed):
    """A feed's first batch, and one as short as its last."""

    split_size: SplitSize
    feed: Feed

    @override
    def batches(self, device_data: DeviceData, size: int, *, shuffle: bool) -> Iterable[Batch]:
        sizes = [size, self.split_size.last_short(size)]
        if not self.split_size.from_loader:
            sizes = [min(samples, _MOST_SAMPLES) for samples in sizes]
        count = 1 if self.split_size.fixed_steps is None else 2
        batches: list[Batch] = []
        for samples in filter(None, sizes):
            whole_pass = self.feed.batches(device_data, samples, shuffle=shuffle)
            batches += itertools.islice(whole_pass, count)
        return batches

    @override
    def set_epoch(self, epoch: int) -> None:
        self.feed.set_epoch(epoch)


def _learner(
    task: NetworkTask, method: Method, setting: Setting, budget: Budget, shift: float = 0
) -> Learner:
    """Build the miniature: seed 0 on abridged data, with its weights moved by `shift`."""
    step_plan = plan_network_steps(task, method, setting, budget)
    steps = max(step_plan.steps, 2 * step_plan.epoch, REHEARSED_STEPS)
    step_plan = replace(step_plan, steps=steps, counts_evaluations=False)
    replica = task.replica(seed=0)
    replica.feeds = {name: _Abridged(feed.split_size, feed) for name, feed in replica.feeds.items()}
    for parameter in replica.parameters if shift else ():
        parameter.detach().add_(shift)
    return Learner(replica, method, setting, step_plan, task.facts.smoothness)


def _agree(one: Learner, other: Learner) -> bool:
    return same_numbers(
        [one.parameters, one.record["epochs"]], [other.parameters, other.record["epochs"]]
    )
