"""Find the extras of training that a sweep's methods do not all get alike."""

from collections import defaultdict
from collections.abc import Iterable

from nnag.errors import listed
from nnag.methods.extras import TRAINING
from nnag.methods.parameters import Value
from tuning.sweepfile.space import Dimension, Range, SearchSpace

_MOST = 4  # methods that are named for one value, and values for one extra
# Each extra that changes how a network trains, with the value that turns it off.
_OFF: dict[str, Value] = {
    "schedule": "constant",
    "warmup": 0,
    "weight_decay": 0,
    "no_decay": (),
    "clip": "none",
    "accumulate": 1,
}


def unequal_extras(spaces: Iterable[SearchSpace]) -> str | None:
    """Return a warning if the methods on a network differ in more than their updates."""
    spaces, differences = list(spaces), []
    for name, off in _OFF.items():
        labels = defaultdict(list)
        for space in spaces:
            dimension = space.dimension(name) or space.dimension(TRAINING + name)
            dimension = dimension or _its_own(space, name) or (off,)
            labels["none" if dimension == (off,) else _in_words(dimension)].append(space.label)
        if len(labels) > 1:
            shares = [f"{words} for {listed(some, _MOST)}" for words, some in labels.items()]
            differences.append(f"`{name}` is {', and '.join(shares[:_MOST])}")
    if not differences:
        return None
    return (
        f"The methods get unequal extras, so a lead may be due to those: {'; '.join(differences)}. "
        "To give all the same, set these keys under `training`, and in no method's entry."
    )


def _its_own(space: SearchSpace, name: str) -> Dimension:
    """Return what a user's optimizer takes unasked, as torch's AdamW takes a weight decay."""
    optimizer = space.method.optimizer
    if name == "weight_decay" and optimizer and optimizer.rehearsed:
        return optimizer.rehearsed.weight_decays
    return ()


def _in_words(dimension: Dimension) -> str:
    if isinstance(dimension, Range):
        return f"searched from {dimension.low:.3g} to {dimension.high:.3g}"
    words = (f"{each:.6g}" if isinstance(each, int | float) else str(each) for each in dimension)
    return " or ".join(sorted(words))
