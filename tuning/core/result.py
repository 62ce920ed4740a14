"""What a trial has measured, whichever runner ran it: scores, costs, and maybe a trace."""

import io
import json
from dataclasses import asdict, dataclass, field
from typing import NamedTuple

import numpy as np

from nnag.arrays import Floats, Integers
from nnag.trace import Objective, Trace, UnreadableTraceError, mean_over_seeds, with_prefix

FORMAT_VERSION = 1
# With at most this many seeds, each has reached the target when their mean is at rounding level.
TARGET_OVER_ROUNDING = 10_000
_HEADER, _CURVE, _TEST = "result", "curve_", "test_"
_COSTS = ("passes", "seconds", "shares")


class Series(NamedTuple):
    """A number that a script reports beside its objective, at steps of its own."""

    steps: Integers
    values: Floats  # [step, seed]


@dataclass(frozen=True)
class Result:
    """One trial's scores by step and seed. The search, the ranking and the report read only this.

    Only the verifier looks into `evidence`, which a runner need not give.
    """

    objective: Objective
    steps: Integers
    curves: dict[str, Floats]  # [step, seed], by name. One of them is `objective.curve`.
    passes: Floats | None = None  # the cost up to each step, if the runner counts it
    test_scores: dict[str, Floats] = field(default_factory=dict)  # by name, for each seed
    rounding: float = 0.0  # scores below this are lost in rounding, if it is above 0
    evidence: Trace | None = None
    seconds: Floats | None = None  # of training alone up to each step, for one seed
    shares: Floats | None = None  # of the budget, spent by each step
    by_step: bool = False  # a network's rows are at marks of its budget, and not one for each epoch
    overflowed: bool | None = None  # at the last step. None: any score that is not finite says so.
    series: dict[str, Series] | None = None  # by name. Only a script's result has any, if only {}.

    def __post_init__(self) -> None:
        shapes = {curve.shape for curve in self.curves.values()}
        if self.objective.curve not in self.curves:
            raise ValueError(f"A result needs its objective's curve, {self.objective.curve!r}.")
        if len(shapes) > 1 or self.scores.ndim != 2 or len(self.scores) != len(self.steps):
            raise ValueError("Each curve needs a row for each step, and a column for each seed.")

    @classmethod
    def of(cls, trace: Trace) -> "Result":
        """Return the result that a trace shows, with that trace as its evidence."""
        objective = trace.facts.objective
        return cls(
            objective,
            trace.steps,
            {objective.bounded_curve: trace.gaps, **trace.curves},
            None if np.isnan(trace.passes).all() else trace.passes,
            trace.test_scores,
            trace.facts.rounding,
            evidence=trace,
            seconds=trace.seconds,
            shares=trace.shares,
            by_step=trace.by_step,
            overflowed=trace.overflowed,
        )

    @property
    def scores(self) -> Floats:
        """The objective at each recorded step, for each seed."""
        return self.curves[self.objective.curve]

    @property
    def means(self) -> Floats:
        """The objective's mean over all seeds at each step. NaN where any seed's is not finite."""
        means = mean_over_seeds(self.scores)
        return np.where(np.isfinite(means), means, np.nan)

    @property
    def steps_taken(self) -> Integers:
        """The steps up to each row. A trace counts its iterates, and the first needs no step."""
        return self.steps - 1 if self.evidence else self.steps

    @property
    def axis(self) -> tuple[str, Integers]:
        """What its curves are logged and drawn against: a word for it, and each row's number."""
        if self.by_step:
            return "step", self.steps_taken
        if self.objective.by_epoch:
            return "epoch", np.arange(1, len(self.steps) + 1)
        return "step", self.steps

    @property
    def diverged_at(self) -> int | None:
        """The first recorded step at which the run had overflowed.

        Where the runner does not say, that is where the objective or the loss is not finite.
        """
        if self.overflowed is not None:
            return int(self.steps[-1]) if self.overflowed else None
        names = {self.objective.curve, self.objective.bounded_curve} & self.curves.keys()
        finite = np.all([np.isfinite(mean_over_seeds(self.curves[name])) for name in names], axis=0)
        return None if finite.all() else int(self.steps[np.argmin(finite)])

    def passes_to_target(self) -> Floats:
        """Return, for each seed, the passes during which its score was above the rounding target.

        That target is a multiple of the rounding level, and has nothing to do with `task.target`.
        For a score that falls steadily, that is when it gets there. One that bounces around the
        target has a first and a last crossing too, but those move with the recorded steps.
        """
        assert self.passes is not None
        target = max(TARGET_OVER_ROUNDING * self.rounding, 1e-300)
        heights = np.log(np.maximum(self.scores, 1e-300)) - np.log(target)
        before, after = heights[:-1], heights[1:]
        # Between two rows, the score is taken to follow a straight line on a log scale.
        rise = np.maximum(before, 0) + np.maximum(after, 0)
        shares_above = rise / np.maximum(abs(before) + abs(after), 1e-300)
        return np.diff(self.passes) @ shares_above

    def to_bytes(self) -> bytes:
        """Return the file to store. A trace holds its whole result, so it is that file."""
        if self.evidence:
            return self.evidence.to_bytes()
        header = {
            "format": FORMAT_VERSION,
            "objective": asdict(self.objective),
            "rounding": self.rounding,
            "by_step": self.by_step,
            "overflowed": self.overflowed,
            "series": None if self.series is None else list(self.series),
        }
        arrays: dict[str, np.ndarray] = {
            _HEADER: np.frombuffer(json.dumps(header).encode(), np.uint8),
            "steps": self.steps,
        }
        arrays |= {_CURVE + name: curve for name, curve in self.curves.items()}
        arrays |= {_TEST + name: scores for name, scores in self.test_scores.items()}
        arrays |= {name: cost for name in _COSTS if (cost := getattr(self, name)) is not None}
        for place, series in enumerate((self.series or {}).values()):
            arrays |= {f"series_{place}_steps": series.steps, f"series_{place}": series.values}
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, **arrays)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> "Result":
        """Read what `to_bytes` wrote. Anything else raises `UnreadableTraceError`."""
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as file:
                if _HEADER in file:
                    return cls._from_arrays(dict(file))
            return cls.of(Trace.from_bytes(content))
        except (UnreadableTraceError, SystemError):  # the second is no fault of the file
            raise
        except Exception as error:  # zip, NumPy and JSON each have errors of their own
            raise UnreadableTraceError("it is not a whole trace file") from error

    @classmethod
    def _from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Result":
        header = json.loads(arrays[_HEADER].tobytes())
        if header["format"] != FORMAT_VERSION:
            raise UnreadableTraceError(
                f"its format is {header['format']}; a newer nnag may read it"
            )
        series = {
            name: Series(arrays[f"series_{place}_steps"], arrays[f"series_{place}"])
            for place, name in enumerate(header.get("series") or ())
        }
        return cls(
            Objective(**header["objective"]),
            arrays["steps"],
            with_prefix(_CURVE, arrays),
            arrays.get("passes"),
            with_prefix(_TEST, arrays),
            header["rounding"],
            seconds=arrays.get("seconds"),
            shares=arrays.get("shares"),
            by_step=header.get("by_step", False),
            overflowed=header.get("overflowed"),
            series=None if header.get("series") is None else series,
        )
