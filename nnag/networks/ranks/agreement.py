"""Check that the ranks still hold the same data and the same model, on which all else rests."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from nnag.errors import InputError
from nnag.networks.feeding.examining import sample_digest
from nnag.networks.feeding.feed import Batch
from nnag.networks.gradients import flat
from nnag.networks.ranks.group import Group
from nnag.networks.replica import Replica
from nnag.optim.batches import tensors_in

_TOLERANCE = 1e-3  # of a tensor's length. Sums in another order are a hundred times closer.
_SAMPLED_WEIGHTS = 64  # of each tensor


def refusal(cause: str) -> InputError:
    """Return the error for a problem that several ranks would train otherwise than one."""
    return InputError(
        f"the batches cannot be split among ranks, since {cause}. Give a trial one GPU or one "
        "rank, and use `accumulate` if a batch does not fit on it."
    )


def check_same_data(group: Group, split: str, first: Batch) -> None:
    """Raise unless a pass begins with the same batch on every rank."""
    if not group.agree(sample_digest(first.fetch())):
        raise InputError(
            f"`{split}` gives each rank other batches, so they cannot share its work. Let only the "
            "seeded generators of torch, NumPy and Python decide its order, and make sure that "
            "every node has the same files."
        )


def check_same_model(group: Group, replica: Replica) -> None:
    """Raise if the ranks' models have come apart, as one does that starts from its first batch."""
    state = state_of(replica)
    for name, weight in replica.named_parameters().items():
        state[name] = flat([weight])[:: weight.numel() // _SAMPLED_WEIGHTS + 1].clone()
    first, *others = group.exchange(state)
    if cause := difference(others, first):
        raise refusal(cause)


def state_of(replica: Replica) -> dict[str, object]:
    """Copy what a forward pass may change in a model and its loss, by name."""
    saved = replica.state_dict()
    state = dict(replica.layers.named_buffers()) | saved.get("attributes", {})
    named = {name.removeprefix("model."): value for name, value in state.items()}
    return copy.deepcopy(named | {"its random generator": saved.get("generators")})


def difference(states: Sequence[Mapping[str, object]], wanted: Mapping[str, object]) -> str | None:
    """Say in what any of the states differs from the wanted one."""
    for name, value in wanted.items():
        if not all(is_close(state.get(name), value) for state in states):
            return f"the model keeps something of its samples in `{name}`"
    return None


def is_close(ours: Any, theirs: Any) -> bool:
    """Tell whether two values are the same, but for rounding in their tensors."""
    if sample_digest(ours) == sample_digest(theirs):
        return True
    left, right = tensors_in(ours), tensors_in(theirs)
    if not left or [each.shape for each in left] != [each.shape for each in right]:
        return False
    for one, other in zip(left, right, strict=True):
        allowed = _TOLERANCE * flat([other]).norm() if torch.is_floating_point(other) else 0
        if not (flat([one]) - flat([other])).norm() <= allowed:
            return False
    return True
