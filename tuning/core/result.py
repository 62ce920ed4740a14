"""What a trial has measured, whichever runner ran it: scores, costs, and maybe a trace."""

import io
import json
from dataclasses import asdict, dataclass, field

import numpy as np

from nnag.arrays import Floats, Integers
from nnag.trace import Objective, Trace, UnreadableTraceError, mean_over_seeds, with_prefix

FORMAT_VERSION = 1
# With at most this many seeds, each has reached the target when their mean is at rounding level.
TARGET_OVER_ROUNDING = 10_000
_HEADER, _CURVE, _TEST = "result", "curve_", "test_"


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
            trace.passes,
            trace.test_scores,
            trace.facts.rounding,
            evidence=trace,
        )

    @property
    def scores(self) -> Floats:
        """The objective at each recorded step, for each seed."""
        return self.curves[self.objective.curve]

    @property
    def diverged_at(self) -> int | None:
        """The first recorded step at which the objective or the training loss is not finite."""
        names = {self.objective.curve, self.objective.bounded_curve} & self.curves.keys()
        finite = np.all([np.isfinite(mean_over_seeds(self.curves[name])) for name in names], axis=0)
        return None if finite.all() else int(self.steps[np.argmin(finite)])

    def passes_to_target(self) -> Floats:
        """Return, for each seed, the passes during which its score was above the target.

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
        }
        arrays: dict[str, np.ndarray] = {
            _HEADER: np.frombuffer(json.dumps(header).encode(), np.uint8),
            "steps": self.steps,
        }
        arrays |= {_CURVE + name: curve for name, curve in self.curves.items()}
        arrays |= {_TEST + name: scores for name, scores in self.test_scores.items()}
        if self.passes is not None:
            arrays["passes"] = self.passes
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
        return cls(
            Objective(**header["objective"]),
            arrays["steps"],
            with_prefix(_CURVE, arrays),
            arrays.get("passes"),
            with_prefix(_TEST, arrays),
            header["rounding"],
        )
