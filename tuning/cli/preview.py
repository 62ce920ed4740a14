"""What `nnag check` shows."""

from nnag.errors import counted, shorten
from tuning.cli.printing import table
from tuning.planning.plan import AnyPlan, MultiTaskPlan, Plan
from tuning.planning.scaling import notes_on_sharing
from tuning.planning.theorem_region import theorem_shares
from tuning.sweepfile.space import Dimension, Range, SearchSpace, distinct

_CHOICES_SHOWN = 20


class Preview:
    """What was understood of a sweep, as JSON and as text."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._is_script = bool(plan.workload.summary.script)
        self._shares = theorem_shares(plan)
        different = distinct(plan.spaces)
        trials = {each.content: plan.spec.repeats * plan.trials_for(each) for each in different}
        steps = {each.content: _most_steps(plan, each) for each in different}
        self._trials = {space.label: trials[space.content] for space in plan.spaces}
        self._steps = {space.label: steps[space.content] for space in plan.spaces}
        self._notes = [*plan.workload.remarks.notes, *plan.remarks.notes, *_device_notes(plan)]

    def as_json(self) -> dict[str, object]:
        """For `check --json`."""
        plan, facts, spec = self._plan, self._plan.facts, self._plan.spec
        methods = {
            space.label: {
                "space": space.describe(),
                "trials": self._trials[space.label],
                "steps": None if self._is_script else self._steps[space.label],
                "theorem_share": share.share if share else None,
                "theorem_sample": share.sample if share else None,
            }
            for space in plan.spaces
            for share in [self._shares.get(space.label)]
        }
        return {
            "name": spec.name,
            "task": {
                "kind": spec.task.kind,
                "samples": facts.samples or None,
                "features": facts.features or None,
                "smoothness": facts.known_smoothness,
                "optimum": facts.optimum,
                "has_minimiser": plan.workload.summary.has_minimiser,
            },
            "budget": spec.budget.model_dump(exclude_none=True),
            "seeds": spec.seeds,
            "confirm": spec.confirm,
            "repeats": spec.repeats,
            "sampler": spec.search.sampler.name,
            "trials": self.trials,
            "methods": methods,
            "notes": self._notes,
            "warnings": plan.warnings,
        }

    @property
    def trials(self) -> int:
        """How many would run, over all methods and repeats."""
        return sum(self._trials.values())

    def lines(self) -> list[str]:
        """For a terminal."""
        warnings = (f"Warning: {text}" for text in self._plan.warnings)
        return [*self.description(), *self.legend(), *warnings]

    def description(self) -> list[str]:
        """Describe the task, and each method's space."""
        plan, spec = self._plan, self._plan.spec
        size = counted(self.trials, "trial")
        size += f"{self._budget()} on {counted(spec.seeds, 'seed')}"
        if spec.repeats > 1:
            size += f", in {spec.repeats} searches for each method"
        if spec.confirm:
            size += f", and {counted(spec.confirm, 'fresh seed')} for each winner"
        rows = [["method", "trials", "steps", "in the theorem", "space"]]
        rows += map(self._row, plan.spaces)
        if self._is_script:
            rows = [[label, trials, space] for label, trials, _, _, space in rows]
        return [
            *self._task_lines(),
            *self._notes,
            f"{size}.",
            "",
            *table(rows),
            "",
        ]

    def _task_lines(self) -> list[str]:
        facts, spec, summary = self._plan.facts, self._plan.spec, self._plan.workload.summary
        name = self._plan.file.label or spec.name
        if self._plan.file.held_out:
            name += " (held out)"
        if summary.script:
            what = shorten(summary.script, 300)
            return [f"{name}: {spec.task.kind}, {what}", f"{summary.optimum}."]
        width = counted(facts.features, summary.dimensions.removesuffix("s"))
        shape = f"{counted(facts.samples, 'sample') if facts.samples else 'a stream'} × {width}"
        smoothness = "Nothing needs L, the smoothness"
        if facts.known_smoothness:
            how = "estimated as " if spec.task.smoothness == "estimate" else ""
            smoothness = f"The smoothness is {how}L = {facts.smoothness:.8g}"
        return [f"{name}: {spec.task.kind}, {shape}", f"{smoothness}; {summary.optimum}."]

    def _budget(self) -> str:
        budget = self._plan.budget
        unit = str(budget.unit)
        if budget.amount == 1:
            unit = "pass" if unit == "passes" else unit.removesuffix("s")
        return "" if self._is_script else f" of {budget.amount:,.12g} {unit}"

    def legend(self) -> list[str]:
        """Explain the table of methods."""
        lines = ['"Steps" is the most that one trial takes, and "space" the settings to search.']
        if self._is_script:
            lines = ["The script was not run, so a fault in it will show in its first trial."]
        if self._plan.spec.search.sampler.adapts and any(map(_has_open_range, self._plan.spaces)):
            lines.append(
                "An open range is only where the search begins. Any other is a hard limit."
            )
        if self._shares and not self._is_script:
            lines.append(
                '"In the theorem" is the share of those settings that Theorem 5.1 covers: they '
                "meet its hypotheses, and run long enough to reach its first step, k0."
            )
        if sample := max((each.sample or 0 for each in self._shares.values()), default=0):
            lines.append(f"A share with ~ is estimated from a sample of {sample:,} settings.")
        return lines

    def _row(self, space: SearchSpace) -> list[str]:
        dimensions = {name: (value,) for name, value in space.fixed.items()} | dict(space.searched)
        widens = self._plan.spec.search.sampler.adapts
        parts = [f"{name} {_in_words(dimension, widens)}" for name, dimension in dimensions.items()]
        if space.code_kind:
            parts = [
                f"{space.code_kind} {space.method.name}",
                f"source {space.method.source}",
                *parts,
            ]
        share = self._shares.get(space.label)
        return [
            space.label,
            f"{self._trials[space.label]:,}",
            f"{self._steps[space.label]:,}",
            f"{'~' if share.sample else ''}{share.share:.0%}" if share else "",
            ", ".join(parts),
        ]


class MultiTaskPreview:
    """What was understood of each of a sweep's tasks."""

    def __init__(self, plan: MultiTaskPlan) -> None:
        self._plan = plan
        self._tasks = {label: Preview(task) for label, task in plan.tasks.items()}
        self._trials = sum(task.trials for task in self._tasks.values())
        self._notes = [*filter(None, [plan.file.note]), *notes_on_sharing(plan)]

    def as_json(self) -> dict[str, object]:
        """For `check --json`."""
        return {
            "name": self._plan.name,
            "tuning": self._plan.file.tuning.value,
            "trials": self._trials,
            "tasks": {label: task.as_json() for label, task in self._tasks.items()},
            "notes": self._notes,
            "warnings": self._plan.warnings,
        }

    def lines(self) -> list[str]:
        """For a terminal."""
        tasks = self._tasks.values()
        size = f"{counted(self._trials, 'trial')} on {counted(len(tasks), 'task')}"
        return [
            *(line for task in tasks for line in task.description()),
            *dict.fromkeys(line for task in tasks for line in task.legend()),
            *self._notes,
            f"{self._plan.name} has {size} in all.",
            *(f"Warning: {text}" for text in self._plan.warnings),
        ]


def preview_of(plan: AnyPlan) -> Preview | MultiTaskPreview:
    """Return what `nnag check` shows of a sweep."""
    return MultiTaskPreview(plan) if isinstance(plan, MultiTaskPlan) else Preview(plan)


def _most_steps(plan: Plan, space: SearchSpace) -> int:
    return max(plan.step_plan(space, corner).steps for corner in space.corners())


def _device_notes(plan: Plan) -> list[str]:
    if plan.spec.resources.gpus != "auto":
        return []
    if reason := plan.why_cpus_are_quicker():
        return [f"`gpus: auto` will choose CPUs, since {reason}."]
    return ["`gpus: auto` will take a GPU for each trial, if the cluster has or can start one."]


def _has_open_range(space: SearchSpace) -> bool:
    return any(isinstance(each, Range) and each.widen for each in space.searched.values())


def _in_words(dimension: Dimension, widens: bool) -> str:
    if isinstance(dimension, Range):
        kinds = {
            "log": dimension.log,
            "whole": dimension.whole and not dimension.step,
            f"by {dimension.step or 0:.3g}": dimension.step,
            "open": dimension.widen and widens,
        }
        span, kind = (
            f"{dimension.low:.3g} to {dimension.high:.3g}",
            ", ".join(filter(kinds.get, kinds)),
        )
        return f"{span} ({kind})" if kind else span
    shown = dimension[:_CHOICES_SHOWN]
    words = [f"{each:.4g}" if isinstance(each, float) else str(each) for each in shown]
    if len(dimension) > len(shown):
        words.append(f"{len(dimension) - len(shown):,} more")
    return " or ".join(words)
