"""Rank the methods that face the same noise, and choose who is set against whom."""

import itertools
import math
from collections import defaultdict
from dataclasses import dataclass

from nnag.methods.method import Source
from tuning.results.contests import Contest, Referee
from tuning.results.reading import Results
from tuning.results.winners import MethodResult
from tuning.sweepfile.space import Range, SearchSpace

_Pair = tuple[int, int]  # two places in a ranking, the better one first


@dataclass(frozen=True)
class Ranking:
    """The methods whose gradients get the same added noise. Other noise is another problem."""

    noise: str  # in words
    methods: list[MethodResult]  # the best first
    contests: list[Contest]  # all that were held, the leader's first
    rivalries: list[Contest]  # each method that is not a baseline against its nearest one

    def against_the_best(self, method: MethodResult) -> Contest | None:
        """Return a method's contest with the leader, if one was held."""
        pair = self.methods[0].label, method.label
        return next((each for each in self.contests if (each.better, each.worse) == pair), None)

    @property
    def ties(self) -> list[Contest]:
        """The leader's contests that show no clear difference."""
        leader = self.methods[0].label
        return [each for each in self.contests if each.better == leader and not each.clear]


def rank(results: Results, methods: list[MethodResult], *, confirmed: bool) -> list[Ranking]:
    """Rank the methods, the largest ranking first. Only confirmed winners meet in contests."""
    groups: dict[str, list[MethodResult]] = defaultdict(list)
    for method in sorted(methods, key=lambda method: method.rank_key):
        groups[noise_of(method.space)].append(method)
    pairs = {noise: _pairs(group) if confirmed else [] for noise, group in groups.items()}
    # Who meets whom is known only once they are ranked, so the correction must cover every pair.
    possible = sum(math.comb(len(group), 2) for group in groups.values())
    referee = Referee(
        results.objective, results.sweep["is_share"], possible, results.rounding_target
    )
    rankings = []
    for noise, group in groups.items():
        contests = {
            (first, second): referee.hold(group[first], group[second])
            for first, second in pairs[noise]
            if not group[first].without_result
        }
        rivalries = [contests[pair] for pair in _nearest_baselines(group) if pair in contests]
        rankings.append(Ranking(noise, group, list(contests.values()), rivalries))
    return sorted(rankings, key=lambda ranking: (-len(ranking.methods), ranking.noise))


def noise_of(space: SearchSpace) -> str:
    """Describe the noise that is added to a method's gradients, such as "0" or "0.1 to 1"."""
    is_nnags = space.known_parameter("noise")  # and not a parameter of the user's script
    noise = (is_nnags and space.dimension("noise")) or (0,)
    if isinstance(noise, Range):
        return f"{noise.low:.12g} to {noise.high:.12g}"
    return " or ".join(sorted(f"{level:.12g}" for level in noise))


def _pairs(group: list[MethodResult]) -> list[_Pair]:
    places = range(len(group))
    if len(group[0].winners) > 1:
        return list(itertools.combinations(places, 2))
    return list(dict.fromkeys([*((0, other) for other in places[1:]), *_nearest_baselines(group)]))


def _nearest_baselines(group: list[MethodResult]) -> list[_Pair]:
    """Pair each other method with the best baseline whose gradients are most like its own."""
    baselines = [place for place, entry in enumerate(group) if entry.space.method.baseline]
    pairs = []
    for place, method in enumerate(group):
        if baselines and not method.space.method.baseline:
            likeness = [_likeness(method, group[other]) for other in baselines]
            rival = baselines[likeness.index(max(likeness))]
            pairs.append((min(place, rival), max(place, rival)))
    return pairs


def _likeness(one: MethodResult, other: MethodResult) -> int:
    """Return 1 for the same kind of gradients, and 2 if their samples are also drawn alike."""
    sources = {one.space.method.source, other.space.method.source}
    if len(sources) > 1 and sources != {Source.SVRG, Source.SAGA}:  # both reduce the variance
        return 0
    return 2 if one.reshuffles == other.reshuffles else 1
