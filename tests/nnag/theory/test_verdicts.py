import io
import itertools
import json
from dataclasses import replace

import mpmath
import numpy as np
import pytest

from nnag.convex.linear_model import LinearModel, synthetic_data
from nnag.convex.losses.least_squares import LeastSquares
from nnag.convex.losses.logistic import Logistic
from nnag.convex.pack import run_pack
from nnag.convex.quadratic import Quadratic
from nnag.methods.budget import Budget
from nnag.methods.catalogue import METHODS
from nnag.methods.rule import Factors
from nnag.theory import catalogue
from nnag.theory.bound import BoundFromStart
from nnag.theory.bounds.laborde_oberman import LabordeObermanBound
from nnag.theory.bounds.theorem_3_1 import NagBound
from nnag.theory.bounds.theorem_5_2 import ModifiedNnagBound
from nnag.theory.evidence import weigh
from nnag.theory.verdicts import verify
from nnag.trace import Trace, UnreadableTraceError
from tests.fixtures.own_methods import PlainSGD, linear_decay
from tests.nnag import literal
from tests.nnag.settings import as_method

UNIT = Quadratic([1], [1])
LOGISTIC = LinearModel(Logistic(), *synthetic_data(Logistic(), 50, 3, seed=0), l2=0.01)
SQUARES = LinearModel(LeastSquares(), *synthetic_data(LeastSquares(), 50, 3, seed=0))


def run(task=UNIT, method="nnag", steps=200, seeds=1, **changes):
    values = {
        "c": 1.0,
        "alpha": 0.75,
        "beta": 30.0,
        "noise": 0.0,
        "decay": 0.0,
        "batch": 1,
    } | changes
    setting = {name: values[name] for name in METHODS[method].convex.names}
    return run_pack(task, METHODS[method], [setting], Budget("iterations", steps), range(seeds))[0]


def test_the_counterexample():
    trace = run()
    result = verify(trace)
    assert (result.first_steps["k0"], result.first_steps["k1"]) == (17, 38)
    assert (result.printed.verdict, result.findings["repaired"].verdict) == ("violated", "holds")
    assert trace.energies[0, 0] == pytest.approx(9.98709546e25, rel=1e-8)
    assert trace.gaps[trace.steps == 38].item() == pytest.approx(1.72727631e32, rel=1e-8)
    assert result.printed.curve[38] == pytest.approx(1.02154628e24, rel=1e-8)
    assert result.printed.worst_ratio == pytest.approx(1.69084489e8, rel=1e-8)
    assert result.printed.worst_k == 38
    assert "unstable until k1 = 38" in result.sentence
    assert verify(run(beta=9.25)).printed.verdict == "violated"


def test_the_counterexample_recovers_to_a_gap_that_rounding_decides():
    """x passes 1e16 on its way, so float64 keeps no digit of where it ends."""
    with mpmath.workdps(60):
        setting = {"c": mpmath.mpf(1), "alpha": mpmath.mpf(0.75), "beta": 30}
        exact = next(
            itertools.islice(literal.nnag(mpmath.mpf(1), lambda x: x, setting, 1), 200, None)
        )
    assert float(exact**2 / 2) == pytest.approx(1.2104e-7, rel=1e-4)
    trace = run()
    assert trace.gaps.max() > 1e32
    assert (trace.diverged_at, trace.gaps[-1, 0] < 1e-2) == (None, True)


def test_a_bound_may_apply_to_any_rule_and_so_to_the_users(monkeypatch):
    class NeverRises(BoundFromStart):
        key, source = "any", "a guess"

        def applies_to(self, method):
            return method.rule is not None

        def failed_hypotheses(self, setting, smoothness):
            return []

        def value(self, k, distance, setting, smoothness, variance):
            return smoothness * distance / 2 + 0 * k

    def verdict(code, setting):
        [trace] = run_pack(
            UNIT, as_method(code, "full"), [setting], Budget("iterations", 20), range(1)
        )
        finding = verify(trace).findings.get("any")
        return finding and finding.verdict

    monkeypatch.setattr(catalogue, "BOUNDS", [*catalogue.BOUNDS, NeverRises()])
    assert verify(run(method="nag", lr=0.5)).findings["any"].verdict == "holds"
    assert verdict(linear_decay, {"size": 0.1}) == "holds"
    assert verdict(linear_decay, {"size": 50.0}) == "violated"
    assert verdict(PlainSGD, {"step": 0.1}) is None


@pytest.mark.slow
def test_no_random_setting_inside_the_hypotheses_breaks_the_repaired_bound():
    rng, verdicts = np.random.default_rng(0), []
    tasks = [
        (Quadratic([3, 1, 1e-3]), "nnag"),
        (UNIT, "nnag"),
        (LOGISTIC, "nnag"),
        (LOGISTIC, "nnag+sgd"),
        (LOGISTIC, "nnag+svrg"),
    ]
    for task, name in tasks:
        settings = []
        for _ in range(110):
            drawn = {
                "c": 10 ** rng.uniform(-2, 0) / task.facts.smoothness**0.5,
                "alpha": rng.choice([0.75, rng.uniform(0.75, 1)]),
                "beta": 2 * 10 ** rng.uniform(0, 1.3),
                "noise": rng.choice([0, 0.1, 3]),
                "batch": int(rng.choice([1, 4])),
                "restart": int(rng.choice([100, 1000])),
            }
            settings.append({key: drawn[key] for key in METHODS[name].convex.names})
        traces = run_pack(task, METHODS[name], settings, Budget("iterations", 400), range(40))
        verdicts += [verify(trace).findings["repaired"].verdict for trace in traces]
    assert verdicts == ["holds"] * 550


@pytest.mark.parametrize("name", ["nnag", "nnag+sgd", "nnag+svrg"])
@pytest.mark.slow
def test_least_squares_keeps_the_repaired_bound_wherever_its_variance_is_bounded(name):
    rng, settings = np.random.default_rng(0), []
    for _ in range(60):
        drawn = {
            "c": 10 ** rng.uniform(-2, 0) / SQUARES.facts.smoothness**0.5,
            "alpha": rng.uniform(0.75, 1),
            "beta": 2 * 10 ** rng.uniform(0, 1.3),
        }
        drawn |= {"noise": 0.5, "batch": 2, "restart": 100}
        settings.append({key: drawn[key] for key in METHODS[name].convex.names})
    traces = run_pack(SQUARES, METHODS[name], settings, Budget("iterations", 400), range(40))
    verdicts = [verify(trace).findings["repaired"].verdict for trace in traces]
    growth = [trace.gaps.mean(axis=1).max() / trace.gaps[0].mean() for trace in traces]
    unbounded = [each > 10 and name != "nnag" for each in growth]
    assert verdicts == ["outside-hypotheses" if each else "holds" for each in unbounded]
    assert verdicts.count("holds") > 30


def test_least_squares_can_break_the_printed_bound_and_the_hypothesis_on_the_noise():
    c = SQUARES.facts.smoothness**-0.5
    assert verify(run(SQUARES, c=c)).printed.verdict == "violated"
    exploded = verify(run(SQUARES, "nnag+sgd", c=c, beta=3000.0, steps=5000))
    assert exploded.printed.verdict == exploded.findings["repaired"].verdict == "outside-hypotheses"
    assert "no σ² bounds the gradients' noise" in exploded.sentence


def test_an_optimizer_with_a_planted_bug_breaks_the_repaired_bound(monkeypatch):
    assert (
        verify(run(Quadratic([1, 0.1]), beta=3.0, seeds=3)).findings["repaired"].verdict == "holds"
    )
    factors = Factors.at
    # v moves up the gradient, not down.
    monkeypatch.setattr(Factors, "at", lambda *a: factors(*a) * np.array([[1], [1], [-1]]))
    result = verify(run(Quadratic([1, 0.1]), beta=3.0, seeds=3, steps=2000))
    assert result.findings["repaired"].verdict == "violated"
    assert "a bug, or a wrong L or σ²" in result.sentence


def test_noise_far_above_its_stated_variance_breaks_the_repaired_bound():
    honest = run(c=0.3, beta=2.0, noise=10.0, seeds=100, steps=2000)
    assert verify(honest).findings["repaired"].verdict == "holds"
    assert verify(replace(honest, variance=0.01)).findings["repaired"].verdict == "violated"


@pytest.mark.parametrize("seeds", [2, 10, 100])
@pytest.mark.slow
def test_false_alarms_stay_under_one_percent_when_the_mean_is_exactly_the_bound(seeds):
    rng, steps = np.random.default_rng(seeds), np.arange(100)
    verdicts = [
        weigh(steps, rng.chisquare(3, (100, seeds)) / 3, np.ones((100, seeds)), noisy=True).verdict
        for _ in range(1500)
    ]
    assert verdicts.count("violated") <= 15
    assert verdicts.count("inconclusive") > 1400


def test_the_rules_of_evidence():
    def verdict(gaps, bounds, noisy=True):
        return weigh(
            np.array([5]), np.array([gaps], float), np.array([bounds], float), noisy=noisy
        ).verdict

    assert verdict([1 + 1e-12], [1], noisy=False) == "holds"
    assert verdict([1.001], [1], noisy=False) == "violated"
    assert verdict([99], [1]) == "inconclusive"
    assert verdict([101], [1]) == "violated"
    assert verdict([0, 0, np.nan], [1, 1, 1]) == "violated"
    spread = np.geomspace(1e200, 1e203, 20)
    assert verdict(spread + 1e199, spread) == "violated"  # only a paired test can see this


def test_a_run_that_ends_first_is_told_how_many_steps_it_takes():
    result = verify(run(steps=16))
    assert result.printed.verdict == "k0-not-reached"
    assert result.printed.reasons == ["it takes 17 steps to reach k0, and the run ended after 16"]
    assert verify(run(steps=17)).printed.worst_ratio is not None
    restarted = verify(run(LOGISTIC, "nnag+svrg", c=0.5, restart=3))
    assert "the run restarts after 3" in restarted.sentence


def test_an_overflow_after_k0_is_a_violation_and_one_before_it_is_no_claim():
    after, before = verify(run(beta=250.0, steps=2000)), verify(run(beta=1e4, steps=9000))
    assert (after.printed.verdict, after.printed.worst_ratio) == ("violated", np.inf)
    assert after.findings["repaired"].verdict == before.printed.verdict == "k0-not-reached"
    assert "overflowed" in before.sentence


@pytest.mark.parametrize(
    ("trace", "reason"),
    [
        (lambda: run(beta=1.0), "β = 1 is below 2"),
        (
            lambda: run(Quadratic([1], [1], smoothness=0.5), beta=2.0),
            "the declared L = 0.5 is below",
        ),
        (
            lambda: run(LinearModel(Logistic(), np.eye(2), np.array([1.0, -1.0])), beta=2.0),
            "f has no minimiser",
        ),
    ],
)
def test_outside_the_hypotheses_the_ratio_is_only_indicative(trace, reason):
    result = verify(trace())
    assert result.printed.verdict == result.findings["repaired"].verdict == "outside-hypotheses"
    assert reason in result.sentence
    assert "indicative" in result.sentence
    assert result.first_steps["k0"] >= 1
    assert result.printed.worst_ratio > 0


def test_with_restarts_each_period_is_tested_afresh():
    trace = run(LOGISTIC, "nnag+svrg", c=0.5, beta=5.0, restart=50, steps=400, seeds=20)
    assert verify(trace).findings["repaired"].verdict == "holds"
    gaps = trace.gaps.copy()
    gaps[trace.steps == 351] = 1e4  # the end of the seventh period
    result = verify(replace(trace, gaps=gaps))
    assert (result.findings["repaired"].verdict, result.findings["repaired"].worst_k) == (
        "violated",
        351,
    )
    stripped = replace(trace, energy_steps=trace.energy_steps[:2], energies=trace.energies[:2])
    assert verify(stripped).findings["repaired"].verdict == "unverifiable"


@pytest.mark.parametrize("restart", [1, 2, 7, 1000])
@pytest.mark.parametrize("steps", [50, 333, 20_000])
def test_every_restart_length_can_be_verified(restart, steps):
    trace = run(LOGISTIC, "nnag+svrg", c=0.01, beta=2.0, restart=restart, steps=steps, seeds=4)
    assert verify(trace).findings["repaired"].verdict == verify(trace).printed.verdict == "holds"


@pytest.mark.parametrize("name", ["nag", "modified-nnag", "per-fe-c"])
def test_other_methods_are_held_to_their_own_bounds(name):
    trace = run(Quadratic([1, 0.01]), name, lr=1.0, seeds=5, noise=0.0 if name == "nag" else 0.1)
    result = verify(trace)
    assert (result.printed.verdict, result.findings["own"].verdict) == ("not-applicable", "holds")
    assert verify(replace(trace, gaps=1e9 * trace.gaps)).findings["own"].verdict == "violated"
    assert verify(run(method=name, lr=1.1, c=1.1)).findings["own"].verdict == "outside-hypotheses"


def test_the_other_bounds_have_the_published_values():
    k, distance, setting = np.array(16.0), np.array(2.0), {"c": 0.5, "alpha": 0.75, "lr": 0.1}
    assert NagBound().value(k, distance, setting, 1, 0) == pytest.approx(4 / (0.1 * 16 * 18))
    expected = (1 + 3 / 128 * (16 * (1 + np.log(16)) + 38)) / (0.5 * (2 + 1 / 8))
    assert ModifiedNnagBound().value(k, distance, setting, 1, 3) == pytest.approx(expected)
    expected = (1 + 3 / 128 * (1.2 / 0.008 + 8.8 / 0.24 + 12.8 / 2.2)) / (0.625 * (2.5 + 1 / 16))
    assert ModifiedNnagBound().value(
        2 * k, distance, setting | {"alpha": 0.8}, 1, 3
    ) == pytest.approx(expected)
    assert LabordeObermanBound().value(k, distance, setting, 1, 3) == pytest.approx(
        1 + 0.75 * (1 + np.log(15))
    )


def test_a_huber_function_breaks_the_constant_in_the_code_behind_figure_1():
    ratios = {8: [], 32: []}
    for slope in np.geomspace(1e-3, 0.3, 12):
        iterates = literal.per_fe_c(1.0, lambda x, s=slope: np.clip(x, -s, s), {"c": 1}, 1)
        x = np.abs(list(itertools.islice(iterates, 1, 3000)))
        gaps = np.where(x < slope, x**2 / 2, slope * (x - slope / 2))
        for divisor, found in ratios.items():
            found.append(
                max(
                    gaps
                    / LabordeObermanBound(divisor).value(np.arange(2.0, 3001), 1, {"c": 1}, 1, 0)
                )
            )
    assert max(ratios[8]) < 1 < max(ratios[32])


def test_a_trace_survives_saving_and_any_damage_is_noticed():
    trace = run(seeds=3, noise=1.0)
    data = trace.to_bytes()
    assert verify(Trace.from_bytes(data)) == verify(trace)
    flipped = bytearray(data)
    flipped[data.index(trace.gaps.tobytes()) + 100] ^= 1
    misfit = replace(trace, gaps=trace.gaps[1:]).to_bytes()
    for damaged in (b"", b"text", data[: len(data) // 2], bytes(flipped), misfit):
        with pytest.raises(UnreadableTraceError):
            Trace.from_bytes(damaged)
    newer = io.BytesIO()
    np.savez(newer, header=np.frombuffer(json.dumps({"format": 3}).encode(), np.uint8))
    with pytest.raises(UnreadableTraceError, match="newer nnag"):
        Trace.from_bytes(newer.getvalue())
