"""Run a trial in small before a sweep depends on it: a few batches for each epoch and each set."""

import copy
import gc
import itertools
import pickle
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import torch
from typing_extensions import override

from nnag.errors import InputError
from nnag.methods.budget import Budget, Unit
from nnag.methods.extras import TRAINING
from nnag.methods.method import Method
from nnag.methods.parameters import Setting
from nnag.methods.rehearsal import REHEARSED_STEPS, Rehearsal
from nnag.networks import checkpoints
from nnag.networks.batch_norm import batch_norms
from nnag.networks.comparing import same_numbers
from nnag.networks.cursor import LostPlaceError
from nnag.networks.feeding.feed import Batch, DeviceData, Feed, SplitSize
from nnag.networks.gradients import flat
from nnag.networks.isolation.process import ProcessSettings
from nnag.networks.learner import Learner
from nnag.networks.replica import Replica
from nnag.networks.scoring import score
from nnag.networks.task import NetworkTask
from nnag.networks.trying import data_to_try, repeat_exactly
from nnag.optim.observing import observed

_MOST_SAMPLES = 32  # in a batch that nnag forms. The driver may be a small machine.
_NOT_RESTORED = (
    pickle.PickleError,
    AttributeError,
    LookupError,
    LostPlaceError,
    RuntimeError,
    TypeError,
    ValueError,
)


def rehearse_trial(task: NetworkTask, method: Method, setting: Setting) -> Rehearsal:
    """Try the problem: two epochs with their last batches, scoring, a checkpoint, the test set."""
    # One miniature at a time, since a GPU may have room for no more.
    whole = _whole_trial(task, method, setting)
    repeatable = same_numbers(whole.halfway, _first_half(task, method, setting, whole.final))
    resumed = _by_epochs(task, method, setting)
    before = resumed.replica.plain_numbers()
    try:
        checkpoints.restore([resumed], whole.checkpoint, repeatable)
    except LostPlaceError:
        return Rehearsal(repeatable, resumable=False)
    exact = same_numbers(whole.at_end, _results_at(resumed, 2))
    # Such a number, as in a warm-up, may show in the results only after many steps.
    exact &= resumed.replica.plain_numbers() - before == whole.new_numbers
    # Where no seed gives the same twice, one result is as good as another.
    return Rehearsal(repeatable, task.resumable and (exact or not repeatable))


@dataclass(frozen=True)
class _WholeTrial:
    """What a miniature that was never interrupted has left, on the host."""

    halfway: object
    checkpoint: bytes  # from halfway
    at_end: object
    final: Any  # its state, as a winner's is loaded
    new_numbers: Counter[float]  # that its model and its loss hold, and did not at the start


def _whole_trial(task: NetworkTask, method: Method, setting: Setting) -> _WholeTrial:
    learner = _by_epochs(task, method, setting)
    before = learner.replica.plain_numbers()
    halfway = _results_at(learner, 1)
    checkpoint = checkpoints.to_resume([learner], 0.0)
    at_end = _results_at(learner, 2)
    try:
        [final] = checkpoints.final_states(checkpoints.for_scoring([learner]))
    except pickle.PickleError:
        raise InputError(
            "the model's state_dict() holds objects, so a winner's weights could not be loaded "
            "safely. Let get_extra_state() give only tensors, numbers, text, lists and dicts."
        ) from None
    new_numbers = learner.replica.plain_numbers() - before
    return _WholeTrial(halfway, checkpoint, at_end, final, new_numbers)


def _first_half(task: NetworkTask, method: Method, setting: Setting, final: Any) -> object:
    """Return the results halfway. Then score a winner's state on the test set."""
    learner = _by_epochs(task, method, setting)
    halfway = _results_at(learner, 1)
    learner.cursor.close()
    with learner.replica.active():
        learner.replica.load_state_dict(final)
        if "test" in task.split_sizes:
            score(learner.replica, "test")
    return halfway


def rehearse_step(task: NetworkTask, method: Method, setting: Setting) -> None:
    """Take a step on a whole batch, and one on the epoch's last short batch."""
    learner = _by_epochs(task, method, setting)
    learner.train_to(1)
    learner.cursor.close()


def rehearse_method(task: NetworkTask, method: Method, setting: Setting) -> Rehearsal:
    """Take a few steps with a user's optimizer, and repeat the last one from a checkpoint."""
    budget = Budget(Unit.STEPS, REHEARSED_STEPS)
    # These runs are compared to the last bit, and a GPU's own noise is not the optimizer's fault.
    task = copy.copy(task)
    with task.recipe.process.applied():
        repeat_exactly(task.tried_on)
        exact = replace(task.recipe.process, switches=ProcessSettings.current().switches)
    task.recipe = replace(task.recipe, process=exact)
    first = _learner(task, method, setting, budget, every=1)
    # From other weights, so that a copy of them which the checkpoint leaves out will show.
    second = _learner(task, method, setting, budget, every=1, shift=1)
    first.train_to(1)
    gradients = first.clock.spent.gradients
    first.train_to(REHEARSED_STEPS - 1)
    try:
        checkpoints.restore([second], checkpoints.to_resume([first], 0.0), task.is_repeatable)
        second.train_to(REHEARSED_STEPS)
        restored = True
    except _NOT_RESTORED:
        restored = False  # its state holds objects, or lacks what it needs
    first.train_to(REHEARSED_STEPS)
    # State outside `state_dict` may show in the weights only later, so all attributes are compared.
    resumable = restored and same_numbers(first.loop.optimizer, second.loop.optimizer)
    with first.active():
        first.loop.eval()
    for learner in (first, second):
        learner.cursor.close()

    moved = flat(first.parameters) - first.record["start"]
    _check_exempt_weights_move(first, moved)
    untrained = set(first.loop.left_out)
    weights = first.replica.named_parameters()
    with first.active():
        shown = observed(first.loop, gradients)
    return replace(
        shown,
        resumable=resumable,
        change=float(moved.double().norm()),
        left_out=tuple(name for name, weight in weights.items() if weight in untrained),
        renews_batch_norm=first.loop.conventions.has_modes and bool(batch_norms(first.replica)),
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
    def resampled(self) -> Feed:
        return replace(self, feed=self.feed.resampled())

    @override
    def set_epoch(self, epoch: int) -> None:
        self.feed.set_epoch(epoch)


def _by_epochs(task: NetworkTask, method: Method, setting: Setting) -> Learner:
    """Build a miniature with two marks. On an endless stream, a step stands for an epoch."""
    unit = Unit.STEPS if task.split_sizes["train"].is_endless else Unit.EPOCHS
    return _learner(task, method, setting, Budget(unit, 2), every=0.5)


def _learner(
    task: NetworkTask,
    method: Method,
    setting: Setting,
    budget: Budget,
    every: float,
    shift: float = 0,
) -> Learner:
    """Build seed 0 on abridged data, with a mark `every` so often, and weights plus `shift`."""
    smaller = {"evaluate_every": every, "accumulate": min(method.extras(setting).accumulate, 2)}
    prefix = "" if smaller.keys() <= set(method.extra_keys) else TRAINING
    setting = {**setting, **{prefix + key: value for key, value in smaller.items()}}
    if task.tried_on != "cpu":
        gc.collect()  # or the earlier miniatures, which hold cycles, would fill the GPU
    replica = Replica(task.recipe_for(setting), 0, data_to_try(task.recipe, task.tried_on))
    for name, feed in replica.feeds.items():
        if not feed.split_size.is_endless:
            replica.feeds[name] = _Abridged(feed.split_size, feed)
    for parameter in replica.parameters if shift else ():
        parameter.detach().add_(shift)
    clock = task.clock(budget, method, setting)
    return Learner(replica, method, setting, clock, task.facts.smoothness)


def _results_at(learner: Learner, mark: int) -> object:
    """Train to a mark, and return a copy of the weights and of the scores so far."""
    learner.train_to(mark)
    learner.record_mark()
    weights = [weight.detach().to("cpu", copy=True) for weight in learner.parameters]
    return weights, [(each["loss"], each["scores"]) for each in learner.record["marks"]]


def _check_exempt_weights_move(learner: Learner, moved: torch.Tensor) -> None:
    """Refuse an optimizer that steps only its first group, once `no_decay` has made a second."""
    parts = moved.split([flat([each]).numel() for each in learner.parameters])
    held = set(learner.parameters) - set(learner.loop.left_out)
    has_moved: dict[bool, list[bool]] = {False: [], True: []}  # by whether the weight decays
    for weight, part, decays in zip(learner.parameters, parts, learner.loop.decays, strict=True):
        if weight in held and weight.grad is not None:
            has_moved[decays].append(bool(part.any()))
    if has_moved[False] and not any(has_moved[False]) and any(has_moved[True]):
        raise InputError(
            "it moves none of the weights that `no_decay` puts in a group of their own. Make it "
            "step all its param_groups, or remove `no_decay`."
        )
