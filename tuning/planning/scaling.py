"""Carry a shared search's setting from the task on which it is proposed to the other tasks.

A range that the user has written keeps its meaning: `0.1/L to 10/L` follows each task's L, and
`0.01 to 1` does not. A step size that is left to nnag is carried in the search's coordinates, with
the same shape, and a size that is the same multiple of 1/L.
"""

import math
from dataclasses import replace

from nnag.errors import listed
from nnag.methods.parameters import Setting, Value
from tuning.core.sharing import Tuning, Yardstick
from tuning.planning.coordinates import SIZE, Coordinates
from tuning.planning.plan import MultiTaskPlan, Plan
from tuning.sweepfile.mistakes import MistakeError
from tuning.sweepfile.space import Dimension, Range, SearchSpace


def yardstick_of(plan: Plan) -> Yardstick:
    """Return the measure of a task's results in a shared search."""
    workload = plan.workload
    return Yardstick(workload.objective, workload.objective_is_share, plan.facts.rounding)


def leading_tasks(plan: MultiTaskPlan) -> dict[str, str]:
    """Choose for each method the first task whose settings can be carried to all the others.

    Raises InputError if there is none.
    """
    leads = {}
    for label in dict.fromkeys(space.label for t in plan.tasks.values() for space in t.spaces):
        tasks = [task for task in plan.tasks.values() if task.space_of(label)]
        obstacles = []
        for lead in (task for task in tasks if not task.file.held_out):
            found = (_obstacle(label, lead, task) for task in tasks)
            if not (obstacle := next(filter(None, found), None)):
                leads[label] = lead.file.label
                break
            obstacles.append(obstacle)
        else:
            problem = f"one setting cannot serve all tasks, since {obstacles[0]}"
            whole = plan.file.document
            raise whole.explain(MistakeError(("methods", label), problem))
    return leads


def notes_on_sharing(plan: MultiTaskPlan) -> list[str]:
    """Say where each method's settings are proposed, and which tasks fix a part of them."""
    if plan.file.tuning is not Tuning.SHARED:
        return []
    notes = []
    for label, lead in leading_tasks(plan).items():
        note = f"{label}'s settings are proposed on {lead}, and scaled to the other tasks."
        source = plan.tasks[lead].space_of(label)
        for name in source.searched if source else ():
            spaces = {task: each.space_of(label) for task, each in plan.tasks.items()}
            if fixing := [task for task, it in spaces.items() if it and name not in it.searched]:
                note += f" `{name}` is not searched on {listed(fixing, 4)}."
        notes.append(note)
    return notes


def carried(setting: Setting, label: str, lead: Plan, task: Plan) -> Setting:
    """Return what a method's setting on the leading task becomes on another."""
    source, target = lead.space_of(label), task.space_of(label)
    assert source
    assert target
    step = target.method.step_size
    values: dict[str, Value] = {}
    scaled: dict[str, Dimension] = {}
    for name, dimension in target.searched.items():
        is_written = _is_written(task, label, name) and _is_written(lead, label, name)
        values[name] = _value(setting[name], source.searched[name], target, name, is_written)
        if not is_written and name in (step.parameter, step.mix and step.mix.parameter):
            scaled[name] = dimension
    if not scaled:
        return target.setting(values)
    # The leading task's steps count for all. So `lr` is the same multiple of 1/L on a longer run.
    period = lead.step_plan(source, setting).period
    point = Coordinates(source, lead.facts.smoothness, lambda _: period).point(setting)
    if SIZE in point and not step.normalised:
        point[SIZE] += math.log(_curvature(lead, source) / _curvature(task, target))
    fixed = {**target.fixed, **{name: v for name, v in values.items() if name not in scaled}}
    rest = replace(target, fixed=fixed, searched=scaled)
    coordinates = Coordinates(rest, task.facts.smoothness, lambda _: period)
    if not all(axis.name in point for axis in coordinates.axes):  # a list has no size
        return target.setting(values)
    return target.setting(coordinates.setting(point))


def _is_written(plan: Plan, label: str, name: str) -> bool:
    return plan.file.entry_of(label, name)[1] is not None


def _curvature(plan: Plan, space: SearchSpace) -> float:
    """A script has no L unless it declares one, so its steps are taken as those for L = 1."""
    return plan.workload.curvature_for(space.method) or 1.0


def _value(
    value: Value, source: Dimension, target: SearchSpace, name: str, is_written: bool
) -> Value:
    dimension = target.searched[name]
    if not isinstance(dimension, Range):
        assert not isinstance(source, Range)
        by_place = len(source) == len(dimension) and set(source) != set(dimension)
        return dimension[source.index(value)] if by_place else value
    assert isinstance(source, Range)
    assert isinstance(value, int | float)
    if is_written and source != dimension:
        value = dimension.beyond(source.share_of(value))
    return target.widest(name).nearest(value)


def _obstacle(label: str, lead: Plan, task: Plan) -> str | None:
    """Say why a method's settings cannot be carried from one task to another, if they cannot."""
    source, target = lead.space_of(label), task.space_of(label)
    assert source
    assert target
    here, there = lead.file.label, task.file.label
    if (source.method.name, source.code_kind) != (target.method.name, target.code_kind):
        return f"it is another method on {there} than on {here}. Give it the same on both."
    if extra := [f"`{name}`" for name in target.searched if name not in source.searched]:
        return (
            f"it searches {listed(extra)} on {there}, and not on {here}. Search that on both, or "
            f"give it one value on {there}."
        )
    for name, dimension in target.searched.items():
        own = source.searched[name]
        if isinstance(own, Range) or isinstance(dimension, Range):
            fits = isinstance(own, Range) and isinstance(dimension, Range)
        else:
            fits = len(own) == len(dimension) or set(own) <= set(dimension)
        if not fits:
            return f"`{name}` has other values on {there} than on {here}. Give it the same on both."
    return None
