"""What `nnag check` shows."""

from nnag.errors import counted
from tuning.cli.printing import table
from tuning.planning.plan import Plan
from tuning.planning.theorem_region import theorem_share
from tuning.sweepfile.space import Dimension, Range, SearchSpace


class Preview:
    """What was understood of a sweep, as JSON and as text."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._shares = {space.label: theorem_share(plan, space) for space in plan.spaces}
        self._trials = {
            space.label: plan.spec.repeats * plan.trials_for(space) for space in plan.spaces
        }
        self._notes = [*plan.workload.remarks.notes, *plan.remarks.notes, *_device_notes(plan)]

    def as_json(self) -> dict[str, object]:
        """For `check --json`."""
        plan, facts, spec = self._plan, self._plan.facts, self._plan.spec
        methods = {
            space.label: {
                "space": space.describe(),
                "trials": self._trials[space.label],
                "steps": self._most_steps(space),
                "theorem_share": self._shares[space.label],
            }
            for space in plan.spaces
        }
        return {
            "name": spec.name,
            "task": {
                "kind": spec.task.kind,
                "samples": facts.samples,
                "features": facts.features,
                "smoothness": facts.known_smoothness,
                "optimum": facts.optimum,
                "has_minimiser": plan.workload.summary.has_minimiser,
            },
            "budget": spec.budget.model_dump(exclude_none=True),
            "seeds": spec.seeds,
            "confirm": spec.confirm,
            "repeats": spec.repeats,
            "trials": sum(self._trials.values()),
            "methods": methods,
            "notes": self._notes,
            "warnings": plan.warnings,
        }

    def lines(self) -> list[str]:
        """For a terminal."""
        plan, facts, spec = self._plan, self._plan.facts, self._plan.spec
        summary = plan.workload.summary
        shape = f"{facts.samples:,} samples × {facts.features:,} {summary.dimensions}"
        size = (
            f"{counted(sum(self._trials.values()), 'trial')} of {plan.budget.amount:,} "
            f"{plan.budget.unit} on {counted(spec.seeds, 'seed')}"
        )
        if spec.repeats > 1:
            size += f", in {spec.repeats} searches for each method"
        if spec.confirm:
            size += f", and {counted(spec.confirm, 'fresh seed')} for each winner"
        smoothness = f"L = {facts.smoothness:.8g}" if facts.known_smoothness else "Nothing needs L"
        header = ["method", "trials", "steps", "in the theorem", "space"]
        return [
            f"{spec.name}: {spec.task.kind}, {shape}",
            f"{smoothness}; {summary.optimum}.",
            *self._notes,
            f"{size}.",
            "",
            *table([header, *map(self._row, plan.spaces)]),
            "",
            '"In the theorem" is the share of the space that meets the hypotheses and reaches k0.',
            *(f"Warning: {text}" for text in plan.warnings),
        ]

    def _most_steps(self, space: SearchSpace) -> int:
        return max(self._plan.clock(space, corner).steps for corner in space.corners())

    def _row(self, space: SearchSpace) -> list[str]:
        dimensions = {name: (value,) for name, value in space.fixed.items()} | dict(space.searched)
        parts = [f"{name} {_in_words(dimension)}" for name, dimension in dimensions.items()]
        if space.code_kind:
            parts = [
                f"{space.code_kind} {space.method.name}",
                f"source {space.method.source}",
                *parts,
            ]
        share = self._shares[space.label]
        return [
            space.label,
            str(self._trials[space.label]),
            f"{self._most_steps(space):,}",
            "" if share is None else f"{share:.0%}",
            ", ".join(parts),
        ]


def _device_notes(plan: Plan) -> list[str]:
    if plan.spec.resources.gpus != "auto":
        return []
    if reason := plan.why_cpus_are_quicker():
        return [f"`gpus: auto` will choose CPUs, since {reason}."]
    return ["`gpus: auto` will take a GPU for each trial, if the cluster has or can start one."]


def _in_words(dimension: Dimension) -> str:
    if isinstance(dimension, Range):
        span = f"{dimension.low:.3g} to {dimension.high:.3g}"
        return f"{span} (log)" if dimension.log else span
    return " or ".join(
        f"{each:.4g}" if isinstance(each, float) else str(each) for each in dimension
    )
