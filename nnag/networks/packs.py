"""Train a pack of trials on a network an epoch at a time, with their models in stacks."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace

from nnag.methods.budget import Budget
from nnag.methods.method import Method
from nnag.methods.parameters import Setting, reshuffles
from nnag.networks.feeding.feed import DeviceData
from nnag.networks.learner import Learner
from nnag.networks.replica import Replica
from nnag.networks.stacking.choosing import Stacking, choose
from nnag.networks.stacking.stack import Stack
from nnag.networks.task import NetworkTask
from nnag.networks.training import Epoch, Training, plan_network_steps


class StackError(Exception):
    """A stack has failed in the middle of an epoch. Its models may still be fine one by one."""


def stacking_of(
    task: NetworkTask,
    method: Method,
    setting: Setting,
    budget: Budget,
    device_data: DeviceData,
    size: int | None = None,
) -> Stacking:
    """Try how to stack models on this device, for any setting with this one's `stack_key`."""
    step_plan = plan_network_steps(task, method, setting, budget)

    def make(seed: int) -> Learner:
        replica = Replica(task.recipe, seed, device_data)
        return Learner(replica, method, setting, step_plan, task.facts.smoothness)

    return choose(make, size)


def train_together(
    trials: dict[int, Training],
    checkpoint_is_due: Callable[[int], bool],
    stacking_for: Callable[[Setting], Stacking] = lambda _: Stacking(),
) -> Iterator[dict[int, Epoch]]:
    """Train the trials an epoch at a time, and yield where each of them stands.

    This is the only training loop. Trials that end leave `trials`, and a caller may drop more.

    `checkpoint_is_due` is asked after each epoch, with the bytes that their checkpoints would have.
    """
    while trials:
        _run_epoch(list(trials.values()), stacking_for)
        epochs = {number: trial.after_epoch() for number, trial in trials.items()}
        for number in [number for number, epoch in epochs.items() if epoch.last]:
            del trials[number]
        if trials and checkpoint_is_due(sum(trial.checkpoint_size() for trial in trials.values())):
            for number, trial in trials.items():
                epochs[number] = replace(epochs[number], checkpoint=trial.checkpoint())
        yield epochs


def _run_epoch(trials: list[Training], stacking_for: Callable[[Setting], Stacking]) -> None:
    alike: dict[tuple[int, object], list[Learner]] = defaultdict(list)
    for trial in trials:
        alike[trial.taken, stack_key(trial.setting)] += trial.learners
    for (taken, _), learners in alike.items():
        stacking = stacking_for(learners[0].setting) if len(learners) > 1 else Stacking()
        for group in stacking.stacks(learners):
            # One whose closure has run ahead of the step plan is not in step with the others.
            if len(group) > 1 and all(learner.loop.steps == taken for learner in group):
                try:
                    Stack(group, taken).run_epoch()
                except Exception as error:
                    raise StackError(str(error) or type(error).__name__) from error
            else:
                for learner in group:
                    learner.run_epoch(taken)


def stack_key(setting: Setting) -> tuple[int, bool, bool]:
    """Return what the settings in a stack must share: their batches, and whether they draw."""
    return setting["batch"], reshuffles(setting, on_network=True), bool(setting.get("noise"))
