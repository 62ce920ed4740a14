"""How much a verdict says: how far above the run its best proved bound ends."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from nnag.theory.bound import Bound
from nnag.theory.evidence import CLAIMS, Finding
from nnag.trace import Trace, mean_over_seeds


@dataclass(frozen=True)
class Slack:
    """A run's least valid bound at its last step, beside its mean gaps."""

    name: str  # of the bound
    bound: float
    ratio: float  # the bound over the last gap
    starting_gap: float

    @property
    def informative(self) -> bool:
        """Whether the bound asks for any progress at all."""
        return self.bound <= self.starting_gap

    @property
    def sentence(self) -> str:
        """Both results, with the numbers behind them."""
        text = (
            f"At the last step {self.name} is {self.bound:.3g}, or {self.ratio:.3g} times the gap"
        )
        if self.informative:
            return f"{text}, and below the starting gap of {self.starting_gap:.3g}."
        return (
            f"{text}. That is above the starting gap of {self.starting_gap:.3g}, so its verdict is "
            "not informative: standing still would have passed."
        )


def slack_of(
    trace: Trace, bounds: Mapping[str, Bound], findings: Mapping[str, Finding]
) -> Slack | None:
    """A bound is valid if it is proved, the run meets its hypotheses, and it has begun."""
    last = int(trace.steps[-1])
    valid = [
        (findings[key].curve[last], bound.name)
        for key, bound in bounds.items()
        if bound.on_gap and bound.is_proved(trace)
        if findings[key].verdict in CLAIMS and last in findings[key].curve
    ]
    if not valid:
        return None
    value, name = min(valid)
    start, gap = mean_over_seeds(trace.gaps[[0, -1]]).tolist()
    at_rounding = gap <= trace.facts.rounding
    if not (gap and math.isfinite(value / gap)):
        gap = trace.facts.rounding or 1.0  # it has underflowed
    ratio = value / gap
    if at_rounding:
        ratio = max(ratio, 1.0)  # down here, rounding decides which of the two is the larger
    return Slack(name, value, ratio, start)
