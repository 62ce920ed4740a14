"""Whether a method's searches have found its best setting, and what to do if they have not."""

import math
import statistics
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from nnag.methods.budget import Budget, Unit, plan_steps
from nnag.methods.parameters import Setting, reshuffles
from nnag.methods.scripts import nominal_step_plan
from nnag.theory.catalogue import theorem_covers
from tuning.core.trials import Outcome, TrialState
from tuning.core.winner import winner
from tuning.planning.coordinates import MIX, SIZE, Coordinates, Limits
from tuning.planning.theorem_region import theorem_limits
from tuning.results.reading import Results
from tuning.results.runs import Run
from tuning.search.sampling import Observation
from tuning.search.sides import Side, Surroundings
from tuning.sweepfile.samplers import AUTO, SAMPLERS
from tuning.sweepfile.schema import Requirement
from tuning.sweepfile.space import Range, SearchSpace, numbers_among

_NEAR_AN_END = 0.25  # of a range. Further in, there was room to try more.
_COARSE = 20  # a factor between two trials. A list of powers of ten is still fine enough.
_JUDGED = (TrialState.COMPLETE, TrialState.DIVERGED, TrialState.PRUNED)
# The trials that an amendment keeps count towards `trials`.
_AMEND = "then run again with `--amend` and more `trials`"
_DIRECTIONS = {
    (SIZE, 1): "longer steps",
    (SIZE, -1): "shorter steps",
    (MIX, 1): "more momentum (a smaller beta for its c)",
    (MIX, -1): "less momentum (a larger beta for its c)",
}


@dataclass(frozen=True)
class NotTuned:
    """Why a method may do better than its result says, in words."""

    untried: str  # where no clearly worse trial lies, such as "a smaller alpha"
    remedy: str  # a command, without a capital or a full stop


def why_not_tuned(results: Results, label: str) -> NotTuned | None:
    """Say why a method is not tuned, if so. Each side must be closed in most of its searches."""
    results = results.as_searched(label)
    space = results.spaces[label]
    if not space.searched:
        return None
    searches = _surroundings(results, label)
    if not (sides := _in_most([around.open_sides() for around in searches])):
        return None
    limits = _required_limits(results, space)
    coordinates = _coordinates(results, space, limits)
    winners = [around.best.setting for around in searches]
    remedies = [_what_blocks(results, coordinates, limits, side, winners) for side in sides]
    # More trials are of little use until the limits are out of the way.
    if changes := ", and ".join(dict.fromkeys(filter(None, remedies))):
        remedy = f"{changes}, {_AMEND}"
    elif _fails_on(sides, searches, results, label):
        remedy = "mend the errors of its failed trials, which `nnag export` has"
    else:
        remedy = _more_trials(results, label)
    # Where a parameter's own limit is named, the size or the mix that it holds back need not be.
    named = {(side.axis.name, side.sign) for side in sides}
    told = (s for s in sides if s.axis.name == s.axis.parameter or _own_side(s) not in named)
    return NotTuned(" or ".join(map(_in_words, told)), remedy)


def coarse_search_warning(results: Results, label: str) -> str | None:
    """Warn of a winner whose worse neighbours lie so far away that they say little."""
    results = results.as_searched(label)
    coarse = [
        {side: factor for side, factor in around.coarsest_steps() if factor > _COARSE}
        for around in _surroundings(results, label)
    ]
    if not (sides := _in_most(coarse)):
        return None
    factor = max(factors.get(side, 0) for factors in coarse for side in sides)
    return (
        f"{label} was searched coarsely: towards {' and '.join(map(_in_words, sides))}, its trials "
        f"lie up to a factor of {factor:.3g} apart, and a better setting may lie between them. To "
        f"find out, {_more_trials(results, label)}."
    )


def _surroundings(results: Results, label: str) -> list[Surroundings]:
    """Return the surroundings of the winner of each search that has one."""
    space = results.spaces[label]
    coordinates = _coordinates(results, space, _required_limits(results, space))
    return [
        Surroundings(
            coordinates,
            [_observed(run) for run in runs if run.state in _JUDGED],
            results.objective,
            is_share=results.sweep["is_share"],
        )
        for runs in results.searches[label]
        if winner(runs)
    ]


def _in_most(searches: Sequence[Iterable[Side]]) -> list[Side]:
    """The sides that at least half of the searches have."""
    counts = Counter(side for sides in searches for side in sides)
    return [side for side, count in counts.items() if 2 * count >= len(searches)]


def _fails_on(
    sides: list[Side], searches: list[Surroundings], results: Results, label: str
) -> bool:
    """Whether every open side has a trial that failed, so that more trials would not close it."""
    failed = [run.params for run in results.runs_of(label) if run.state is TrialState.FAILED]
    return all(
        any(around.lies_on(side, setting) for around in searches for setting in failed)
        for side in sides
    )


def _own_side(side: Side) -> tuple[str, int]:
    """The parameter that a side's axis stands for, and the way in which that must move."""
    return side.axis.parameter, -side.sign if side.axis.name == MIX else side.sign


def _required_limits(results: Results, space: SearchSpace) -> Limits:
    required = results.sweep["definition"].get("search", {}).get("require") == Requirement.THEOREM
    applies = required and theorem_covers(space.method) and not reshuffles(space.fixed)
    return theorem_limits(results.facts.smoothness) if applies else {}


def _coordinates(results: Results, space: SearchSpace, limits: Limits) -> Coordinates:
    def period_of(setting: Setting) -> int:
        if results.is_of_script:
            return nominal_step_plan(space.method, setting).period
        [(unit, amount)] = results.sweep["definition"]["budget"].items()
        if (batches := space.method.extras(setting).accumulate) > 1:
            setting = {**setting, "batch": setting["batch"] * batches}
        samples = results.facts.samples or 1  # an endless stream's steps do not depend on it
        step_plan = plan_steps(Budget(Unit(unit), amount), space.method, setting, samples)
        return max(step_plan.period, 1)

    return Coordinates(space, results.facts.smoothness, period_of, limits).without_user_code()


def _observed(run: Run) -> Observation:
    outcome = Outcome() if run.state is TrialState.DIVERGED else run.outcome
    return Observation(run.params, outcome, pruned=run.state is TrialState.PRUNED)


def _in_words(side: Side) -> str:
    if not side.sign:
        return f"{side.axis.name}={side.choice}"
    larger = "larger" if side.sign > 0 else "smaller"
    return _DIRECTIONS.get((side.axis.name, side.sign), f"a {larger} {side.axis.name}")


def _what_blocks(
    results: Results, coordinates: Coordinates, limits: Limits, side: Side, winners: list[Setting]
) -> str | None:
    """How to remove the limit that keeps the search from a side. None if there is none."""
    if not side.sign:
        return None
    name, sign = _own_side(side)
    dimension, beyond = coordinates.space.searched[name], "above" if sign > 0 else "below"
    value = statistics.median(setting[name] for setting in winners)
    if not isinstance(dimension, Range):
        last = numbers_among(dimension)[-1 if sign > 0 else 0]
        return f"give `{name}` choices {beyond} {last:.3g}" if value == last else None

    def is_near(end: float) -> bool:
        return sign * (dimension.share_of(end) - dimension.share_of(value)) < _NEAR_AN_END

    end, reachable = (
        (span.low, span.high)[sign > 0] for span in (dimension, coordinates.ranges[name])
    )
    if name in limits and math.isclose(reachable, limits[name][sign > 0]) and is_near(reachable):
        return "remove `search.require`"
    if not is_near(end) or math.isclose(end, coordinates.space.own_limits(name)[sign > 0]):
        return None
    if dimension.step and dimension.widen and value == reachable:
        return f"give `{name}` a smaller `step`"
    if dimension.widen:
        return None if SAMPLERS[results.sweep["sampler"]].adapts else "use `sampler: auto`"
    # An open range would pass a limit of the user's code, such as a momentum's, unawares.
    may_widen = coordinates.space.known_parameter(name) or name == "lr"
    offer = " or has `widen: true`" if may_widen else ""
    return f"give `{name}` a range that goes {beyond} {end:.3g}{offer}"


def _more_trials(results: Results, label: str) -> str:
    planned = results.repeats * results.sweep["trials"].get(label, 0)
    if sum(run.state.finished for run in results.runs_of(label)) < planned:
        return "let the sweep finish"
    if len(results.searches[label][0]) >= results.spaces[label].widest_size:
        return f"give it more values to choose from, {_AMEND}"
    return "raise `trials`" + (
        "" if results.sweep["sampler"] == AUTO.name else " with `sampler: auto`"
    )
