"""Lazy steps on sparse data give what the dense kernel gives, which `test_pack.py` checks."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from benchmarks.bugs import Edit, planted
from nnag.convex import kernel_stepper
from nnag.convex.catalogue import LOSSES
from nnag.convex.drift import plan_drift
from nnag.convex.kernel_stepper import KernelStepper, V, X, takes_lazy_steps
from nnag.convex.lazy_kernel import lazy_kernel_for
from nnag.convex.linear_model import LinearModel
from nnag.convex.pack import run_pack
from nnag.methods.budget import Budget
from nnag.methods.catalogue import METHODS
from nnag.methods.method import Source, TaskFamily
from nnag.theory.audit import audit
from tests.nnag.settings import example_setting

pytestmark = pytest.mark.slow  # the lazy kernel takes seconds to compile

RULES = [
    name
    for name, method in METHODS.items()
    if method.rule and method.convex and method.source in (Source.MINIBATCH, Source.SVRG)
]


def wide_task(l2, kind="logistic", features=300):
    rng = np.random.default_rng(0)
    rows = sparse.random_array((60, features), density=6 / features, rng=rng).tolil()
    rows[7], rows[:, 0] = 0, np.arange(60)[:, None] % 3  # an empty row, and a column in most
    return LinearModel(LOSSES[kind], rows.tocsr(), rng.choice([-1.0, 1.0], 60), l2)


def both_ways(run):
    found = []
    for lazy in (True, False):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(kernel_stepper, "takes_lazy_steps", lambda *_, lazy=lazy: lazy)
            found.append(run())
    return found


@pytest.mark.parametrize(("kind", "l2"), [("logistic", 1e-3), ("least-squares", 0.3)])
@pytest.mark.parametrize("name", RULES)
def test_every_rule_has_the_same_trace_and_passes_its_audit(name, kind, l2):
    task, values = wide_task(l2, kind), {"c": 0.05, "alpha": 0.8, "lr": 0.05, "decay": 0.3}
    some = [
        example_setting(name, TaskFamily.CONVEX_SUM, values | changes)
        for changes in ({"batch": 1, "beta": 2.0}, {"batch": 4, "beta": 3.0, "restart": 170})
    ]
    some.append(some[0] | {"sampling": "reshuffle"})
    budget = Budget("iterations", 20_000)
    lazy, dense = both_ways(lambda: run_pack(task, METHODS[name], some, budget, range(3)))
    for ours, theirs in zip(lazy, dense, strict=True):
        # As distances: the gap of a run that has converged is the square of its rounding errors.
        assert np.sqrt(ours.gaps) == pytest.approx(np.sqrt(theirs.gaps), rel=1e-9, abs=1e-12)
        assert ours.energies == pytest.approx(theirs.energies, rel=1e-9, abs=1e-12)
        for key, tally in theirs.tallies.items():
            assert ours.tallies[key].mean == pytest.approx(tally.mean, rel=1e-8, abs=1e-20)
        assert (ours.diverged_at, audit(ours).result) == (None, "passed")


@settings(max_examples=40)
@given(
    source=st.sampled_from([Source.MINIBATCH, Source.SVRG]),
    l2=st.sampled_from([0.0, 1e-6, 0.01, 2.0]),
    mix=st.sampled_from([0.0, 1e-4, 0.1, 0.9, 1.0]),
    step=st.sampled_from([0.0, 0.01, 0.5]),  # with l2 = 2 the last one makes a step's map singular
    pending=st.sampled_from([0.0, 0.01, 0.2]),
    batch=st.sampled_from([1, 5]),
)
def test_any_constant_rule_takes_the_same_steps(source, l2, mix, step, pending, batch):
    task = wide_task(0.01)
    task.l2 = l2
    factors = np.tile(np.array([mix, step, pending, 1.0])[:, None], (3000, 1, 9))
    factors[:, 1:3] *= np.linspace(1, 0.1, 9)

    def run():
        stepper = KernelStepper(task, source, 9, np.arange(2), {"batch": batch})
        if source is Source.SVRG:
            stepper.take_snapshot()
        [seen] = stepper.advance(0, factors, watched=[8])
        return stepper.part(X), stepper.part(V), stepper.tallies(list(range(9))), *seen[:3]

    for ours, theirs in zip(*both_ways(run), strict=True):
        assert abs(ours - theirs).max() <= 1e-9 * max(abs(theirs).max(), 1)


def test_the_audit_sees_the_lazy_steps_themselves():
    setting = {"c": 0.05, "alpha": 0.8, "beta": 2.0, "batch": 1}
    with planted(Edit(lazy_kernel_for, "slope * to_second", "slope * to_second * 1.01")):
        [trace] = run_pack(
            wide_task(0.01), METHODS["nnag+sgd"], [setting], Budget("epochs", 9), range(2)
        )
    assert audit(trace).failed


@pytest.mark.parametrize("name", ["averaged-sgd", "nnag+sgd", "nnag+svrg"])
def test_honest_runs_pass_the_audit_where_w_grows_far_beyond_x(name):
    task, rng = wide_task(0.01), np.random.default_rng(0)
    for size in 10 ** rng.uniform(-2, 1, 24) / task.facts.smoothness:
        values = {"lr": size, "c": size**0.5, "alpha": 0.6, "beta": 10 ** rng.uniform(0, 3)}
        setting = example_setting(name, TaskFamily.CONVEX_SUM, values | {"batch": 1, "decay": 0.0})
        [trace] = run_pack(task, METHODS[name], [setting], Budget("iterations", 50_000), range(2))
        assert not audit(trace).failed


def test_overflow_comes_at_the_same_step_and_stays_in_its_own_lane():
    task, budget = wide_task(0.01), Budget("iterations", 100)
    some = [{"lr": lr, "decay": 0.0, "batch": 1} for lr in (1e9, 0.1)]
    lazy, dense = both_ways(lambda: run_pack(task, METHODS["sgd"], some, budget, range(2)))
    assert lazy[0].diverged_at == dense[0].diverged_at < 30
    assert lazy[1].gaps == pytest.approx(dense[1].gaps, rel=1e-11)


@pytest.mark.parametrize(("mix", "most"), [(0.0, 0), (1e-3, 3), (0.1, 100)])
def test_segments_are_long_unless_a_rule_forgets_quickly(mix, most):
    factors = np.tile(np.array([mix, 0.1, 0.1, 0.0])[:, None], (10_000, 1, 8))
    assert plan_drift(factors, 1e-5)[1].sum() <= most


def test_steps_are_lazy_where_a_batch_leaves_out_most_features():
    task = wide_task(0.01)
    assert takes_lazy_steps(task, Source.MINIBATCH, 1)
    assert takes_lazy_steps(task, Source.SVRG, 1)
    assert not takes_lazy_steps(task, Source.MINIBATCH, 60)
    assert not takes_lazy_steps(task, Source.SAGA, 1)
