import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest

from nnag.errors import InputError
from nnag.theory.theorem import Theorem
from tests.tuning.searching import bowl, search
from tuning.core.trials import Outcome, Trial, TrialState
from tuning.search.costs import moderated
from tuning.search.fitting import FitResult
from tuning.search.proposer import Proposer

SAMPLERS = ["auto", "tpe", "gp", "qmc", "random", "grid"]


def distinct(trials):
    return len({tuple(trial.setting.items()) for trial in trials})


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.slow
def test_an_extension_repeats_no_setting(plan_of, sampler):
    first, _ = search(plan_of(methods=["sgd"], trials=5, search={"sampler": sampler}))
    larger = plan_of(methods=["sgd"], trials=30, search={"sampler": sampler})
    extended, _ = search(larger, stored=first)
    assert len(extended) == distinct(extended) == 30
    if sampler in ("qmc", "random"):
        assert extended == search(larger)[0]


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.slow
def test_the_seed_decides_the_search(plan_of, sampler):
    runs = [
        search(plan_of(methods=["sgd"], trials=12, search={"sampler": sampler, "seed": seed}))[0]
        for seed in (1, 1, 2)
    ]
    assert runs[0] == runs[1] != runs[2]


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_finite_space_is_tried_once_and_whole(plan_of, sampler):
    space = {"lr": [0.1, 0.2, 0.3], "batch": {"low": 1, "high": 6, "log": True}}
    trials, _ = search(plan_of(methods={"sgd": space}, trials=100, search={"sampler": sampler}))
    assert len(trials) == distinct(trials) == 18
    fixed, _ = search(plan_of(methods={"sgd": {"lr": 1}}, trials=100, search={"sampler": sampler}))
    assert len(fixed) == 1


def test_a_grid_spaces_its_points_on_the_ranges_scale(plan_of):
    space = {"lr": {"low": 0.01, "high": 1, "log": True, "points": 3}}
    trials, _ = search(plan_of(methods={"sgd": space}, search={"sampler": "grid"}))
    assert sorted(trial.setting["lr"] for trial in trials) == pytest.approx([0.01, 0.1, 1])


def test_maximising_a_value_proposes_what_minimising_its_negative_does(plan_of):
    plan = plan_of(methods=["sgd"], trials=14, search={"sampler": "tpe"})
    highest, _ = search(plan, lambda setting: -bowl(setting), maximise=True)
    assert [each.setting for each in highest] == [each.setting for each in search(plan)[0]]


def test_divergence_steers_the_sampler_away(plan_of):
    space, diverged = {"lr": {"low": 1e-3, "high": 1e9, "log": True}}, {}
    for sampler in ("tpe", "random"):
        plan = plan_of(methods={"sgd": space}, trials=100, search={"sampler": sampler})
        trials, _ = search(plan, lambda setting: bowl(setting) if setting["lr"] < 1 else None)
        diverged[sampler] = sum(trial.state is TrialState.DIVERGED for trial in trials[20:])
    assert diverged["tpe"] < diverged["random"] / 2


@pytest.mark.slow
def test_a_long_search_keeps_a_bounded_history_and_its_best_region(plan_of):
    trials, proposer = search(plan_of(methods=["svrg"], trials=700, search={"sampler": "tpe"}))
    assert len(proposer._sampler._study.trials) <= 385
    assert sorted(trial.outcome.objective for trial in trials[600:])[50] < 0.5  # by chance, 3


WIDE = {
    "c": {"low": 0.01, "high": 100, "log": True},
    "alpha": {"low": 0.5, "high": 0.99},
    "beta": {"low": 1, "high": 1e5, "log": True},
}


@pytest.mark.slow
def test_only_settings_inside_the_theorem_cost_budget_and_tpe_learns_them(plan_of):
    refused = {}
    for sampler in SAMPLERS:
        wanted = 6 if sampler in ("auto", "gp") else 40  # each of its proposals takes a fit
        plan = plan_of(
            methods={"nnag": WIDE}, trials=wanted, search={"sampler": sampler, "require": "theorem"}
        )
        trials, proposer = search(plan, lambda setting: setting["c"])
        assert len(trials) == wanted or (sampler == "grid" and trials)
        for trial in trials:
            theorem = Theorem.at(trial.setting, plan.facts.smoothness)
            assert (theorem.failed_hypotheses(), theorem.k0 <= 50) == ([], True)
        refused[sampler] = proposer.refused
    assert refused["tpe"] < refused["random"] / 3


@pytest.mark.parametrize(
    ("change", "reason"),
    [({"beta": [1, 1.5]}, "β = 1.5 is below 2"), ({"beta": 1e12}, "k0 is .* past its 50 steps")],
)
@pytest.mark.slow
def test_a_space_outside_the_theorem_is_an_error(plan_of, change, reason):
    with pytest.raises(InputError, match=f"no setting here meets it.*{reason}"):
        plan_of(methods={"nnag": change}, search={"require": "theorem"})


def test_a_grid_that_misses_the_theorem_is_an_error(plan_of):
    methods = {"nnag": {"alpha": {"low": 0.5, "high": 1, "points": 2}}}
    with pytest.raises(InputError, match="no setting here meets it"):
        plan_of(methods=methods, search={"require": "theorem", "sampler": "grid"})


@pytest.mark.slow
def test_reshuffling_is_outside_the_theorem_but_may_stand_beside_an_entry_inside(plan_of):
    reshuffled = {"reshuffled": {"method": "nnag+sgd", "sampling": "reshuffle"}}
    with pytest.raises(InputError, match="reshuffled batches are not unbiased"):
        plan_of(methods=reshuffled, search={"require": "theorem"})
    plan = plan_of(methods=reshuffled | {"nnag+sgd": None}, search={"require": "theorem"})
    assert "does not apply to reshuffled" in plan.warnings[0]

    either = {"nnag+sgd": {"sampling": ["reshuffle", "replacement"]}}
    plan = plan_of(methods=either, trials=6, search={"require": "theorem", "sampler": "random"})
    trials, _ = search(plan, lambda setting: setting["c"])
    assert {trial.setting["sampling"] for trial in trials} == {"replacement"}


@pytest.mark.slow
def test_the_gaussian_process_finds_a_narrow_valley_beside_overflows(plan_of):
    def gap(setting):
        return None if setting["lr"] > 1e3 else math.exp(min(4 * bowl(setting) - 20, 700))

    space = {"lr": {"low": 1e-6, "high": 1e6, "log": True}}
    for seed in range(3):
        plan = plan_of(methods={"sgd": space}, trials=16, search={"sampler": "gp", "seed": seed})
        trials, _ = search(plan, gap)
        assert min(bowl(trial.setting) for trial in trials) < 0.1**2  # by chance, 1 time in 9


def test_the_gaussian_process_goes_on_while_every_trial_diverges(plan_of):
    trials, _ = search(plan_of(methods=["sgd"], trials=9, search={"sampler": "gp"}), lambda _: None)
    assert distinct(trials) == 9


def test_bad_results_are_cut_down_and_a_divergence_stays_the_worst():
    found = moderated(np.array([-9.0, -5.0, -3.0, -1.0, 690.0, np.nan]))
    assert found.tolist() == [-9, -5, -3, -1, -1, 1]
    assert moderated(np.array([0.0, np.nan])).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("running", "awaited", "trial_seconds", "fit_seconds", "by_tpe"),
    [
        pytest.param(20, 8, 100, [1], True, id="workers would wait"),
        pytest.param(20, 0, 100, [1], False, id="none waits"),
        pytest.param(20, 0, 10, [1], True, id="even one fit is long for a trial"),
        pytest.param(20, 8, 600, [1], False, id="the wait is short for a trial"),
        pytest.param(20, 8, 600, [1, 1, 1, 99], False, id="now and then a fit is held up"),
        pytest.param(4, 8, 1, [1], False, id="a small search"),
    ],
)
def test_tpe_fills_in_only_where_the_gaussian_process_would_hold_many_workers_up(
    plan_of, monkeypatch, running, awaited, trial_seconds, fit_seconds, by_tpe
):
    durations = itertools.cycle(fit_seconds)
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr("tuning.search.pace.time", clock)
    plan, fits = plan_of(methods=["sgd"], trials=100, search={"sampler": "gp"}), []

    def fit(question):
        fits.append(question)
        clock.now += next(durations)
        return FitResult({"lr": 0.01 * len(fits), "decay": 0.5}, b"sampler")

    proposer = Proposer(plan, plan.spaces[0], [], fit=fit)
    for number in range(6):
        outcome = Outcome(1.0 + number, started=1.0, ended=1.0 + trial_seconds)
        proposer.tell(Trial(number, "", proposer.propose().setting, outcome=outcome))
    for _ in range(running):
        proposer.propose()
    before = len(fits)
    proposer.set_awaited(awaited)
    assert proposer.is_slow() != by_tpe  # TPE is quick enough for the driver's own loop
    assert len({tuple(proposer.propose().setting.values()) for _ in range(3)}) == 3
    assert len(fits) - before == (0 if by_tpe else 3)
