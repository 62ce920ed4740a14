"""Find out whether a problem's outputs and targets can be joined over the batches, and how."""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch

from nnag.networks.feeding.feed import Batch
from nnag.networks.feeding.streams import DatasetFeed, as_it_is
from nnag.networks.feeding.whole import SampledTableFeed, TableFeed
from nnag.networks.problem import Criterion
from nnag.networks.replica import Replica
from nnag.networks.scores.batchings import Batchings, some_batches
from nnag.networks.scores.comparing import ROUNDING, ROUNDING_IN_16_BITS, is_coarse
from nnag.networks.scores.layout import Layout, padded
from nnag.networks.scoring import arguments_for, as_number
from nnag.networks.trying import computed_on_host
from nnag.optim.batches import size_in_bytes, tensors_in
from nnag.optim.nested import leaves, map_tensors, with_leaves
from nnag.optim.seeding import seeded_apart

_MOST_JOINED_BYTES = 2**29
_MOST_SHAPES = 4  # that are tried
_USUAL_FILLS = (-100, 0, -1)


def has_one_shape(replica: Replica, split: str) -> bool:
    """Tell whether a split's batches are sure to differ only in their number of samples."""
    feed = replica.feeds[split]
    if isinstance(feed, DatasetFeed):  # samples of different shapes are scored one by one
        return feed.split_size.batch_size > 1
    return isinstance(feed, TableFeed | SampledTableFeed)


class Outputs:
    """The model's outputs, with their targets, for a few samples in two batchings."""

    def __init__(self, replica: Replica, batchings: Batchings, splits: list[str]) -> None:
        self._replica, self.batchings, self._splits = replica, batchings, splits
        self.whole = self._of(batchings.whole)
        self.parts = [self._of(batch) for batch in batchings.parts]
        self.layout = Layout.find(self.whole, self.parts)
        self.joined = None  # the parts as one, if they need no padding
        if self.layout and len(set(map(self.layout.other_sizes, self.parts))) == 1:
            self.joined = self.layout.join(self.parts)
        # Rows such as time × batch would be joined in another order than their targets.
        is_folded = self.layout and len(self.layout.lengths(self.whole)) != 1
        if is_folded and not self._are_close(self.joined, self.whole):
            self.layout = self.joined = None

    @property
    def depend_on_batch(self) -> bool:
        """Whether the model gives a sample other outputs in another batch, and not by chance."""
        if not (self.layout and self.joined and self.batchings.is_sure):
            return False
        if self.layout.lengths(self.whole) != {self.batchings.whole.size}:
            return False
        if self._are_close(self.joined, self.whole):
            return False
        return self._are_close(self.whole, self._of(self.batchings.whole, seed=1))

    @cached_property
    def of_each_shape(self) -> list[Any]:
        """The outputs and targets of batches of several shapes, from anywhere in the sets."""
        found = [
            self._of(batch) for split in self._splits for batch in _unlike(self._replica, split)
        ]
        return [self.whole, *self.parts, *found]

    @property
    def are_padded(self) -> bool:
        """Whether the batches differ along another axis than that of their samples."""
        assert self.layout
        return len(set(map(self.layout.other_sizes, self.of_each_shape))) > 1

    @property
    def fit_in_memory(self) -> bool:
        """Whether those of a whole set do."""
        assert self.layout
        length = max(self.layout.lengths(self.whole))
        row = max(
            size_in_bytes(each) / max(*self.layout.lengths(each), 1) for each in self.of_each_shape
        )
        samples = max(self._replica.feeds[split].split_size.samples for split in self._splits)
        return row * length / self.batchings.whole.size * samples <= _MOST_JOINED_BYTES

    def as_batchings(self) -> Batchings:
        """Return the joined outputs and their parts, as batches for a score to be tried on."""
        sizes = [batch.size for batch in (self.batchings.whole, *self.batchings.parts)]
        whole, *parts = (
            Batch(size, partial(as_it_is, each))
            for size, each in zip(sizes, (self.joined, *self.parts), strict=True)
        )
        return Batchings(whole, parts, is_sure=sum(sizes[1:]) == sizes[0])

    def padded_layout(self, name: str, function: Criterion) -> Layout | None:
        """Return a layout whose padding this score is seen to leave out, if there is one."""
        assert self.layout
        outputs = len(leaves(self.whole[0]))
        fills = dict.fromkeys([*self._last_targets(), *_USUAL_FILLS])
        for fill in fills:
            of_targets = [_as_fill(fill, leaf) for leaf in leaves(self.whole[1])]
            layout = replace(self.layout, fills=(*[0.0] * outputs, *of_targets))
            try:
                with seeded_apart(0):
                    if self._ignores_padding(name, function, layout):
                        return layout
            except Exception:  # it takes no such label
                continue
        return None

    def _of(self, batch: Batch, seed: int = 0) -> Any:
        with seeded_apart(seed):
            return map_tensors(torch.Tensor.detach, self._replica.arguments(batch))

    def _are_close(self, one: Any, other: Any) -> bool:
        if one is None:
            return False
        rounding = ROUNDING_IN_16_BITS if is_coarse(self._replica, other) else 10 * ROUNDING
        for ours, theirs in zip(tensors_in(one), tensors_in(other), strict=True):
            if ours.shape != theirs.shape:
                return False
            ours, theirs = (each.double().nan_to_num(0, 0, 0) for each in (ours, theirs))
            if ours.numel() and (ours - theirs).abs().max() > rounding * theirs.abs().max():
                return False
        return True

    def _last_targets(self) -> list[float]:
        """Return the commonest value at the end of the targets, which is likely their padding."""
        assert self.layout
        index = len(leaves(self.whole[0]))
        targets, axis = leaves(self.whole)[index], self.layout.axes[index]
        if axis is None or not targets.numel():
            return []
        rows = targets.movedim(axis, 0).reshape(targets.shape[axis], -1)
        return [float(rows[:, -1].double().mode().values)]

    def _ignores_padding(self, name: str, function: Criterion, layout: Layout) -> bool:
        function = computed_on_host(self._replica.device_data.device, function)

        def value(arguments: Any) -> float:
            return float(as_number(name, function(*arguments_for(self._replica, name, arguments))))

        values = set()
        for arguments in self.of_each_shape:
            # Also at random outputs, since an untrained model may score 0 with any padding.
            for tried in (arguments, (map_tensors(_random_like, arguments[0]), arguments[1])):
                before, after = value(tried), value(self._with_more_padding(tried, layout))
                if math.isnan(before) and math.isnan(after):
                    continue
                if not math.isclose(before, after, rel_tol=ROUNDING):
                    return False
                values.add(before)
        return len(values) > 1

    def _with_more_padding(self, arguments: Any, layout: Layout) -> Any:
        """Lengthen each axis that differs between batches, with noise as the outputs there."""
        assert layout.fills
        outputs = len(leaves(arguments[0]))
        columns = zip(*map(leaves, self.of_each_shape), strict=True)
        longer = []
        for index, (leaf, column) in enumerate(zip(leaves(arguments), columns, strict=True)):
            if layout.axes[index] is not None:
                shape = [
                    size + 5 * (axis != layout.axes[index] and _varies(column, axis))
                    for axis, size in enumerate(leaf.shape)
                ]
                inside = tuple(map(slice, leaf.shape))
                leaf = padded(leaf, shape, layout.fills[index])
                if index < outputs:
                    noise = _random_like(leaf)
                    noise[inside] = leaf[inside]
                    leaf = noise
            longer.append(leaf)
        return with_leaves(arguments, longer)


def layout_by_rows(replica: Replica, splits: list[str], *, any_rows: bool) -> Layout | None:
    """Join by the first axis, where no second batching shows the axis of the samples.

    With `any_rows`, they may also be the positions of padded texts, which a score may count.
    """
    if replica.problem.loss is None:
        return None
    batches = [batch for split in splits for batch in _unlike(replica, split)]
    parts = [replica.arguments(batch) for batch in batches]
    found = [leaf for part in parts for leaf in leaves(part) if leaf is not None]
    if not all(torch.is_tensor(leaf) and leaf.ndim for leaf in found):
        return None
    layout = Layout(tuple(None if leaf is None else 0 for leaf in leaves(parts[0])))
    if len({len(leaves(part)) for part in parts}) > 1:
        return None
    are_alike = len(set(map(layout.other_sizes, parts))) == 1
    any_rows |= all(has_one_shape(replica, split) for split in splits)
    have_rows = all(
        len(layout.lengths(part)) == 1 if any_rows else layout.lengths(part) == {batch.size}
        for part, batch in zip(parts, batches, strict=True)
    )
    samples = max(replica.feeds[split].split_size.samples for split in splits)
    size = size_in_bytes(parts) / sum(batch.size for batch in batches) * samples
    return layout if are_alike and have_rows and size <= _MOST_JOINED_BYTES else None


def _unlike(replica: Replica, split: str) -> list[Batch]:
    """Return a split's first few batches that differ in shape, and the last such."""
    if has_one_shape(replica, split):
        return some_batches(replica, split)
    feed, seen = replica.feeds[split], set()
    size = feed.split_size.batch_size
    found: list[Batch] = []
    for batch in feed.batches(replica.device_data, size, shuffle=False):
        shapes = tuple(each.shape for each in tensors_in(batch.fetch()))
        if shapes not in seen and (batch.size > 1 or size == 1 or not found):
            found[_MOST_SHAPES - 1 :] = [batch]
        seen.add(shapes)
    return found


def _varies(tensors: tuple[torch.Tensor, ...], axis: int) -> bool:
    return len({each.shape[axis] for each in tensors}) > 1


def _random_like(tensor: torch.Tensor) -> torch.Tensor:
    """Return noise that serves as logits and as probabilities."""
    return torch.rand_like(tensor) if tensor.is_floating_point() else tensor


def _as_fill(fill: float, leaf: object) -> float:
    """Return the fill for one of the targets' tensors. A mask is padded with False."""
    return 0 if getattr(leaf, "dtype", None) is torch.bool else fill
