"""How a stored sweep is read and compared, without running it."""

import pytest
import torch

from nnag.data.loading import load_dataset
from nnag.data.options import Options
from nnag.errors import InputError
from nnag.optim.optimizers import NNAG
from tests.releases.recorded import HERE
from tuning import run_sweep
from tuning.core.locations import Locations
from tuning.core.trials import Outcome, Trial, TrialState
from tuning.planning.checking import make_plan
from tuning.planning.definition import definition_of, differences, differences_from
from tuning.running.resuming import document_of, register
from tuning.storage.store import Store
from tuning.sweepfile.loading import load_sweep
from tuning.sweepfile.stored import as_stored_sweep
from tuning.sweepfile.upgrades import Convention, upgraded

QUADRATIC = {
    "task": {"kind": "quadratic", "eigenvalues": [1]},
    "budget": {"iterations": 5},
    "methods": ["nag"],
}
TABLE = {"kind": "logistic", "data": HERE / "project/shops.csv", "standardize": True}


@pytest.fixture
def locations(tmp_path):
    return Locations(tmp_path / ".nnag")


def plan_of(locations, overrides=(), **keys):
    sweep = load_sweep(QUADRATIC | keys, locations, overrides)
    return make_plan(as_stored_sweep(sweep, locations), locations)


def keep_as_0_1(locations, plan, definition=None, state=TrialState.COMPLETE, **outcome):
    """Store a sweep with one trial, and with the document that release 0.1.0 wrote."""
    name = plan.spec.name
    document = {key: document_of(plan)[key] for key in ("tree", "folder")}
    trial = Trial(0, plan.spaces[0].label, {}, state=state, outcome=Outcome(**outcome))
    with Store(locations) as store:
        store.create(name, definition or definition_of(plan), document)
        store.update(name, {"owner": "me"})
        store.save(name, "me", [trial], {})
        return upgraded(store.sweep(name))


@pytest.mark.parametrize(
    ("keys", "overrides", "stored"),  # the last is what release 0.1.0 made of the first two
    [
        ({"name": "the “big” one"}, [], 'the "big" one'),
        ({"name": "the ‘big’ one, „too“"}, [], 'the "big" one, "too"'),
        ({"name": "“big”"}, [], "big"),
        ({}, [("name", "“big one”")], "“big one”"),
        ({}, [("name", "“a” or “b”")], '“a” or "b"'),
    ],
)
def test_a_name_is_found_as_it_was_stored(locations, keys, overrides, stored):
    keep_as_0_1(locations, plan_of(locations, name=stored))
    plan = plan_of(locations, overrides, **keys)
    assert (plan.spec.name, document_of(plan)["tree"]["name"]) == (stored, stored)

    # Without the store, as for a sweep that was submitted.
    elsewhere = Locations(locations.workspace / "elsewhere")
    elsewhere.remember(stored)
    assert load_sweep(QUADRATIC | keys, elsewhere, overrides).spec.name == stored


def test_a_name_that_is_stored_as_it_is_typed_goes_first(locations):
    for name in ("the “big” one", 'the "big" one', "model"):
        keep_as_0_1(locations, plan_of(locations, name=name))
    for name in ("the “big” one", 'the "big" one', "model'", "model’", "Model"):
        assert plan_of(locations, name=name).spec.name == name


def test_a_stored_label_also_serves_the_first_settings_and_a_new_label_is_a_change(locations):
    entry = {"method": "nag", "lr": [0.1, 0.2]}
    record = keep_as_0_1(locations, plan_of(locations, methods={'a "b"': entry}))
    search = {"first": {"a “b”": {"lr": 0.2}}}
    plan = plan_of(locations, methods={"a “b”": entry}, search=search)
    assert (differences_from(record, plan), list(plan.first_settings)) == ([], ['a "b"'])
    changes = differences_from(record, plan_of(locations, methods={"a “c”": entry}))
    assert [change.label for change in changes] == ['a "b"', "a “c”"]


def test_a_column_with_straight_quotes_is_found_by_curly_ones(tmp_path):
    file = tmp_path / "a.csv"
    file.write_text('a,"size ""cm""",y\n1,1,0\n2,5,1\n3,2,0\n')
    assert load_dataset(file, Options(ignore=["size “cm”"])).features.shape == (3, 1)


def test_a_difference_says_where_it_is_and_which_method_it_concerns(locations):
    def definition(low, seeds):
        methods = {"mine": {"method": "nag", "lr": {"low": low, "high": 1}}}
        return definition_of(plan_of(locations, methods=methods, seeds=seeds))

    changes = differences(definition(0.1, 1), definition(0.2, 2))
    assert [(change.path, change.label) for change in changes] == [
        (("seeds",), None),
        (("methods", "mine", "lr", "low"), "mine"),
    ]


def test_a_change_of_a_grids_points_is_noticed_also_in_a_sweep_stored_without_them(locations):
    three, five = (
        plan_of(locations, methods={"nag": {"lr": {"low": 0.1, "high": 1, "points": count}}})
        for count in (3, 5)
    )
    definition = definition_of(three)
    del definition["methods"]["nag"]["lr"]["points"]
    record = keep_as_0_1(locations, three, definition)
    assert differences_from(record, three) == []
    [change] = differences_from(record, five)
    assert change.sentence == "methods.nag.lr.points was 3 and is now 5"


@pytest.mark.parametrize("state", [TrialState.COMPLETE, TrialState.FAILED])
def test_a_convention_is_kept_unless_every_trial_has_failed(locations, state):
    plan = plan_of(locations, task=TABLE, methods=["sgd"])
    definition = definition_of(plan)
    definition["task"]["data_hash"] = definition["task"]["data_hash"].removesuffix("+centred")
    keep_as_0_1(locations, plan, definition, state)
    sweep = as_stored_sweep(plan.file, locations)
    assert (Convention.UNCENTRED in sweep.conventions) == (state is TrialState.COMPLETE)


def test_a_file_that_is_now_read_otherwise_is_not_blamed_on_the_user(locations, tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n1,+\n2,-\n3,+\n4,+\n")
    task = {"kind": "logistic", "data": tmp_path / "a.csv"}
    as_it_was_read = plan_of(locations, task=task | {"positive": "-"}, methods=["sgd"])
    keep_as_0_1(locations, as_it_was_read)
    with Store(locations) as store:
        with pytest.raises(InputError, match=r"has corrected how it is read.*`positive`") as raised:
            register(store, plan_of(locations, task=task, methods=["sgd"]))
        assert "Undo" not in str(raised.value)
        assert not register(store, as_it_was_read)


@pytest.mark.slow
def test_a_search_that_widens_a_range_leaves_the_definition_as_declared(in_process):
    declared = {"low": 1e-6, "high": 1e-5, "log": True, "widen": True}
    sweep = QUADRATIC | {"methods": {"nag": {"lr": declared}}, "trials": 6}
    frame = run_sweep(sweep, workspace=in_process.workspace)
    assert frame["lr"].max() > declared["high"]
    with Store(in_process) as store:
        assert store.sweep("sweep").definition["methods"]["nag"]["lr"] == declared


def network_plan(locations, entry, **task):
    task = {"kind": "torch", "factory": f"{HERE / 'project/models.py'}:loader"} | task
    return plan_of(locations, task=task, methods={"sgd": entry})


@pytest.mark.slow
@pytest.mark.parametrize(("entry", "warns"), [({}, True), ({"batch": 1}, False)])
def test_a_loader_without_a_batch_size_gets_a_warning(locations, entry, warns):
    plan = network_plan(locations, entry)
    assert plan.spaces[0].fixed["batch"] == 1
    assert any("one sample at a time" in warning for warning in plan.warnings) == warns


MISSCORED = """
import torch
from sklearn.metrics import r2_score
from torch import nn

import nnag

def weighted():
    inputs = torch.randn(200, 2)
    data = inputs, (inputs[:, 0] > 1).long()
    loss = nn.CrossEntropyLoss(torch.tensor([1.0, 9.0]))
    validation = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(*data), 8)
    return nnag.Problem(lambda: nn.Linear(2, 2), loss, data, validation)

def reordered():
    inputs = torch.randn(200, 2)
    data = inputs, inputs[:, :1] * 5
    return nnag.Problem(lambda: nn.Linear(2, 1), nn.MSELoss(), data, metrics={"r2": r2_score})
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("factory", "objective", "flaw"),
    [("weighted", "loss", "averaged the objective"), ("reordered", "r2", "the outputs as y_true")],
)
def test_a_stored_sweep_whose_objective_was_wrong_does_not_go_on(
    locations, tmp_path, factory, objective, flaw
):
    (tmp_path / "misscored.py").write_text(MISSCORED)
    factory = f"{tmp_path / 'misscored.py'}:{factory}"
    task = {"kind": "torch", "factory": factory, "objective": objective, "direction": "minimise"}
    plan = plan_of(locations, task=task, methods={"sgd": {"lr": 0.1}})
    definition = definition_of(plan)
    definition["problem"] = definition["problem"] | {"handling": []}
    keep_as_0_1(locations, plan, definition, seeds=1)
    with Store(locations) as store, pytest.raises(InputError, match=f"are wrong.*{flaw}"):
        register(store, plan)


@pytest.mark.slow
def test_the_steps_on_the_page_on_upgrading_give_the_old_behaviour(locations):
    assert network_plan(locations, {"lr": 0.1}).facts.known_smoothness is None
    assert network_plan(locations, {"lr": 0.1}, smoothness="estimate").facts.known_smoothness
    assert "adam" in load_sweep("cifar10", locations, [("methods.adam", "{}")]).spec.methods

    def stepped(**group):
        x = torch.ones(1, requires_grad=True)
        x.grad = torch.ones(1)
        NNAG([{"params": [x], **group}], c=0.1).step()
        return x.item()

    assert stepped() == stepped(lr=1) != stepped(lr=0.5)
