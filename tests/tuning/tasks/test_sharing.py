"""`tuning: shared`: how a setting is scaled, judged on all tasks, and chosen."""

import math
from collections import Counter

import pytest

from nnag.errors import InputError
from nnag.trace import Objective
from tests.tuning.tasks.driving import driving, plan_for, quadratics
from tuning.core.endings import EndReason
from tuning.core.locations import Locations
from tuning.core.sharing import Yardstick
from tuning.core.trials import Outcome, Stage
from tuning.planning.scaling import carried, leading_tasks

LINEAR = {"kind": "logistic", "samples": 40, "features": 3}


@pytest.fixture
def locations(tmp_path):
    return Locations(tmp_path)


def carry(locations, label, entry, **changes):
    """Return a setting on a task with L = 2, and on one with L = 50 and a longer run."""
    tasks = {"a": LINEAR | {"smoothness": 2}}
    tasks["b"] = LINEAR | {"smoothness": 50, "budget": {"steps": 900}} | changes
    keys = {"tasks": tasks, "tuning": "shared", "budget": {"steps": 300}}
    lead, other = plan_for(locations, **keys, methods={label: entry}).tasks.values()
    [space] = lead.spaces
    setting = space.at([0.3] * len(space.searched))
    return setting, carried(setting, label, lead, other)


@pytest.mark.parametrize(
    ("label", "entry", "factors"),
    [
        ("sgd", None, {"lr": 1 / 25}),
        ("saga", None, {"lr": 1 / 25}),
        ("momentum", None, {"lr": 1 / 25}),
        ("katyusha", None, {"lr": 1 / 25}),
        ("nnag+sgd", None, {"c": 1 / 5}),
        ("nnag+svrg", None, {"c": 1 / 5}),
        ("nnag+sgd", {"beta": 4}, {"c": 1 / 5}),
        ("nnag+sgd", {"c": {"low": "0.1/sqrt(L)", "high": "1/sqrt(L)"}}, {"c": 1 / 5}),
        ("adam", None, {}),
        ("nnag+adam", None, {"beta": 5}),  # which keeps beta/√L, on a gradient that has no scale
        ("lbfgs", None, {}),
        ("sgd", {"lr": {"low": 0.01, "high": 1, "log": True}}, {}),
        ("sgd", {"lr": {"low": "0.1/L", "high": "9/L", "log": True}}, {"lr": 1 / 25}),
        ("sgd", {"lr": ["0.1/L", "1/L"], "batch": [1, 4]}, {"lr": 1 / 25}),
    ],
)
def test_a_setting_follows_each_tasks_smoothness(locations, label, entry, factors):
    setting, scaled = carry(locations, label, entry)
    assert scaled == pytest.approx(setting | {k: setting[k] * f for k, f in factors.items()})


def test_a_task_keeps_what_it_has_fixed_and_gets_the_same_mean_step(locations):
    setting, scaled = carry(locations, "sgd", None, methods={"sgd": {"decay": 0, "batch": 2}})
    mean = sum(setting["lr"] / k ** setting["decay"] for k in range(31, 301)) / 270
    assert (scaled["decay"], scaled["batch"]) == (0, 2)
    assert scaled["lr"] == pytest.approx(mean / 25, rel=0.01)


def test_the_task_that_searches_most_leads_and_spaces_that_differ_are_refused(locations):
    def plan(first, second):
        tasks = {k: LINEAR | {"methods": {"sgd": v}} for k, v in (("a", first), ("b", second))}
        return plan_for(locations, tasks=tasks, tuning="shared", methods=["sgd"])

    assert leading_tasks(plan({"decay": 0}, None)) == {"sgd": "b"}
    with pytest.raises(InputError, match="it searches `decay` on b, and not on a"):
        plan({"decay": 0, "batch": [1, 2]}, None)
    with pytest.raises(InputError, match="`decay` has other values on b than on a"):
        plan({"decay": [0, 1]}, None)


def stick(*, log_scale=False, maximise=False, is_share=False):
    objective = Objective(*[""] * 6, log_scale=log_scale, by_epoch=False, maximise=maximise)
    return Yardstick(objective, is_share, rounding=1e-14 if log_scale else 0)


@pytest.mark.parametrize(
    ("yardstick", "outcomes", "regrets"),
    [
        (stick(log_scale=True), [(2.0,), (2.42,), (None,)], [0, 2]),
        (stick(log_scale=True), [(0, 9), (1e-15, 9.2), (1.1e-14,)], [0, 1, 2]),
        (stick(is_share=True), [(0.02,), (0.0,)], [4, 0]),
        (stick(), [(3.03,), (3.0,)], [1, 0]),
        (stick(maximise=True), [(-2.0,), (-2.02,)], [0, 1]),
        (stick(), [(0.0,), (0.5,)], [0, math.log(2) / math.log(1.01)]),
    ],
)
def test_regrets_are_counted_in_clear_differences(yardstick, outcomes, regrets):
    found = yardstick.regrets({key: Outcome(*each) for key, each in enumerate(outcomes)})
    assert list(found.values()) == pytest.approx(regrets)
    assert yardstick.outcome_of(1).rank_key < yardstick.outcome_of(2).rank_key


BEST = {"t0": 0.1, "t1": 0.4, "t2": 9.0}  # each task's own best lr·L


def bowls(trial, seeds):
    size = trial.setting["lr"] * {"t0": 1, "t1": 10, "t2": 100}[trial.task]
    if trial.task == "t1" and size > 20:
        return None
    return Outcome(objective=math.exp(math.log(size / BEST[trial.task]) ** 2))


def shared_plan(locations, **keys):
    tasks = quadratics(1, 10, 100)
    tasks["t2"]["held_out"] = True
    methods = {"perturbed-gd": {"decay": 0}}
    return plan_for(locations, tasks=tasks, tuning="shared", methods=methods, confirm=3, **keys)


def test_the_search_finds_the_compromise_and_a_held_out_task_has_no_say(locations):
    with driving(shared_plan(locations, trials=12), locations, bowls) as sweep:
        assert sweep.run() == (EndReason.FINISHED, "")
        chosen = [next(iter(t.scheduler.proposers.values())).chosen for t in sweep.tasks.values()]
        own = [task.table.best for task in sweep.tasks.values()]
        confirmed = {trial.number for trial in sweep.trials(Stage.CONFIRM)}
        assert Counter(trial.shared for trial in sweep.trials()) == dict.fromkeys(range(1, 13), 3)
    sizes = [trial.setting["lr"] * L for trial, L in zip(chosen, (1, 10, 100), strict=True)]
    assert sizes == pytest.approx([sizes[0]] * 3)
    assert sizes[0] == pytest.approx(0.2, rel=0.25)  # midway between the two that judge
    assert confirmed == {trial.number for trial in chosen + own}


@pytest.mark.parametrize("rounds", [1, 2, 5, 9])
def test_a_shared_search_resumes_and_extends_with_each_setting_once_on_each_task(locations, rounds):
    countdown, search = iter(range(rounds, -1, -1)), {"sampler": "tpe" if rounds % 2 else "qmc"}
    with driving(shared_plan(locations, trials=4, search=search), locations, bowls) as sweep:
        sweep.run(lambda: setattr(sweep.control, "cancelling", not next(countdown)))
    with driving(shared_plan(locations, trials=6, search=search), locations, bowls) as sweep:
        assert sweep.run() == (EndReason.FINISHED, "")
        trials = sweep.trials()
    assert sorted((t.task, t.shared) for t in trials) == [(t, n) for t in BEST for n in range(1, 7)]
    sizes = {(t.shared, round(math.log10(t.setting["lr"]) + int(t.task[1]), 6)) for t in trials}
    assert len(sizes) == len({size for _, size in sizes}) == 6
