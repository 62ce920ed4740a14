"""The driver's loop, with a real scheduler and store, and scripted workers in place of Ray."""

import itertools
import threading
import time
from concurrent.futures import CancelledError
from types import SimpleNamespace

import pytest

from tests.in_process import SteppedPool
from tuning.core.endings import EndReason
from tuning.core.locations import Locations
from tuning.core.trials import Outcome, Stage, TrialState
from tuning.runners.runner import PackAdvice, Update
from tuning.running import driver, task_driver
from tuning.running.checkpoints import CheckpointWriter
from tuning.running.control import Control
from tuning.running.scheduler import Scheduler
from tuning.running.trial_table import TrialTable
from tuning.search.fitting import FitResult
from tuning.storage.store import Store

COMPLETE, FAILED, WAITING = TrialState.COMPLETE, TrialState.FAILED, TrialState.WAITING
CRASH = {"crash": "the worker process died"}
TURNED_AWAY = {"turned_away": True}
STARTED = {"just_started": True}


def news(trials, state, checkpoint=None, **outcome):
    """The fields of an event in which these trials reach a state."""
    updates = {each.number: Update(each.number, state, Outcome(**outcome)) for each in trials}
    checkpoints = dict.fromkeys(updates, lambda: checkpoint) if checkpoint else {}
    return {"updates": updates, "checkpoints": checkpoints}


def epoch(pack, curve, checkpoint=None):
    return news(pack.trials, TrialState.RUNNING, checkpoint, objective=curve[-1], curve=curve)


def succeeds(pack):
    yield STARTED
    yield news(pack.trials, COMPLETE, objective=1.0, seeds=len(pack.seeds))


def fails(pack):
    yield STARTED
    yield news(pack.trials, FAILED, error="no luck")


def numbers(pack):
    return [trial.number for trial in pack.trials]


class ScriptedPool(SteppedPool):
    """Notes what it is sent, and what is cancelled."""

    def __init__(self, worker, slots):
        super().__init__(lambda pack, _: worker(pack), slots)
        self.sent, self.cancelled, self._rounds = [], [], 0

    def submit(self, pack, checkpoints):
        self.sent.append(numbers(pack))
        super().submit(pack, checkpoints)

    def events(self, timeout):
        self._rounds += bool(self.submitted)
        assert self._rounds < 200, "the driver does not come to an end"
        return super().events(timeout)

    def cancel(self, submitted):
        super().cancel(submitted)
        self.cancelled += numbers(submitted.pack)


class Sweep:
    def __init__(self, plan, store):
        self.plan, self.store, self.control = plan, store, Control()
        self.table = TrialTable(store, "s", "me")

    def run(self, worker, slots=1, fitters=None, on_change=lambda: None):
        self.pool = ScriptedPool(worker, slots)
        parts = self.plan, self.table, Scheduler(self.plan, self.table, fitters), self.pool
        with CheckpointWriter(self.store, "s", "me", self.control) as checkpoints:
            task = task_driver.TaskDriver(*parts, checkpoints, self.control)
            return driver.Driver([task], self.control).run(on_change)

    def stored(self):
        return [trial for trial in self.store.trials("s") if trial.stage is Stage.SEARCH]

    def states(self):
        return [trial.state for trial in self.stored()]

    def checkpoint(self, number):
        return self.table.checkpoint(self.stored()[number])


@pytest.fixture
def sweep_of(plan_of, tmp_path, monkeypatch):
    with Store(Locations(tmp_path)) as store:
        store.create("s", {}, {})
        store.update("s", {"owner": "me"})

        def build(pack_size=1, **keys):
            plain = {"methods": ["sgd"], "search": {"sampler": "random"}, "confirm": 0}
            plan = plan_of(**plain | keys)
            monkeypatch.setattr(type(plan.workload), "pack_size", lambda *_, **__: pack_size)
            return Sweep(plan, store)

        yield build


@pytest.fixture
def clock(monkeypatch):
    """The driver's time, which passes only when a test sets `now`."""
    clock = SimpleNamespace(now=0.0)
    for module in (driver, task_driver):
        monkeypatch.setattr(module, "time", SimpleNamespace(time=lambda: clock.now))
    return clock


def test_a_sweep_finishes_with_every_trial_stored_and_its_winner_confirmed(sweep_of):
    sweep = sweep_of(trials=5, confirm=3, pack_size=2)
    assert sweep.run(succeeds) == (EndReason.FINISHED, "")
    assert sweep.states() == [COMPLETE] * 5
    [confirmed] = [each for each in sweep.store.trials("s") if each.stage is Stage.CONFIRM]
    assert (confirmed.state, confirmed.outcome.seeds) == (COMPLETE, 3)
    assert sweep.pool.cancelled == []


def test_a_trial_is_stored_as_running_only_once_it_has_a_worker(sweep_of):
    sweep, seen = sweep_of(trials=2), []

    def worker(pack):
        for fields in succeeds(pack):
            seen.append(sweep.states())
            yield fields

    sweep.run(worker)
    assert seen[:2] == [[WAITING, WAITING], [TrialState.RUNNING, WAITING]]


def stopping(sweep, *, now):
    def worker(pack):
        yield STARTED
        sweep.control.request(now=now)
        yield {}
        yield news(pack.trials, COMPLETE, objective=1.0)

    return worker


def test_draining_lets_running_trials_finish_and_withdraws_queued_ones(sweep_of):
    sweep = sweep_of(trials=9)
    reason, message = sweep.run(stopping(sweep, now=False), slots=2)
    assert reason is EndReason.STOP_REQUESTED
    assert message.startswith("Stopped on request.")
    assert sweep.states() == [COMPLETE, COMPLETE, WAITING]
    assert sweep.pool.cancelled == [2]


def test_a_sweep_that_is_drained_during_its_last_trial_has_finished(sweep_of):
    sweep = sweep_of(trials=1)
    assert sweep.run(stopping(sweep, now=False)) == (EndReason.FINISHED, "")


def test_cancelling_ends_running_trials_and_leaves_them_waiting(sweep_of):
    sweep = sweep_of(trials=9)
    reason, _ = sweep.run(stopping(sweep, now=True), slots=2)
    assert reason is EndReason.STOP_REQUESTED
    assert sweep.states() == [WAITING] * 3
    assert sweep.pool.cancelled == [0, 1, 2]


def test_an_error_in_the_driver_leaves_nothing_running_on_the_cluster(sweep_of):
    def worker(pack):
        yield STARTED
        raise RuntimeError("a fault")

    sweep = sweep_of(trials=9)
    with pytest.raises(RuntimeError, match="a fault"):
        sweep.run(worker)
    assert sweep.pool.cancelled == [0, 1]


def test_no_trial_starts_after_the_time_limit(sweep_of, clock):
    def takes_40_seconds(pack):
        yield STARTED
        clock.now += 40
        yield news(pack.trials, COMPLETE, objective=1.0)

    sweep = sweep_of(trials=9)
    sweep.control.until = 60
    reason, message = sweep.run(takes_40_seconds)
    assert reason is EndReason.TIME_LIMIT
    assert message.startswith("The time limit is up.")
    assert sweep.states() == [COMPLETE, COMPLETE, WAITING]


def test_after_the_time_limit_a_trial_pauses_at_its_next_checkpoint(sweep_of, clock):
    def worker(pack):
        yield STARTED
        yield epoch(pack, [3.0], b"first")
        clock.now = pack.pause_at + 1
        yield epoch(pack, [3.0, 2.0])
        yield epoch(pack, [3.0, 2.0, 1.0], b"third")
        yield news(pack.trials, COMPLETE, objective=0.0)

    sweep = sweep_of(trials=1)
    sweep.control.until = 60
    assert sweep.run(worker).reason is EndReason.TIME_LIMIT
    assert (sweep.states(), sweep.checkpoint(0)) == ([WAITING], b"third")


def test_the_sweep_fails_at_its_limit_of_failures(sweep_of):
    sweep = sweep_of(trials=9, limits={"failures": 2})
    ending = sweep.run(lambda pack: fails(pack) if numbers(pack)[0] % 2 else succeeds(pack))
    message = "2 trials failed, which is limits.failures. The last error: no luck"
    assert ending == (EndReason.TRIALS_FAILED, message)
    assert sweep.states() == [COMPLETE, FAILED, COMPLETE, FAILED, WAITING]


def test_a_resumed_sweep_that_is_past_its_limit_names_a_stored_error(sweep_of):
    sweep_of(trials=3).run(lambda pack: fails(pack) if numbers(pack) == [1] else succeeds(pack))
    ending = sweep_of(trials=9, limits={"failures": 1}).run(succeeds)
    message = "1 trial failed, which is limits.failures. The last error: no luck"
    assert ending == (EndReason.TRIALS_FAILED, message)


@pytest.mark.parametrize(("trials", "failures"), [(9, 5), (3, 3)])
def test_the_sweep_fails_if_its_first_five_trials_do_or_all_of_fewer(sweep_of, trials, failures):
    sweep = sweep_of(trials=trials)
    message = f"Every one of the first {failures} trials failed. The last error: no luck"
    assert sweep.run(fails) == (EndReason.TRIALS_FAILED, message)
    assert sweep.states().count(FAILED) == failures


def test_one_result_among_the_first_five_keeps_the_sweep_going(sweep_of):
    sweep = sweep_of(trials=8)
    ending = sweep.run(lambda pack: succeeds(pack) if numbers(pack) == [4] else fails(pack))
    assert ending == (EndReason.FINISHED, "")
    assert sweep.states().count(FAILED) == 7


def test_after_a_crash_each_trial_runs_alone_and_the_culprit_fails_at_its_third_attempt(sweep_of):
    sweep = sweep_of(trials=3, pack_size=3)
    reason, _ = sweep.run(
        lambda pack: iter([STARTED, CRASH]) if 0 in numbers(pack) else succeeds(pack)
    )
    assert reason is EndReason.FINISHED
    assert sweep.pool.sent[0] == [0, 1, 2]
    assert sorted(sweep.pool.sent[1:]) == [[0], [0], [0], [1], [2]]
    assert sweep.states() == [FAILED, COMPLETE, COMPLETE]
    error = "It lost its worker 3 times in a row: the worker process died."
    assert sweep.stored()[0].outcome.error == error


@pytest.mark.parametrize(("epochs", "end"), [([1, 2, 3, 4], COMPLETE), ([1, 1, 1, 1], FAILED)])
def test_crashes_are_forgiven_only_after_a_new_epoch(sweep_of, epochs, end):
    reached = iter(epochs)

    def worker(pack):
        if count := next(reached, None):
            return iter([STARTED, epoch(pack, [1.0] * count), CRASH])
        return succeeds(pack)

    sweep = sweep_of(trials=1)
    sweep.run(worker)
    assert sweep.states() == [end]


def test_a_pack_that_is_turned_away_is_sent_again_and_loses_no_attempt(sweep_of):
    sweep = sweep_of(trials=1)
    reason, _ = sweep.run(
        lambda pack: iter([TURNED_AWAY]) if len(sweep.pool.sent) <= 5 else succeeds(pack)
    )
    assert (reason, sweep.states(), sweep.pool.sent) == (EndReason.FINISHED, [COMPLETE], [[0]] * 6)


def test_the_sweep_fails_when_no_gpu_can_be_used_and_its_trials_do_not(sweep_of):
    def worker(pack):
        sweep.pool.capacity.all_gpus_unusable = "No CUDA."
        yield TURNED_AWAY

    sweep = sweep_of(trials=9)
    assert sweep.run(worker) == (EndReason.NO_USABLE_GPU, "No CUDA.")
    assert sweep.states() == [WAITING, WAITING]


def test_a_hopeless_trial_is_pruned_and_its_worker_stopped(sweep_of):
    def worker(pack):
        level = 1.0 + numbers(pack)[0]
        yield STARTED
        yield epoch(pack, [level], b"weights")
        if level > 2:
            pytest.fail("a pruned trial went on")
        yield news(pack.trials, COMPLETE, objective=level, curve=[level] * 2)

    sweep = sweep_of(trials=3, budget={"epochs": 2})
    vars(sweep.plan.spec.search)["pruner"] = "median"  # the file allows it on networks alone
    assert sweep.run(worker) == (EndReason.FINISHED, "")
    assert sweep.states() == [COMPLETE, COMPLETE, TrialState.PRUNED]
    assert (sweep.pool.cancelled, sweep.checkpoint(2)) == ([2], None)


def test_a_checkpoint_is_stored_before_the_retry_and_deleted_when_the_trial_fails(sweep_of):
    found = []

    def slowly():
        time.sleep(0.1)
        return b"weights"

    def worker(pack):
        found.append(sweep.checkpoint(0))
        if len(found) > 1:
            return fails(pack)
        return iter([STARTED, epoch(pack, [1.0]) | {"checkpoints": {0: slowly}} | CRASH])

    sweep = sweep_of(trials=1)
    sweep.run(worker)
    assert (found, sweep.checkpoint(0)) == ([None, b"weights"], None)


def curves(pack, levels, epochs, checkpoint=None, state=TrialState.RUNNING):
    """An event in which each of these trials has a flat curve at its own level."""
    updates = {
        number: Update(number, state, Outcome(level, curve=[level] * epochs))
        for number, level in levels.items()
    }
    saved = {number: lambda n=number: checkpoint + bytes([n]) for number in levels if checkpoint}
    return {"updates": updates, "checkpoints": saved}


def test_a_trial_is_pruned_out_of_its_pack_and_what_it_still_sends_is_ignored(sweep_of):
    def worker(pack):
        levels = {0: 3.0, 1: 1.0, 2: 2.0}
        yield STARTED
        yield curves(pack, levels, 1, b"weights")
        assert (sweep.pool.pruned, sweep.pool.cancelled) == ([0], [])
        yield curves(pack, levels, 2, b"weights", COMPLETE)

    sweep = sweep_of(trials=3, pack_size=3, budget={"epochs": 2})
    vars(sweep.plan.spec.search)["pruner"] = "median"
    assert sweep.run(worker) == (EndReason.FINISHED, "")
    assert sweep.states() == [TrialState.PRUNED, COMPLETE, COMPLETE]
    assert (sweep.stored()[0].outcome.curve, sweep.checkpoint(0)) == ([3.0], None)


def test_a_pack_pauses_once_each_of_its_trials_has_a_checkpoint(sweep_of, clock):
    def worker(pack):
        yield STARTED
        clock.now = pack.pause_at + 1
        yield curves(pack, {0: 1.0}, 1, b"of ")
        yield curves(pack, {1: 1.0}, 1, b"of ")
        pytest.fail("the pack went on")

    sweep = sweep_of(trials=2, pack_size=2)
    sweep.control.until = 60
    assert sweep.run(worker).reason is EndReason.TIME_LIMIT
    assert [sweep.checkpoint(0), sweep.checkpoint(1)] == [b"of \0", b"of \1"]


def test_packs_follow_a_workers_measurement_and_halve_after_one_fails(sweep_of):
    stacks = []

    def worker(pack):
        stacks.append((numbers(pack), pack.stack))
        yield STARTED
        if len(pack.trials) > 4 or (numbers(pack) == [2] and pack.stack is None):
            yield CRASH | {"own_fault": True}
        done = {n: Update(n, COMPLETE, Outcome(1.0)) for n in numbers(pack)}
        yield {"updates": done, "advice": PackAdvice(8, "quick")}

    sweep = sweep_of(trials=30)
    assert sweep.run(worker) == (EndReason.FINISHED, "")
    assert [len(each) for each in sweep.pool.sent if len(each) > 1] == [8, 8, 4, 4, 4]
    assert [stack for trials, stack in stacks if trials == [2]] == [None, 1]


def test_results_are_stored_and_other_searches_fed_while_a_proposal_takes_its_time(sweep_of):
    sweep = sweep_of(trials=7, repeats=2, search={"sampler": "gp"})
    slow_one, other_done, values = [], threading.Event(), itertools.count(1)

    def fit(question):
        slow_one.append(question.seed)
        if question.seed == slow_one[0]:
            assert other_done.wait(60)
        return FitResult({"lr": 0.01 * next(values), "decay": 0.5}, b"sampler")

    def on_change():
        done = [each.repeat for each in sweep.stored() if each.state is COMPLETE]
        if 7 in (done.count(0), done.count(1)):
            other_done.set()
        time.sleep(0.002)

    fitters = SimpleNamespace(fit=fit)
    assert sweep.run(succeeds, fitters=fitters, on_change=on_change) == (EndReason.FINISHED, "")
    assert (sweep.states(), len(set(slow_one))) == ([COMPLETE] * 14, 2)


def test_a_sweep_that_stops_during_a_proposal_is_not_finished(sweep_of):
    sweep, released = sweep_of(trials=7, search={"sampler": "gp"}), threading.Event()

    def fit(question):
        sweep.control.request(now=False)
        released.wait(60)
        raise CancelledError

    fitters = SimpleNamespace(fit=fit)
    reason, _ = sweep.run(succeeds, fitters=fitters, on_change=lambda: time.sleep(0.002))
    released.set()
    assert (reason, len(sweep.stored()) < 7) == (EndReason.STOP_REQUESTED, True)


@pytest.mark.parametrize(("advice", "sent"), [(PackAdvice(3, "quick"), 3), (None, 1)])
def test_the_first_packs_wait_for_a_measurement_but_do_not_depend_on_it(
    sweep_of, monkeypatch, advice, sent
):
    def measures(pack):
        yield STARTED
        yield {}
        yield {"advice": advice} if advice else CRASH

    sweep = sweep_of(trials=6)
    monkeypatch.setattr(type(sweep.plan.workload), "measures_packs", lambda *_: True)
    reason, _ = sweep.run(lambda pack: succeeds(pack) if pack.trials else measures(pack))
    assert (reason, sweep.states()) == (EndReason.FINISHED, [COMPLETE] * 6)
    assert sweep.pool.sent[:2] == [[], list(range(sent))]
