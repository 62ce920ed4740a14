"""The audit and the noise check: every planted bug is found, and no honest run is accused."""

import itertools
from dataclasses import replace
from pathlib import Path

import mpmath
import numpy as np
import pytest
import torch

from benchmarks.bugs import BUGS, Edit, planted
from benchmarks.honest import heavy_ball, honest_traces
from benchmarks.verifier import is_false_alarm
from nnag.convex import pack, rule_run
from nnag.convex.gradients import GradientSource
from nnag.convex.kernel import kernel_for
from nnag.convex.linear_model import LinearModel, synthetic_data
from nnag.convex.linear_model_torch import TorchLinearModel
from nnag.convex.losses.least_squares import LeastSquares
from nnag.convex.losses.logistic import Logistic
from nnag.convex.pack import run_pack
from nnag.convex.quadratic import Quadratic
from nnag.convex.steppers import ArrayStepper
from nnag.methods.budget import Budget
from nnag.methods.builtin.nnag import decaying_steps
from nnag.methods.catalogue import METHODS
from nnag.methods.method import TaskFamily
from nnag.methods.rule import Factors
from nnag.theory.audit import audit
from nnag.theory.published import PUBLISHED, sum_of_powers
from nnag.theory.verdicts import verify
from nnag.trace import Trace, UnreadableTraceError
from tests.fixtures.own_methods import jittery
from tests.nnag import literal
from tests.nnag.settings import as_method, example_setting

DATA = *synthetic_data(Logistic(), 40, 5, seed=1), 0.01
TASK = LinearModel(Logistic(), *DATA)
VALUES = {"c": 0.1, "alpha": 0.8, "beta": 5.0, "lr": 0.05, "decay": 0.3, "noise": 0.2, "batch": 1}
H_OFF = Edit(Factors.at, "h / (1 + r)", "1.0001 * h / (1 + r)")


def run(name="nnag+sgd", steps=100, seeds=3, device=None, task=TASK, **changes):
    setting = example_setting(name, TaskFamily.CONVEX_SUM, VALUES | changes)
    budget = Budget("iterations", steps)
    return run_pack(task, METHODS[name], [setting], budget, range(seeds), device)[0]


def rules_on_paths():
    """The quick tests take every rule through the kernel, and one through torch."""
    for name in PUBLISHED:
        yield name, None
        yield pytest.param(name, "cpu", marks=[] if name == "nnag+svrg" else pytest.mark.slow)
        yield pytest.param(name, "cuda", marks=pytest.mark.gpu)


@pytest.mark.parametrize(("name", "device"), list(rules_on_paths()))
def test_every_rule_passes_on_every_path_and_fails_with_h_a_little_off(name, device):
    assert audit(run(name, device=device)).result == "passed"
    with planted(H_OFF):
        found = audit(run(name, device=device))
    assert (found.result, found.step) == ("failed", 1)
    assert found.equation.startswith(("x_", "y_"))


def case_of(bug):
    """A bug in the kernel has to be compiled."""
    marks = [pytest.mark.slow] if bug.convex.function is kernel_for else []
    return pytest.param(bug, id=bug.name, marks=marks)


@pytest.mark.parametrize("bug", [case_of(bug) for bug in BUGS if bug.convex and bug.in_update])
def test_a_bug_in_the_update_fails_the_audit(bug):
    with planted(bug.convex):
        traces = [run("nnag+svrg", 2500, c=0.003)]
        traces += [] if bug.svrg_only else [run("nnag+sgd", 2500)]
    assert {audit(trace).result for trace in traces} == {"failed"}


def test_a_bug_in_the_formula_itself_cannot_vouch_for_itself():
    with planted(Edit(decaying_steps, "power_sum(k, alpha)", "power_sum(k + 1, alpha)")):
        assert audit(run()).result == "failed"


def test_a_failure_names_its_step_and_its_equation():
    trace = run()
    windows = trace.windows.copy()
    windows["next_v"][np.flatnonzero(windows["draw"] == 99)[0]] *= 1 + 1e-12
    result = verify(replace(trace, windows=windows))
    assert (result.audit.step, result.audit.equation) == (99, "v_k = v_{k−1} − w_{k−1} g_k")
    assert result.sentence.startswith(
        "The audit FAILED: step 99 breaks v_k = v_{k−1} − w_{k−1} g_k"
    )
    assert result.printed == verify(trace).printed


@pytest.mark.parametrize("column", ["x", "v", "g", "next_x", "next_v"])
@pytest.mark.parametrize("value", [0.0, np.nan, np.inf])
def test_no_recorded_value_of_a_finite_run_can_be_wrong_unnoticed(column, value):
    trace = run()
    windows = trace.windows.copy()
    windows[column][np.flatnonzero(windows["draw"] == 2)[0]] = value
    assert audit(replace(trace, windows=windows)).step == 2


@pytest.mark.parametrize("key", ["c", "alpha", "beta", "restart"])
def test_a_header_that_claims_another_setting_fails(key):
    trace = run("nnag+svrg", 300, restart=50)
    claimed = type(trace.setting[key])(trace.setting[key] * 1.02)
    forged = replace(trace, setting=trace.setting | {key: claimed})
    assert verify(Trace.from_bytes(forged.to_bytes())).audit.result == "failed"


def test_windows_lie_at_the_start_the_middle_the_end_a_restart_and_a_snapshot():
    draws = set(run("nnag+svrg", 1000, restart=100).windows["draw"])
    assert draws == {first + n for first in (1, 39, 99, 497, 997) for n in range(4)}


@pytest.mark.parametrize("name", ["nnag", "nnag+sgd", "nnag+svrg"])
def test_windows_and_noise_are_those_of_the_literal_run(name):
    trace = run(name, seeds=4, restart=17)
    noises, true_gradients = [], []
    for seed in range(4):
        draw, drawn = literal.GradientSource(trace.source, *DATA, trace.setting, seed), []

        def noting(x, draw=draw, drawn=drawn):
            drawn.append((x, draw(x)))
            return drawn[-1][1]

        start = TASK.starts(np.array([seed]))[0]
        list(
            itertools.islice(literal.nnag(start, noting, trace.setting, TASK.facts.smoothness), 101)
        )
        for record in trace.windows[trace.windows["seed"] == seed]:
            x, g = (each[record["coordinate"]] for each in drawn[record["draw"] - 1])
            assert (record["x"], record["g"]) == pytest.approx((x, g), rel=1e-9)
        for x, g in (drawn[number - 1] for number in set(trace.windows["draw"])):
            true_gradients.append(literal.gradient(*DATA, x))
            noises.append(g - true_gradients[-1])
    noises, true_gradients = np.array(noises), np.array(true_gradients)
    squares, noise = (noises**2).sum(axis=1), trace.noise
    assert noise.gradients == len(squares)
    assert (noise.mean_square, noise.deviation) == pytest.approx(
        (squares.mean(), squares.std(ddof=1))
    )
    assert noise.bias == pytest.approx(np.linalg.norm(noises.mean(axis=0)))
    slope = (noises * true_gradients).sum() / (true_gradients**2).sum()
    assert noise.scale_bias == pytest.approx(slope)


@pytest.mark.parametrize("device", [None, "cpu"])
def test_the_mean_square_of_one_samples_gradient(device):
    function, points = TASK.on(device) if device else TASK, TASK.starts(np.arange(3))
    gradients, moments = map(function.numpy, function.gradients_and_moments(function.array(points)))
    for x, gradient, moment in zip(points, gradients, moments, strict=True):
        each = [literal.gradient(DATA[0][[i]], DATA[1][[i]], 0, x) for i in range(40)]
        assert gradient == pytest.approx(literal.gradient(*DATA, x))
        assert moment == pytest.approx(np.square(each).sum(axis=1).mean())


def test_the_measurements_depend_on_neither_the_pack_nor_the_turns_of_its_seeds(monkeypatch):
    alone = run("nnag+svrg", 300, seeds=7, restart=30)
    settings = [alone.setting | {"restart": 21 + n} for n in range(11)]
    monkeypatch.setattr(pack, "_VALUES_IN_AN_ITERATE", 2 * 11 * 5)
    packed = run_pack(TASK, METHODS["nnag+svrg"], settings, Budget("iterations", 300), range(7))[9]
    assert np.array(packed.windows.tolist()) == pytest.approx(np.array(alone.windows.tolist()))
    assert vars(packed.noise) == pytest.approx(vars(alone.noise))
    assert np.array(packed.tallies["observed"]) == pytest.approx(
        np.array(alone.tallies["observed"])
    )


@pytest.mark.parametrize("rule", [heavy_ball, jittery])
@pytest.mark.parametrize("source", ["full", "minibatch", "svrg"])
def test_a_users_rule_is_checked_against_the_coefficients_that_it_gave(rule, source):
    setting = {"lr": 0.01, "restart": 30} | ({} if source == "full" else {"batch": 2})
    arguments = TASK, as_method(rule, source), [setting], Budget("iterations", 100), range(2)
    assert "kept to its rule's coefficients" in audit(*run_pack(*arguments)).reason
    for bug in (H_OFF, Edit(rule_run._step_numbers, "(draws - 1) % period + 1", "draws")):
        with planted(bug):
            assert audit(*run_pack(*arguments)).result == "failed"


def test_an_optimizer_that_is_no_rule_has_no_audit():
    result = verify(run("adam"))
    assert (result.audit.result, result.noise) == ("absent", None)
    assert result.audit.reason == "no step of adam was watched, which takes an (r, h, w) rule"


@pytest.mark.slow
def test_no_honest_run_fails_its_audit_or_raises_a_false_alarm():
    runs = [(trace, verify(trace)) for trace in honest_traces(120, seed=1)]
    results = [found.audit.result for _, found in runs]
    assert (results.count("failed"), results.count("passed") > 110) == (0, True)
    assert not any(is_false_alarm(*each) for each in runs)
    assert sum(bool(trace.diverged_at) for trace, _ in runs) >= 5


@pytest.mark.parametrize("alpha", [0.0, 0.3, 0.75, 0.99, 1.0, 1.5])
@pytest.mark.parametrize("k", [1, 4096, 4097, 10**5, 10**9])
def test_the_audits_own_sum_is_right_to_rounding(k, alpha):
    with mpmath.workdps(40):
        exact = mpmath.harmonic(k) if alpha == 1 else mpmath.zeta(alpha) - mpmath.zeta(alpha, k + 1)
    assert sum_of_powers(k, alpha) == pytest.approx(float(exact), rel=2e-15)


def test_a_gradient_that_should_be_exact_is_audited_too():
    stale = next(bug for bug in BUGS if bug.name == "a stale SVRG snapshot")
    with planted(stale.convex):
        found = audit(run("svrg"))
    assert (found.step, found.equation) == (41, "‖g_k − ∇f(x_k)‖ = 0 at SVRG's snapshot")
    with planted(Edit(ArrayStepper._draw, "self._gradient_at_x = None", "pass")):
        assert audit(run("nag", 1000, noise=0.0)).equation == "‖g_k − ∇f(x_k)‖ = 0"


def with_gradients(expression):
    return planted(Edit(GradientSource.gradients, "gradients + shift", expression))


@pytest.mark.parametrize(
    ("drawn", "result", "words"),
    [
        ("gradients + shift", "consistent", "The audit passed"),
        ("gradients + 1.1 * shift", "too-large", "larger than the bounds assume"),
        ("gradients + shift + 0.04", "biased", "its mean has the length"),
        ("1.3 * gradients + shift", "biased", "is 1.3"),
    ],
)
def test_noise_above_its_variance_or_with_a_bias_is_flagged(drawn, result, words):
    with with_gradients(drawn):
        found = verify(run("nnag", seeds=100))
    assert (found.noise.result, found.audit.result) == (result, "passed")
    assert found.noise.variance == pytest.approx(5 * 0.2**2)
    assert words in found.sentence


def test_a_true_gradient_too_small_to_square_is_not_taken_for_a_bias():
    assert (
        verify(run("nnag", 1, task=Quadratic([1], [1e-161]), noise=0.01)).noise.result
        == "consistent"
    )


def test_a_rare_large_sample_that_was_never_drawn_is_not_taken_for_a_bias():
    rows, labels = synthetic_data(LeastSquares(), 5000, 3, seed=0)
    rows[0] *= 1000
    trace = run("sgd", 12, seeds=20, task=LinearModel(LeastSquares(), rows, labels), lr=1e-9)
    assert trace.noise.scale_bias < -0.99  # nearly all of ∇f comes from that one sample
    assert verify(trace).noise.result == "consistent"


def test_outside_the_windows_nothing_more_is_copied_to_or_from_the_device(monkeypatch):
    copies = []
    for name in ("array", "numpy"):
        copy = getattr(TorchLinearModel, name)
        monkeypatch.setattr(TorchLinearModel, name, lambda *a, f=copy: copies.append(1) or f(*a))
    for name in ("item", "tolist", "__bool__", "__float__"):
        monkeypatch.setattr(torch.Tensor, name, None)

    def count(name, steps):
        copies.clear()
        run(name, steps, device="cpu", beta=2.0, noise=0.0)
        return len(copies)

    # Each step is recorded, which takes its factors to the device and brings its gap back.
    assert count("nnag", 100) - count("nnag", 50) == 2 * 50
    assert count("nag", 100) - count("nag", 50) == 2 * 50


FIXTURES = Path(__file__).parents[2] / "fixtures/traces-v2"


@pytest.mark.parametrize(
    ("name", "verdicts", "slack"),
    [
        ("nnag-svrg", {"printed": "holds", "repaired": "holds", "observed": "holds"}, 14),
        ("modified-nnag", {"own": "holds", "gradient": "violated"}, 407.2),
        ("own-rule", {"observed": "not-applicable"}, None),
        ("network", {"printed": "outside-hypotheses"}, None),
    ],
)
def test_traces_of_format_2_open_and_verify(name, verdicts, slack):
    trace = Trace.from_bytes((FIXTURES / f"{name}.npz").read_bytes())
    found = verify(trace)
    assert (trace.format_version, found.audit.result) == (2, "passed")
    assert {key: found.findings[key].verdict for key in verdicts} == verdicts
    assert (found.slack and float(f"{found.slack.ratio:.4g}")) == slack
    assert verify(Trace.from_bytes(trace.to_bytes())) == found


def test_windows_or_tallies_that_do_not_fit_make_a_trace_unreadable():
    trace = run()
    short = {"observed": type(trace.tallies["observed"])(np.ones(3), np.ones(3))}
    for damaged in (replace(trace, windows=np.ones(3)), replace(trace, tallies=short)):
        with pytest.raises(UnreadableTraceError):
            Trace.from_bytes(damaged.to_bytes())
