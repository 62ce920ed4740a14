"""Which trials the scheduler hands out, in what order and in what packs."""

import pytest

from tuning.core.locations import Locations
from tuning.core.trials import Outcome, Stage, TrialState
from tuning.running.scheduler import Scheduler
from tuning.running.trial_table import TrialTable
from tuning.storage.store import Store


class Run:
    """A scheduler on what the store holds, with the driver's part played by hand."""

    def __init__(self, plan, store):
        self.table = TrialTable(store, "s", "me")
        self.scheduler = Scheduler(plan, self.table)

    def next(self, slots=1, queued=False):
        return self.scheduler.next_pack(slots, False, queued=queued)

    def rest(self, slots=1):
        """All the packs that can be had without any result coming back."""
        packs = []
        while pack := self.next(slots):
            packs.append(pack)
            assert len(packs) < 100, "the scheduler does not come to an end"
        return packs

    def finish(self, *packs, state=TrialState.COMPLETE):
        """Of a method's trials, the one with the highest number wins."""
        for pack in packs:
            for trial in pack.trials:
                trial.state = state
                trial.outcome = Outcome(objective=1 / (1 + trial.number), seeds=len(pack.seeds))
                self.table.record([trial], {})
                if trial.stage is Stage.SEARCH:
                    self.scheduler.proposers[trial.search].tell(trial)


@pytest.fixture
def start(plan_of, tmp_path, monkeypatch):
    """Each call is another run of the same sweep. `pack_size` is what its task would like."""
    with Store(Locations(tmp_path)) as store:
        store.create("s", {}, {})
        store.update("s", {"owner": "me"})

        def build(pack_size=1, **keys):
            plain = {"methods": ["sgd"], "search": {"sampler": "random"}, "seeds": 2, "confirm": 0}
            plan = plan_of(**plain | keys)
            monkeypatch.setattr(type(plan.workload), "pack_size", lambda *_, **__: pack_size)
            return Run(plan, store)

        yield build


def numbers(packs):
    return [[trial.number for trial in pack.trials] for pack in packs]


def labels(packs):
    return [[trial.label for trial in pack.trials] for pack in packs]


def test_methods_take_turns_until_each_has_had_its_trials(start):
    run = start(methods=["sgd", "nnag+sgd"], trials=4, pack_size=2)
    assert (run.scheduler.planned, run.scheduler.has_work) == (8, True)
    packs = run.rest()
    assert labels(packs) == [["sgd"] * 2, ["nnag+sgd"] * 2] * 2
    assert numbers(packs) == [[0, 1], [2, 3], [4, 5], [6, 7]]
    assert [list(pack.seeds) for pack in packs] == [[0, 1]] * 4
    assert (run.scheduler.planned, run.scheduler.has_work) == (8, False)


@pytest.mark.parametrize(("slots", "sizes"), [(1, [8, 2]), (2, [5, 5]), (4, [3, 3, 3, 1])])
def test_packs_are_as_large_as_the_task_likes_unless_a_worker_would_be_idle(start, slots, sizes):
    packs = start(trials=10, pack_size=8).rest(slots)
    assert [len(pack.trials) for pack in packs] == sizes


def test_an_adaptive_search_gets_small_packs_so_that_it_has_rounds_to_learn_in(start):
    run = start(trials=16, pack_size=16, search={"sampler": "tpe"})
    assert len(run.next().trials) == 4


def test_an_adaptive_search_proposes_little_ahead_for_workers_that_are_busy(start):
    run = start(trials=16, pack_size=4, search={"sampler": "tpe"})
    assert [bool(run.next(queued=True)) for _ in range(3)] == [True, True, False]


def test_a_search_runs_a_quarter_of_its_trials_at_once_unless_told_otherwise(start):
    run = start(trials=16, search={"sampler": "auto"})
    packs = run.rest(slots=32)
    assert len(packs) == 4
    run.finish(*packs[:2])
    assert len(run.rest(slots=32)) == 2
    assert len(start(trials=16, search={"sampler": "auto", "parallel": 9}).rest(slots=32)) == 9


def test_a_spare_worker_confirms_a_winner_before_it_widens_a_batch(start):
    methods = {"sgd": None, "done": {"method": "sgd", "lr": 0.1}}
    run = start(methods=methods, trials=16, confirm=3, search={"sampler": "auto"})
    _, fixed = run.next(slots=32), run.next(slots=32)
    run.finish(fixed)
    assert [pack.trials[0].stage for pack in run.rest(32)] == [Stage.CONFIRM] + [Stage.SEARCH] * 3


def test_retries_come_first_and_alone(start):
    run = start(trials=6, pack_size=3)
    run.scheduler.retries.extend(run.next().trials)
    assert numbers(run.rest()) == [[0], [1], [2], [3, 4, 5]]


def test_a_retry_is_work_even_when_the_search_is_over(start):
    run = start(trials=1)
    run.scheduler.retries.extend(run.next().trials)
    assert run.scheduler.has_work


def test_unfinished_trials_are_resumed_before_new_ones_in_packs_of_one_method(start):
    keys = {"methods": ["sgd", "nnag+sgd"], "trials": 4}
    first = start(**keys)
    packs = [first.next() for _ in range(6)]
    first.finish(packs[0])

    resumed = start(**keys, pack_size=8).rest()
    assert numbers(resumed) == [[1, 3, 5], [2, 4], [6], [7]]
    settings = {trial.number: trial.setting for pack in resumed for trial in pack.trials}
    assert all(settings[number] == packs[number].trials[0].setting for number in range(1, 6))


def test_an_unfinished_trial_is_work_and_fewer_trials_do_not_drop_it(start):
    start(trials=3).rest()
    run = start(trials=2)
    assert (run.scheduler.planned, run.scheduler.has_work) == (3, True)
    assert numbers(run.rest()) == [[0], [1], [2]]


def test_a_winner_is_confirmed_on_fresh_seeds_once_its_own_methods_search_has_ended(start):
    run = start(methods=["sgd", "nnag+sgd"], trials=2, confirm=3)
    first, rival, second, _ = run.rest()
    run.finish(first, rival)
    assert run.next() is None
    run.finish(second)
    assert run.scheduler.has_work
    [pack] = run.rest()
    [trial] = pack.trials
    assert (trial.number, trial.label, trial.stage) == (2, "sgd", Stage.CONFIRM)
    assert trial.setting == second.trials[0].setting
    assert list(pack.seeds) == [2, 3, 4]


def test_nothing_is_confirmed_with_confirm_0(start):
    run = start(trials=1)
    run.finish(*run.rest())
    assert (run.next(), run.scheduler.has_work) == (None, False)


def confirmed(start, state=TrialState.COMPLETE):
    run = start(trials=2, confirm=3)
    run.finish(*run.rest())
    run.finish(*run.rest(), state=state)


def test_a_confirmation_is_repeated_only_if_confirm_has_changed(start):
    confirmed(start)
    assert not start(trials=2, confirm=3).scheduler.has_work
    [pack] = start(trials=2, confirm=5).rest()
    assert [trial.key for trial in pack.trials] == [(1, Stage.CONFIRM)]
    assert list(pack.seeds) == [2, 3, 4, 5, 6]


def test_a_failed_confirmation_is_tried_once_more_by_the_next_run(start):
    confirmed(start, TrialState.FAILED)
    run = start(trials=2, confirm=3)
    [pack] = run.rest()
    assert [trial.key for trial in pack.trials] == [(1, Stage.CONFIRM)]
    run.finish(pack, state=TrialState.FAILED)
    assert not run.scheduler.has_work


def test_the_new_winner_of_an_extended_sweep_is_confirmed_too(start):
    confirmed(start)
    run = start(trials=3, confirm=3)
    run.finish(*run.rest())
    assert [trial.key for pack in run.rest() for trial in pack.trials] == [(2, Stage.CONFIRM)]
