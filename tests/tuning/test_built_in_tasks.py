"""The tasks that need no file: conditioned data, scikit-learn's data sets, and small networks."""

import numpy as np
import pytest
import torch
from sklearn import datasets, linear_model, preprocessing

from benchmarks.serverless import ServerlessSweep, plan_for
from nnag.convex.catalogue import LOSSES
from nnag.convex.linear_model import synthetic_data
from nnag.data import shipped
from nnag.errors import InputError
from nnag.networks.packs import stacking_of
from nnag.networks.small import perceptron_problem, teacher_samples
from tuning.planning.definition import definition_of
from tuning.results.comparison import compare


@pytest.fixture(autouse=True)
def threads_are_kept():
    threads = torch.get_num_threads()
    yield
    torch.set_num_threads(threads)


def sweep(task, **keys):
    return {"task": task, "budget": {"passes": 3}, "methods": {"adam": {"lr": 0.02}}} | keys


def task_definition(**task):
    return definition_of(plan_for(sweep(task)))["task"]


@pytest.mark.parametrize(("samples", "condition"), [(200, 1), (200, 1e3), (30, 1e3), (9000, 1e10)])
def test_the_features_have_exactly_the_condition_number(samples, condition):
    rows, _ = synthetic_data(LOSSES["logistic"], samples, 30, 0, condition)
    eigenvalues = np.linalg.svd(rows, compute_uv=False) ** 2 / samples
    assert eigenvalues == pytest.approx(np.geomspace(1, 1 / condition, 30), rel=1e-8, abs=0)


def test_scaling_each_feature_does_not_undo_the_conditioning():
    rows, _ = synthetic_data(LOSSES["logistic"], 200, 30, 0, 1000)
    assert np.linalg.cond(rows / np.linalg.norm(rows, axis=0)) ** 2 > 700


def test_the_optimum_is_found_at_the_largest_condition_number():
    plan = plan_for(sweep({"kind": "least-squares", "condition": "1e10"}))
    rows, labels = synthetic_data(LOSSES["least-squares"], 1000, 10, 0, 1e10)
    assert plan.facts.smoothness == pytest.approx(1)
    assert plan.facts.optimum == pytest.approx(np.linalg.lstsq(rows, labels)[1][0] / 2000, rel=1e-9)


def test_without_the_keys_the_data_and_the_definition_are_those_of_stored_sweeps():
    rng = np.random.default_rng(3)
    planted, rows = rng.standard_normal(4), rng.standard_normal((50, 4)) + 1
    expected = rows, rows @ planted + rng.standard_normal(50)
    np.testing.assert_equal(synthetic_data(LOSSES["least-squares"], 50, 4, 3), expected)
    plain = task_definition(kind="logistic")
    assert not plain.keys() & {"condition", "dataset"}
    assert task_definition(kind="logistic", condition=5) == plain | {"condition": 5}


@pytest.mark.parametrize(
    ("name", "load", "positive", "numbers"),
    [
        ("Breast_Cancer", datasets.load_breast_cancer, [], [1]),
        ("digits", datasets.load_digits, [3, 8], [3, 8]),
        ("iris", datasets.load_iris, "versicolor", [1]),
        ("wine", datasets.load_wine, "class_2", [2]),
    ],
)
def test_a_data_set_gives_the_optimum_that_scikit_learn_finds(name, load, positive, numbers):
    keys = {"dataset": name, "positive": positive, "standardize": True, "intercept": True}
    plan = plan_for(sweep({"kind": "logistic", **keys}))
    rows, classes = load(return_X_y=True)
    rows = np.column_stack([preprocessing.scale(rows), np.ones(len(rows))])
    signs = np.where(np.isin(classes, numbers), 1, -1)
    peer = linear_model.LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-10)
    [x] = peer.fit(rows, signs).coef_
    lowest = (np.logaddexp(0, -signs * (rows @ x)).sum() + x @ x / 2) / len(rows)
    assert plan.facts.optimum == pytest.approx(lowest, rel=1e-9)


def test_diabetes_is_in_its_original_units():
    plan = plan_for(sweep({"kind": "least-squares", "dataset": "diabetes", "l2": 0}))
    rows, labels = datasets.load_diabetes(return_X_y=True, scaled=False)
    assert plan.facts.optimum == pytest.approx(np.linalg.lstsq(rows, labels)[1][0] / 2 / 442)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"kind": "logistic", "positive": "setosa"}, {"kind": "mlp"}])
def test_the_definition_changes_with_the_content_of_a_data_set(monkeypatch, keys):
    before, iris = task_definition(dataset="iris", **keys), datasets.load_iris()
    iris.data[0, 0] += 1
    monkeypatch.setattr(datasets, "load_iris", lambda: iris)
    after = task_definition(dataset="iris", **keys)
    assert [key for key in before if before[key] != after[key]] == ["data_hash"]


@pytest.mark.parametrize(
    ("kind", "keys", "message"),
    [
        ("logistic", {"condition": 0.5}, "greater than or equal to 1"),
        ("logistic", {"condition": 9, "samples": 5}, "fewer samples than features"),
        ("logistic", {"condition": 9, "features": 1}, "with one feature"),
        ("logistic", {"condition": 9, "data": "a.csv"}, "condition is for synthetic.*`data`"),
        ("logistic", {"condition": 9, "dataset": "iris"}, "condition is for synthetic.*`dataset`"),
        ("logistic", {"dataset": "iris", "data": "a.csv"}, "both name the data"),
        ("logistic", {"dataset": "digit"}, "is not allowed.*digits"),
        ("logistic", {"dataset": "iris", "label": 1}, "label is for a data file"),
        ("logistic", {"dataset": "iris"}, "3 classes .setosa, versicolor, virginica.*positive"),
        ("logistic", {"dataset": "iris", "positive": "rose"}, "Choose from: setosa"),
        ("logistic", {"dataset": "diabetes"}, "are numbers. Set `kind: least-squares`"),
        ("least-squares", {"dataset": "wine"}, "are classes. Set `kind: logistic`"),
        ("least-squares", {"dataset": "diabetes", "positive": 1}, "positive is for classes"),
        ("mlp", {"dataset": "iris", "classes": 3}, "classes is for synthetic data"),
        ("mlp", {"hidden": [8, 0]}, "greater than or equal to 1"),
        ("mlp", {"samples": 10**6, "features": 1000}, "over the limit"),
        ("mlp", {"data": "a.csv"}, "no such key"),
        ("cnn", {"dataset": "iris"}, "is not allowed.*digits"),
    ],
)
def test_a_mistake_is_named(kind, keys, message):
    with pytest.raises(InputError, match=message):
        plan_for(sweep({"kind": kind, **keys}))


def test_the_test_set_has_no_say_in_the_scaling():
    wine = shipped.read_shipped("wine")
    problem = perceptron_problem(wine, [5, 4], "tanh")
    assert (len(problem.train[0]), len(problem.test[0])) == (142, 36)
    assert problem.train[0].mean(axis=0) == pytest.approx(0, abs=1e-5)
    assert problem.train[0].std(axis=0) == pytest.approx(1, abs=1e-5)
    layers = [getattr(layer, "out_features", type(layer)) for layer in problem.model()]
    assert layers == [5, torch.nn.Tanh, 4, torch.nn.Tanh, 3]


def test_no_linear_model_fits_the_teacher():
    samples = teacher_samples(2000, 6, None, seed=0)
    linear = linear_model.LinearRegression().fit(samples.features, samples.labels)
    assert np.var(samples.labels - linear.predict(samples.features)) > 2  # twice the noise


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "by_guessing"),
    [
        ({"kind": "mlp", "dataset": "digits", "hidden": [16, 16]}, np.log(10)),
        ({"kind": "cnn", "dataset": "digits", "channels": 4}, np.log(10)),
        ({"kind": "mlp", "samples": 1000, "classes": 4, "activation": "gelu"}, np.log(4)),
        ({"kind": "mlp", "samples": 1000, "activation": "tanh"}, 1),
    ],
)
def test_a_small_network_learns_stacks_and_needs_no_code(task, by_guessing):
    ran = ServerlessSweep(sweep(task | {"objective": "loss"}, confirm=2))
    [row] = compare(ran.results()).as_json()["ranking"]
    assert max(row["objective"], row["confirmed_test"]) < 0.7 * by_guessing
    plan = ran.plan
    assert not any([plan.file.code, plan.workload.code_files, plan.workload.remarks.warnings])
    [space], network = plan.spaces, plan.workload.task
    data = network.recipe.device_data("cpu")
    assert stacking_of(network, space.method, space.corners()[0], plan.budget, data, 3).most == 3
