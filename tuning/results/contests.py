"""Set one method's winner against another's, and say whether the difference is real."""

from dataclasses import asdict, dataclass
from enum import StrEnum

import numpy as np

from nnag.arrays import Floats
from nnag.trace import Trace
from tuning.core.trials import Outcome, passes_to_target
from tuning.results.reading import Run
from tuning.results.statistics import Interval, Scale
from tuning.sweepfile.space import SearchSpace


class Measure(StrEnum):
    """What a contest is decided by."""

    GAP_RATIO = "gap ratio"
    PASSES_RATIO = "passes ratio"  # where both gaps are at rounding level
    ERROR_DIFFERENCE = "error difference"
    DIVERGENCE = "divergence"


# Paired seeds can resolve differences far smaller than the luck of a search. So a lead over a
# searched method must also exceed that luck, which is taken to be at least this.
_LEAST_LUCK = {Measure.GAP_RATIO: 2.0, Measure.PASSES_RATIO: 1.25, Measure.ERROR_DIFFERENCE: 0.005}


@dataclass(frozen=True)
class Winner:
    """A method's best trial. The outcome is on fresh seeds where the sweep has confirmed them."""

    space: SearchSpace
    run: Run
    trace: Trace | None
    outcome: Outcome
    # To judge the search's luck by. There are none where the whole space was tried.
    top_three: list[Run]
    best_of_first_half: Run | None

    @property
    def label(self) -> str:
        """Its method's, in the sweep file."""
        return self.space.label

    @property
    def at_rounding(self) -> bool:
        """Whether its gap is too small to tell from any other such gap."""
        return self.outcome.passes_to_target is not None

    def objectives(self) -> Floats:
        """Each seed's, and no lower than rounding level."""
        assert self.trace
        return np.maximum(self.trace.objectives[-1], self.trace.facts.rounding or -np.inf)


@dataclass(frozen=True)
class Contest:
    """The result of one such pairing."""

    better: str
    worse: str
    clear: bool
    measure: Measure
    lead: Interval | None
    margin: float | None  # what the luck of the searches can explain
    shortfall: str = "error is {} higher"  # the words for a lead that is a difference

    def as_json(self) -> dict[str, object]:
        """Its fields, but for the words."""
        fields = asdict(self) | {"measure": self.measure.value}
        del fields["shortfall"]
        return fields

    @property
    def sentence(self) -> str:
        """The result with its evidence."""
        if self.clear:
            return f"{self.better} beats {self.worse}: {self._evidence()}."
        pair = f"{self.better} and {self.worse}"
        return f"There is no clear difference between {pair}: {self._evidence()}."

    def _evidence(self) -> str:
        if not self.lead:
            return f"{self.worse} diverged on fresh seeds"
        worse, lead = self.worse, f"{self.lead.value:.3g}"
        amount = {
            Measure.GAP_RATIO: f"{worse}'s gap is {lead} times as large",
            Measure.PASSES_RATIO: f"both reach rounding level, {worse} in {lead} times the passes",
            Measure.ERROR_DIFFERENCE: f"{worse}'s {self.shortfall.format(lead)}",
        }[self.measure]
        evidence = f"{amount}, 95% interval {self.lead.low:.3g} to {self.lead.high:.3g}"
        no_lead = 0 if self.measure is Measure.ERROR_DIFFERENCE else 1
        if self.lead.low > no_lead and not self.clear:
            evidence += f"; search luck can explain {self.margin:.3g}"
        return evidence


def hold_contest(better: Winner, worse: Winner, scale: Scale, contests: int) -> Contest:
    """`contests` is how many are held in all, since each one is a chance to be wrong."""
    if worse.outcome.objective is None:
        return Contest(better.label, worse.label, True, Measure.DIVERGENCE, None, None)
    assert better.trace
    assert worse.trace
    facts = worse.trace.facts
    if worse.at_rounding:
        measure = Measure.PASSES_RATIO
        samples = passes_to_target(worse.trace), passes_to_target(better.trace)
    else:
        measure = Measure.GAP_RATIO if scale.is_ratio else Measure.ERROR_DIFFERENCE
        higher, lower = (better, worse) if facts.maximise else (worse, better)
        samples = higher.objectives(), lower.objectives()
    lead = scale.contrast(*samples, contests)
    luck = max(_luck(better, scale, measure, lost=False), _luck(worse, scale, measure, lost=True))
    margin = scale.value(luck + 1e-9)  # the nudge keeps rounding from parting identical runs
    shortfall = f"{facts.metric} is {{}} {'lower' if facts.maximise else 'higher'}"
    return Contest(better.label, worse.label, lead.low > margin, measure, lead, margin, shortfall)


def _luck(winner: Winner, scale: Scale, measure: Measure, *, lost: bool) -> float:
    """How much better or worse another search might have done, as a distance on the scale."""
    if not winner.top_three:
        return 0.0
    least = scale.position(_LEAST_LUCK[measure])
    if winner.at_rounding and measure is not Measure.PASSES_RATIO:
        return least  # no search can do better
    runs = list(winner.top_three)
    if lost and winner.best_of_first_half:  # a search that was still gaining might gain again
        runs.append(winner.best_of_first_half)
    if measure is Measure.PASSES_RATIO:
        values = [run.metrics.get("passes_to_target", run.metrics["passes"]) for run in runs]
    else:
        values = [run.metrics["objective"] for run in runs]
    return max(scale.position(max(values)) - scale.position(min(values)), least)
