"""How the driver shares the workers and the time among a sweep's tasks."""

from collections import Counter
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from tests.tuning.tasks.driving import driving, plan_for, quadratics
from tuning.core.endings import EndReason
from tuning.core.locations import Locations
from tuning.core.trials import Outcome, Stage, TrialState
from tuning.planning.shelf import Shelf
from tuning.running import driver, task_driver

RANDOM = {"sampler": "random"}


@pytest.fixture
def locations(tmp_path, monkeypatch):
    monkeypatch.setattr("tuning.planning.convex.ConvexWorkload.pack_size", lambda *_: 1)
    return Locations(tmp_path)


def succeeds(trial, seeds):
    return Outcome(objective=trial.setting["lr"])


def test_every_search_of_every_task_runs_and_few_tasks_hold_their_data(locations):
    tasks = quadratics(*range(1, 13))
    tasks["t3"]["trials"] = 7
    plan = plan_for(locations, tasks=tasks, trials=4, repeats=2, search=RANDOM)
    seen = []
    with driving(plan, locations, succeeds) as sweep:
        pools = [task.pool for task in sweep.tasks.values()]

        def note():
            seen.append((sum(p.workers_taken for p in pools), sum(p.holds_data for p in pools)))

        assert sweep.run(note) == (EndReason.FINISHED, "")
        trials, confirmed = sweep.trials(), sweep.trials(Stage.CONFIRM)
    assert Counter(trial.task for trial in trials) == dict.fromkeys(tasks, 8) | {"t3": 14}
    assert [trial.number for trial in trials] == list(range(102))
    assert Counter(trial.task for trial in confirmed) == dict.fromkeys(tasks, 2)
    workers, loaded = zip(*seen, strict=True)
    assert (max(workers), np.median(workers)) == (3, 3)  # two that run, and one that waits
    assert (max(loaded) <= 4, loaded[-1]) == (True, 0)


def test_two_tasks_do_not_share_the_luck_of_their_searches(locations):
    plan = plan_for(locations, tasks=quadratics(1, 1), trials=3, search=RANDOM)
    with driving(plan, locations, succeeds) as sweep:
        sweep.run()
        assert len({trial.setting["lr"] for trial in sweep.trials()}) == 6


def test_on_a_wide_cluster_every_search_starts_before_any_runs_a_batch(locations):
    plan = plan_for(locations, tasks=quadratics(1, 2, 3, 4), trials=24)
    with driving(plan, locations, succeeds, slots=4) as sweep:
        sweep.run(lambda: setattr(sweep.control, "cancelling", True))
        assert [trial.task for trial in sweep.trials()[:4]] == ["t0", "t1", "t2", "t3"]


@pytest.fixture
def timed(monkeypatch):
    """Gives a worker for which each seed takes half a second, of a clock that only it moves."""
    clock = SimpleNamespace(now=0.0)
    for module in (driver, task_driver):
        monkeypatch.setattr(module, "time", SimpleNamespace(time=lambda: clock.now))

    def outcome_of(trial, seeds):
        started, clock.now = clock.now, clock.now + len(seeds) / 2
        return Outcome(objective=1 / (1 + trial.number), started=started, ended=clock.now)

    outcome_of.clock = clock
    return outcome_of


@pytest.mark.parametrize("tuning", ["each", "shared"])
def test_a_time_limit_keeps_enough_back_to_confirm_every_winner(locations, timed, tuning):
    keys = {"tasks": quadratics(1, 2, 3), "tuning": tuning, "search": RANDOM | {"parallel": 2}}
    keys |= {"trials": 80, "seeds": 2, "confirm": 12, "limits": {"time": 100}}
    with driving(plan_for(locations, **keys), locations, timed, slots=1) as sweep:
        sweep.control.until = 100
        reason, message = sweep.run()
        assert (reason, "are confirmed" in message) == (EndReason.TIME_LIMIT, True)
        assert 60 < timed.clock.now <= 100
        counts = Counter(trial.task for trial in sweep.trials())
        assert min(counts[label] for label in keys["tasks"]) >= 10
        best = {trial.task: trial.number for trial in sweep.trials()}  # the latest
        confirmed = [t for t in sweep.trials(Stage.CONFIRM) if t.state is TrialState.COMPLETE]
        assert {trial.task: trial.number for trial in confirmed} == best


def test_a_short_time_limit_leaves_no_task_without_trials(locations, timed):
    tasks = quadratics(*range(1, 11))
    plan = plan_for(locations, tasks=tasks, trials=64, search=RANDOM, limits={"time": 15})
    with driving(plan, locations, timed) as sweep:
        sweep.control.until = 15
        sweep.run()
        assert {trial.task for trial in sweep.trials()} == set(tasks)


def test_a_shared_search_confirms_its_choice_though_some_tasks_lag(locations, timed, monkeypatch):
    def pack_size(workload, *_):
        return 32 if workload.facts.smoothness == 1 else 1

    def outcome_of(trial, seeds):
        return timed(trial, seeds) if trial.task != "t0" else Outcome(objective=1.0)

    monkeypatch.setattr("tuning.planning.convex.ConvexWorkload.pack_size", pack_size)
    tasks = quadratics(1, 2, 3)
    tasks["t2"]["held_out"] = True
    keys = {"tasks": tasks, "tuning": "shared", "search": RANDOM, "trials": 200, "confirm": 3}
    with driving(plan_for(locations, **keys, limits={"time": 30}), locations, outcome_of) as sweep:
        sweep.control.until = 30
        assert "are confirmed" in sweep.run().message
        confirmed = {(t.task, t.shared) for t in sweep.trials(Stage.CONFIRM) if t.state.finished}
        chosen = max(trial.shared for trial in sweep.trials() if trial.task == "t1")
        assert confirmed >= {(task, chosen) for task in tasks}


def test_a_sweep_that_is_resumed_under_a_short_limit_still_comes_to_its_end(locations, timed):
    keys = {"task": quadratics(1)["t0"], "search": RANDOM, "trials": 30, "confirm": 40}
    plan, reasons = plan_for(locations, **keys, limits={"time": 10}), []
    while EndReason.FINISHED not in reasons:
        assert len(reasons) < 6
        with driving(plan, locations, timed, slots=1) as sweep:
            sweep.control.until = timed.clock.now + 10
            reasons.append(sweep.run().reason)
    assert len(reasons) > 1


def test_with_nothing_to_confirm_the_searches_get_all_the_time(locations, timed):
    keys = {"task": quadratics(1)["t0"], "search": RANDOM, "trials": 99, "limits": {"time": 10}}
    with driving(plan_for(locations, **keys), locations, timed, slots=1) as sweep:
        sweep.control.until = 10
        assert "The time limit is up" in sweep.run().message
        assert timed.clock.now > 10


def test_a_shelf_keeps_arrays_whole_and_out_of_memory():
    value = {"odd": np.arange(7, dtype=np.int8), "large": np.arange(5e6), "none": np.empty(0)}
    shelf = Shelf()
    copy = shelf.put(value)
    assert all(np.array_equal(copy[name], value[name]) for name in value)
    copy["large"][0] = -1
    before = psutil.Process().memory_info().rss
    shelf.release()
    assert before - psutil.Process().memory_info().rss > 0.9 * value["large"].nbytes
    assert copy["large"][[0, -1]].tolist() == [-1, 5e6 - 1]
