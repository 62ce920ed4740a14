"""Whole and stepped ranges, first settings, and the space that a stored sweep keeps."""

import pytest

from nnag.errors import InputError
from tests.tuning.searching import search
from tuning.core.locations import Locations
from tuning.core.trials import Trial
from tuning.planning.checking import make_plan
from tuning.planning.definition import definition_of
from tuning.running.resuming import as_stored, document_of, register
from tuning.storage.store import Store
from tuning.sweepfile.loading import load_sweep
from tuning.sweepfile.space import Range, SearchSpace

SAMPLERS = ["auto", "tpe", "gp", "qmc", "random", "grid"]
HEAD = "task: {kind: logistic, samples: 50, features: 3}\nbudget: {iterations: 50}\n"
RULE = "def mine(k, L, lr, {}):\n    return 0, lr, 0\n"


@pytest.fixture
def plan_from(tmp_path):
    def build(text, argument="period: int = 5"):
        (tmp_path / "rules.py").write_text("from typing import *\n" + RULE.format(argument))
        (tmp_path / "s.yaml").write_text(HEAD + text)
        locations = Locations(tmp_path / ".nnag")
        return make_plan(load_sweep(tmp_path / "s.yaml", locations), locations)

    return build


def own(period):
    return f"methods:\n  mine: {{rule: rules:mine, lr: 0.1, period: {period}}}\n"


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_every_sampler_keeps_to_the_steps(plan_of, sampler):
    space = {
        "lr": {"low": 0.1, "high": 0.7, "step": 0.1},
        "batch": {"low": 3, "high": 11, "step": 4},
    }
    trials, _ = search(plan_of(methods={"sgd": space}, trials=12, search={"sampler": sampler}))
    assert len({(each.setting["lr"], each.setting["batch"]) for each in trials}) == 12
    assert {each.setting["lr"] for each in trials} <= {0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7}
    assert {repr(each.setting["batch"]) for each in trials} <= {"3", "7", "11"}


@pytest.mark.parametrize(
    ("argument", "entry", "is_whole"),
    [
        ("period: int = 5", "", True),
        ("period: 'int' = 5", "", True),
        ("period: int | None = None", "", True),
        ("period: Optional[int] = None", "", True),
        ("period: int = 5", ", integer: false", False),
        ("period: float = 5", "", False),
        ("period=0.5", ", integer: true", True),
        ("period=0.5", ", whole: true", True),
        ("period=0.5", ", step: 2", True),
        ("period=0.5", ", step: 0.5", False),
    ],
)
def test_a_range_is_whole_if_it_or_its_argument_says_so(plan_from, argument, entry, is_whole):
    plan = plan_from(own(f"{{low: 2, high: 10{entry}}}"), argument)
    [space] = plan.spaces
    assert type(space.at([0.37])["period"]) is (int if is_whole else float)
    assert SearchSpace.from_description("mine", space.describe()).searched == space.searched
    assert not plan.warnings


def test_an_argument_that_only_looks_whole_is_asked_about(plan_from):
    [warning] = plan_from(own("{low: 2, high: 10}"), "period=5").warnings
    assert "`integer: true` or `integer: false`" in warning
    assert repr(plan_from(own("[1e3, 2^4]")).spaces[0].searched["period"]) == "(1000, 16)"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (own("{low: 0.5, high: 10}"), "line 4: methods.mine.period: .* annotated `int`"),
        (own("{low: 0.5, high: 9, integer: true}"), "line 4: .*low: it must be a whole"),
        (own("{low: 2, high: 9, step: 2}"), "line 4: .*step: .* set high to 10"),
        (own("{low: 2, high: 9, step: 0}"), "line 4: .*step: it must be above 0"),
        (own("{low: 2, high: 9, step: 1e-300}"), "line 4: .*step: it gives over"),
        (own("{low: 2, high: 8, step: 2, log: true}"), "line 4: .*step: .* log scale"),
        (own("{low: 2, high: 8, step: 1.5, integer: true}"), "line 4: .*step: it must be a whole"),
        (own("{low: 2, high: 2, widen: true}"), "line 4: .* low below its high"),
        (own("{low: 2, high: 8, widen: maybe}"), "line 4: .*widen: it must be true or false"),
        (own("{low: 2, high: 8, wide: true}"), "line 4: .*wide: .*widen"),
        ("methods:\n  sgd: {batch: {low: 1, high: 4, integer: false}}", "line 4: .* always whole"),
    ],
)
def test_a_bad_range_is_refused_with_its_line(plan_from, text, message):
    with pytest.raises(InputError, match=message):
        plan_from(text)


METHODS = "methods:\n  sgd: {lr: {low: 0.1, high: 1}, batch: [1, 4]}\n  nnag+sgd:\n"


@pytest.mark.parametrize(
    ("first", "message"),
    [
        ("{sgd: [{lr: 0.5}, {lr: 2}]}", r"first.sgd.1.lr: 2.0 lies outside .* `widen: true`"),
        ("{sgd: [{batch: 2}]}", "2 is not among the choices of methods.sgd.batch"),
        ("{sgd: [{decay: 0.5}]}", "methods.sgd.decay is fixed at 0.0"),
        ("{sgd: [{lrr: 0.5}]}", "sgd neither searches nor fixes it.*lr"),
        ("{sgd: [{lr: fast}]}", "not a number"),
        ("{sgd: [{lr: [0.2, 0.3]}]}", "a number belongs here"),
        ("{sgd: [0.5]}", "gives values by name"),
        ("{adam: [{lr: 0.5}]}", "no such label"),
        ("{nnag+sgd: [{alpha: -1}]}", "must be a number of 0 or more"),
        ("[1, 2]", "must give settings by label"),
        ("{nnag+sgd: [{c: 0.1, beta: 300}]}\n  require: theorem", "require is theorem, but k0"),
    ],
)
def test_a_bad_first_setting_is_refused_with_its_line(plan_from, first, message):
    with pytest.raises(InputError, match=f"line 7: search.*{message}"):
        plan_from(f"{METHODS}search:\n  first: {first}\n")


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_first_settings_come_first_and_count_as_trials(plan_from, sampler):
    first = "{NNAG + SGD: [{c: 100/sqrt(L), α: 0.1, beta: 2}, {c: 0.5}]}"
    plan = plan_from(
        f"methods: [nnag+sgd]\ntrials: 10\nsearch: {{sampler: {sampler}, first: {first}}}"
    )
    trials, _ = search(plan, lambda setting: setting["c"])
    assert len(trials) == 10
    outside = {"c": 100 / plan.facts.smoothness**0.5, "alpha": 0.1, "beta": 2, "batch": 1}
    assert trials[0].setting == pytest.approx(outside)
    assert trials[1].setting["c"] == 0.5
    resumed, _ = search(plan, lambda setting: setting["c"], stored=trials[:1])
    assert [each.proposed_by for each in resumed].count("user") == 2


@pytest.mark.parametrize(
    ("argument", "dimension", "expected"),
    [
        ("period: int = 5", "{low: 2, high: 20}", 5),
        ("period: int = 50", "{low: 2, high: 20}", 11),
        ("period: int", "{low: 2, high: 20}", 11),
        ("period=0", "{low: 0, high: 0.5}", 0),
        ("period=0", "[0, 0.5, 0.9]", 0),
        ("period=None", "[2, 3, null, 4, 5, 6]", None),
    ],
)
def test_a_first_setting_keeps_the_defaults_of_the_users_code(
    plan_from, argument, dimension, expected
):
    plan = plan_from(own(dimension) + "search: {first: {mine: [{lr: 0.1}]}}", argument)
    assert plan.first_settings["mine"][0]["period"] == expected


def test_a_first_setting_beside_a_grid_costs_it_no_point(plan_from):
    entry = "methods: {sgd: {lr: {low: 0.1, high: 0.3, points: 3}}}\n"
    plan = plan_from(entry + "search: {sampler: grid, first: {sgd: [{lr: 0.15}, {lr: 0.1}]}}")
    trials, proposer = search(plan)
    assert sorted(each.setting["lr"] for each in trials) == pytest.approx([0.1, 0.15, 0.2, 0.3])
    assert proposer.wanted == plan.trials_for(plan.spaces[0])


def test_check_says_what_a_given_step_size_leaves_unsearched(plan_from):
    notes = plan_from("methods: {sgd: {lr: 0.1}, nnag+svrg: {c: 0.1}, svrg: {lr: 1}}").remarks.notes
    assert [note.split(" is not searched")[0] for note in notes] == [
        "sgd: `decay`",
        "nnag+svrg: `restart`",
    ]
    assert not plan_from("methods: {sgd: {lr: 0.1, decay: 0}}").remarks.notes
    assert "restart" in plan_from("methods: {nnag+svrg: {alpha: 0.8}}").spaces[0].searched


def test_an_open_count_of_the_users_stays_above_zero(plan_from):
    assert plan_from(own("{low: 3, high: 20, widen: true}")).spaces[0].widest("period").low == 1


def test_a_first_setting_may_not_name_a_key_twice(plan_from):
    with pytest.raises(InputError, match=r"line 3.*means the same as `step`"):
        plan_from("search: {first: {sgd: {step: 0.1, lr: 0.2}}}\nmethods: [sgd]")


def test_a_blind_sampler_says_that_it_will_not_widen(plan_from):
    entry = "methods: {sgd: {lr: {low: 0.1, high: 1, widen: true}}}\n"
    assert "will not widen" in plan_from(entry + "search: {sampler: qmc}").warnings[0]
    assert not plan_from(entry).warnings


# As version 0.8 stored `nnag+svrg` with its defaults, but for the digits of 1/sqrt(L).
OLD_SPACE = {
    "method": "nnag+svrg",
    "batch": 1,
    "restart": "epoch",
    "c": {"low": 0.01, "high": 1.0, "log": True},
    "alpha": {"low": 0.75, "high": 0.99, "log": False},
    "beta": {"low": 2.0, "high": 300.0, "log": True},
}


@pytest.mark.parametrize(("named", "sampler"), [("", "tpe"), ("search: {sampler: GP}\n", "gp")])
def test_a_stored_sweep_keeps_its_sampler_and_its_space(plan_from, tmp_path, named, sampler):
    plan = plan_from(named + "methods: [nnag+svrg]")
    document = {"tree": plan.file.document.tree, "folder": str(tmp_path)}
    with Store(Locations(tmp_path)) as store:
        store.create("s", definition_of(plan) | {"methods": {"nnag+svrg": OLD_SPACE}}, document)
        store.update("s", {"owner": "me"})
        store.save("s", "me", [Trial(0, "nnag+svrg", {})], {})
        for _ in range(2):  # the second time, the store has been written by this version
            resumed = as_stored(store, plan_from("trials: 99\nmethods: [nnag+svrg]"))
            register(store, resumed)
            assert resumed.spec.search.sampler.name == sampler
            assert resumed.spaces[0].describe() == OLD_SPACE
            assert resumed.spaces[0].searched["alpha"] == Range(0.75, 0.99)
            assert "goes on with the space that it began with" in resumed.remarks.notes[0]
            assert f"goes on with the sampler {sampler}" in resumed.remarks.notes[1]
            row = {"definition": definition_of(resumed), "document": document_of(resumed)}
            store.update("s", row)

        chosen = as_stored(store, plan_from("search: {sampler: auto}\nmethods: [nnag+svrg]"))
        assert chosen.spec.search.sampler.name == "auto"
        first = plan_from("search: {first: {nnag+svrg: {alpha: 0.5}}}\nmethods: [nnag+svrg]")
        with pytest.raises(InputError, match=r"line 3.*0\.5 lies outside"):
            as_stored(store, first)
        with pytest.raises(InputError, match=r"alpha was .* and is now 0\.5"):
            register(store, as_stored(store, plan_from("methods: {nnag+svrg: {alpha: 0.5}}")))
