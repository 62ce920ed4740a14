"""Average gradients over the ranks, in one message."""

from collections.abc import Sequence

import torch

from nnag.errors import InputError
from nnag.networks.gradients import flat
from nnag.networks.ranks.group import Group, digest_of
from nnag.optim.precision import as_real

_DENSE = 1000  # above any number of sparse axes


def averaged(
    group: Group,
    tensors: Sequence[torch.Tensor | None],
    like: Sequence[torch.Tensor],
    route: object,
) -> list[torch.Tensor | None]:
    """Return each tensor's mean. One that a rank lacks is 0 there, or None if all do.

    `like` has their shapes. `route` is the way through the model's batch norm that gave them.
    """
    table = group.rows([digest_of(route), *map(_layout_of, tensors)])
    if (table[:, 0] != table[0, 0]).any():
        raise InputError(
            "the ranks have run different batch norm layers, so their statistics are mixed up. A "
            "model that picks its layers by chance or by its samples needs one rank."
        )
    layouts = table[:, 1:].amax(0).tolist()
    present = {
        place: torch.zeros_like(like[place]) if tensor is None else tensor.to_dense()
        for place, tensor in enumerate(tensors)
        if layouts[place]
    }
    means: list[torch.Tensor | None] = [None] * len(tensors)
    if not present:
        return means
    message = group.add_up(flat(present.values())).div_(group.count)
    parts = message.split([as_real(each).numel() for each in present.values()])
    for (place, own), part in zip(present.items(), parts, strict=True):
        mean = torch.empty_like(like[place], dtype=own.dtype)
        as_real(mean).copy_(part.view(as_real(mean).shape))
        means[place] = mean if layouts[place] == _DENSE else mean.to_sparse(layouts[place])
    return means


def _layout_of(tensor: torch.Tensor | None) -> int:
    if tensor is None:
        return 0
    return tensor.sparse_dim() if tensor.is_sparse else _DENSE
