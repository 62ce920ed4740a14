import math

import mpmath
import numpy as np
import pytest
from PEPit import PEP
from PEPit.functions import SmoothConvexFunction

from nnag.methods.sums import power_sum
from nnag.theory.theorem import Theorem


@pytest.mark.parametrize(
    ("setting", "k0", "k1", "printed", "repaired"),
    [
        ((1, 0.75, 2, 1), 2, 2, 0.882699, 1.95967),
        ((1, 0.75, 30, 1), 17, 38, 3.66124, 370.625),
        ((0.1, 0.75, 100, 100), 39, 185, 0.129591, 29.4223),
        ((0.3, 0.9, 30, 1), 11, 6, 1.19738, 34.5745),
        ((0.01, 0.76, 1000, 1000), 390, 783, 0.192532, 14.9302),
        ((0.5, 0.7501, 2, 4), 2, 2, 0.113245, 0.499859),
    ],
)
def test_reference_values(setting, k0, k1, printed, repaired):
    theorem = Theorem(*setting)
    assert (theorem.k0, theorem.k1) == (k0, k1)
    assert f"{theorem.printed_bound(10_000, 1, 10):.6g}" == str(printed)
    assert f"{theorem.repaired_bound(10_000, 1, 10):.6g}" == str(repaired)


@pytest.mark.parametrize("alpha", [0, 0.3, 0.75, 0.999999, 1, 2.5])
def test_power_sums_match_adding_up(alpha):
    k = [1, 2, 31, 32, 33, 100, 54_321]
    expected = [math.fsum(i**-alpha for i in range(1, n + 1)) for n in k]
    assert power_sum(k, alpha) == pytest.approx(expected, rel=1e-14)


def by_looping(c, alpha, beta, L, steps):
    """k0, k1 and the noise terms, from the formulas as they are written."""
    k = np.arange(1, steps + 1)
    sums, b = np.cumsum(k**-alpha), beta / L**0.5
    s, t = c / k**alpha, c * sums
    h, w, A = b * s, s * (t + 2 * b) / 2, t * (t + 2 * b) / 4
    P = (A + w) / L - w**2
    meets = k**alpha * (1 / (c * L**0.5) + c * L**0.5 / 8 * sums**2) >= beta
    unstable = k[~((P > 0) & (A * h * L * (2 - h * L) >= w * (L * w - 1)))]
    return k[meets][0], unstable.max(initial=0) + 1, w**2 / 2 + A**2 * h**2 / (2 * P), A


def test_the_quick_forms_match_looping():
    rng = np.random.default_rng(0)
    for _ in range(100):
        L = 10 ** rng.uniform(-2, 3)
        setting = (
            10 ** rng.uniform(-2, 0) / L**0.5,
            rng.uniform(0.75, 1),
            10 ** rng.uniform(0.3, 3.3),
            L,
        )
        k0, k1, terms, weights = by_looping(*setting, steps=100_000)
        theorem, at = Theorem(*setting), np.array([k1, k1 + 1, k1 + 2048, k1 + 2049, 99_999])
        assert (theorem.k0, theorem.k1) == (k0, k1)
        expected = [(2 + 3 * terms[k1 - 1 : k - 1].sum()) / weights[k - 1] for k in at]
        assert theorem.repaired_bound(at, 2, 3) == pytest.approx(expected, rel=1e-9)


def test_an_astronomical_k0_is_exact():
    theorem = Theorem(1, 0.75, 2e15, 1)

    def allowed(k):
        return k**0.75 * (1 + (mpmath.zeta(0.75) - mpmath.zeta(0.75, k + 1)) ** 2 / 8)

    with mpmath.workdps(40):
        assert allowed(mpmath.mpf(theorem.k0 - 1)) < 2e15 <= allowed(mpmath.mpf(theorem.k0))
    assert theorem.k0 > 10**12
    assert 0 < theorem.repaired_bound(10.0 * theorem.k1, 1, 1) < math.inf


def test_a_step_that_never_shrinks_is_never_stable():
    assert Theorem(1, 0, 30, 1).k1 is None


def test_each_failed_hypothesis_is_named():
    assert Theorem(7**-0.5, 0.75, 2, 7).failed_hypotheses() == []
    assert Theorem(2, 1, 1.5, 1).failed_hypotheses() == [
        "β = 1.5 is below 2",
        "c = 2 is above 1/√L = 1",
        "α = 1 is outside [3/4, 1)",
    ]


def worst_energy_ratio(c, alpha, beta, k):
    """The largest ε(k + 1)/ε(k) over all 1-smooth convex f, without noise."""
    problem = PEP()
    f = problem.declare_function(SmoothConvexFunction, L=1)
    best = f.stationary_point()
    x, v = problem.set_initial_point(), problem.set_initial_point()
    s = [c / i**alpha for i in range(1, k + 2)]
    t, t_next, step = sum(s[:-1]), sum(s), s[-2]
    r = 2 * step / t
    x_next = (x + r * v - beta * step * f.gradient(x)) / (1 + r)
    v_next = v - step * (t + 2 * beta) / 2 * f.gradient(x_next)

    def energy(t, x, v):
        return t * (t + 2 * beta) / 4 * (f(x) - f(best)) + (v - best) ** 2 / 2

    problem.set_initial_condition(energy(t, x, v) <= 1)
    problem.set_performance_metric(energy(t_next, x_next, v_next))
    return problem.solve(verbose=0, solver="CLARABEL")


@pytest.mark.parametrize("setting", [(1, 0.75, 30), (0.3, 0.9, 30), (0.5, 0.8, 100)])
def test_the_energy_can_grow_just_before_k1_and_not_from_k1(setting):
    k1 = Theorem(*setting, 1).k1
    assert worst_energy_ratio(*setting, k1 - 1) > 1 + 1e-4
    for k in (k1, k1 + 1, 10 * k1):
        assert worst_energy_ratio(*setting, k) < 1 + 1e-6


def test_k1_is_sufficient_and_not_always_the_least_such_step():
    assert Theorem(1, 0.75, 9.25, 1).k1 == 9
    ratios = [worst_energy_ratio(1, 0.75, 9.25, k) for k in (7, 8, 9)]
    assert ratios[0] > 1 + 1e-3
    assert max(ratios[1:]) < 1 + 1e-6
