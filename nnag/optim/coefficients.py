"""A built-in rule's r, h and w, one step at a time, at a setting that may change at any step."""

from functools import lru_cache

import numpy as np

from nnag.methods.parameters import PARAMETERS
from nnag.methods.rule import Rule

BLOCK = 512  # A NumPy call costs as much as a small model's step, so steps come in blocks.
_SINGLE_STEPS = 4  # A setting must last this long to earn a block, which costs several steps.
_MOST_BLOCKS = 4  # of one setting, whose parameters may have taken different numbers of steps


def coefficients_at(
    rule: Rule, names: tuple[str, ...], values: tuple[float, ...], k: int
) -> list[float]:
    """r, h and w of a pointwise rule at step k. `smoothness` may be among the names."""
    block = k // BLOCK
    blocks = _known_blocks(rule, names, values)
    if block not in blocks and len(blocks) >= _MOST_BLOCKS:
        del blocks[next(iter(blocks))]
    known = blocks.setdefault(block, {})
    if k not in known:
        setting = dict(zip(names, values, strict=True))
        for name, value in setting.items():
            PARAMETERS[name].checked(name, value)
        smoothness = setting.pop("smoothness", 1.0)
        steps = [k] if len(known) < _SINGLE_STEPS else range(block * BLOCK, (block + 1) * BLOCK)
        rows = rule.coefficients(np.array(steps, dtype=float), setting, smoothness)
        known.update(zip(steps, rows.T.tolist(), strict=True))
    return known[k]


@lru_cache(maxsize=256)
def _known_blocks(
    rule: Rule, names: tuple[str, ...], values: tuple[float, ...]
) -> dict[int, dict[int, list[float]]]:
    """The same dict for the same arguments, for the caller to fill."""
    return {}
