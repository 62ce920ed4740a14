"""Whether a method counts as tuned, on results that are built by hand."""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest

from tests.tuning.by_hand import CONVEX, NETWORK, results_from
from tests.tuning.searching import search
from tuning.core.trials import TrialState
from tuning.results.comparison import compare
from tuning.results.runs import Run
from tuning.results.tuned import why_not_tuned

LR = {"low": 1e-4, "high": 1, "log": True}
SGD = {"method": "sgd", "lr": LR, "decay": 0.0}
ANEW = ", then run again with `--amend` and more `trials`"
HIGHER_LR = f"give `lr` a range that goes above 1 or has `widen: true`{ANEW}"
OWN = {"optimizer": "mine:Mine", "source": "minibatch"}


def results_of(methods, facts=CONVEX, **sweep):
    """`methods` has a space and searches for each label. A search lists (values, objective)."""
    runs = []
    for label, (space, *searches) in methods.items():
        fixed = {k: v for k, v in space.items() if isinstance(v, float)}
        for repeat, trials in enumerate(searches):
            for values, objective in trials:
                state = objective if isinstance(objective, TrialState) else TrialState.COMPLETE
                metrics = {"passes": 1} | ({} if state is objective else {"objective": objective})
                info, tags = SimpleNamespace(run_id=len(runs)), {"repeat": str(repeat)}
                runs.append(Run(len(runs), label, state, fixed | values, metrics, tags, info))
    definition = {"seeds": 1, "budget": {"iterations": 100}, "search": sweep.pop("search", {})}
    definition["methods"] = {label: space for label, (space, *_) in methods.items()}
    sweep = {"sampler": "auto", "confirm": 0, "sizes": dict.fromkeys(methods, 1e300)} | sweep
    sweep |= {"facts": facts.as_json(), "definition": definition}
    return results_from(sweep, runs)


def doubt(space, *searches, is_share=False, **keys):
    return why_not_tuned(results_of({"m": (space, *searches)}, is_share=is_share, **keys), "m")


def along(name, values, objectives):
    return [({name: value}, each) for value, each in zip(values, objectives, strict=True)]


def test_a_clearly_worse_trial_is_needed_on_each_side():
    lrs = [0.001, 0.01, 0.1]
    assert doubt(SGD, along("lr", lrs, [3, 1, 2])) is None
    assert doubt(SGD, along("lr", lrs, [3, 1, TrialState.DIVERGED])) is None
    assert doubt(SGD, along("lr", lrs, [3, 1, 1.01])).untried == "longer steps"
    assert doubt(SGD, along("lr", lrs, [3, 1, TrialState.FAILED])).untried == "longer steps"
    assert doubt(SGD, along("lr", lrs, [1, 2, 3])).untried == "shorter steps"


@pytest.mark.parametrize("objectives", [[3, 2, 1], [2.302, 2.301, 2.3], [0.9, 0.9, 0.9]])
def test_a_loss_that_falls_or_stays_up_to_the_last_step_tried_is_not_tuned(objectives):
    found = doubt(SGD, along("lr", [1e-4, 1e-3, 1e-2], objectives), facts=NETWORK)
    assert "longer steps" in found.untried


def test_a_slight_trend_in_any_argument_is_not_taken_for_no_difference():
    space, values = OWN | {"eta": LR}, [1e-4, 1e-2, 1]
    assert doubt(space, along("eta", values, [2.302, 2.301, 2.3])).untried == "a larger eta"
    assert doubt(space, along("eta", values, [2.3, 2.3, 2.3])) is None


def test_an_argument_that_makes_no_difference_needs_no_worse_trial():
    space = OWN | {"lr": LR, "eps": {"low": 1e-10, "high": 1e-6, "log": True}}
    grid = itertools.product([0.001, 0.01, 0.1], [1e-10, 1e-6])
    trials = [({"lr": lr, "eps": eps}, 1 + math.log10(lr / 0.01) ** 2) for lr, eps in grid]
    assert doubt(space, trials) is None
    sensitive = [(values, each * (1 + 1e6 * values["eps"])) for values, each in trials]
    assert doubt(space, sensitive).untried == "a smaller eps"


def test_a_limit_of_the_method_itself_closes_a_side():
    space = SGD | {"lr": 0.1, "decay": {"low": 0, "high": 1, "log": False}}
    assert doubt(space, along("decay", [0.0, 0.5, 1.0], [1, 2, 3])) is None
    space["decay"] = {"low": 0.5, "high": 1, "log": False}
    found = doubt(space, along("decay", [0.5, 0.7, 1.0], [1, 2, 3]))
    assert found.remedy == f"give `decay` a range that goes below 0.5 or has `widen: true`{ANEW}"
    assert doubt(SGD | {"lr": 0.1, "batch": [8, 1]}, along("batch", [1, 8], [1, 2])) is None


def test_a_trial_that_is_worse_for_another_reason_closes_no_side():
    space = OWN | {"a": {"low": 1, "high": 2}, "b": {"low": 1, "high": 2}}
    points = [(1.5, 1.5, 1), (1.1, 1.5, 2), (1.5, 1.1, 2), (1.5, 1.9, 2), (1.51, 1.95, 9)]
    trials = [({"a": a, "b": b}, objective) for a, b, objective in points]
    assert doubt(space, trials).untried == "a larger a"


def test_each_word_must_have_been_tried_and_a_list_of_numbers_has_sides():
    space = {"method": "adam", "lr": [0.1, 0.001, 0.01], "schedule": ["constant", "cosine"]}
    trials = [({"lr": lr, "schedule": "constant"}, 1 / lr) for lr in space["lr"]]
    found = doubt(space, trials)
    assert found.untried == "a larger lr or schedule=cosine"
    assert found.remedy == f"give `lr` choices above 0.1{ANEW}"


def test_the_remedy_fits_what_holds_the_search_back():
    falling, open_lr = along("lr", [0.01, 0.1, 1.0], [3, 2, 1]), SGD | {"lr": LR | {"widen": True}}
    assert doubt(SGD, falling).remedy == HIGHER_LR
    assert doubt(open_lr, falling).remedy == "raise `trials`"
    assert doubt(open_lr, falling, sampler="qmc").remedy == f"use `sampler: auto`{ANEW}"
    assert doubt(open_lr, falling, trials={"m": 9}).remedy == "let the sweep finish"
    alpha = {"low": 0.3, "high": 0.95, "log": False, "widen": True}
    nnag = {"method": "nnag", "c": 0.5, "alpha": alpha, "beta": 3.0}
    trials = along("alpha", [0.75, 0.8, 0.9], [1, 2, 3])
    required = doubt(nnag, trials, search={"require": "theorem"})
    assert required.remedy == f"remove `search.require`{ANEW}"
    listed = [0.01, 0.1, 1.0]
    exhausted = doubt(SGD | {"lr": listed}, along("lr", listed, [1.01, 1, 9]))
    assert exhausted.remedy == f"give it more values to choose from{ANEW}"


@pytest.mark.parametrize("as_list", [False, True])
@pytest.mark.parametrize(
    ("lrs", "objectives", "factor"),
    [
        ([1e-4, 1e-3, 1.0], [3, 1, TrialState.DIVERGED], "1e+03"),
        ([1e-4, 1e-3, 1e-2, 1.0], [3, 1, 1.01, 5], "100"),
        ([1e-4, 1e-3, 1e-2, 1e-1], [3, 1, 1.01, 5], None),
        ([1e-4, 1e-3, 1e-2, 1.0], [3, 1, 2, 5], None),
    ],
)
def test_a_winner_far_from_its_worse_neighbours_gets_a_warning(lrs, objectives, factor, as_list):
    space = SGD | {"lr": lrs} if as_list else SGD
    warnings = compare(results_of({"m": (space, along("lr", lrs, objectives))})).warnings
    assert len(warnings) == bool(factor)
    assert all(f"up to a factor of {factor} apart" in each for each in warnings)


def test_a_perfect_score_and_a_fixed_setting_are_tuned():
    perfect = along("lr", [0.01, 0.1], [0.3, 0.0])
    assert doubt(SGD, perfect, facts=NETWORK, is_share=True) is None
    assert doubt(SGD | {"lr": 0.1}, [({}, 1.0)]) is None


def test_with_repeats_most_searches_decide():
    closed, falling = (along("lr", [0.001, 0.01, 0.1], each) for each in ([3, 1, 2], [3, 2, 1]))
    assert doubt(SGD, closed, closed, falling) is None
    assert doubt(SGD, closed, falling, falling).untried == "longer steps"


def test_the_answer_names_a_loser_that_is_not_tuned():
    lrs = [0.01, 0.1, 1.0]
    methods = {
        "good": (SGD, along("lr", lrs, [3, 1, 2])),
        "held": (SGD, along("lr", lrs, [9, 7, 5])),
    }
    comparison = compare(results_of(methods))
    assert [row["tuned"] for row in comparison.as_json()["ranking"]] == [True, False]
    assert comparison.answer[1] == f"held ranks lower, but is not tuned, so {HIGHER_LR}."
    assert comparison.warnings[0].startswith("held is not tuned: it may do better with a larger")
    header, *rows = comparison.table()
    assert [row[header.index("tuned")] for row in rows] == ["yes", "no"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_auto_is_called_tuned_just_if_its_ranges_hold_the_optimum(plan_of, seed):
    rng = np.random.default_rng(seed)
    lr, decay = 10 ** rng.uniform(-1.5, 0), rng.uniform(0.3, 0.6)

    def gap(setting):
        return math.exp(math.log(setting["lr"] / lr) ** 2 + 20 * (setting["decay"] - decay) ** 2)

    for low in (0, 0.7):
        entry = {"decay": {"low": low, "high": 1}}
        plan = plan_of(methods={"sgd": entry}, trials=20, search={"seed": seed})
        trials = [(each.setting, each.outcome.objective) for each in search(plan, gap)[0]]
        assert (doubt(plan.spaces[0].describe(), trials) is None) == (low == 0)


@pytest.mark.parametrize("count", [3, 10, 100])
@pytest.mark.parametrize("least", [0.0, 0.75])
def test_a_loss_that_falls_to_the_end_of_a_list_is_not_tuned_however_fine_the_list(count, least):
    values = np.linspace(least, 0.95, count).tolist()
    trials = along("eta", values, [2 - each for each in values])
    found = doubt(OWN | {"eta": values}, trials)
    assert found.remedy == f"give `eta` choices above 0.95{ANEW}"


def test_a_list_is_closed_by_a_plateau_that_reaches_the_methods_limit():
    values = [0.0, 1e-4, 1e-2]
    assert doubt(OWN | {"decay": values}, along("decay", values, [1.001, 1, 2])) is None


@pytest.mark.parametrize(
    ("name", "space", "offer"),
    [
        ("eta", OWN | {"eta": {"low": 0.5, "high": 10.5}}, ""),
        ("lr", SGD | {"lr": {"low": 0.5, "high": 10.5, "step": 1}}, " or has `widen: true`"),
        ("decay", SGD | {"lr": 0.1, "decay": {"low": 0.5, "high": 10.5}}, " or has `widen: true`"),
    ],
)
def test_a_hard_limit_near_the_methods_own_is_not_taken_for_it(name, space, offer):
    found = doubt(space, along(name, [0.5, 3.5, 10.5], [1, 2, 3]))
    assert found.remedy == f"give `{name}` a range that goes below 0.5{offer}{ANEW}"


def test_a_winner_near_the_methods_limit_needs_a_trial_there():
    space = OWN | {"eta": {"low": 0, "high": 10}}
    assert doubt(space, along("eta", [0.5, 5.0], [1, 2])).remedy == "raise `trials`"


def test_more_trials_are_not_advised_where_they_cannot_help():
    stepped = SGD | {"lr": {"low": 0.5, "high": 1.0, "step": 0.1, "widen": True}}
    found = doubt(stepped, along("lr", [0.1, 0.5, 1.0], [1, 2, 3]))
    assert found.remedy == f"give `lr` a smaller `step`{ANEW}"
    space = OWN | {"rho": {"low": 0.9, "high": 0.99, "widen": True}}
    found = doubt(space, along("rho", [0.9, 0.99, 1.02], [2, 1, TrialState.FAILED]))
    assert found.remedy.startswith("mend the errors of its failed trials")
