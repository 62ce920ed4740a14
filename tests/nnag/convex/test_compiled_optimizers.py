"""Momentum, Adam, AdamW and NNAG with Adam in the kernel, against their twins and against torch."""

import functools
import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from nnag.convex import compiled_run, optimizer_kernel, pack
from nnag.convex.catalogue import LOSSES
from nnag.convex.linear_model import LinearModel, synthetic_data
from nnag.convex.pack import run_pack
from nnag.convex.quadratic import Quadratic
from nnag.convex.recording import Recording
from nnag.convex.stopwatch import Stopwatch
from nnag.methods.budget import Budget, plan_steps
from nnag.methods.catalogue import METHODS
from nnag.methods.schedule import Schedule
from nnag.methods.torch_optimizer import Conventions
from nnag.theory.verdicts import verify
from tests.nnag import literal
from tests.nnag.quick import quick_where

NAMES = [name for name, method in METHODS.items() if method.compiled]
SAMPLES, L2, STEPS, SEEDS = 30, 0.01, 130, range(3, 5)
EIGENVALUES = [2.0, 0.5, 0.01]
# The least that a setting has, and two ways to give every other key of the method's own.
OWN_KEYS = {
    "momentum": [{"lr": 0.004, "momentum": 0.9}, {"momentum": 0.3}, {"lr": 1e-4, "momentum": 0.99}],
    "adam": [{"lr": 0.03}, {"betas": (0.0, 0.9), "eps": 0.1}, {"beta1": 0.6, "beta2": 0.95}],
    "adamw": [
        {"lr": 0.03, "weight_decay": 0.2},
        {"betas": (0.7, 0.9), "eps": 0.1, "weight_decay": 0.0},
        {"beta2": 0.95, "weight_decay": 2.0},
    ],
    "nnag+adam": [
        {"c": 0.05, "alpha": 0.5, "beta": 0.4},
        {"beta2": 0.9, "eps": 0.1},
        {"alpha": 0.2, "c": 0.02},
    ],
}
SCHEDULES = [{}, {"schedule": "cosine", "warmup": 0.13}, {"schedule": "linear", "warmup": 7}]
DRAWS = [{"batch": 1}, {"batch": 4, "sampling": "reshuffle"}, {}]  # the last has full gradients


@functools.cache
def data_for(kind, form):
    features, labels = synthetic_data(LOSSES[kind], SAMPLES, 5, seed=1)
    if form == "sparse":
        features[np.random.default_rng(0).random(features.shape) < 0.6] = 0
        features[0] = 0
    return features, labels


@functools.cache
def task_for(kind, form):
    if form == "quadratic":
        return Quadratic(EIGENVALUES)
    features, labels = data_for(kind, form)
    rows = sparse.csr_array(features) if form == "sparse" else features
    return LinearModel(LOSSES[kind], rows, labels, L2)


def settings_for(name, draws):
    """They share their lanes, so that one's noise or betas would show in another."""
    least = OWN_KEYS[name][0] | draws
    keys = zip(OWN_KEYS[name], SCHEDULES, (0.0, 0.3, 0.0), strict=True)
    return [least | own | schedule | {"noise": noise} for own, schedule, noise in keys]


def run(task, name, settings, steps=STEPS, seeds=SEEDS, *, in_torch=False):
    method = replace(METHODS[name], compiled=None) if in_torch else METHODS[name]
    return run_pack(task, method, settings, Budget("iterations", steps), seeds)


def twins_losses(name, kind, form, setting, seed):
    task = task_for(kind, form)
    if form == "quadratic":  # as least squares, with a sample along each axis
        features = np.diag(np.sqrt(np.multiply(EIGENVALUES, len(EIGENVALUES))))
        data = features, np.zeros(len(EIGENVALUES)), 0
    else:
        data = *data_for(kind, form), L2
    draw = literal.GradientSource("minibatch", *data, setting, seed, kind)
    start = task.starts(np.array([seed]))[0]
    iterates = literal.UPDATES[name](start, draw, setting | {"steps": STEPS}, task.facts.smoothness)
    return np.array([literal.loss(*data, x, kind) for x in itertools.islice(iterates, STEPS + 1)])


CASES = [*itertools.product(LOSSES, ["dense", "sparse"]), ("least-squares", "quadratic")]


@pytest.mark.parametrize(
    ("name", "case"), quick_where(lambda _, case: case == ("logistic", "sparse"), NAMES, CASES)
)
def test_it_takes_the_steps_of_its_twin(name, case, monkeypatch):
    monkeypatch.setattr(compiled_run, "_DRAWS_IN_A_BLOCK", 37)
    task, draws = task_for(*case), [{}] if "quadratic" in case else DRAWS
    settings = [setting for each in draws for setting in settings_for(name, each)]
    for setting, trace in zip(settings, run(task, name, settings), strict=True):
        assert trace.steps[-1] == STEPS + 1
        losses = twins_losses(name, *case, setting, SEEDS[-1])[trace.steps - 1]
        assert trace.gaps[:, -1] + task.lowest == pytest.approx(losses, rel=1e-10)


@pytest.mark.parametrize(
    ("name", "case"),
    quick_where(lambda *_: False, NAMES, [("logistic", "dense"), ("least-squares", "quadratic")]),
)
def test_its_trace_is_that_of_its_torch_optimizer(name, case):
    task = task_for(*case)
    settings = settings_for(name, {} if "quadratic" in case else {"batch": 1})
    for ours, torchs in zip(
        run(task, name, settings), run(task, name, settings, in_torch=True), strict=True
    ):
        assert ours.gaps == pytest.approx(torchs.gaps, rel=1e-9, abs=0)
        assert ours.seconds[0] == 0 < ours.seconds[-1]
        rest = replace(ours, gaps=torchs.gaps, seconds=torchs.seconds)
        assert rest.to_bytes() == torchs.to_bytes()
        assert verify(ours).audit == verify(torchs).audit


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "too_long"),
    [
        ("momentum", {"lr": 1e9}),
        ("adam", {"lr": 1e200}),
        ("adamw", {"lr": 1e5, "weight_decay": 1e5}),
        ("nnag+adam", {"c": 1e100}),
    ],
)
def test_an_overflow_ends_its_trace_where_torch_does_and_spares_the_other_lanes(name, too_long):
    task, [setting, *_] = task_for("least-squares", "sparse"), settings_for(name, {"batch": 2})
    settings = [setting | too_long, setting]
    exploded, sound = run(task, name, settings, 60)
    theirs = run(task, name, settings, 60, in_torch=True)
    assert 1 < exploded.diverged_at == theirs[0].diverged_at < 60
    assert exploded.gaps[:-1] == pytest.approx(theirs[0].gaps[:-1], rel=1e-9)
    assert sound.gaps == pytest.approx(theirs[1].gaps, rel=1e-9)
    assert run(task, name, settings[:1], 60)[0].diverged_at == exploded.diverged_at


@pytest.mark.parametrize("name", NAMES)
def test_a_trial_depends_on_neither_its_pack_nor_its_other_seeds(name, monkeypatch):
    task = task_for("logistic", "sparse")
    settings = 4 * settings_for(name, DRAWS[1])  # more than the lanes
    together = run(task, name, settings, seeds=range(11))[9]  # and more seeds than go at once
    monkeypatch.setattr(pack, "_VALUES_IN_AN_ITERATE", 1)
    [alone] = run(task, name, settings[:1], seeds=range(7, 11))
    assert alone.gaps == pytest.approx(together.gaps[:, 7:], rel=1e-12)


def test_the_mean_of_a_feature_that_is_no_longer_seen_ends_at_zero():
    task, method = task_for("logistic", "sparse"), METHODS["adam"]
    task = LinearModel(task.loss, sparse.hstack([task.rows, np.zeros((SAMPLES, 1))]), task.labels)
    setting = {"lr": 0.01, "batch": 1, "beta2": 0.9}
    step_plan = plan_steps(Budget("iterations", 8000), method, setting, SAMPLES)
    recording = Recording(task, method, setting, step_plan, range(1))
    lanes = compiled_run._Lanes([recording], np.arange(1), Stopwatch())
    means = lanes._state[0, optimizer_kernel.MOMENTUM :, -1, 0]
    means[:] = 1
    lanes.advance_to(8000)
    assert means.tolist() == [0, 0]


@pytest.mark.parametrize("name", NAMES)
def test_it_knows_its_optimizers_conventions_without_importing_it(name):
    method = METHODS[name]
    assert method.conventions() == Conventions.of(method.optimizer.reference.load())


@pytest.mark.parametrize("kind", ["constant", "cosine", "linear"])
@pytest.mark.parametrize("warmup", [0, 0.27, 1, 4.5, 20, 33])
def test_a_schedule_gives_many_steps_what_it_gives_each(kind, warmup):
    schedule, k = Schedule(kind, warmup, decay=0.3), np.arange(1, 21)
    each = [schedule.factor(step, 20) for step in k.tolist()]
    assert schedule.factors(k, 20) == pytest.approx(each, rel=1e-14)
