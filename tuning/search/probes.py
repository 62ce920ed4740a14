"""The trials that `auto` spends on its answer: is it the best, and what does the theorem say?"""

from collections.abc import Iterator, Sequence

from nnag.methods.parameters import Setting
from nnag.theory.catalogue import theorem_covers
from nnag.theory.verdicts import failed_task_hypotheses
from tuning.core.trials import Proposal, ProposedBy
from tuning.planning.coordinates import SIZE
from tuning.planning.plan import Plan
from tuning.planning.theorem_region import meets_theorem, theorem_limits
from tuning.search.sampling import Observation
from tuning.search.sides import Side, Surroundings
from tuning.search.starts import Starts
from tuning.sweepfile.space import SettingKey

_SHARE_OF_TRIALS, _LAST_TRIALS = 1 / 3, 13  # at the end of a search, that may be probes
_SPARE_TRIALS = 2  # since a probe may find a better setting, or one that is no worse
_MARGIN = 1.5  # or a side would open again as soon as a neighbour of the best won by a hair
_REACH, _FAR = 0.3, 0.85  # of an axis's span
_FEWEST_TRIALS, _FEWEST_TO_LOOK_FAR = 8, 16  # a shorter search has none to spare


class Probes:
    """For one search."""

    def __init__(self, plan: Plan, starts: Starts) -> None:
        self._plan, self._coordinates = plan, starts.coordinates.without_user_code()
        self._space = space = starts.coordinates.space
        self._wanted = plan.trials_for(space)
        can_apply = theorem_covers(space.method) and not failed_task_hypotheses(plan.facts)
        self._lacks_theorem = can_apply
        self._proposed: set[SettingKey] = set()  # for open sides
        # By then the size is about right, and there is still time to search another valley.
        first = min(self._wanted // 2 - 2, _FEWEST_TO_LOOK_FAR)
        self._far_trials = range(first, first + self._wanted // 6)

    def due(
        self, observations: Sequence[Observation], running: Sequence[Setting], finished: int
    ) -> Iterator[Proposal]:
        """Those that should come before any other trial now. `finished` counts the trials."""
        begun = finished + len(running)
        left = self._wanted - begun
        looks_far = self._wanted >= _FEWEST_TO_LOOK_FAR and begun in self._far_trials
        is_ending = self._wanted >= _FEWEST_TRIALS and left <= min(self._wanted / 2, _LAST_TRIALS)
        if not (looks_far or is_ending):
            return
        around = Surroundings(
            self._coordinates,
            observations,
            self._plan.workload.objective,
            is_share=self._plan.workload.objective_is_share,
        )
        tried = [*running, *(each.setting for each in observations if not each.shortfall)]
        if is_ending:
            yield from self._in_theorem(around.best.setting, tried)
        if looks_far:
            yield from self._far_shapes(around.best.setting, tried)
        if is_ending:
            yield from self._on_open_sides(around, running, left)

    def _in_theorem(self, best: Setting, tried: list[Setting]) -> Iterator[Proposal]:
        """The covered setting that is nearest to the best, unless a covered one has been tried."""
        if self._lacks_theorem and not any(map(self._meets_theorem, tried)):
            inside = self._coordinates.within(theorem_limits(self._plan.facts.smoothness))
            nearest = inside.setting(self._coordinates.point(best))
            if self._meets_theorem(nearest):
                yield Proposal(nearest, ProposedBy.THEOREM)
        self._lacks_theorem = False

    def _far_shapes(self, best: Setting, tried: list[Setting]) -> Iterator[Proposal]:
        """Steps of the best size, in shapes far from any that was tried.

        The best setting may lie in a second valley, which a trust region would never reach.
        """
        coordinates = self._coordinates
        centre, points = coordinates.point(best), list(map(coordinates.point, tried))
        for axis in coordinates.axes:
            for sign in (1, -1) if axis.name != SIZE and not axis.choices else ():
                far = centre[axis.name] + sign * _FAR * axis.span
                setting = coordinates.setting(centre | {axis.name: far})
                reached = coordinates.point(setting)[axis.name]  # a limit may hold it back
                if all(sign * (reached - each[axis.name]) > _REACH * axis.span for each in points):
                    yield Proposal(setting, ProposedBy.PROBE)

    def _on_open_sides(
        self, around: Surroundings, running: Sequence[Setting], left: int
    ) -> Iterator[Proposal]:
        # A trial of the model's that still runs lies too near the best to be clearly worse.
        probing = [each for each in running if self._space.key(each) in self._proposed]
        sides = [
            side
            for side in around.open_sides(_MARGIN)
            if not any(around.lies_on(side, each) for each in probing)
        ]
        if left <= min(len(sides) + _SPARE_TRIALS, _SHARE_OF_TRIALS * self._wanted):
            for side in sides:
                if around.lies_on(side, setting := self._setting_on(side, around)):
                    self._proposed.add(self._space.key(setting))
                    yield Proposal(setting, ProposedBy.PROBE)

    def _meets_theorem(self, setting: Setting) -> bool:
        return meets_theorem(self._plan, self._space, setting)

    def _setting_on(self, side: Side, around: Surroundings) -> Setting:
        """Well beyond any trial on that side, with the other coordinates as they are."""
        coordinates, axis, best = self._coordinates, side.axis, around.best.setting
        point = coordinates.point(best)
        if not side.sign:
            return coordinates.setting(point | {axis.name: axis.position(side.choice)})
        reach = max(_REACH * axis.span, 2 * around.furthest_on(side))
        if axis.choices:
            reach = around.furthest_on(side) + 1
        if axis.name in point:
            return coordinates.setting(point | {axis.name: point[axis.name] + side.sign * reach})
        value = axis.value(axis.position(best[axis.name]) + side.sign * reach)
        return {**best, axis.name: coordinates.allowed(axis.name, value)}
