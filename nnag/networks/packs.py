"""Train a pack of trials on a network from mark to mark, with their models in stacks."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from functools import partial

from nnag.methods.budget import Budget
from nnag.methods.extras import TASK, with_prefix_removed
from nnag.methods.method import Method
from nnag.methods.parameters import Setting, reshuffles
from nnag.networks.feeding.feed import DeviceData
from nnag.networks.learner import Learner
from nnag.networks.stacking.choosing import Stacking, choose
from nnag.networks.stacking.stack import Stack
from nnag.networks.task import NetworkTask
from nnag.networks.training import Progress, Training, new_learner


class StackError(Exception):
    """A stack has failed between two marks. Its models may still be fine one by one."""


def stacking_of(
    task: NetworkTask,
    method: Method,
    setting: Setting,
    budget: Budget,
    device_data: DeviceData,
    size: int | None = None,
) -> Stacking:
    """Try how to stack models on this device, for any setting with this one's `stack_key`."""
    make = partial(new_learner, task, method, setting, budget, device_data=device_data)
    return choose(make, size)


def train_together(
    trials: dict[int, Training],
    checkpoint_is_due: Callable[[int], bool],
    stacking_for: Callable[[Setting], Stacking] = lambda _: Stacking(),
    quiet_seconds: float = 0.0,
) -> Iterator[dict[int, Progress]]:
    """Train each trial to its next mark, yield where they stand, and go on.

    This is the only training loop. Trials that end leave `trials`, and a caller may drop more.

    `checkpoint_is_due` is asked at each mark, with the bytes that their checkpoints would have.
    For `quiet_seconds` after some news, only a trial's end or a checkpoint is yielded.
    """
    quiet_until = -math.inf
    while trials:
        _train_to_next_marks(list(trials.values()), stacking_for)
        for trial in trials.values():
            trial.record_mark()
        sizes = [trial.checkpoint_size for trial in trials.values() if not trial.has_ended]
        saves = bool(sizes) and checkpoint_is_due(sum(sizes))
        reports = saves or time.monotonic() >= quiet_until
        news = {
            number: trial.progress(with_checkpoint=saves)
            for number, trial in trials.items()
            if reports or trial.has_ended
        }
        for number in [number for number, progress in news.items() if progress.last]:
            del trials[number]
        if news:
            yield news
        if reports:
            quiet_until = time.monotonic() + quiet_seconds


def _train_to_next_marks(
    trials: list[Training], stacking_for: Callable[[Setting], Stacking]
) -> None:
    alike: dict[tuple[int, Hashable], list[Learner]] = defaultdict(list)
    for trial in trials:
        alike[trial.next_mark, stack_key(trial.method, trial.setting)] += trial.learners
    for (mark, _), learners in alike.items():
        stacking = stacking_for(learners[0].setting) if len(learners) > 1 else Stacking()
        for group in stacking.stacks(learners):
            # One whose closure has taken more gradients is not in step with the others.
            if len(group) > 1 and all(each.clock.spent == group[0].clock.spent for each in group):
                try:
                    Stack(group).train_to(mark)
                except Exception as error:
                    raise StackError(str(error) or type(error).__name__) from error
            else:
                for learner in group:
                    learner.train_to(mark)


def stack_key(method: Method, setting: Setting) -> Hashable:
    """Return what the settings in a stack must share: model, batches, marks, and drawing or not."""
    extras = method.extras(setting)
    return (
        tuple(with_prefix_removed(TASK, setting).items()),
        setting["batch"],
        extras.accumulate,
        extras.evaluate_every,
        extras.no_decay,
        reshuffles(setting, on_network=True),
        bool(setting.get("noise")),
    )
