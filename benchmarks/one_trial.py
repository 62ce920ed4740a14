"""Run one trial on a network through the loop that sweeps run. The tests do so too."""

from collections.abc import Callable, Iterator

from nnag.methods.budget import Budget
from nnag.methods.method import Method
from nnag.methods.parameters import Setting
from nnag.networks.packs import train_together
from nnag.networks.task import NetworkTask
from nnag.networks.training import Progress, Training


def train(
    task: NetworkTask,
    method: Method,
    setting: Setting,
    budget: Budget,
    seeds: range,
    device: str = "cpu",
    checkpoint: bytes | None = None,
    checkpoint_is_due: Callable[[int], bool] = lambda size: True,
) -> Iterator[Progress]:
    """Yield the marks of a pack that holds only this trial, and stacks none of its seeds."""
    device_data = task.recipe.device_data(device)
    trial = Training(task, method, setting, budget, seeds, device_data, checkpoint)
    for news in train_together({0: trial}, checkpoint_is_due):
        yield news[0]
