"""The default sampler, and open ranges."""

import itertools
import math
import statistics
from collections import Counter

import numpy as np
import pytest

from benchmarks.serverless import ServerlessSweep
from nnag.methods.catalogue import METHODS
from nnag.methods.method import Source, TaskFamily
from nnag.trace import Objective
from tests.tuning.searching import search
from tuning.core.trials import Outcome, Trial, TrialState
from tuning.planning.coordinates import SIZE
from tuning.planning.theorem_region import meets_theorem
from tuning.results.comparison import compare
from tuning.running.width import width_notice
from tuning.search import transfer
from tuning.search.costs import Costs, squashed
from tuning.search.proposer import Proposer
from tuning.search.sampling import Observation
from tuning.search.starts import Starts

ADAPTIVE = ["auto", "tpe", "gp"]
NARROW = {"low": 1e-4, "high": 1e-3, "log": True}


def towards(lr):
    return lambda setting: 1 + math.log(setting["lr"] / lr) ** 2


def best_of(trials):
    return min(trials, key=lambda trial: trial.outcome.rank_key)


@pytest.mark.parametrize("sampler", ADAPTIVE)
@pytest.mark.slow
def test_only_an_open_range_is_left(plan_of, sampler):
    for widen in (True, False):
        methods = {"svrg": {"lr": NARROW | {"widen": widen}}}
        trials, _ = search(plan_of(methods=methods, search={"sampler": sampler}), towards(0.03))
        tried = [trial.setting["lr"] for trial in trials]
        assert all(1e-4 <= lr <= 1e-3 for lr in (tried[:3] if widen else tried))
        assert 0.015 < best_of(trials).setting["lr"] < 0.06 or not widen


@pytest.mark.parametrize("lr", [1e-7, 1e4])
@pytest.mark.slow
def test_a_default_range_is_left_by_many_powers_of_ten(plan_of, lr):
    trials, _ = search(plan_of(methods=["svrg"], trials=20), towards(lr))
    assert best_of(trials).setting["lr"] == pytest.approx(lr, rel=0.3)


@pytest.mark.parametrize("sampler", ADAPTIVE)
@pytest.mark.slow
def test_an_open_range_stops_at_the_methods_own_limits(plan_of, sampler):
    methods = {"katyusha": {"lr": 0.1, "batch": {"low": 6, "high": 10, "step": 2, "widen": True}}}
    plan = plan_of(methods=methods, trials=24, search={"sampler": sampler})
    trials, _ = search(plan, lambda setting: setting["batch"] / setting["tau"])
    assert max(trial.setting["tau"] for trial in trials) <= 0.5
    batches = {trial.setting["batch"] for trial in trials}
    assert 2 <= min(batches) < 6
    assert all(type(batch) is int and batch % 2 == 0 for batch in batches)


@pytest.mark.parametrize("sampler", ADAPTIVE)
@pytest.mark.slow
def test_an_open_batch_grows_no_further_than_the_budget_pays(plan_of, sampler):
    batch = {"low": 20, "high": 60, "log": True, "widen": True}
    sweep = {"task": {"kind": "logistic", "samples": 100}, "budget": {"passes": 1}, "trials": 16}
    methods = {"sgd": {"lr": 0.1, "batch": batch}}
    plan = plan_of(methods=methods, search={"sampler": sampler}, **sweep)
    trials, _ = search(plan, lambda setting: 1 / setting["batch"])
    assert len(trials) == 16
    assert 60 < max(trial.setting["batch"] for trial in trials) <= 100


def test_steps_get_shorter_while_every_trial_diverges(plan_of):
    trials, _ = search(
        plan_of(methods=["svrg"], trials=12), lambda s: None if s["lr"] > 1e-4 else 1 / s["lr"]
    )
    assert best_of(trials).state is TrialState.COMPLETE


def test_every_built_in_method_with_a_step_has_winners_on_other_tasks():
    for family, kind in (("convex", TaskFamily.CONVEX_SUM), ("network", TaskFamily.NETWORK)):
        for name, method in METHODS.items():
            space = method.space_on(kind)
            shares_winners = family == "network" and method.source is Source.FULL
            if space and method.step_size.parameter in space.ranges and not shares_winners:
                for winners in transfer._winners()[family][name]:
                    assert SIZE in winners["points"]
                    assert len(winners["won"]) >= 15


def test_the_first_step_follows_the_scale_of_the_task(plan_of):
    def first_lr(scale):
        task = {"kind": "quadratic", "eigenvalues": [scale, scale / 10, 0]}
        plan = plan_of(task=task, methods={"perturbed-gd": {"noise": scale}})
        return Starts(plan, plan.spaces[0], seed=0).next().setting["lr"]

    assert first_lr(1e6) == pytest.approx(first_lr(1) / 1e6, rel=1e-6)


@pytest.mark.slow
def test_a_users_rule_begins_with_a_step_that_suits_the_task(plan_of, tmp_path):
    code = tmp_path / "rules.py"
    code.write_text("def mine(k, L, eta):\n    return 0, 1000 * eta / k**0.5, 0\n")
    mine = {"rule": f"{code}:mine", "eta": {"low": 1e-12, "high": 1e12, "log": True}}
    plan = plan_of(methods={"mine": mine, "sgd": None})
    firsts = [Starts(plan, space, 0) for space in plan.spaces]
    sizes = [each.coordinates.point(each.next().setting)[SIZE] for each in firsts]
    assert sizes[0] == pytest.approx(sizes[1], abs=0.2)  # each search's start is moved a little


@pytest.mark.slow
def test_a_rules_size_is_not_taken_to_be_its_momentum(plan_of, tmp_path):
    code = tmp_path / "rules.py"
    code.write_text("def mine(k, L, size, m):\n    return 1 - m, size, size / (1 - m)\n")
    mine = {"rule": f"{code}:mine", "size": NARROW, "m": {"low": 0.5, "high": 0.99}}
    plan = plan_of(methods={"mine": mine})
    assert plan.coordinates(plan.spaces[0]).size_parameter == "size"


@pytest.mark.slow
def test_twelve_trials_beat_the_theorems_ranges_on_unscaled_data(tmp_path):
    rng = np.random.default_rng(0)
    rows = (rng.standard_normal((300, 8)) + 1) * np.geomspace(0.3, 30, 8)
    np.savez(tmp_path / "d.npz", X=rows, y=np.sign(rows[:, 3] - 1 + rng.standard_normal(300)))
    inside = {"method": "nnag+sgd", "alpha": {"low": 0.75, "high": 0.99}}
    inside["c"] = {"low": "0.01/sqrt(L)", "high": "1/sqrt(L)", "log": True}
    sweep = {"task": {"kind": "logistic", "data": tmp_path / "d.npz"}, "budget": {"passes": 10}}
    sweep |= {"seeds": 4, "trials": 12, "confirm": 10}
    done = ServerlessSweep(sweep | {"methods": {"nnag+sgd": None, "inside": inside}})
    found = compare(done.results(verified=True)).as_json()
    free, held = found["ranking"]
    assert free["method"] == "nnag+sgd"
    assert 2 * free["objective"] < held["objective"]
    assert free["params"]["alpha"] < 0.75
    assert not held["tuned"]
    assert "; but inside is not tuned, so " in found["answer"][1]
    covered = free["best_in_theorem"]
    assert meets_theorem(done.plan, done.plan.spaces[0], covered["params"])
    assert covered["objective"] > free["objective"]
    outside = "Theorem 5.1 does not cover nnag+sgd's best setting. The one trial that it covers"
    assert any(line.startswith(outside) for line in found["answer"])


def test_with_the_theorem_required_hardly_a_setting_is_refused(plan_of):
    plan = plan_of(methods=["nnag+sgd"], trials=12, search={"require": "theorem"})
    trials, proposer = search(plan, lambda setting: setting["alpha"] / setting["c"])
    assert all(meets_theorem(plan, plan.spaces[0], trial.setting) for trial in trials)
    assert proposer.refused <= 2
    assert best_of(trials).outcome.objective < 1.2 * 0.75 * plan.facts.smoothness**0.5


@pytest.mark.slow
def test_a_second_valley_of_another_shape_is_found(plan_of):
    plan = plan_of(methods=["sgd"], trials=24)
    coordinates = plan.coordinates(plan.spaces[0])

    def two_valleys(setting):
        size, decay = coordinates.point(setting)[SIZE], setting["decay"]
        return (size + 4) ** 2 + min(2 + 30 * (decay - 0.5) ** 2, 1 + 10 * (decay - 1.4) ** 2)

    assert best_of(search(plan, two_valleys)[0]).outcome.objective < 1.2


def test_a_running_trial_near_the_best_does_not_take_the_place_of_a_probe(plan_of):
    """The loss is all but flat for longer steps, so only a probe can close that side."""

    def flat_above(setting):
        x = math.log(setting["lr"] / 0.03)
        return 1 + (x**2 if x < 0 else 0.02 * x**2)

    stored, _ = search(plan_of(methods=["svrg"], trials=7), flat_above)
    best = best_of(stored).setting
    stored = [each for each in stored if each.setting["lr"] < 3 * best["lr"]]
    stored.append(Trial(99, "", best | {"lr": 1.01 * best["lr"]}, state=TrialState.RUNNING))
    plan = plan_of(methods=["svrg"], trials=max(len(stored) + 1, 8))
    trials, _ = search(plan, flat_above, stored=stored)
    assert trials[-1].proposed_by == "probe"
    assert trials[-1].setting["lr"] > 3 * best["lr"]


@pytest.mark.slow
def test_each_trial_says_what_chose_it(plan_of):
    def chosen_by(sampler, **keys):
        first = {"sampler": sampler, "first": {"sgd": [{"lr": 0.1}]}}
        plan = plan_of(**{"methods": ["sgd"], "trials": 12, "search": first} | keys)
        names = [trial.proposed_by for trial in search(plan)[0]]
        return [name for name, _ in itertools.groupby(names)]

    assert chosen_by("auto")[:3] == ["user", "transfer", "gp"]
    assert chosen_by("gp") == ["user", "spread", "gp"]
    assert chosen_by("tpe") == ["user", "random", "tpe"]
    for blind in ("qmc", "random", "grid"):
        assert chosen_by(blind) == ["user", blind]
    only_batch = {"sgd": {"lr": 0.1, "batch": {"low": 1, "high": 40}}}
    assert chosen_by("auto", methods=only_batch)[:2] == ["user", "spread"]
    assert chosen_by("auto", methods={"sgd": {"lr": [0.1, 0.2, 0.3]}}) == ["user", "grid"]


def test_a_resumed_search_goes_on_from_its_results(plan_of):
    begun, _ = search(plan_of(methods=["svrg"], trials=8), towards(50))
    trials, _ = search(plan_of(methods=["svrg"], trials=16), towards(50), stored=begun)
    assert {trial.proposed_by for trial in trials[8:]} <= {"gp", "probe"}
    assert best_of(trials).setting["lr"] == pytest.approx(50, rel=0.2)


def test_a_search_that_is_resumed_early_has_the_same_first_settings(plan_of):
    plan = plan_of(methods=["sgd"], trials=3)
    whole, _ = search(plan)
    resumed, _ = search(plan, stored=whole[:1])
    assert [each.setting for each in resumed] == [each.setting for each in whole]


@pytest.mark.parametrize("sampler", ADAPTIVE)
@pytest.mark.slow
def test_a_wide_cluster_does_not_turn_a_search_blind(plan_of, sampler):
    plan = plan_of(methods=["sgd"], trials=16, search={"sampler": sampler})
    runs = ServerlessSweep(plan, workers=32).results().runs
    counts = Counter(run.tags["proposed_by"] for run in runs)
    assert counts["gp"] + counts["tpe"] + counts["probe"] >= 5


def test_the_user_hears_what_the_width_costs_and_may_choose_it(plan_of):
    plan = plan_of(methods=["sgd", "svrg"], trials=12)
    assert width_notice([plan], 4) is None
    assert "up to 3 of its 12 trials at once, so it learns in 4 rounds" in width_notice([plan], 32)
    assert "need only 6 workers" in width_notice([plan], 32)
    wide = plan_of(methods=["sgd"], trials=12, search={"parallel": 12})
    assert Proposer(wide, wide.spaces[0], []).room == 12
    assert "nearly blind" in width_notice([wide], 32)
    assert width_notice([plan_of(methods=["sgd"], search={"sampler": "qmc"})], 32) is None


def test_a_batch_keeps_its_settings_apart(plan_of):
    stored, _ = search(plan_of(methods=["sgd"], trials=6))
    plan = plan_of(methods=["sgd"], trials=40)
    proposer, starts = Proposer(plan, plan.spaces[0], stored), Starts(plan, plan.spaces[0], 0)
    places = [list(starts.place_of(proposer.propose().setting).values()) for _ in range(4)]
    assert min(itertools.starmap(math.dist, itertools.combinations(places, 2))) > 0.05


@pytest.mark.slow
def test_tpe_proposes_large_batches_of_quick_trials(plan_of):
    plan = plan_of(methods=["svrg"], trials=200)
    proposer, rounds = Proposer(plan, plan.spaces[0], [], fit=pytest.fail), []
    proposer.set_awaited(25)
    while proposer.remaining:
        rounds.append([proposer.propose() for _ in range(25)])
        for setting, *_ in rounds[-1]:
            proposer._sampler._model._fit_seconds[0] = 1.0
            proposer.tell(timed(setting, 1e-9))
    assert {each.by for each in rounds[3]} == {"tpe"}
    assert statistics.median(each.setting["lr"] for each in rounds[-1]) == pytest.approx(
        30, rel=0.6
    )


@pytest.mark.parametrize(
    ("trials", "seconds", "search", "by"),
    [
        (128, 0.5, {}, "tpe"),
        (127, 0.5, {}, "gp"),
        (128, 5, {}, "gp"),
        (128, 0.5, {"parallel": 1}, "gp"),
        (128, 0.5, {"sampler": "gp"}, "gp"),
    ],
)
def test_a_long_search_of_quick_trials_spends_no_time_on_fits(plan_of, trials, seconds, search, by):
    plan = plan_of(methods=["svrg"], trials=trials, search=search)
    proposer, proposed_by = Proposer(plan, plan.spaces[0], []), set()
    for _ in range(10):
        setting, kind, _ = proposer.propose()
        proposer.tell(timed(setting, seconds))
        proposed_by.add(kind)
    assert proposed_by & {"gp", "tpe"} == {by}


def timed(setting, seconds, state=TrialState.COMPLETE, **fields):
    fields.setdefault("objective", towards(30)(setting))
    outcome = Outcome(started=1.0, ended=1.0 + seconds, **fields)
    return Trial(0, "", setting, state=state, outcome=outcome)


@pytest.mark.parametrize(
    "ending",
    [
        {"state": TrialState.FAILED, "objective": None, "error": "Out of memory."},
        {"state": TrialState.DIVERGED, "objective": None},
        {"state": TrialState.PRUNED},
    ],
)
def test_a_trial_that_is_cut_short_does_not_make_a_slow_search_look_quick(plan_of, ending):
    plan = plan_of(methods=["svrg"], trials=128)
    proposer = Proposer(plan, plan.spaces[0], [])
    for _ in range(8):
        proposer.tell(timed(proposer.propose().setting, 600))
    proposer.tell(timed(proposer.propose().setting, 0.3, **ending))
    assert {proposer.propose().by for _ in range(4)} & {"gp", "tpe"} == {"gp"}


def test_a_resumed_search_knows_how_quick_its_trials_are(plan_of):
    plan = plan_of(methods=["svrg"], trials=128)
    stored = [timed(plan.spaces[0].at([tenth / 10]), 0.5) for tenth in range(10)]
    proposer = Proposer(plan, plan.spaces[0], stored, fit=pytest.fail)
    assert "tpe" in {proposer.propose().by for _ in range(4)}


def test_a_pruned_trial_counts_as_what_it_would_have_reached(plan_of):
    def seen(*curve, pruned=False):
        return Observation({}, Outcome(curve[-1], curve=list(curve)), pruned)

    costs = Costs(Objective.named("loss", maximise=False), 0.0, passes_of=None)
    complete = [seen(0.8, 0.4, 0.2), seen(1.2, 0.6, 0.3)]
    found = costs.of([*complete, seen(1.0, pruned=True), seen(0.4, pruned=True)])
    assert np.exp(found) == pytest.approx([0.2, 0.3, 0.25, 0.2])
    assert found[3] > found[0]
    assert np.isnan(costs.of([seen(1.0, pruned=True)])).all()


def test_a_pruned_trial_is_set_against_the_complete_ones_at_equal_cost():
    def seen(curve, marks, pruned=False):
        shares = [mark / marks for mark in range(1, len(curve) + 1)]
        objective = None if math.isnan(curve[-1]) else curve[-1]
        return Observation({}, Outcome(objective, curve=curve, shares=shares), pruned)

    costs = Costs(Objective.named("loss"), 0.0, passes_of=None)
    complete = [seen([math.nan, 0.4, 0.3, 0.2], 4), seen([0.1, math.nan], 2)]
    pruned = [seen([0.6], 2, pruned=True), seen([math.nan, 1, 1, 1, 0.8], 10, pruned=True)]
    found = np.exp(costs.of([*complete, *pruned]))
    assert found == pytest.approx([0.2, math.nan, 0.3, 0.4], nan_ok=True)


def test_an_undefined_objective_is_a_bad_result_and_no_sign_of_long_steps(plan_of):
    plan = plan_of(methods=["svrg"], search={"seed": 0})

    def next_lr(outcome):
        setting = plan.spaces[0].corners()[0]
        stored = [Trial(0, "svrg", setting, state=TrialState.COMPLETE, outcome=outcome)]
        return Proposer(plan, plan.spaces[0], stored).propose().setting["lr"]

    undefined, failed = Outcome(error="0/0", undefined=True), Outcome(error="a bug")
    assert [Observation({}, each).is_judged for each in (undefined, failed)] == [True, False]
    assert next_lr(undefined) == next_lr(failed) > next_lr(Outcome(diverged_at=3))


def test_squashing_keeps_the_order_and_bounds_the_worst():
    found = squashed(np.array([-9.0, -8.0, -7.0, 3.0, 690.0, np.nan]))
    assert (found[0], found[2], found[-1]) == (0, 0.5, 1)
    assert (np.diff(found) > 0).all()
