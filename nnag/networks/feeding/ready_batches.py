"""Notice a list of ready batches, which would be taken for a list of samples."""

from typing import Any

from nnag.errors import InputError
from nnag.optim.nested import leaves, parts_of

USE_AS_BATCHES = "give DataLoader(batches, batch_size=None)"
_MOST_CHANNELS = 4  # of an image
_MOST_LOOKED_AT = 16


def doubt_on_list(name: str, data: Any) -> str | None:
    """Return a warning if a list may hold batches. Refuse one that cannot hold samples."""
    if not (isinstance(data, list | tuple) and data):
        return None
    if len(data) == 2 and not (isinstance(data, list) and _have_one_form(*data)):
        return None  # (inputs, targets)
    if isinstance(data, tuple) and parts_of(data[0]) is None:
        return None  # whole tensors
    items = [*data[: min(len(data) - 1, _MOST_LOOKED_AT)], data[-1]]
    if not all(map(may_be_a_batch, items[:-1] or items)) or not _has_rows(items[-1]):
        return None
    shapes = list(map(_shapes, items))
    size, *others, last = (each[0][0] for each in (shapes[0], *shapes))
    if any(other != size for other in others) or not 0 < last <= size or size == 1:
        return None
    found = f"`{name}` looks like a list of {len(data):,} ready batches of {size:,} samples"
    is_misread_pair = len(data) == 2 and isinstance(data[0], list)
    if is_misread_pair or (name == "train" and len(set(shapes)) > 1):
        raise InputError(
            f"{found}. To use them as they are, {USE_AS_BATCHES}. If they are samples of "
            "different shapes, give a DataLoader with a collate_fn."
        )
    return (
        f"{found}, but each is taken for one sample. If they are batches, {USE_AS_BATCHES}. If "
        "they are samples, such as sequences, give them as a Dataset or a DataLoader to silence "
        "this."
    )


def _have_one_form(first: object, second: object) -> bool:
    one, other = parts_of(first), parts_of(second)
    if one is None or other is None or len(one) > _MOST_LOOKED_AT or one.keys() != other.keys():
        return False
    return [shape[1:] for shape in _shapes(first)] == [shape[1:] for shape in _shapes(second)]


def _shapes(item: object) -> tuple[tuple[int, ...], ...]:
    """Return the shapes of an item's arrays and numbers."""
    numeric = (leaf for leaf in leaves(item) if not isinstance(leaf, str | None))
    return tuple(tuple(getattr(leaf, "shape", ())) for leaf in numeric)


def may_be_a_batch(item: object) -> bool:
    """Tell whether all parts have equally many rows, and some have more than a number in each."""
    shapes = _shapes(item)
    are_images = all(len(shape) == 3 and shape[0] <= _MOST_CHANNELS for shape in shapes)
    return _has_rows(item) and max(map(len, shapes)) > 1 and not are_images


def _has_rows(item: object) -> bool:
    lengths = {shape[:1] for shape in _shapes(item)}
    return len(lengths) == 1 and () not in lengths
