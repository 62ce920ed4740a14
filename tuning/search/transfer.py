"""Where to begin a search: at the settings that won on other tasks, carried over to this one.

`winners.json` has each method's best point on many synthetic tasks, with each task's traits.
`python -m benchmarks.search.learn` writes it. A regression on the traits gives the best guess for a
new task. How far the winners lie from their own guesses says how far to look from there.
"""

import functools
import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nnag.arrays import Floats
from nnag.methods.catalogue import METHODS
from nnag.methods.method import Source
from nnag.methods.parameters import Setting, Value
from tuning.planning.coordinates import SIZE, Coordinates, Point
from tuning.planning.plan import Plan
from tuning.planning.traits import Traits
from tuning.sweepfile.space import Range

WINNERS = Path(__file__).with_name("winners.json")
# A rule without winners of its own takes its step's size from descent on the same gradients.
_DESCENT = {Source.FULL: "perturbed-gd", Source.MINIBATCH: "sgd", Source.SVRG: "svrg"}
_ALIKE = 2.0  # tasks whose features differ by so much, on average, still say much of each other
_UNEXPLAINED = 0.1  # the variance that the features leave, relative to what they explain
_BEYOND = 1.0  # how far a feature is followed past the values that were seen
_FURTHEST_MISS = 3.0  # that counts in full, in median misses


@dataclass(frozen=True)
class Guess:
    """Where the best point may lie, for one choice of a method's words, such as `restart`."""

    words: dict[str, Value]
    best: Point
    misses: dict[str, Floats]  # of the other tasks' winners from their own guesses, by axis
    chance: float  # that these words are the best ones


def guesses_for(plan: Plan, coordinates: Coordinates, setting: Setting) -> list[Guess]:
    """For what a space searches, with the likeliest words first. `setting` is any of its own."""
    if not plan.workload.family:
        return []
    space, winners = coordinates.space, _winners()[plan.workload.family]
    method, axes = space.method, {axis.name: axis for axis in coordinates.axes}
    source = method.source
    if source is Source.FULL and "batch" in setting:  # as on a network
        source = Source.MINIBATCH
    same = (m.name for m in METHODS.values() if (m.rule, m.source) == (method.rule, source))
    name = method.name if method.name in winners or not method.rule else next(same, None)
    if method.rule and name not in winners:
        name, axes = _DESCENT.get(source), {SIZE: axes[SIZE]} if SIZE in axes else {}
    if name not in winners or not axes:
        return []

    def allows(key: str, value: Value) -> bool:
        choices = space.searched.get(key) or (space.fixed.get(key),)
        return not isinstance(choices, Range) and value in choices

    traits = plan.workload.traits(plan.budget, method, setting)
    allowed = [each for each in winners[name] if all(allows(*w) for w in each["words"].items())]
    guesses = []
    for each in allowed or winners[name][:1]:
        guess = _regression(each, traits)
        # A position carries over only to an axis on the same scale.
        kept = [
            key
            for key, axis in axes.items()
            if key in guess.best and not axis.choices and axis.log == (key in each["logarithms"])
        ]
        words = {key: value for key, value in each["words"].items() if allowed and key in axes}
        guesses.append(replace(guess, words=words, best={key: guess.best[key] for key in kept}))
    return sorted(guesses, key=lambda guess: -guess.chance)


def _regression(winners: dict[str, Any], traits: Traits) -> Guess:
    """Kernel ridge regression: a linear trend, corrected by the tasks that are most alike."""
    seen = np.column_stack(list(winners["features"].values()))
    own = np.array([traits.features[name] for name in winners["features"]])
    own = np.clip(own, seen.min(axis=0) - _BEYOND, seen.max(axis=0) + _BEYOND)
    tasks = (np.vstack([seen, own]) - seen.mean(axis=0)) / _ALIKE
    distances = ((tasks[:, None] - tasks[None]) ** 2).mean(axis=2)
    kernel = 1 + tasks @ tasks.T / len(own) + np.exp(-distances / 2)
    inverse = np.linalg.inv(kernel[:-1, :-1] + _UNEXPLAINED * np.eye(len(seen)))

    def predict(targets: Floats) -> Floats:
        return targets.mean(axis=0) + kernel[-1, :-1] @ inverse @ (targets - targets.mean(axis=0))

    # A few winners lie far from all others, and would pull every guess after them. So each is
    # brought nearer to where the other tasks would have put it.
    points = calmed = np.column_stack(list(winners["points"].values()))
    for _ in range(3):
        expected = calmed - inverse @ (calmed - calmed.mean(axis=0)) / np.diag(inverse)[:, None]
        furthest = _FURTHEST_MISS * np.median(abs(points - expected), axis=0)
        misses = np.clip(points - expected, -furthest, furthest)
        calmed = expected + misses
    names = list(winners["points"])
    best = dict(zip(names, predict(calmed).tolist(), strict=True))
    return Guess(
        winners["words"],
        best | {SIZE: best[SIZE] + traits.unit},
        misses=dict(zip(names, misses.T, strict=True)),
        chance=float(predict(np.array(winners["won"], dtype=float))),
    )


@functools.cache
def _winners() -> dict[str, dict[str, list[dict[str, Any]]]]:
    """By family and method, an entry for each choice of words. Its lists have a value a task."""
    return json.loads(WINNERS.read_text())
