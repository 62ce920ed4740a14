"""A convex trial's seconds, on a clock that moves only when a test says so."""

from types import SimpleNamespace

import numpy as np
import pytest
from numba.core.compiler_lock import global_compiler_lock

from nnag.convex import pack, stopwatch
from nnag.convex.kernel_stepper import KernelStepper
from nnag.convex.linear_model import LinearModel, synthetic_data
from nnag.convex.losses.logistic import Logistic
from nnag.methods.budget import Budget
from nnag.methods.catalogue import METHODS
from nnag.methods.method import TaskFamily
from tests.nnag.quick import quick_only
from tests.nnag.settings import example_setting

TASK = LinearModel(Logistic(), *synthetic_data(Logistic(), 40, 5, seed=1), 0.01)
VALUES = {"c": 0.3, "alpha": 0.8, "beta": 5.0, "lr": 0.05, "batch": 1}


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(stopwatch, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    monkeypatch.setattr(stopwatch._COMPILING, "seconds", 0.0)
    return clock


@pytest.fixture
def charge(monkeypatch, clock):
    """Makes each call of a method take so many seconds, which may depend on its arguments."""

    def patch(owner, name, seconds):
        original = getattr(owner, name)

        def slow(*arguments, **keys):
            clock.now += seconds(*arguments)
            return original(*arguments, **keys)

        monkeypatch.setattr(owner, name, slow)

    return patch


def run(name, trials=1, seeds=2, steps=200):
    settings = [example_setting(name, TaskFamily.CONVEX_SUM, VALUES)] * trials
    return pack.run_pack(TASK, METHODS[name], settings, Budget("iterations", steps), range(seeds))


def test_compiling_and_pauses_are_left_out(clock):
    watch = stopwatch.Stopwatch()
    with watch:
        clock.now += 1
        with global_compiler_lock:
            clock.now += 10
            with global_compiler_lock:
                clock.now += 10
        with watch.paused():
            clock.now += 100
        clock.now += 2
        assert watch.so_far() == 3
    clock.now += 1000
    with watch:
        clock.now += 4
    assert watch.seconds == 7


@pytest.mark.parametrize(("in_turns", "calls"), [(False, 1), (True, 2)])
def test_a_pack_shares_its_steps_among_trials_and_seeds(charge, monkeypatch, in_turns, calls):
    charge(KernelStepper, "advance", lambda _, first, factors, *rest: len(factors))
    for measurement in ("gaps", "gradients_and_moments"):
        charge(LinearModel, measurement, lambda *_: 1000)
    if in_turns:
        monkeypatch.setattr(pack, "_VALUES_IN_AN_ITERATE", 1)
    for trace in run("nnag+sgd", trials=3):
        assert trace.seconds == pytest.approx(calls * (trace.steps - 1) / 3 / 2)


def test_a_full_gradient_counts_though_it_came_with_a_gap(charge):
    for name in ("gradients", "gaps_and_gradients"):
        charge(LinearModel, name, lambda *_: 1)
    [trace] = run("nag", seeds=1)
    assert trace.seconds.tolist() == (trace.steps - 1).tolist()


@pytest.mark.parametrize("name", quick_only(["lbfgs", "svrg", "saga", "katyusha"], "lbfgs"))
def test_the_seconds_rise_from_nothing(name):
    [trace] = run(name)
    assert trace.seconds[0] == 0 < trace.seconds[-1]
    assert (np.diff(trace.seconds) >= 0).all()
