"""Make a network's task as the version did with which its stored sweep began."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset, TensorDataset, default_collate

from nnag.networks.feeding.samplers import can_rebatch, takes_each_once
from nnag.networks.problem import Problem
from nnag.networks.task import NetworkTask, TaskOptions
from tuning.sweepfile.upgrades import FOLLOWING_SAMPLER, USING_COLLATE_FN, Convention

_SPLITS = ("train", "validation", "test")  # in the order in which they drew random numbers
_AFRESH = "For today's way, start a new sweep with --set name=NEW."


def network_task(
    problem: Problem, options: TaskOptions, conventions: Collection[Convention]
) -> NetworkTask:
    """Make the task. Nothing may draw a random number between the factory's call and this."""
    if Convention.PLAIN_PROBLEM not in conventions:
        return NetworkTask(problem, options)
    given = {name: getattr(problem, name) for name in _SPLITS}
    if misread := _what_loaders_need(given.values()):
        task = NetworkTask(problem, options)
        task.handling += misread  # by which a resume tells that the stored results are wrong
        return task

    notes = []
    read: dict[str, Any] = {name: pair for name in _SPLITS if (pair := _read_once(given[name]))}
    problem = replace(problem, **read)
    if any(type(given[name]) is not TensorDataset for name in read):
        notes.append(
            "As when this sweep began, each data set is read once and shuffled by nnag, so any "
            f"random transform is drawn once, and a loader's own batches are not used. {_AFRESH}"
        )
    task = NetworkTask(problem, options)
    if task.handling and task.recipe.error_rule and not _has_axis_of_classes(task):
        task = NetworkTask(replace(problem, error=problem.loss), options)
        notes.append(
            "As when this sweep began, the error is the loss, and not the share of wrong labels. "
            + _AFRESH
        )
    task.remarks.notes += notes
    return task


def _what_loaders_need(splits: Collection[object]) -> list[str]:
    """List what would be lost if each loader's data set stood in for the loader."""
    loaders = [data for data in splits if isinstance(data, DataLoader)]
    loaders = [loader for loader in loaders if hasattr(loader.dataset, "__len__")]
    needs = []
    if not all(can_rebatch(loader) and takes_each_once(loader) for loader in loaders):
        needs.append(FOLLOWING_SAMPLER)
    elif any(loader.collate_fn is not default_collate for loader in loaders):
        needs.append(USING_COLLATE_FN)
    return needs


def _read_once(data: Any) -> tuple[torch.Tensor, ...] | None:
    """Read a data set into (inputs, targets). Return None for data of any other form."""
    dataset = data.dataset if isinstance(data, DataLoader) else data
    if not (isinstance(dataset, Dataset) and hasattr(dataset, "__len__")):
        return None
    # Through a loader, since that draws a random number of its own, as it did then.
    samples = list(DataLoader(dataset, batch_size=None))
    try:
        columns = default_collate(samples)
    except (RuntimeError, TypeError):  # the factory has been edited, which a resume will report
        return None
    is_pair = isinstance(columns, list | tuple) and len(columns) == 2
    return tuple(columns) if is_pair and all(map(torch.is_tensor, columns)) else None


def _has_axis_of_classes(task: NetworkTask) -> bool:
    """Tell whether the outputs have one axis more than the targets, for an arg max to take."""
    replica = task.replica_to_try()
    with replica.active(), torch.no_grad():
        replica.layers.eval()
        feed = replica.feeds["validation"]
        batches = feed.batches(replica.device_data, feed.split_size.batch_size, shuffle=False)
        outputs, targets = replica.arguments(next(iter(batches)))
    return outputs.ndim == targets.ndim + 1
