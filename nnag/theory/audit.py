"""The audit: did a run follow its method? It checks the steps in a trace's windows one by one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from nnag.errors import counted
from nnag.theory.published import PUBLISHED, Equation, Equations, Step, recurrence, scheduled
from nnag.trace import Trace

# An equation must hold within this many units of rounding of the sum of its terms' sizes.
ALLOWED_UNITS = 32
# For a gradient that should have no noise, relative to the size of the terms that it is a sum of.
_ALLOWED_NOISE = 1e-9
# The norm that clips a gradient is a long sum in the weights' type, and the watch's is in float64.
_ALLOWED_IN_CLIPPING = 0.02
_WHERE_EXACT = {"svrg": " at SVRG's snapshot", "saga": " where SAGA's table was filled"}

_Record: TypeAlias = dict[str, Any]  # a row of the windows, by column


class _Precision(NamedTuple):
    unit: float  # the most that one operation rounds off, relative to its result
    smallest: float  # below this a number loses digits, or is flushed to 0
    largest: float


_PRECISIONS = {
    b"float64": _Precision(2.0**-53, 2.0**-1022, 2.0**1023),
    b"float32": _Precision(2.0**-24, 2.0**-126, 2.0**127),
    b"float16": _Precision(2.0**-11, 2.0**-14, 2.0**15),
    b"bfloat16": _Precision(2.0**-8, 2.0**-126, 2.0**127),
}


class AuditResult(StrEnum):
    """docs/audit.md says when each is given."""

    PASSED = "passed"
    FAILED = "failed"
    ABSENT = "absent"


@dataclass(frozen=True)
class Audit:
    """Whether a run's recorded steps are those of its method."""

    result: AuditResult
    reason: str
    step: int | None = None  # the first that fails
    equation: str | None = None  # the one that it breaks
    worst_units: float | None = None  # of rounding, on a run that passes

    @property
    def failed(self) -> bool:
        """Whether the run is known not to have followed its method."""
        return self.result is AuditResult.FAILED

    @property
    def sentence(self) -> str:
        """The result with its reason."""
        verb = {AuditResult.FAILED: "FAILED", AuditResult.ABSENT: "is absent"}
        return f"The audit {verb.get(self.result, 'passed')}: {self.reason}."


class _Check(NamedTuple):
    """One equation, on one record."""

    equation: str
    error: float  # as a share of what is allowed
    found: float
    expected: float
    sees_the_step: bool = False  # standing still would have broken it

    @property
    def evidence(self) -> str:
        """With enough digits to tell the two values apart."""
        found, expected = self.found, self.expected
        digits = next((n for n in (6, 9, 12) if f"{found:.{n}g}" != f"{expected:.{n}g}"), 17)
        return f"the run has {found:.{digits}g}, and should have {expected:.{digits}g}"


def audit(trace: Trace) -> Audit:
    """Check each step in the windows, in order. The first failure is the one that is reported."""
    if trace.windows is None:
        return Audit(AuditResult.ABSENT, _why_no_windows(trace))
    columns = trace.windows.dtype.names or ()
    if trace.method not in PUBLISHED and "r" not in columns:
        return Audit(AuditResult.ABSENT, f"this version of nnag does not know {trace.method!r}")
    records = [dict(zip(columns, row, strict=True)) for row in trace.windows.tolist()]
    records.sort(key=lambda record: record["draw"])
    by_place = {_place(each): each for each in records if not each.get("resumed")}
    checked, worst, sees_a_step = set(), 0.0, False
    for record in records:
        step = math.ceil(record["draw"] / _gradients_per_step(trace))
        for check in _checks(trace, record, by_place.get(_place(record, steps_back=1))):
            if not check.error <= 1:
                where = f"seed {record['seed']}, coordinate {record['coordinate']}"
                reason = f"step {step:,} breaks {check.equation} ({where}: {check.evidence})"
                return Audit(AuditResult.FAILED, reason, step, check.equation)
            checked.add(step)
            worst, sees_a_step = max(worst, check.error), sees_a_step or check.sees_the_step
    if not sees_a_step:  # a check that could not have failed is no pass
        return Audit(AuditResult.ABSENT, "every watched step overflows, or is lost in rounding")
    source = "the published update" if trace.method in PUBLISHED else "its rule's coefficients"
    reason = f"it kept to {source} in {counted(len(checked), 'watched step')}"
    return Audit(AuditResult.PASSED, reason, worst_units=worst * ALLOWED_UNITS)


def _why_no_windows(trace: Trace) -> str:
    if trace.format_version == 1:
        return "its trace is older than the audit"
    if trace.method in PUBLISHED:
        return "its trace holds no watched step"
    return f"no step of {trace.method} was watched, which takes an (r, h, w) rule"


def _gradients_per_step(trace: Trace) -> int:
    return PUBLISHED[trace.method].gradients_per_step if trace.method in PUBLISHED else 1


def _place(record: _Record, steps_back: int = 0) -> tuple[int, int, int]:
    return record["draw"] - steps_back, record["seed"], record["coordinate"]


def _checks(trace: Trace, record: _Record, before: _Record | None) -> Iterator[_Check]:
    """`before` is the same coordinate's record of the step before, if that was watched."""
    if record.get("resumed"):
        for name in ("x", "v"):
            yield from _same(f"a resume keeps {name}", record[f"next_{name}"], record[name])
        return
    step = _step(trace, record)
    if not step.k:
        yield from _same("a weight without a gradient stays", record["next_x"], record["x"])
        return
    if "k" in record:  # a user's rule must have been asked for the right step
        yield from _same("k counts from the last restart", record["k"], step.k)
        yield from _same("w is that of the step before", record["previous_k"], step.previous_k)
    if (clip := _extra(trace, "clip", "none")) != "none":
        yield from _clipping(clip, record)
    update = _update(trace, record, step)
    if update.v and not step.previous_k:
        yield from _same("v_0 = x_1", record["v"], record["x"])
    if update.v and before:
        yield from _same("v is kept between steps", record["v"], before["next_v"])
    if before and trace.facts.convex:  # a model may change its own weights, as `max_norm` does
        yield from _same("x is kept between steps", record["x"], before["next_x"])
    is_exact = _should_have_no_noise(trace, record["draw"])
    if is_exact and _ALLOWED_NOISE * record["gradient_size"] < record["noise"] < math.inf:
        where = _WHERE_EXACT.get(trace.source or "", "")
        yield _Check(f"‖g_k − ∇f(x_k)‖ = 0{where}", math.inf, record["noise"], 0.0)

    is_one_term = record.get("g_terms", 1) == 1  # a sum may overflow where its terms do not
    if is_one_term and not math.isfinite(record["g"]) and math.isfinite(record["next_x"]):
        yield _Check(update.x.text, math.inf, record["next_x"], math.nan)  # the overflow was hidden
    sizes = update
    # The terms of g, and weight decay among them, may cancel. Rounding goes by their own sizes.
    g_size = record.get("g_size", abs(record["g"])) + abs(_decay(trace, record))
    g_size *= _schedule_factor(trace, record)
    if g_size != abs(step.g):
        sizes = _update(trace, record, step._replace(g=g_size))
    if update.v and sizes.v:
        yield from _holds(update.v, sizes.v, record, "v")
    yield from _holds(update.x, sizes.x, record, "x")


def _step(trace: Trace, record: _Record) -> Step:
    """On a network k was counted beside the optimizer. Elsewhere it follows from the setting."""
    if not trace.facts.convex:
        k, previous_k = record["k"], record["previous_k"]
    else:
        restart = trace.setting.get("restart", "never")
        period = {"never": math.inf, "epoch": _epoch(trace)}.get(restart, restart)
        period *= _gradients_per_step(trace)
        k, previous_k = (
            int((draw - 1) % period) + 1 if draw else 0
            for draw in (record["draw"], record["draw"] - 1)
        )
    g = (record["g"] + _decay(trace, record)) * _schedule_factor(trace, record)
    return Step(k, previous_k, record["x"], record["v"], g, record["next_v"])


def _extra(trace: Trace, key: str, default: Any) -> Any:
    """Return a key of `training`, or the entry's own, unless that is an argument of its rule."""
    shared = trace.setting.get(f"training.{key}", default)
    is_nnags = trace.method in PUBLISHED or key == "weight_decay"
    return trace.setting.get(key, shared) if is_nnags else shared


def _decay(trace: Trace, record: _Record) -> float:
    """Return what weight decay adds to the gradient."""
    weight_decay = _extra(trace, "weight_decay", 0)
    name = record.get("name", "").casefold()
    is_exempt = any(part.casefold() in name for part in _extra(trace, "no_decay", ()))
    return weight_decay * record["x"] if weight_decay and not is_exempt else 0.0


def _schedule_factor(trace: Trace, record: _Record) -> float:
    schedule, warmup = _extra(trace, "schedule", "constant"), _extra(trace, "warmup", 0)
    if schedule == "constant" and not warmup:
        return 1.0
    return scheduled(record["draw"], record.get("horizon", math.inf), schedule, warmup)


def _clipping(clip: float, record: _Record) -> Iterator[_Check]:
    equation = "g ← g min(1, clip/‖g‖)"
    if "norm" not in record:  # the run knew of no clipping
        yield _Check(equation, math.inf, math.inf, clip)
        return
    precision = _PRECISIONS[record["weight_type"]]
    if not record["norm"] < math.sqrt(precision.largest):  # the run's own sum may have overflowed
        return
    # torch adds 1e-6 to the norm.
    expected = record["unclipped"] * min(clip / (record["norm"] + 1e-6), 1)
    allowed = _ALLOWED_IN_CLIPPING * abs(expected) + precision.smallest
    # It is judged apart from rounding, so a pass adds nothing to the worst error.
    error = 0 if abs(record["g"] - expected) <= allowed else math.inf
    yield _Check(equation, error, record["g"], expected)


def _update(trace: Trace, record: _Record, step: Step) -> Equations:
    if trace.method in PUBLISHED:
        return PUBLISHED[trace.method].update(step, trace.setting, trace.facts.smoothness)
    with np.errstate(all="ignore"):  # r may be −1
        return recurrence(step, np.float64(record["r"]), record["h"], record["w"])


def _epoch(trace: Trace) -> int:
    """In steps, on a convex task."""
    return math.ceil(trace.facts.samples / trace.setting.get("batch", trace.facts.samples))


def _should_have_no_noise(trace: Trace, draw: int) -> bool:
    """A full gradient has none. Neither has SVRG's first in an epoch, nor SAGA's very first."""
    if not trace.facts.convex or trace.setting.get("noise"):
        return False
    if trace.source == "saga":
        return draw == 1
    return trace.source == "full" or (trace.source == "svrg" and (draw - 1) % _epoch(trace) == 0)


def _same(equation: str, found: float, expected: float) -> Iterator[_Check]:
    """For a value that nothing computes with, so that not even rounding may change it."""
    if math.isfinite(expected):
        yield _Check(equation, 0 if found == expected else math.inf, found, expected)


def _holds(equation: Equation, sizes: Equation, record: _Record, name: str) -> Iterator[_Check]:
    """Gives nothing where the terms overflow, as in the last steps of a run that diverges."""
    precision = _PRECISIONS[record.get("type", b"float64")]
    size = abs(record[name]) + sum(abs(float(term)) for term in sizes.terms)
    operands = 1 + abs(record["x"]) + abs(record["v"]) + abs(record["g"])
    operands += abs(record["next_v"]) if name == "x" else 0
    largest = _PRECISIONS[record.get("weight_type", b"float64")].largest
    if not (4 * size < largest and 4 * operands < largest):
        return
    found, expected = record[f"next_{name}"], math.fsum(equation.terms)
    # Each further term of a sparse gradient is rounded once in the run, and once in the record.
    units = ALLOWED_UNITS + 2 * (record.get("g_terms", 1) - 1)
    allowed = units * precision.unit * size + precision.smallest * operands
    error, change = abs(found - expected) / allowed, abs(expected - record[name]) / allowed
    yield _Check(equation.text, error, found, expected, sees_the_step=change > 1)
