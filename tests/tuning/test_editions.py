"""A built-in sweep that has changed, in a workspace that holds its earlier edition."""

from dataclasses import replace

import pytest

from tests.support import QuickShell
from tuning.cluster.bundle import Bundle, open_bundle
from tuning.core.locations import Locations
from tuning.core.trials import Trial
from tuning.planning.checking import make_plan
from tuning.planning.definition import definition_of
from tuning.running.resuming import document_of, register
from tuning.storage.store import Store
from tuning.sweepfile.loading import load_sweep
from tuning.sweepfile.stored import as_stored_sweep

# As version 0.5 had it.
QUICKSTART = {
    "name": "quickstart",
    "task": {"kind": "logistic"},
    "budget": {"passes": 30},
    "seeds": 20,
    "trials": 24,
    "confirm": 20,
    "methods": {
        "nnag": {"noise": 1},
        "nnag+sgd": None,
        "nnag+svrg": None,
        "sgd": None,
        "svrg": None,
    },
}


@pytest.fixture
def locations(tmp_path):
    return Locations(tmp_path / ".nnag")


def keep(locations, sweep, *, noted=True):
    """Store a sweep with one trial. Before 0.6 no edition was `noted`."""
    plan = make_plan(sweep, locations)
    document = document_of(plan)
    if not noted:
        del document["edition"]
    with Store(locations) as store:
        store.create(sweep.spec.name, definition_of(plan), document)
        store.update(sweep.spec.name, {"owner": "me", "document": document})
        store.save(sweep.spec.name, "me", [Trial(0, "sgd", {})], {})


def asked_for(locations, built_in="quickstart", **overrides):
    return as_stored_sweep(load_sweep(built_in, locations, list(overrides.items())), locations)


@pytest.mark.parametrize("name", ["quickstart", "renamed"])
def test_the_same_command_resumes_and_extends_the_stored_sweep(locations, name):
    keep(locations, load_sweep(QUICKSTART | {"name": name}, locations), noted=False)
    for trials in (30, 40):  # the second time, the store has been written by this version
        sweep = asked_for(locations, name=name, trials=trials)
        assert (sweep.spec.trials, sweep.spec.repeats, len(sweep.spec.methods)) == (trials, 1, 5)
        assert "goes on with the stored one" in sweep.note
        with Store(locations) as store:
            assert not register(store, make_plan(sweep, locations))  # which refuses any change
        keep(locations, sweep)
    assert asked_for(locations, name="new").spec.repeats > 1


def test_a_check_and_a_submitted_job_find_the_stored_sweep_too(locations, tmp_path):
    keep(locations, load_sweep(QUICKSTART, locations), noted=False)
    preview = QuickShell(tmp_path).json("check", "quickstart")
    assert (preview["trials"], "has changed since" in preview["notes"][0]) == (120, True)
    Bundle(load_sweep("quickstart", locations, [("trials", "30")]), tmp_path).close()
    spec = open_bundle(tmp_path, "quickstart", locations).spec
    assert (spec.trials, list(spec.methods)) == (30, list(QUICKSTART["methods"]))


def test_any_later_change_of_a_built_in_is_noticed(locations):
    keep(locations, replace(load_sweep(QUICKSTART, locations), edition="quickstart 00000000"))
    assert asked_for(locations).spec.seeds == 20


def test_no_other_sweep_takes_the_place_of_a_built_in(locations):
    keep(locations, load_sweep(QUICKSTART | {"name": "own"}, locations))
    keep(locations, load_sweep("quickstart", locations, [("seeds", 3)]))
    keep(locations, load_sweep("counterexample", locations, [("seeds", 3)]), noted=False)
    keep(
        locations,
        load_sweep(QUICKSTART | {"name": "unlike", "methods": ["svrg"]}, locations),
        noted=False,
    )
    own = {"task": {"kind": "quadratic", "eigenvalues": [1]}, "methods": ["nag"], "seeds": 3}
    keep(locations, load_sweep(QUICKSTART | own | {"name": "logistic"}, locations), noted=False)
    assert asked_for(locations, "logistic").note is None
    for sweep in (
        asked_for(locations, name="own"),
        asked_for(locations, name="unlike"),
        asked_for(locations),
        asked_for(locations, "counterexample"),
    ):
        assert (sweep.note, sweep.spec.seeds in (3, 20)) == (None, False)
