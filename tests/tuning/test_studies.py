"""The export for Optuna, as Optuna itself reads it."""

import contextlib
import math
import sqlite3
from dataclasses import replace

import optuna
import pytest
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

from nnag.errors import InputError
from tests.support import QuickShell
from tests.tuning.by_hand import NETWORK, finished_sweep
from tuning.core.trials import TrialState
from tuning.results.studies import as_studies, require_replaceable

OWN = {
    "optimizer": "mine:Mine",
    "source": "minibatch",
    "lr": {"low": 1e-4, "high": 0.1, "log": True},
    "depth": {"low": 1, "high": 9, "log": False, "whole": True},
    "betas": [[0.9, 0.99], None, "auto", True],
    "eps": 1e-8,
}


@pytest.fixture
def exported(tmp_path):
    """The storage that Optuna opens on the export of some results."""
    with contextlib.ExitStack() as stack:

        def export(results):
            (tmp_path / "a.db").write_bytes(as_studies(results))
            storage = optuna.storages.RDBStorage(f"sqlite:///{tmp_path}/a.db")
            stack.callback(storage.engine.dispose)
            return storage

        yield export


def test_each_state_and_each_kind_of_parameter_arrives(exported):
    results = finished_sweep({"mine": [0.5, 0.25, 0.75, math.inf, 0.1, 0.1, 0.1]})
    results.sweep["definition"]["methods"]["mine"] = OWN
    states = ["complete", "complete", "pruned", "diverged", "failed", "running", "waiting"]
    choices, beyond = [(0.9, 0.99), None, "auto", True], math.nextafter(0.1, 1)
    for n, run in enumerate(results.runs):
        params = {"lr": beyond / (n + 1), "depth": n + 1, "betas": choices[n % 4], "eps": 1e-8}
        results.runs[n] = replace(run, state=TrialState(states[n]), params=params)
    study = optuna.load_study(study_name="mine", storage=exported(results))
    assert [(each.state.name, each.value) for each in study.trials] == [
        *(("COMPLETE", 0.5), ("COMPLETE", 0.25), ("PRUNED", 0.75)),
        *(("FAIL", None), ("FAIL", None), ("RUNNING", None), ("WAITING", None)),
    ]
    assert [each.user_attrs["state"] for each in study.trials] == states
    assert [each.number for each in study.trials if each.user_attrs["winner"]] == [1]
    assert [each.params["betas"] for each in study.trials[:4]] == ["(0.9, 0.99)", *choices[1:]]
    first = study.trials[0]
    assert (first.params["lr"], first.duration.total_seconds()) == (beyond, 2.5)
    assert first.distributions == {
        "lr": FloatDistribution(1e-4, beyond, log=True),
        "depth": IntDistribution(1, 9),
        "betas": CategoricalDistribution(["(0.9, 0.99)", None, "auto", True]),
    }
    assert study.user_attrs == {"nnag_sweep": "by hand", "fixed": {"eps": 1e-8}}
    [dots] = optuna.visualization.plot_slice(study, ["lr"]).data
    assert list(dots.y) == [0.5, 0.25]


def test_each_repeat_is_a_study_and_a_network_has_its_direction_and_epochs(exported):
    accuracy = replace(NETWORK, metric="accuracy", maximise=True)
    results = finished_sweep({"a": [0.7, 0.9, 0.8]}, accuracy)
    for run, repeat in zip(results.runs, "001", strict=True):
        run.tags.update(repeat=repeat, direction="maximise")
    storage = exported(results)
    assert optuna.get_all_study_names(storage) == ["a (repeat 0)", "a (repeat 1)"]
    study = optuna.load_study(study_name="a (repeat 0)", storage=storage)
    assert (study.best_value, study.metric_names) == (0.9, ["validation accuracy"])
    assert study.best_trial.intermediate_values == {1: 1e-3, 2: 1e-4, 3: 1e-5, 4: 0.9}


def test_only_an_untouched_export_is_written_over(exported, tmp_path):
    storage, file = exported(finished_sweep({"a": [0.5]})), tmp_path / "a.db"
    (tmp_path / "empty.db").touch()
    for harmless in (file, tmp_path / "empty.db", tmp_path / "new.db"):
        require_replaceable(harmless, "by hand")
    with pytest.raises(InputError, match="another sweep, 'by hand'"):
        require_replaceable(file, "other")
    optuna.load_study(study_name="a", storage=storage).add_trial(optuna.create_trial(value=1))
    (tmp_path / "text.db").write_text("not a database")
    with contextlib.closing(sqlite3.connect(tmp_path / "other?.db")) as other:
        other.execute("CREATE TABLE mine (a)")
    for name in ("a.db", "text.db", "other?.db"):
        with pytest.raises(InputError, match="would be lost"):
            require_replaceable(tmp_path / name, "by hand")


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["--format", "optuna"], "Add -o FILE"),
        (["-o", "a.db", "--curves"], "no place for --curves"),
        (["-o", "a.study"], "in .db for Optuna"),
    ],
)
def test_flags_that_do_not_fit_are_explained(tmp_path, words, said):
    assert said in QuickShell(tmp_path)("export", "any", *words, code=2).stderr
