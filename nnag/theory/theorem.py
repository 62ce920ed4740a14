"""Theorem 5.1 of Maskan, Zygalakis and Yurtsever (2023): as printed, and repaired.

docs/theory.md has the statements, the counterexample and the proof of the repair.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnag.arrays import Floats, Integers
from nnag.methods.builtin import nnag
from nnag.methods.parameters import Setting
from nnag.methods.sums import power_sum

ROUNDING = 1e-12  # so that c = 1/sqrt(L), however it is rounded, meets c ≤ 1/√L

_SCAN = np.unique(np.concatenate([np.arange(1.0, 513), np.round(np.geomspace(512, 1e100, 1000))]))
_SUMMED_TERMS = 2048
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


@dataclass(frozen=True)
class Theorem:
    """The theorem at one setting. The steps k0 and k1 are None where they exceed 1e100."""

    c: float
    alpha: float
    beta: float
    smoothness: float

    @classmethod
    def at(cls, setting: Setting, smoothness: float) -> "Theorem":
        """For a trial's setting."""
        return cls._shared(setting["c"], setting["alpha"], setting["beta"], smoothness)

    @classmethod
    @lru_cache(maxsize=256)
    def _shared(cls, c: float, alpha: float, beta: float, smoothness: float) -> "Theorem":
        """Finding k0 and k1 takes a millisecond, and the bounds ask for them several times."""
        return cls(c, alpha, beta, smoothness)

    def failed_hypotheses(self) -> list[str]:
        """Each condition on c, α and β that is not met, in words."""
        failed = [f"β = {self.beta:.6g} is below 2"] if self.beta < 2 else []
        return failed + failed_step_hypotheses(self.c, self.alpha, self.smoothness)

    @cached_property
    def k0(self) -> int | None:
        """The step from which the printed bound is claimed."""
        scaled = self.c * np.sqrt(self.smoothness)

        def meets_condition(k: Floats) -> NDArray[np.bool_]:
            allowed = k**self.alpha * (1 / scaled + scaled / 8 * power_sum(k, self.alpha) ** 2)
            return allowed >= self.beta

        return _first_step_from_which(meets_condition)

    @cached_property
    def k1(self) -> int | None:
        """The step from which every step is stable, and the repaired bound holds."""
        return _first_step_from_which(self.is_stable)

    def is_stable(self, k: Floats) -> NDArray[np.bool_]:
        """Whether step k cannot raise the energy, noise aside. Roughly, h_k L ≤ 2."""
        weight, h, w, margin = self._terms(k)
        step = h * self.smoothness
        return (margin > 0) & (weight * step * (2 - step) >= w * (self.smoothness * w - 1))

    def gap_weight(self, k: ArrayLike) -> Floats:
        """A_k, in the energy ε(k) = A_k (f(x_k) − f*) + ½‖v_k − x*‖²."""
        t = self.c * power_sum(k, self.alpha)
        return t * (t + 2 * self.beta / np.sqrt(self.smoothness)) / 4

    def printed_bound(self, k: ArrayLike, energy: ArrayLike, variance: float) -> Floats:
        """The paper's two formulas letter for letter, for k ≥ k0 and energy ε(k0)."""
        assert self.k0 is not None
        k, k0 = np.asarray(k, dtype=float), float(self.k0)
        c, alpha, beta = np.array([self.c, self.alpha, self.beta])
        root = np.sqrt(self.smoothness)

        def fall(power: float) -> Floats:
            return k0**power - k**power

        with np.errstate(all="ignore"):
            rise = k ** (1 - alpha) - 1
            if alpha == 0.75:
                noise = (
                    2 * c**4 * np.log(k / k0)
                    + 8 * c**3 * beta / root * fall(-1 / 4)
                    + (beta * c / root) ** 2 * fall(-1 / 2)
                )
                weight = 4 * c**2 * rise**2 + 2 * c * beta / root * rise
            else:
                slack = 1 - alpha
                noise = (
                    c**4 / slack**2 * fall(3 - 4 * alpha)
                    + c**3 * beta / (2 * root * slack * (3 * alpha - 2)) * fall(2 - 3 * alpha)
                    + (beta * c / root) ** 2 / (2 * (2 * alpha - 1)) * fall(1 - 2 * alpha)
                )
                weight = c**2 / (4 * slack**2) * rise**2 + c * beta / (2 * root * slack) * rise
            return np.where(k > 1, (np.asarray(energy) + variance * noise) / weight, np.inf)

    def repaired_bound(self, k: ArrayLike, energy: ArrayLike, variance: float) -> Floats:
        """The bound that can be proved, for k ≥ k1 and energy ε(k1)."""
        k = np.asarray(k, dtype=float)
        with np.errstate(all="ignore"):
            noise = variance * self._noise_sum(k.ravel()).reshape(k.shape) if variance else 0.0
            return (np.asarray(energy) + noise) / self.gap_weight(k)

    def noise_term(self, k: Floats) -> Floats:
        """The most that a stable step k adds to the expected energy, for each unit of σ²."""
        weight, h, w, margin = self._terms(k)
        return w**2 / 2 + (weight * h) ** 2 / (2 * margin)

    def square_weights(self, k: Integers) -> Floats:
        """The observed bound's weight on ‖g_k‖², for steps k that lie close together.

        A gradient's noise is in two of the noise terms: with its own h, and with the w before it.
        A run asks for every step, so this takes t from a running sum, which `_terms` cannot.
        """
        low, high = int(k.min()), int(k.max())
        weights = np.zeros(high + 1 - low)
        if self.k1 is not None and self.k1 <= high:
            first = max(low - 1, self.k1)
            s = self.c * np.arange(first, high + 1.0) ** -self.alpha
            t = self.c * power_sum(first - 1, self.alpha) + np.cumsum(s)
            b = self.beta / np.sqrt(self.smoothness)
            w, weight = s * (t / 2 + b), t * (t / 4 + b / 2)
            terms = (weight * b * s) ** 2 / (2 * ((weight + w) / self.smoothness - w**2))
            terms[1:] += w[:-1] ** 2 / 2
            weights[max(first - low, 0) :] = terms[max(low - first, 0) :]
        return weights[k - low]

    def _terms(self, k: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        setting = {"c": self.c, "alpha": self.alpha, "beta": self.beta}
        _, h, w = nnag.RULE.coefficients(np.asarray(k), setting, self.smoothness)
        weight = self.gap_weight(k)
        return weight, h, w, (weight + w) / self.smoothness - w**2

    def _noise_sum(self, k: Floats) -> Floats:
        """The noise terms from k1 to k − 1: the first ones added up, the rest integrated."""
        assert self.k1 is not None
        k1 = float(self.k1)
        counts = k - k1
        summed = int(min(counts.max(), _SUMMED_TERMS))
        running = np.concatenate(
            [[0.0], np.cumsum(self.noise_term(k1 + np.arange(summed, dtype=float)))]
        )
        total = running[np.minimum(counts, summed).astype(int)]
        far = counts > summed
        if far.any():
            doublings = summed * 2.0 ** np.arange(np.log2(counts.max() / summed))
            edges = np.union1d(doublings, counts[far])
            middle, half = (edges[1:] + edges[:-1] - 1) / 2, np.diff(edges) / 2
            panels = self.noise_term(k1 + middle[:, None] + half[:, None] * _NODES) @ _WEIGHTS
            # The midpoint rule read backwards, with its first Euler-Maclaurin correction.
            slope = self.noise_term(k1 + edges) - self.noise_term(k1 + edges - 1)
            rest = np.concatenate([[0.0], np.cumsum(panels * half)]) - (slope - slope[0]) / 24
            total[far] += rest[np.searchsorted(edges, counts[far])]
        return total


def failed_step_hypotheses(c: float, alpha: float, smoothness: float) -> list[str]:
    """The conditions on s_k = c/k^alpha, which Theorems 5.1 and 5.2 share."""
    failed = []
    if c * smoothness**0.5 > 1 + ROUNDING:
        failed.append(f"c = {c:.6g} is above 1/√L = {smoothness**-0.5:.6g}")
    if not 0.75 <= alpha < 1:
        failed.append(f"α = {alpha:.6g} is outside [3/4, 1)")
    return failed


def _first_step_from_which(holds: Callable[[Floats], NDArray[np.bool_]]) -> int | None:
    # Scanning for the last failure does not assume that `holds` turns true only once.
    steps = _SCAN
    with np.errstate(all="ignore"):
        while True:
            failures = np.flatnonzero(~holds(steps))
            if len(failures) == 0:
                return int(steps[0])
            if failures[-1] == len(steps) - 1:
                return None
            low, high = steps[failures[-1] : failures[-1] + 2]
            steps = np.unique(np.round(np.linspace(low, high, 256)))
            if len(steps) == 2:
                return int(high)
