"""A wide and costly search for a method's best setting, which shares no logic with the samplers."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from benchmarks.search.scoring import outcomes
from nnag.methods.parameters import Setting
from tuning.planning.coordinates import MIX, SIZE, Axis, Coordinates
from tuning.planning.plan import Plan

_WIDE = {
    MIX: (0.02, 300),
    "alpha": (0, 1.1),
    "decay": (0, 1.1),
    "tau": (0.002, 0.5),
    "weight_decay": (0.001, 3),
}


class Effort(NamedTuple):
    """For each choice of a word, with three searched numbers. Fewer numbers get less."""

    spread: int  # settings over the whole box
    rounds: int
    population: int
    seeds: int
    first_seed: int = 0


def best_settings(plan: Plan, effort: Effort) -> list[Setting]:
    """For the plan's first method: one for each combination of its choices of words."""
    coordinates = plan.coordinates(plan.spaces[0])
    words = [axis for axis in coordinates.axes if not axis.is_ordered]
    places = itertools.product(*(range(len(axis.choices)) for axis in words))
    chosen = (
        {axis.name: place for axis, place in zip(words, each, strict=True)} for each in places
    )
    return [_evolve(plan, coordinates, each, effort) for each in chosen]


def _evolve(plan: Plan, coordinates: Coordinates, chosen: dict, effort: Effort) -> Setting:
    """An evolution strategy on new seeds in each round. Its last mean is fitted to none of them."""
    axes = [axis for axis in coordinates.axes if axis.is_ordered]
    low, high = np.array([_ends(plan, axis) for axis in axes]).T
    least, most = np.array([(axis.least, axis.most) for axis in axes]).T
    rng, share = np.random.default_rng(0), (len(axes) + 1) / 4

    def setting(point: np.ndarray) -> Setting:
        return coordinates.setting(chosen | {a.name: x for a, x in zip(axes, point, strict=True)})

    count = round(effort.population * share)
    elite = max(count // 3, 2)
    weights = np.log(elite + 0.5) - np.log(np.arange(1, elite + 1))
    weights /= weights.sum()
    unit = qmc.Halton(len(axes), rng=0).random(round(effort.spread * share))
    points, mean = low + (high - low) * unit, None
    covariance = np.diag(((high - low) / 8) ** 2)
    for number in range(effort.rounds):
        first = effort.first_seed + number * effort.seeds
        found = outcomes(plan, list(map(setting, points)), range(first, first + effort.seeds))
        best = points[sorted(range(len(points)), key=lambda i: found[i].rank_key)[:elite]]
        if mean is None:
            mean = best[0]
        else:
            steps = best - mean
            covariance = 0.4 * covariance + 0.6 * (weights * steps.T) @ steps
            mean = weights @ best
        points = np.clip(rng.multivariate_normal(mean, covariance, count), least, most)
        points[0] = mean
    return setting(mean)


def _ends(plan: Plan, axis: Axis) -> tuple[float, float]:
    if axis.name == "weight_decay" and plan.facts.convex:
        low, high = 1e-6, 1.0
    elif axis.name != SIZE:
        low, high = _WIDE[axis.name]
    elif plan.spaces[0].method.step_size.normalised:
        low, high = 1e-4, 3
    elif plan.facts.convex:
        low, high = 1e-4 / plan.facts.smoothness, 1e3 / plan.facts.smoothness
    else:
        low, high = 1e-2 / plan.facts.smoothness, 30 / plan.facts.smoothness
    return (math.log(low), math.log(high)) if axis.log else (low, high)
