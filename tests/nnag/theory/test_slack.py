"""The observed bound, the bounds on the gradient's norm, and how much a verdict says."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.bugs import BUGS, planted
from nnag.convex.linear_model import LinearModel, synthetic_data
from nnag.convex.losses.least_squares import LeastSquares
from nnag.convex.losses.logistic import Logistic
from nnag.convex.pack import run_pack
from nnag.convex.quadratic import Quadratic
from nnag.measurements import Tally
from nnag.methods.budget import Budget
from nnag.methods.catalogue import METHODS
from nnag.methods.method import TaskFamily
from nnag.theory.bound import least_gradients
from nnag.theory.bounds.theorem_3_1 import NagGradientBound
from nnag.theory.bounds.theorem_5_2 import ModifiedNnagGradientBound
from nnag.theory.evidence import weigh
from nnag.theory.theorem import Theorem
from nnag.theory.verdicts import verify
from tests.nnag import literal
from tests.nnag.settings import example_setting

DATA = *synthetic_data(Logistic(), 40, 3, seed=1), 0.01
LOGISTIC, UNIT = LinearModel(Logistic(), *DATA), Quadratic([1], [1])
SQUARES = LinearModel(LeastSquares(), *synthetic_data(LeastSquares(), 50, 3, seed=0))
VALUES = {"c": 0.5, "alpha": 0.75, "beta": 9.0, "lr": 0.5, "noise": 0.0, "batch": 1}


def run(name, task=LOGISTIC, steps=100, seeds=3, device=None, **changes):
    setting = example_setting(name, TaskFamily.CONVEX_SUM, VALUES | changes)
    budget = Budget("iterations", steps)
    return run_pack(task, METHODS[name], [setting], budget, range(seeds), device)[0]


def literal_steps(trace, seed):
    """The point and the gradient of each of a run's steps."""
    draw, steps = literal.GradientSource(trace.source, *DATA, trace.setting, seed), []

    def noting(x):
        steps.append((x, draw(x)))
        return steps[-1][1]

    start, update = LOGISTIC.starts(np.array([seed]))[0], literal.UPDATES[trace.method]
    list(
        itertools.islice(
            update(start, noting, trace.setting, trace.facts.smoothness), trace.steps[-1]
        )
    )
    return steps


@pytest.mark.parametrize("device", [None, "cpu"])
@pytest.mark.parametrize("name", ["nnag", "nnag+sgd", "nnag+svrg"])
def test_the_observed_bound_is_its_formula_in_every_restart_period(name, device):
    trace = run(name, steps=300, device=device, noise=0.3, restart=45)
    found, smoothness = verify(trace), trace.facts.smoothness
    k1, curve = found.first_steps["k1"], found.findings["observed"].curve
    squares = np.mean([[g @ g for _, g in literal_steps(trace, seed)] for seed in range(3)], axis=0)
    b, s = 9 / smoothness**0.5, np.array([0, *(0.5 / i**0.75 for i in range(1, 302))])
    t = np.cumsum(s)
    h, w, weight = b * s, s * (t + 2 * b) / 2, t * (t + 2 * b) / 4
    assert k1 > 1
    assert curve.keys() == found.findings["repaired"].curve.keys()
    for step, bound in curve.items():
        before = (step - 2) // trace.period * trace.period
        k, total = step - before, trace.energies[trace.energy_steps == before + k1].mean()
        for i in range(k1, k):
            margin = (weight[i] + w[i]) / smoothness - w[i] ** 2
            total += (weight[i] * h[i]) ** 2 / (2 * margin) * squares[before + i - 1]
            total += w[i] ** 2 / 2 * squares[before + i] if i < k - 1 else 0
        assert bound == pytest.approx(total / weight[k], rel=1e-9)


def test_its_weights_add_up_to_the_repaired_bounds_noise_terms():
    theorem, k = Theorem(0.1, 0.8, 100, 100), np.arange(1, 20_001)
    weights = np.concatenate([theorem.square_weights(part) for part in np.split(k, 200)])
    total = theorem.repaired_bound(20_001, 0, 1) * theorem.gap_weight(20_001)
    assert weights.sum() == pytest.approx(total, rel=1e-4)
    assert np.flatnonzero(weights)[0] + 1 == theorem.k1


def test_on_svrg_it_follows_the_run_where_the_repaired_bound_cannot():
    trace = run("nnag+svrg", steps=1200, seeds=20, c=0.2, beta=3.0)
    found, gap = verify(trace), trace.gaps[-1].mean()
    assert found.findings["observed"].verdict == "holds"
    assert found.slack.ratio == pytest.approx(found.findings["observed"].curve[1201] / gap)
    assert 1 < found.slack.ratio < 1e3 < 1e6 < found.findings["repaired"].curve[1201] / gap
    assert found.informative
    gaps = trace.gaps.copy()
    gaps[-1] *= 1e7
    worse = verify(replace(trace, gaps=gaps)).findings
    assert (worse["observed"].verdict, worse["repaired"].verdict) == ("violated", "holds")


def test_a_run_that_ends_in_rounding_error_does_not_break_it():
    trace = run("nnag+svrg", steps=20_000, c=0.2, beta=3.0)
    found = verify(trace)
    assert trace.gaps[-1].max() < 1e-25
    assert (found.findings["observed"].verdict, found.informative) == ("holds", True)
    assert found.slack.ratio >= 1


def test_a_gap_of_exactly_0_still_has_a_slack():
    trace = run("nag", UNIT, lr=1.0)
    slack = verify(trace).slack
    assert (trace.gaps[-1].max(), slack.ratio) == (0, slack.bound / trace.facts.rounding)


@pytest.mark.slow
def test_it_needs_no_variance_and_claims_nothing_once_it_overflows():
    verdicts = set()
    for c in np.geomspace(0.05, 1, 40) / SQUARES.facts.smoothness**0.5:
        trace = run("nnag+svrg", SQUARES, 4000, 2, c=c, beta=2.0, restart=3)
        found = verify(trace).findings
        verdicts.add(
            (bool(trace.diverged_at), found["observed"].verdict, found["repaired"].verdict)
        )
    assert {each for each in verdicts if each[0]} == {(True, "inconclusive", "outside-hypotheses")}
    assert (False, "holds", "outside-hypotheses") in verdicts


def test_a_tallys_spread_over_seeds_counts_against_a_violation():
    step, gaps, bounds = np.array([5]), np.full((1, 20), 2.0), np.ones((1, 20))
    verdicts = [
        weigh(step, gaps, bounds, noisy=True, hidden_deviation=np.array([spread])).verdict
        for spread in (0.1, 10.0)
    ]
    assert verdicts == ["violated", "inconclusive"]


def test_an_optimizer_that_never_moves_can_hold_but_is_not_informative():
    with planted(next(bug for bug in BUGS if bug.name == "never moves").convex):
        found = verify(run("nnag+svrg", steps=400, c=0.05, beta=2.0))
    assert (found.findings["observed"].verdict, found.informative) == ("holds", False)
    assert found.slack.sentence.endswith("not informative: standing still would have passed.")


def test_only_a_proved_bound_whose_hypotheses_hold_gives_a_slack():
    noisy = verify(run("nnag+sgd", beta=30.0, steps=1000))
    last = {key: finding.curve[1001] for key, finding in noisy.findings.items()}
    assert last["printed"] < noisy.slack.bound == min(last["repaired"], last["observed"])
    assert verify(run("modified-nnag")).slack.name == "its own bound (Theorem 5.2)"
    for trace in (
        run("modified-nnag", noise=0.1),
        run("nnag", beta=1.0),
        run("nnag", UNIT, steps=30, c=1.0, beta=30.0),  # past k0, but not k1
        run("sgd"),
    ):
        assert (verify(trace).slack, verify(trace).informative) == (None, False)


@pytest.mark.parametrize("device", [None, "cpu"])
@pytest.mark.parametrize("name", ["nag", "modified-nnag"])
def test_the_least_gradient_is_over_every_step_and_without_the_noise(name, device):
    trace = run(name, steps=500, device=device, noise=0.3)
    points = [[x for x, _ in literal_steps(trace, seed)] for seed in range(3)]
    squares = [[(literal.gradient(*DATA, x) ** 2).sum() for x in each] for each in points]
    least = np.minimum.accumulate(squares, axis=1).T[np.maximum(trace.steps - 2, 0)]
    assert np.array(least_gradients(trace)) == pytest.approx(np.array(Tally.of(least)), rel=1e-9)


def test_the_gradient_bounds_have_the_published_values():
    k, distance, setting = np.array(16.0), np.array(2.0), {"c": 0.5, "alpha": 0.75, "lr": 0.1}
    assert NagGradientBound().value(k, distance, setting, 1, 0) == pytest.approx(24 / 40.96)
    expected = (4 + 0.75 * (2 * np.log(16) + 6.75)) / (2 * (7 / 3 + 4.5))
    assert ModifiedNnagGradientBound().value(k, distance, setting, 4, 3) == pytest.approx(expected)


def test_nag_keeps_its_gradient_bound_and_a_larger_gradient_would_break_it():
    for task in (UNIT, LOGISTIC, SQUARES, Quadratic(np.geomspace(1e-6, 1, 40))):
        for share in (1, 0.5, 0.01):
            trace = run("nag", task, 1000, lr=share / task.facts.smoothness)
            assert verify(trace).findings["gradient"].verdict == "holds"
    mean, deviation = trace.tallies["gradient"]
    larger = replace(trace, tallies={"gradient": Tally(1e4 * mean, deviation)})
    assert verify(larger).findings["gradient"].verdict == "violated"


def test_the_gradient_bound_of_theorem_5_2_fails_in_the_first_steps():
    result = verify(run("modified-nnag", UNIT, c=1.0))
    finding = result.findings["gradient"]
    assert (finding.verdict, result.findings["own"].verdict) == ("violated", "holds")
    assert (finding.worst_k, finding.worst_ratio) == (2, pytest.approx(21.3, abs=0.05))
    assert "adds a term in √k that it should subtract" in result.sentence
    last_failures = []
    for curvature in np.linspace(0.02, 1, 50):
        trace = run("modified-nnag", Quadratic([curvature], [1], smoothness=1.0), c=1.0)
        above = least_gradients(trace).mean > list(
            verify(trace).findings["gradient"].curve.values()
        )
        last_failures.append(max(trace.steps[above], default=0))
    assert max(last_failures) == 5
    other = verify(run("modified-nnag", UNIT, c=1.0, alpha=0.8)).findings["gradient"]
    assert other.verdict == "outside-hypotheses"
