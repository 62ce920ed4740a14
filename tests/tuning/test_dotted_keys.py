"""Keys such as `training.clip`, from the sampler through MLflow to the exports and the report."""

import io
import math
from dataclasses import replace

import pandas as pd
import pytest

from tests.tuning.by_hand import results_from
from tests.tuning.searching import search
from tests.tuning.test_marks import SCORE, Mlflow, all_words, marked
from tuning.report.charts.importances import importances_chart
from tuning.results.export import as_csv, trial_rows, trials_frame
from tuning.results.tuned import why_not_tuned
from tuning.sweepfile.space import SearchSpace

SPACE = {
    "optimizer": "mine:Mine",
    "source": "minibatch",
    "batch": 10,
    "lr": {"low": 1e-3, "high": 1, "log": True},
    "training.clip": {"low": 0.1, "high": 10, "log": True},
    "training.accumulate": [1, 2],
    "training.no_decay": [["bias", "norm"], ["bias"], []],
    "task.width": 16,
}


def score(setting):
    return 1 / (1 + math.log(setting["lr"] / 0.03) ** 2 + 1 / setting["training.clip"])


@pytest.mark.parametrize("sampler", ["tpe", pytest.param("auto", marks=pytest.mark.slow)])
def test_dotted_keys_are_searched_logged_and_reported(plan_of, sampler):
    plan = plan_of(methods=["sgd"], trials=12, search={"sampler": sampler, "seed": 0})
    plan = replace(plan, spaces=[SearchSpace.from_description("sgd", SPACE)])
    trials, _ = search(plan, score, maximise=True)
    facts, mlflow = replace(SCORE, samples=0), Mlflow()
    for trial in trials:
        mlflow.write(replace(trial, label="sgd"), marked([trial.outcome.objective], facts))
    definition = {"seeds": 2, "task": {"kind": "torch"}, "budget": {"iterations": 100}}
    sweep = {"facts": facts.as_json(), "confirm": 0, "sizes": {"sgd": 1e300}, "file": {}}
    sweep |= {"versions": {}, "definition": definition | {"methods": {"sgd": SPACE}}}
    results = results_from(sweep, list(mlflow.read()), mlflow)

    assert [row["params"] for row in trial_rows(results)] == [trial.setting for trial in trials]
    frame = pd.read_csv(io.StringIO(as_csv(trials_frame(results))))
    assert set(frame["task.width"]) == {16}
    assert frame["training.no_decay"][0] == str(trials[0].setting["training.no_decay"])
    assert "training.clip" in importances_chart(results).data[0].x[1]
    assert "training." in why_not_tuned(results, "sgd").untried
    assert "training.clip=" in all_words(results)
