import functools
import itertools
import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from nnag.convex import kernel_stepper, pack
from nnag.convex.catalogue import LOSSES
from nnag.convex.linear_model import LinearModel, synthetic_data
from nnag.convex.losses.logistic import Logistic
from nnag.convex.pack import run_pack
from nnag.convex.quadratic import Quadratic
from nnag.methods.budget import Budget, plan_steps
from nnag.methods.catalogue import METHODS
from nnag.methods.method import TaskFamily
from tests.nnag import literal
from tests.nnag.quick import quick_only, quick_where
from tests.nnag.settings import example_setting
from tuning.reproduce.convex import paper_settings

CONVEX = [name for name, method in METHODS.items() if method.convex]
DEVICES = [None, "cpu", "cuda"]
OWN_KERNELS = ("saga", "katyusha")  # each has one to compile
VALUES = {"c": 0.3, "alpha": 0.8, "beta": 5.0, "lr": 0.05, "decay": 0.3, "noise": 0.2, "batch": 3}
VALUES |= {"restart": 17, "schedule": "cosine"}
FEATURES, LABELS = synthetic_data(Logistic(), 40, 5, seed=1)
FEATURES[np.random.default_rng(0).random(FEATURES.shape) < 0.4] = 0
L2 = 0.01


def setting_for(name, **changes):
    return example_setting(name, TaskFamily.CONVEX_SUM, VALUES | changes)


@pytest.fixture(scope="module", params=quick_only(["dense", "sparse"], "dense"))
def task(request):
    features = sparse.csr_array(FEATURES) if request.param == "sparse" else FEATURES
    return LinearModel(Logistic(), features, LABELS, L2)


def settings_for(name):
    settings = [setting_for(name), setting_for(name, c=0.1, lr=0.02, batch=1, restart=5, noise=0.0)]
    if "batch" in settings[0]:
        settings.append(setting_for(name, power=3, tau=0.5) | {"sampling": "reshuffle"})
    return settings


@functools.cache
def task_with(kind, form="dense"):
    features = sparse.csr_array(FEATURES) if form == "sparse" else FEATURES
    return LinearModel(LOSSES[kind], features, synthetic_data(LOSSES[kind], 40, 5, seed=1)[1], L2)


@functools.cache
def published_losses(name, kind, number, seed):
    """The literal twin's first 61 losses, at one of `settings_for(name)`."""
    task, setting = task_with(kind), settings_for(name)[number]
    data = FEATURES, task.labels, L2
    draw = literal.GradientSource(METHODS[name].source, *data, setting, seed, kind)
    start = task.starts(np.array([seed]))[0]
    iterates = literal.UPDATES[name](start, draw, setting | {"steps": 60}, task.facts.smoothness)
    return [literal.loss(*data, x, kind) for x in itertools.islice(iterates, 61)]


def is_quick(name, kind, form, device):
    """Run each method once in torch, and once in NumPy or one of the two commonest kernels."""
    wanted = ("logistic", "dense") if device is None else ("least-squares", "sparse")
    return (kind, form) == wanted and name not in OWN_KERNELS


@pytest.mark.parametrize(
    ("name", "kind", "form", "device"),
    quick_where(is_quick, CONVEX, LOSSES, ["dense", "sparse"], DEVICES),
)
def test_every_method_matches_its_published_update_on_every_loss(name, kind, form, device):
    task, budget = task_with(kind, form), Budget("iterations", 60)
    traces = run_pack(task, METHODS[name], settings_for(name), budget, range(3, 5), device)
    for number, trace in enumerate(traces):
        assert trace.steps.tolist() == list(range(1, 62))
        for column, seed in enumerate(range(3, 5)):
            losses = published_losses(name, kind, number, seed)
            assert trace.gaps[:, column] + task.facts.optimum == pytest.approx(losses, rel=1e-11)


def test_energies_match_their_definition_in_every_restart_period(task):
    setting = setting_for("nnag+svrg", beta=12.0, c=0.9)
    [trace] = run_pack(task, METHODS["nnag+svrg"], [setting], Budget("iterations", 60), range(1))
    draw, parts = literal.GradientSource("svrg", FEATURES, LABELS, L2, setting, 0), []
    iterates = literal.nnag(
        task.starts(np.array([0]))[0], draw, setting, task.facts.smoothness, parts
    )
    list(itertools.islice(iterates, 61))
    assert len(trace.energy_steps) >= 6
    for k, energy in zip(trace.energy_steps, trace.energies[:, 0], strict=True):
        weight, v = parts[k - 1]
        expected = weight * trace.gaps[k - 1, 0] + ((v - task.minimiser) ** 2).sum() / 2
        assert energy == pytest.approx(expected, rel=1e-10)


def test_the_worked_example_of_the_recurrence():
    setting = {"c": 0.5, "alpha": 0.75, "beta": 2, "noise": 0}
    [trace] = run_pack(
        Quadratic([4, 1], [1, 1]), METHODS["nnag"], [setting], Budget("iterations", 100), range(1)
    )
    iterates = {
        2: (1 / 3, 5 / 6),
        3: (0.03507101754517, 0.54012269117353),
        101: (-1.2369603833e-6, -0.00451959195775),
    }
    for k, (first, second) in iterates.items():
        assert trace.gaps[k - 1, 0] == pytest.approx((4 * first**2 + second**2) / 2, rel=1e-10)


@pytest.mark.parametrize(
    "name", quick_only(["nnag", "nnag+sgd", "nnag+svrg", *OWN_KERNELS], "nnag", "nnag+svrg")
)
def test_a_trial_depends_on_neither_its_pack_nor_its_other_seeds(task, name, monkeypatch):
    budget, method = Budget("iterations", 5000 if name != "nnag" else 300), METHODS[name]
    settings = [
        setting_for(name, beta=2.0 + 3 * n, lr=0.001 + n / 1000, batch=1 + n % 2) for n in range(19)
    ]
    for setting in settings[::3] if name != "nnag" else ():
        setting["sampling"] = "reshuffle"
    together = run_pack(task, method, settings, budget, range(6))[12]
    monkeypatch.setattr(pack, "_VALUES_IN_AN_ITERATE", 1)
    [alone] = run_pack(task, method, [settings[12]], budget, range(2, 6))
    assert alone.steps.tolist() == together.steps.tolist()
    assert alone.gaps == pytest.approx(together.gaps[:, 2:], rel=1e-9, abs=1e-20)
    assert alone.energies == pytest.approx(together.energies[:, 2:], rel=1e-9, abs=1e-20)


@pytest.mark.parametrize(
    ("name", "device"),
    quick_where(
        lambda name, device: name in ("svrg", "perturbed-gd"),
        ["sgd", "svrg", "saga", "averaged-sgd", "perturbed-gd"],
        DEVICES,
    ),
)
def test_overflow_is_recorded_and_stays_in_its_own_lane(task, name, device):
    settings = [setting_for(name, lr=1e9, decay=0.0), setting_for(name)]
    budget = Budget("iterations", 100)
    exploded, sound = run_pack(task, METHODS[name], settings, budget, range(2), device)
    assert 20 < exploded.diverged_at == exploded.steps[-1] < 30
    [alone] = run_pack(task, METHODS[name], settings[1:], budget, range(2))
    assert sound.diverged_at is None
    assert sound.gaps == pytest.approx(alone.gaps, rel=1e-9)


def test_a_restart_at_every_step_is_svrg_with_the_step_b_times_c(task):
    beta, budget = 30 * task.facts.smoothness**0.5, Budget("epochs", 5)
    restarted = {"c": 0.001, "alpha": 0.75, "beta": beta, "batch": 1, "restart": 1}
    [first] = run_pack(task, METHODS["nnag+svrg"], [restarted], budget, range(4))
    [second] = run_pack(
        task, METHODS["svrg"], [{"lr": 0.03, "decay": 0, "batch": 1}], budget, range(4)
    )
    # NNAG's first step has no w to apply, which leaves it two thirds of a step behind.
    assert first.gaps[-1] == pytest.approx(second.gaps[-1], rel=0.02)
    assert first.gaps[-1].mean() < first.gaps[0].mean() / 3


def test_the_stated_variance(task):
    def variance(name):
        return run_pack(
            task, METHODS[name], [setting_for(name)], Budget("iterations", 1), range(1)
        )[0].variance

    assert variance("nnag") == pytest.approx(5 * 0.2**2)
    assert (
        variance("sgd") == variance("svrg") == pytest.approx((FEATURES**2).sum(axis=1).mean() / 3)
    )


@pytest.mark.parametrize(
    ("name", "batch", "steps"),
    [
        ("nnag", None, 100),
        ("rate-matching", None, 50),
        ("sgd", 1, 100_000),
        ("sgd", 7, 14_285),
        ("svrg", 1, 33_000),
        ("svrg", 10, 3300),
        ("averaged-sgd", 1, 100_000),
        ("saga", 1, 99_000),
        ("katyusha", 1, 33_000),
        ("lbfgs", None, 100),
    ],
)
def test_a_budget_of_passes_buys_the_same_gradient_evaluations(name, batch, steps):
    step_plan = plan_steps(
        Budget("passes", 100), METHODS[name], {"batch": batch} if batch else {}, 1000
    )
    assert step_plan.steps == steps
    assert step_plan.passes(steps) <= 100 < step_plan.passes(steps + 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nnag+sgd", "nnag+svrg"])
def test_a_trace_does_not_depend_on_where_the_blocks_of_factors_end(task, name, monkeypatch):
    settings = [setting_for(name, restart=restart) for restart in ("never", 9001)]
    arguments = task, METHODS[name], settings, Budget("iterations", 40_000), range(2)
    usual = run_pack(*arguments)
    monkeypatch.setattr(kernel_stepper, "_DRAWS_IN_A_DENSE_BLOCK", 333)
    for ours, theirs in zip(run_pack(*arguments), usual, strict=True):
        assert ours.gaps == pytest.approx(theirs.gaps, rel=1e-12, abs=0)
        [(key, tally)] = theirs.tallies.items()
        assert tally.mean[-1] > 0
        assert ours.tallies[key].mean == pytest.approx(tally.mean, rel=1e-12, abs=0)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_steps(task, monkeypatch):
    monkeypatch.setattr(kernel_stepper, "_DRAWS_IN_A_DENSE_BLOCK", 2048)

    def peak(steps):
        tracemalloc.start()
        [trace] = run_pack(
            task,
            METHODS["nnag+sgd"],
            [setting_for("nnag+sgd")],
            Budget("iterations", steps),
            range(2),
        )
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert 95 <= len(trace.steps) <= 115
        return most

    peak(10_000)
    assert peak(875_000) < 1.1 * peak(175_000)  # both fill whole blocks of factors


@pytest.mark.slow
def test_the_papers_logistic_settings_give_its_orders_of_magnitude():
    task = LinearModel(
        Logistic(), *synthetic_data(Logistic(), 1000, 10, seed=0), smoothness="paper"
    )
    gaps = {
        name: run_pack(task, METHODS[name], [setting], Budget("epochs", 100), range(100))[0]
        .gaps[-1]
        .mean()
        for name, setting in paper_settings(task.facts.smoothness).items()
    }
    for name, expected in {"sgd": 1.5e-2, "nnag+sgd": 1.8e-4, "svrg": 2e-9}.items():
        assert expected / 3 < gaps[name] < expected * 3
    assert 0 < gaps["nnag+svrg"] < 1e-12
