"""Tell whether an objective differs from what versions before 0.9 took for it.

They averaged the loss and the error over the batches, joined a metric's batches only by their first
axis, and gave every function (outputs, targets).
"""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

from nnag.networks.feeding.feed import Batch
from nnag.networks.problem import other_scores
from nnag.networks.replica import Replica
from nnag.networks.scores.batchings import some_batches
from nnag.networks.scores.joinable import has_one_shape
from nnag.networks.scores.layout import Layout
from nnag.networks.scores.ways import Joined, Way
from nnag.networks.scoring import Scorer, criteria_of, plain_mean
from nnag.networks.trying import seeded_on
from nnag.optim.batches import tensors_in
from nnag.optim.nested import is_dataclass, leaves
from nnag.optim.seeding import seeded_apart
from nnag.trace import ERROR, LOSS

# Entries of a problem's `handling`.
SCORING_WHOLE_SET = "taking the objective of the whole validation set"
PASSING_TRUTH_FIRST = "giving the objective y_true first"

# How far to look. These are counts and not seconds, since each resume must find the same.
_FEWEST_BATCHES, _MOST_BATCHES = 4, 64
_MOST_WORK = 2**26  # weights times samples
_ROUNDING, _ROUNDING_IN_16_BITS = 1e-5, 1e-2


def corrections(replica: Replica, objective: str) -> list[str]:
    """Return the entry of `handling` by which this objective has changed, if it has."""
    recipe, split_size = replica.recipe, replica.feeds["validation"].split_size
    is_reordered = objective in recipe.calls
    way = recipe.ways.get(objective)
    is_batched = split_size.has_several_batches
    was_gathered = way is None and objective != ERROR
    is_as_before = was_gathered or not is_batched or way == plain_mean(replica, objective)
    if is_as_before and not is_reordered:
        return []
    earlier = _earlier_way(replica, objective)
    if not is_reordered and isinstance(earlier, Joined):
        return []

    criteria = {
        name: each for name, each in criteria_of(replica).items() if name in (LOSS, objective)
    }
    given = criteria | {objective: other_scores(replica.problem).get(objective, replica.loss)}
    ways = {name: recipe.ways[name] for name in criteria if name in recipe.ways}
    weights = sum(weight.numel() for weight in replica.parameters)
    affordable = _MOST_WORK // (weights * split_size.modest_size(32))
    with seeded_apart(0):
        batches = some_batches(
            replica, "validation", min(max(affordable, _FEWEST_BATCHES), _MOST_BATCHES)
        )
    has_16_bits = replica.loss_of(batches[0]).element_size() < 4
    rounding = _ROUNDING_IN_16_BITS if has_16_bits else _ROUNDING
    for count in sorted({min(_FEWEST_BATCHES, len(batches)), len(batches)}):
        now = _value(replica, criteria, ways, batches[:count], objective)
        before = None
        with contextlib.suppress(Exception):  # then it has left no results
            before = _value(replica, given, ways | {objective: earlier}, batches[:count], objective)
        if before is None:
            return []
        are_undefined = math.isnan(now) and math.isnan(before)
        if not (are_undefined or math.isclose(now, before, rel_tol=rounding)):
            return [PASSING_TRUTH_FIRST if is_reordered else SCORING_WHOLE_SET]
    return []


def _earlier_way(replica: Replica, name: str) -> Way:
    plain = plain_mean(replica, name)
    if name in (LOSS, ERROR) or replica.problem.loss is None:
        return plain
    if not isinstance(replica.recipe.ways.get(name), Joined | None):
        return plain
    batches = some_batches(replica, "validation", _FEWEST_BATCHES)
    parts = [leaves(replica.arguments(batch), is_dataclass) for batch in batches]
    samples = sum(batch.size for batch in batches)
    for column in zip(*parts, strict=True):
        if column[0] is None:
            continue
        if not getattr(column[0], "ndim", 0) or sum(map(len, column)) % samples:
            return plain
    for split in {"validation", "test"} & replica.feeds.keys():
        if not (has_one_shape(replica, split) or _are_alike(replica, split)):
            return plain
    return Joined(Layout(tuple(None if leaf is None else 0 for leaf in parts[0])))


def _are_alike(replica: Replica, split: str) -> bool:
    feed, seen = replica.feeds[split], set()
    for batch in feed.batches(replica.device_data, feed.split_size.batch_size, shuffle=False):
        seen.add(tuple(each.shape[1:] for each in tensors_in(batch.fetch())))
        if len(seen) > 1:
            return False
    return True


def _value(
    replica: Replica,
    criteria: Mapping[str, Any],
    ways: Mapping[str, Way],
    batches: list[Batch],
    name: str,
) -> float:
    scorer = Scorer(replica, criteria, ways)
    with seeded_on(replica.device_data.device, 0):
        scorer.add(batches)
        return scorer.results()[name]
