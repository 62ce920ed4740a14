"""Open ranges for the samplers that search a box: it grows where the best trial nears an end."""

from collections.abc import Sequence
from dataclasses import replace

from tuning.search.sampling import Observation
from tuning.sweepfile.space import Range, SearchSpace

_NEAR_AN_END, _GROWTH = 0.1, 0.35  # of a range's present length


def widened(space: SearchSpace, observations: Sequence[Observation]) -> SearchSpace:
    """The space with room beyond its best trial. It is the same object if nothing has changed."""
    complete = [each for each in observations if each.is_complete]
    if not complete:
        return space
    best = min(complete, key=lambda each: each.outcome.rank_key).setting
    searched = dict(space.covering([each.setting for each in observations]).searched)
    for name, span in searched.items():
        if isinstance(span, Range) and span.widen:
            share, widest = span.share_of(best[name]), space.widest(name)
            reach = max(_GROWTH, span.share_of(span.low + (span.spacing or 0)))
            low = span.beyond(-reach) if share < _NEAR_AN_END else span.low
            high = span.beyond(1 + reach) if share > 1 - _NEAR_AN_END else span.high
            searched[name] = span.reaching(max(low, widest.low), min(high, widest.high))
    return space if searched == space.searched else replace(space, searched=searched)
