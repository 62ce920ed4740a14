"""Average gradients over the ranks, in one message."""

from collections.abc import Sequence

import torch

from nnag.networks.gradients import flat
from nnag.networks.ranks.group import Group
from nnag.optim.precision import as_real

_DENSE = 1000  # above any number of sparse axes


def averaged(
    group: Group,
    tensors: Sequence[torch.Tensor | None],
    like: Sequence[torch.Tensor],
) -> list[torch.Tensor | None]:
    """Return each tensor's mean. `like` gives the shape of one that some ranks lack."""
    layouts = group.rows(list(map(_layout_of, tensors))).amax(0).tolist()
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
