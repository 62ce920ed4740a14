"""Which trials an amendment keeps. The trials are made up, and stored without MLflow."""

import contextlib
from collections import Counter

import pytest

from nnag.errors import InputError
from tests.tuning.tasks.driving import driving
from tuning.core.locations import Locations
from tuning.core.trials import Outcome, Stage, Trial, TrialState
from tuning.planning.scaling import carried
from tuning.running.amending import amendment_of, store_amendment
from tuning.running.planner.planner import Planner
from tuning.running.resuming import as_stored, register
from tuning.storage.store import Store
from tuning.sweepfile.loading import load_sweep
from tuning.sweepfile.stored import as_stored_sweep

TASK = {"kind": "logistic", "samples": 30, "features": 2}
OTHER, THIRD = TASK | {"seed": 1}, TASK | {"seed": 2}
BASE = {"name": "s", "budget": {"passes": 2}, "trials": 4, "search": {"sampler": "qmc"}}
RATES = [0.01, 0.02, 0.04, 0.08]


class Sweep:
    def __init__(self, store, locations):
        self.store, self._locations = store, locations

    def plan(self, keys):
        content = BASE | ({} if "tasks" in keys else {"task": TASK}) | keys
        file = as_stored_sweep(load_sweep(content, self._locations), self._locations)
        return Planner(self._locations, will_run=False).plan(file)

    def begin(self, trials=None, **keys):
        """Store a sweep with these trials, or else with those that its searches propose."""
        plan = self.plan(keys)
        register(self.store, plan)
        self.store.update("s", {"owner": "me"})
        if trials:
            self.store.save("s", "me", trials, {})
        else:
            self._drive(plan)

    def preview(self, **keys):
        return amendment_of(self.store, self.plan(keys), will_retry=False)[1]

    def amend(self, **keys):
        """Return (kept, retired, run) by task and method, once the sweep has borne that out."""
        self.amendment = amendment = self.preview(**keys)
        store_amendment(self.store, "me", amendment)
        kept = self.trials
        self.amended = as_stored(self.store, self.plan(keys))
        assert not register(self.store, self.amended)  # so a plain run goes on
        self._drive(self.amended)
        new = Counter((trial.task, trial.label) for trial in self.trials if trial not in kept)
        effects = {(each.task, each.method): each for each in amendment.effects}
        assert new == Counter({key: effect.to_run for key, effect in effects.items()})
        assert len(self.trials) == amendment.planned
        numbers = [trial.number for trial in (*self.trials, *self.store.retired_trials("s"))]
        assert len(numbers) == len(set(numbers))
        return {" ".join(k).strip(): (e.kept, e.retired, e.to_run) for k, e in effects.items()}

    @property
    def trials(self):
        return [trial for trial in self.store.trials("s") if trial.stage is Stage.SEARCH]

    def _drive(self, plan):
        with driving(plan, self._locations, lambda trial, _: Outcome(1.0 + trial.number)) as driven:
            driven.run()


@pytest.fixture
def sweep(tmp_path):
    locations = Locations(tmp_path / ".nnag")
    with Store(locations) as store, contextlib.chdir(tmp_path):
        yield Sweep(store, locations)


def test_a_method_is_added_removed_and_renamed(sweep):
    sweep.begin(methods=["sgd", "svrg"])
    assert sweep.preview(methods=["sgd", "svrg"], trials=9) is None
    with pytest.raises(InputError, match=r"methods\.saga was added.*--amend.*--set name=NEW"):
        register(sweep.store, sweep.plan({"methods": ["sgd", "svrg", "saga"]}))
    found = sweep.amend(methods={"plain": {"method": "sgd"}, "saga": None})
    assert found == {"plain": (4, 0, 0), "saga": (0, 0, 4), "svrg": (0, 4, 0)}
    assert sweep.amendment.changes == [
        "methods.sgd is now methods.plain",
        "methods.svrg was removed",
        "methods.saga was added",
    ]


def test_a_renamed_method_keeps_its_trials_though_another_takes_its_label(sweep):
    sweep.begin(methods={"sgd": {"lr": RATES}})
    methods = {"plain": {"method": "sgd", "lr": RATES}, "sgd": {"lr": RATES, "batch": 8}}
    assert sweep.amend(methods=methods) == {"plain": (4, 0, 0), "sgd": (0, 0, 4)}
    assert sweep.amendment.changes == ["methods.sgd is now methods.plain", "methods.sgd was added"]


def test_a_full_search_counts_the_trials_that_it_has(sweep):
    sweep.begin(methods={"sgd": {"lr": RATES}})
    [note] = sweep.preview(methods={"sgd": {"lr": [*RATES, 0.5]}}, trials=2).notes
    assert note.startswith("sgd has its 4 trials already")


@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        ({"lr": [0.02, 0.04, 0.5]}, (2, 2, 1)),
        ({"lr": 0.04}, (1, 3, 0)),
        ({"lr": {"low": 0.015, "high": 1}}, (3, 1, 1)),
        ({"lr": {"low": 0.02, "high": 0.08, "step": 0.03}}, (2, 2, 1)),
        ({"lr": {"low": 0.5, "high": 1, "widen": True}}, (0, 4, 4)),  # qmc does not widen
        ({"lr": RATES, "decay": {"low": 0, "high": 1}}, (4, 0, 0)),
        ({"lr": RATES, "decay": 0.5}, (0, 4, 4)),
        ({"lr": RATES, "sampling": "replacement"}, (4, 0, 0)),
        ({"lr": RATES, "sampling": ["reshuffle", "replacement"]}, (4, 0, 0)),
        ({"lr": RATES, "sampling": "reshuffle"}, (0, 4, 4)),
        ({"lr": RATES, "method": "svrg"}, (0, 4, 4)),
    ],
)
def test_a_trial_stays_if_its_whole_setting_lies_in_the_new_space(sweep, entry, expected):
    sweep.begin(methods={"sgd": {"lr": RATES}})
    assert sweep.amend(methods={"sgd": entry}) == {"sgd": expected}
    [space] = sweep.amended.spaces
    assert len({space.key(trial.setting) for trial in sweep.trials}) == len(sweep.trials)


def test_an_open_range_keeps_what_lies_beyond_it_and_a_full_search_says_so(sweep):
    sweep.begin(methods={"sgd": {"lr": RATES}})
    methods = {"sgd": {"lr": {"low": 0.5, "high": 1, "log": True, "widen": True}}}
    amendment = sweep.preview(methods=methods, search={"sampler": "tpe"})
    assert [(each.kept, each.to_run) for each in amendment.effects] == [(4, 0)]
    assert "none will try its new space. Raise `trials`" in amendment.lines()[-1]
    assert sweep.amend(methods=methods, search={"sampler": "tpe"}, trials=6) == {"sgd": (4, 0, 2)}
    assert sweep.amendment.notes == []


def test_a_grid_keeps_only_its_own_points(sweep):
    def grid(points):
        lr = {"low": 0.1, "high": 0.7, "points": points}
        return {"methods": {"sgd": {"lr": lr}}, "search": {"sampler": "grid"}}

    sweep.begin(**grid(3))
    assert sweep.amend(**grid(4)) == {"sgd": (2, 1, 2)}
    assert sorted(t.setting["lr"] for t in sweep.trials) == pytest.approx([0.1, 0.3, 0.5, 0.7])


def test_a_step_size_that_is_now_given_ends_the_search_of_its_decay(sweep):
    sweep.begin(methods=["sgd"])
    sweep.amend(methods={"sgd": {"lr": 0.1}})
    assert [trial.setting for trial in sweep.trials] == [{"lr": 0.1, "decay": 0, "batch": 1}]


@pytest.mark.parametrize(
    ("before", "after", "kept"),
    [
        ({}, {"beta2": [0.99, 0.999], "eps": 1e-8, "warmup": 0}, 1),
        ({}, {"beta2": 0.9}, 0),  # which is only beta1's default
        ({"betas": [0.9, 0.999], "noise": 0}, {}, 1),
        ({"eps": 0.1}, {}, 0),
    ],
)
def test_a_key_may_come_and_go_with_its_default_value(sweep, before, after, kept):
    entry = {"lr": 0.1, "schedule": "constant"}
    sweep.begin(methods={"adam": entry | before})
    assert sweep.amend(methods={"adam": entry | after})["adam"][:2] == (kept, 1 - kept)


def test_requiring_the_theorem_keeps_the_trials_that_meet_it(sweep):
    methods = {"nnag+sgd": {"c": "0.1/sqrt(L)", "alpha": [0.5, 0.8], "beta": 2}}
    sweep.begin(methods=methods)
    search = {"sampler": "qmc", "require": "theorem"}
    [effect] = sweep.preview(methods=methods, search=search).effects
    assert (effect.kept, effect.reasons) == (1, {"they do not meet search.require": 1})


@pytest.mark.parametrize("change", [{"seeds": 2}, {"budget": {"passes": 3}}, {"samples": 31}])
def test_a_change_of_one_task_retires_its_trials_alone(sweep, change):
    sweep.begin(tasks={"a": TASK, "b": OTHER}, methods=["sgd"])
    tasks = {"a": TASK, "b": OTHER | change}
    assert sweep.amend(tasks=tasks, methods=["sgd"]) == {"a sgd": (4, 0, 0), "b sgd": (0, 4, 4)}
    fresh = sweep.plan({"tasks": tasks, "methods": ["sgd"]})
    assert sweep.amended.tasks["b"].spaces == fresh.tasks["b"].spaces  # by its new L
    assert len(sweep.amendment.changes) == 1


def test_a_task_keeps_its_trials_under_any_label(sweep):
    sweep.begin(methods=["sgd"])
    found = sweep.amend(tasks={"a": OTHER, "b": TASK}, methods=["sgd"])
    assert found == {"a sgd": (0, 0, 4), "b sgd": (4, 0, 0)}
    sweep.amend(tasks={"a": TASK, "b": OTHER}, methods=["sgd"])
    assert [trial.task for trial in sweep.trials] == [*"aaaabbbb"]
    assert sweep.amend(task=OTHER, methods=["sgd"]) == {"sgd": (4, 0, 0), "a sgd": (0, 4, 0)}


def shared(tasks, lr=RATES):
    return {"tasks": tasks, "tuning": "shared", "methods": {"sgd": {"lr": lr} if lr else None}}


def assert_each_setting_is_on_each_task(sweep, lead):
    plans = sweep.amended.tasks
    settings = {trial.shared: trial.setting for trial in sweep.trials if trial.task == lead}
    assert Counter(trial.shared for trial in sweep.trials) == dict.fromkeys(settings, len(plans))
    for trial in (trial for trial in sweep.trials if trial.task != lead):
        expected = carried(settings[trial.shared], "sgd", plans[lead], plans[trial.task])
        assert trial.setting == pytest.approx(expected)
    return set(settings)


def test_a_task_that_joins_a_shared_search_runs_its_settings_even_from_the_top(sweep):
    sweep.begin(**shared({"a": TASK, "b": OTHER}, lr=None))
    found = sweep.amend(**shared({"new": THIRD, "a": TASK, "b": OTHER}, lr=None))
    assert found == {"a sgd": (4, 0, 0), "b sgd": (4, 0, 0), "new sgd": (0, 0, 4)}
    assert assert_each_setting_is_on_each_task(sweep, "a") == {1, 2, 3, 4}


def test_a_shared_setting_is_retired_on_every_task_and_its_number_is_not_used_again(sweep):
    tasks = {"a": TASK, "b": OTHER}
    sweep.begin(**shared(tasks))
    last = sweep.trials[-1].setting["lr"]
    found = sweep.amend(**shared(tasks, [0.5 if lr == last else lr for lr in RATES]))
    assert found == {"a sgd": (3, 1, 1), "b sgd": (3, 1, 1)}
    assert assert_each_setting_is_on_each_task(sweep, "a") == {1, 2, 3, 5}


@pytest.mark.parametrize(("changed", "on_the_other"), [("a", (0, 4, 4)), ("b", (4, 0, 0))])
def test_a_shared_search_lives_on_its_leading_task(sweep, changed, on_the_other):
    tasks = {"a": TASK, "b": OTHER}
    sweep.begin(**shared(tasks, lr=None))
    found = sweep.amend(**shared(tasks | {changed: THIRD}, lr=None))
    assert (found.pop(f"{changed} sgd"), *found.values()) == ((0, 4, 4), on_the_other)
    assert_each_setting_is_on_each_task(sweep, "a")


def test_tuning_changes_from_each_to_shared_and_back(sweep):
    keys = shared({"a": TASK, "b": OTHER}, lr=None)
    sweep.begin(**keys | {"tuning": "each"})
    assert sweep.amend(**keys) == {"a sgd": (4, 0, 0), "b sgd": (0, 4, 4)}
    assert_each_setting_is_on_each_task(sweep, "a")
    assert set(sweep.amend(**keys | {"tuning": "each"}).values()) == {(4, 0, 0)}
    assert {trial.shared for trial in sweep.trials} == {0}


def test_another_leading_task_changes_the_whole_sweep_though_it_has_no_trial(sweep):
    def keys(**on_b):
        methods = {"sgd": {"lr": RATES, "batch": 1}}
        return shared({"a": TASK, "b": OTHER | on_b}) | {"methods": methods}

    setting, done = {"lr": 0.01, "decay": 0.0, "batch": 1}, TrialState.COMPLETE
    trial = Trial(0, "sgd", setting, state=done, outcome=Outcome(1.0, seeds=1), task="a", shared=1)
    sweep.begin([trial], **keys())
    changed = keys(methods={"sgd": {"batch": [1, 4]}})
    with pytest.raises(InputError, match="sgd were proposed on a and now are on b"):
        register(sweep.store, as_stored(sweep.store, sweep.plan(changed)))
    reordered = keys() | {"tasks": {"b": OTHER, "a": TASK}}
    assert sweep.preview(**reordered) is None  # since a goes on leading
    assert sweep.preview(**keys(held_out=True)).changes
    assert sweep.amend(**changed) == {"a sgd": (0, 1, 4), "b sgd": (0, 0, 4)}
    assert assert_each_setting_is_on_each_task(sweep, "b") == {2, 3, 4, 5}


def test_a_default_range_that_is_written_out_is_carried_otherwise(sweep):
    keys = shared({"a": TASK, "b": OTHER}, lr=None)
    sweep.begin(**keys)
    default = sweep.plan(keys).tasks["a"].spaces[0].describe()["decay"]
    written = keys | {"methods": {"sgd": {"decay": default}}}
    sweep.amend(**written)
    assert sweep.amendment.changes == [
        "methods.sgd.decay is now written out, and so scaled otherwise"
    ]
    assert_each_setting_is_on_each_task(sweep, "a")


@pytest.mark.parametrize(("sampler", "steered"), [("auto", ["sgd"]), ("qmc", [])])
def test_a_search_that_a_task_has_steered_is_retired_when_that_is_held_out(sweep, sampler, steered):
    def keys(tuning="shared", **on_a):
        tasks = {"a": TASK | on_a, "b": OTHER}
        keys = shared(tasks, {"low": 0.01, "high": 1}) | {"search": {"sampler": sampler}}
        return keys | {"tuning": tuning}

    sweep.begin(**keys("each"))
    assert sweep.amend(**keys())["a sgd"] == (4, 0, 0)
    assert sweep.amendment.steered_otherwise == steered
    sweep.amend(**keys() | {"tasks": {"a": TASK, "b": OTHER, "c": THIRD}})
    assert sweep.amendment.steered_otherwise == steered
    expected = (0, 4, 4) if steered else (4, 0, 0)
    assert sweep.amend(**keys(held_out=True))["a sgd"] == expected
    assert sweep.amendment.steered_otherwise == []


def test_a_task_that_has_steered_cannot_come_back_as_held_out(sweep):
    def keys(**others):
        return shared({"a": TASK, **others}, lr=None) | {"search": {"sampler": "auto"}}

    sweep.begin(**keys(b=OTHER))
    unseen = THIRD | {"held_out": True}
    assert sweep.amend(**keys(c=unseen))["a sgd"] == (4, 0, 0)
    assert sweep.amend(**keys(b=OTHER | {"held_out": True}, c=unseen))["a sgd"] == (0, 4, 4)


RULES = "def one(k, L, h=0.1):\n    return 0, h, 0\ndef two(k, L):\n    return 0, {}, 0\n"


def test_an_edit_retires_the_trials_of_that_method_alone(sweep, tmp_path):
    methods = {name: {"rule": f"two_rules:{name}"} for name in ("one", "two")}
    (tmp_path / "two_rules.py").write_text(RULES.format(0.2))
    sweep.begin(methods=methods)
    (tmp_path / "two_rules.py").write_text(RULES.format(0.25))
    methods["one"]["h"] = [0.1, 0.3]  # with its default among them
    assert sweep.amend(methods=methods) == {"one": (1, 0, 1), "two": (0, 1, 1)}
    assert sweep.amendment.effects[1].reasons == {"its code has changed": 1}


def pruning(rates, pruner="median"):
    task = {"kind": "command", "run": ["echo", "{lr}"], "objective": "loss", "last_step": 4}
    return {"task": task, "budget": None, "methods": {"m": {"lr": rates}}} | {
        "search": {"sampler": "qmc", "pruner": pruner}
    }


@pytest.mark.parametrize(
    ("rates", "pruner", "retired"),
    [
        ([1, 2, 3, 4, 5], "median", []),
        ([1, 2, 4], "median", [2]),  # two better ones are left
        ([2, 3, 4], "median", [0, 2, 3]),  # the third is spared, and so no rival of the fourth
        ([1, 2, 3, 4], "none", [2, 3]),
    ],
)
def test_a_pruned_trial_stays_only_if_it_would_be_pruned_again(sweep, rates, pruner, retired):
    def trial(number, state, steps):
        marks = [(0, step + 1) for step in range(steps)]
        outcome = Outcome(number, curve=[number] * steps, marks=marks, seeds=1)
        return Trial(number, "m", {"lr": number + 1}, state=state, outcome=outcome)

    trials = [trial(n, TrialState.COMPLETE, 4) for n in (0, 1)]
    trials += [trial(n, TrialState.PRUNED, 2) for n in (2, 3)]
    sweep.begin(trials, **pruning([1, 2, 3, 4]))
    changed = sweep.preview(**pruning(rates, pruner)).trials
    assert [trial.number for trial in changed if trial.retired] == retired
