"""How a sweep's tasks are tuned, and how a shared search judges one setting on all of them."""

import math
from collections.abc import Mapping
from enum import StrEnum
from typing import NamedTuple

from nnag.trace import Objective
from tuning.core.trials import Outcome, TrialState
from tuning.core.winner import WORSE_GAP, WORSE_PASSES, WORSE_SCORE, WORSE_SHARE, Candidate

_LARGEST_EXPONENT = 600.0


class Tuning(StrEnum):
    """Whether each task gets its own setting of a method, or one setting serves them all."""

    EACH = "each"
    SHARED = "shared"


class Yardstick(NamedTuple):
    """Measures one task's results in clear differences, which mean the same on every task."""

    objective: Objective
    is_share: bool  # of wrong classes
    rounding: float  # the level at which a gap is lost in rounding

    def regrets(self, outcomes: Mapping[int, Outcome]) -> dict[int, float]:
        """Return by how many clear differences each outcome is worse than the best of them."""
        values = {key: o.objective for key, o in outcomes.items() if o.objective is not None}
        if not values:
            return {}
        best = (max if self.objective.maximise else min)(values.values())
        if self.is_share:
            return {key: abs(value - best) / WORSE_SHARE for key, value in values.items()}
        if not self.objective.log_scale:
            size = abs(best) or min(filter(None, map(abs, values.values())), default=1.0)
            return {
                key: math.log1p(abs(value - best) / size) / math.log1p(WORSE_SCORE)
                for key, value in values.items()
            }
        # At rounding level the passes decide, and a larger gap is behind the slowest of those.
        floor = max(best, self.rounding, 1e-300)
        passes = {key: p for key in values if (p := outcomes[key].passes_to_target) is not None}
        fewest, most = min(passes.values(), default=0.0), max(passes.values(), default=0.0)
        return {
            key: (math.log(max(value, floor)) - math.log(floor)) / math.log1p(WORSE_GAP)
            + math.log((1 + passes.get(key, most)) / (1 + fewest)) / math.log1p(WORSE_PASSES)
            for key, value in values.items()
        }

    def outcome_of(self, regret: float) -> Outcome:
        """Return a made-up outcome with this regret, for a sampler that knows only this task."""
        maximise = self.objective.maximise
        if not math.isfinite(regret):
            return Outcome(maximise=maximise)
        if self.is_share:
            value = WORSE_SHARE * (1 + regret)  # above 0, which would leave nothing to search for
        else:
            part = WORSE_GAP if self.objective.log_scale else WORSE_SCORE
            value = math.exp(min(regret * math.log1p(part), _LARGEST_EXPONENT))
            value *= max(1.0, 2 * self.rounding)
        return Outcome(-value if maximise else value, maximise=maximise)


def mean_regrets(
    trials: Mapping[str, Mapping[int, Candidate]], yardsticks: Mapping[str, Yardstick]
) -> dict[int, float]:
    """Judge each setting that has ended on all the tasks of `yardsticks`.

    `trials` are by task and by setting. A setting that lacks a result on any task gets infinity.
    """
    ended = [
        {key for key, trial in trials[task].items() if trial.state.finished} for task in yardsticks
    ]
    keys = sorted(set.intersection(*ended))
    means = dict.fromkeys(keys, 0.0)
    for task, yardstick in yardsticks.items():
        complete = (key for key in keys if trials[task][key].state is TrialState.COMPLETE)
        regrets = yardstick.regrets({key: trials[task][key].outcome for key in complete})
        for key in keys:
            means[key] += regrets.get(key, math.inf) / len(yardsticks)
    return means


def best_setting(regrets: Mapping[int, float]) -> int | None:
    """Return the setting with the least mean regret, if any has one. The earlier wins a tie."""
    found = sorted((regret, key) for key, regret in regrets.items() if math.isfinite(regret))
    return found[0][1] if found else None
