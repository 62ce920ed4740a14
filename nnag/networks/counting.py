"""Count the test samples that a share of wrong classes is taken over."""

import torch

from nnag.networks.replica import as_pair
from nnag.networks.task import NetworkTask


def labelled_test_samples(task: NetworkTask) -> int | None:
    """Count the test samples whose label the error counts, in one pass over the test set.

    Return None unless each sample has one label. The labels of one text or one image tend to be
    wrong together, so how many independent draws they amount to is unknown.
    """
    rule = task.recipe.error_rule
    if rule is None or "test" not in task.split_sizes:
        return None
    replica = task.replica_to_try()
    feed = replica.feeds["test"]
    count, outputs = 0, None
    with replica.active(), torch.set_grad_enabled(task.recipe.scores_with_gradients):
        replica.layers.eval()
        for batch in feed.batches(replica.device_data, feed.split_size.batch_size, shuffle=False):
            if outputs is None:  # only their number of classes matters, so one batch will do
                outputs, _ = replica.arguments(batch)
            _, targets = as_pair(batch.fetch())
            if targets.numel() != batch.size:
                return None
            count += int(rule.counted(outputs, targets).sum())
    return count or None
