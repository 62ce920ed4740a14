"""The record of one trial: all that the verifier needs, in a versioned file without pickles."""

import io
import json
import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnag.arrays import Floats, Integers
from nnag.measurements import COLUMNS, Noise, Tally, Windows

FORMAT_VERSION = 2
_ARRAYS = ("steps", "passes", "gaps", "energy_steps", "energies", "start_distances")
_OPTIONAL_ARRAYS = ("windows", "seconds", "shares")
_CURVE, _TALLY, _TEST = "curve_", "tally_", "test_"
LOSS, ERROR = "loss", "error"  # the scores that every network has, beside its problem's metrics


class UnreadableTraceError(Exception):
    """The bytes are not a whole trace of a format that this version reads."""


@dataclass(frozen=True)
class Objective:
    """What a sweep ranks trials by, and how its curves are named and compared."""

    curve: str  # the name of the curve whose last value is the objective
    bounded_curve: str  # the name of the curve that the bounds are on
    title: str  # of the objective, in a sentence
    axis_title: str  # of `curve`, in a chart
    bounded_title: str  # of the mean of `bounded_curve`
    noun: str  # the objective in one word, which also names its score on a test set
    log_scale: bool  # it spans decades, so it is drawn on a log axis and compared by ratio
    by_epoch: bool  # a trace has a row for each mark or epoch, and grows while its trial runs
    maximise: bool = False

    @classmethod
    def named(cls, name: str, *, maximise: bool = False) -> "Objective":
        """Return a plain score, which is recorded by step and compared by difference."""
        return cls(
            curve=name,
            bounded_curve=name,
            title=name,
            axis_title=name,
            bounded_title=name,
            noun=name,
            log_scale=False,
            by_epoch=False,
            maximise=maximise,
        )


GAP = Objective(
    curve="gap",
    bounded_curve="gap",
    title="mean final gap",
    axis_title="gap f − f*",
    bounded_title="mean gap",
    noun="gap",
    log_scale=True,
    by_epoch=False,
)


def validation_curve(metric: str) -> str:
    """Return the name under which a network's score on the validation set is recorded."""
    return f"validation_{metric}"


@dataclass(frozen=True)
class TaskFacts:
    """What the theory needs to know of a task."""

    samples: int  # 0 for a stream of unknown length
    features: int
    smoothness: float  # L, as the sweep declares it; NaN on a network where nothing needs it
    true_smoothness: float | None  # None where it is unknown
    optimum: float | None  # f*; None where it is unknown or not attained
    convex: bool
    rounding: float  # gaps below this are lost in the rounding of f
    metric: str = ERROR  # the score on a network's validation set that is the objective
    maximise: bool = False

    @property
    def objective(self) -> Objective:
        """The gap to the optimum, where convexity lets that be found."""
        if self.convex:
            return GAP
        return Objective(
            curve=validation_curve(self.metric),
            bounded_curve="training_loss",
            title=f"validation {self.metric}",
            axis_title=f"validation {self.metric}",
            bounded_title="training loss",
            noun=self.metric,
            log_scale=False,
            by_epoch=True,
            maximise=self.maximise,
        )

    @property
    def reshuffles_by_default(self) -> bool:
        """Whether each pass takes every sample once, unless a setting's `sampling` says."""
        return not self.convex

    @property
    def known_smoothness(self) -> float | None:
        """L, or None if it was never worked out."""
        return None if math.isnan(self.smoothness) else self.smoothness

    def as_json(self) -> dict[str, Any]:
        """Return the facts to store, without the objective's keys that have their defaults."""
        stored = asdict(self) | {"smoothness": self.known_smoothness}
        if (self.metric, self.maximise) == (ERROR, False):
            del stored["metric"], stored["maximise"]
        return stored

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "TaskFacts":
        """Read what `as_json` gave."""
        return cls(**stored | {"smoothness": stored["smoothness"] or math.nan})


@dataclass(frozen=True)
class Trace:
    """Row i of `gaps` is f(x_k) − f* at k = steps[i], with a column for each seed."""

    method: str
    setting: dict[str, Any]
    facts: TaskFacts
    first_seed: int
    variance: float  # σ², a bound on E‖g − ∇f‖²
    period: int  # steps between restarts; the whole budget where there is none
    steps: Integers
    # Gradient evaluations over samples, spent by each recorded step. NaN on an endless stream.
    passes: Floats
    gaps: Floats
    energy_steps: Integers  # k0 and k1 of each period that is checked
    energies: Floats
    start_distances: Floats  # ‖x_1 − x*‖² for each seed
    curves: dict[str, Floats] = field(default_factory=dict)  # more rows like `gaps`, on networks
    # Format 1 has none of the rest.
    source: str | None = None  # of its gradients: full, minibatch or svrg
    windows: Windows | None = None  # None for a method that is not a rule
    noise: Noise | None = None  # measured in the windows, on a convex task
    tallies: dict[str, Tally] = field(default_factory=dict)  # by the key of the bound that needs it
    # Each seed's scores on a network's test set, by name. Only a confirmation has them.
    test_scores: dict[str, Floats] = field(default_factory=dict)
    seconds: Floats | None = None  # of training alone up to each row, as a mean over the seeds
    # Only a network's trace has the next three, and none from before 0.9.
    shares: Floats | None = None  # of the budget, spent by each row. A whole trial ends at 1.
    by_step: bool = False  # its curves are drawn against the step, and not one row for each epoch
    overflowed: bool | None = None  # a weight or a gradient was not finite at the last row
    format_version: int = FORMAT_VERSION

    @property
    def objectives(self) -> Floats:
        """What a sweep ranks a trial by, for each recorded step and seed."""
        return self.curves.get(self.facts.objective.curve, self.gaps)

    @property
    def diverged_at(self) -> int | None:
        """The first recorded step at which the run had overflowed.

        Where the trace does not say, that is where a mean over seeds is not finite.
        """
        if self.overflowed is not None:
            return int(self.steps[-1]) if self.overflowed else None
        finite = np.isfinite(mean_over_seeds(self.gaps))
        finite &= np.isfinite(mean_over_seeds(self.objectives))
        return None if finite.all() else int(self.steps[np.argmin(finite)])

    @property
    def has_gaps(self) -> NDArray[np.bool_]:
        """Whether each row's gaps can be set against a bound.

        A training loss that is undefined cannot, unless that is where the run overflowed.
        """
        if self.overflowed is None:
            return np.ones(len(self.steps), bool)
        return np.isfinite(self.gaps).all(axis=1) | (self.steps == self.diverged_at)

    def to_bytes(self) -> bytes:
        """Return the content of `trace.npz`."""
        header = {
            "format": self.format_version,
            "method": self.method,
            "setting": self.setting,
            "facts": self.facts.as_json(),
            "first_seed": self.first_seed,
            "variance": self.variance,
            "period": self.period,
        }
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        arrays |= {_CURVE + name: curve for name, curve in self.curves.items()}
        arrays |= {_TALLY + key: np.stack(tally) for key, tally in self.tallies.items()}
        arrays |= {_TEST + name: scores for name, scores in self.test_scores.items()}
        optional = {name: getattr(self, name) for name in _OPTIONAL_ARRAYS}
        arrays |= {name: array for name, array in optional.items() if array is not None}
        if self.overflowed is not None:
            header["overflowed"] = self.overflowed
        if self.by_step:
            header["by_step"] = True
        if self.source:
            header["source"] = self.source
        if self.noise:
            header["noise"] = asdict(self.noise)
        buffer = io.BytesIO()
        np.savez(buffer, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> "Trace":
        """Read `trace.npz`. Anything else raises `UnreadableTraceError`."""
        try:
            with np.load(io.BytesIO(data), allow_pickle=False) as file:
                arrays = dict(file)
            trace = cls(
                **_upgraded_header(json.loads(arrays.pop("header").tobytes())),
                **{name: arrays[name] for name in _ARRAYS},
                **{name: arrays[name] for name in _OPTIONAL_ARRAYS if name in arrays},
                curves=with_prefix(_CURVE, arrays),
                tallies={key: Tally(*rows) for key, rows in with_prefix(_TALLY, arrays).items()},
                test_scores=with_prefix(_TEST, arrays),
            )
            trace._check_consistency()
        except (UnreadableTraceError, SystemError):  # the second is no fault of the file
            raise
        except Exception as error:  # zip, NumPy and JSON each have errors of their own
            raise UnreadableTraceError("it is not a whole trace file") from error
        return trace

    def _check_consistency(self) -> None:
        shape = (len(self.steps), len(self.start_distances))
        by_row = self.passes, self.seconds, self.shares
        if not (
            min(shape) > 0
            and self.period >= 1
            and all(row.shape == shape[:1] for row in by_row if row is not None)
            and all(rows.shape == shape for rows in (self.gaps, *self.curves.values()))
            and self.energies.shape == (len(self.energy_steps), shape[1])
            and (np.diff(self.steps) > 0).all()
            and all(tally.mean.shape == shape[:1] for tally in self.tallies.values())
            and all(scores.shape == shape[1:] for scores in self.test_scores.values())
            and (self.windows is None or set(COLUMNS) <= set(self.windows.dtype.names or ()))
        ):
            raise UnreadableTraceError("its arrays do not fit together")


def _upgraded_header(stored: dict[str, Any]) -> dict[str, Any]:
    """Turn the header of any format that was ever written into a trace's fields.

    What an earlier format lacks keeps the field's default. Its number is kept too, since a run
    gets no verdict on a bound that came after it.
    """
    fields = dict(stored)
    version = fields.pop("format")
    if version not in range(1, FORMAT_VERSION + 1):
        raise UnreadableTraceError(f"its format is {version}; a newer nnag may read it")
    noise = Noise(**stored["noise"]) if "noise" in stored else None
    facts = TaskFacts.from_json(stored["facts"])
    return fields | {"facts": facts, "noise": noise, "format_version": version}


def with_prefix(prefix: str, arrays: dict[str, Floats]) -> dict[str, Floats]:
    """Return the arrays whose names start with a prefix, by the rest of their names."""
    return {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}


def mean_over_seeds(values: Floats) -> Floats:
    """Average over the last axis. A seed that overflowed makes the mean infinite."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(np.isfinite(values), values, np.inf).mean(axis=-1)
