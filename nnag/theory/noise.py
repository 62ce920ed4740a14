"""Whether the noise that was measured on a run is what the bounds assume: unbiased, within σ²."""

import math
from dataclasses import dataclass
from enum import StrEnum

from scipy.special import stdtrit

from nnag.measurements import Noise
from nnag.trace import Trace

_FALSE_ALARMS = 0.001  # for each of the three tests
# By Delyon's inequality, 2 exp(−z²/2) bounds the chance of z standard errors or more.
_STANDARD_ERRORS = math.sqrt(2 * math.log(2 / _FALSE_ALARMS))


class NoiseResult(StrEnum):
    """docs/audit.md says when each is given."""

    CONSISTENT = "consistent"
    TOO_LARGE = "too-large"
    BIASED = "biased"


@dataclass(frozen=True)
class NoiseFinding:
    """The measured noise beside the assumed one."""

    result: NoiseResult
    reason: str
    measured: float  # the mean of ‖g − ∇f‖²
    variance: float  # σ²

    @property
    def flagged(self) -> bool:
        """Whether a hypothesis of the bounds fails, beyond chance."""
        return self.result is not NoiseResult.CONSISTENT


def judge_noise(trace: Trace) -> NoiseFinding | None:
    """None where the true gradient was not at hand, as on a network."""
    noise, variance = trace.noise, trace.variance
    if noise is None:
        return None
    result, reason = NoiseResult.CONSISTENT, f"its mean square is {noise.mean_square:.3g}"
    if math.isfinite(variance):
        reason += f", where the bounds take σ² = {variance:.3g}"
    if _exceeds(noise, variance):
        result = NoiseResult.TOO_LARGE
    if bias := _bias(noise):
        result, reason = NoiseResult.BIASED, f"{bias}; {reason}"
    return NoiseFinding(result, reason, noise.mean_square, variance)


def _exceeds(noise: Noise, variance: float) -> bool:
    """A one-sided t-test."""
    if noise.gradients < 2:
        return False
    error = noise.deviation / math.sqrt(noise.gradients)
    threshold = stdtrit(noise.gradients - 1, 1 - _FALSE_ALARMS)
    return noise.mean_square - variance > threshold * error


def _bias(noise: Noise) -> str | None:
    if abs(noise.scale_bias) > _STANDARD_ERRORS * noise.scale_bias_error:
        return f"the drawn gradient is {1 + noise.scale_bias:.3g} times the true one on average"
    if noise.bias > (limit := _STANDARD_ERRORS * noise.bias_error):
        return f"its mean has the length {noise.bias:.3g}, and chance explains {limit:.3g}"
    return None
