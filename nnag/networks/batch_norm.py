"""Renew batch norm's running statistics, for weights that have not been trained with them."""

import copy
import itertools
from typing import Any

import torch
from torch import nn

from nnag.networks.keeping import replica_kept
from nnag.networks.replica import Replica
from nnag.optim.seeding import seeded_apart

BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)
_SOME_BATCHES = 50


def batch_norms(replica: Replica) -> list[Any]:
    """Return the layers that gather statistics in training. A frozen one keeps its own."""
    kept = set(replica.kept_in_eval)
    return [
        layer
        for layer in replica.layers.modules()
        if isinstance(layer, BATCH_NORMS) and layer.track_running_stats and layer not in kept
    ]


def renew_statistics(replica: Replica, size: int, *, whole_pass: bool) -> None:
    """Set each layer's statistics to their mean over training batches of a size.

    Nothing else changes: neither the model's other buffers, nor any random generator.
    """
    if not (layers := batch_norms(replica)):
        return
    # A copy, since the trial's own may be in the middle of a pass.
    _, feeds = replica.recipe.parts.copy().value
    feed = feeds["train"]
    most = None if whole_pass and not feed.split_size.is_endless else _SOME_BATCHES
    with (
        replica_kept(replica),
        seeded_apart(replica.seed),
        torch.set_grad_enabled(replica.recipe.scores_with_gradients),
    ):
        samples = 0
        momenta = [layer.momentum for layer in layers]
        batches = replica.trainable(feed.batches(replica.device_data, size, shuffle=True))
        for batch in itertools.islice(batches, most):
            samples += batch.size
            for layer in layers:
                layer.momentum = batch.size / samples  # a running mean over the samples
            replica.loss_of(batch)
        renewed = [copy.deepcopy(layer.state_dict()) for layer in layers]
    for layer, state, momentum in zip(layers, renewed, momenta, strict=True):
        layer.momentum = momentum
        layer.load_state_dict(state)
