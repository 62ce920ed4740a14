import io
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils._pytree import tree_leaves_with_path

import nnag
from benchmarks.one_trial import train
from nnag.errors import InputError
from nnag.methods.budget import Budget
from nnag.methods.catalogue import METHODS
from nnag.methods.method import TaskFamily
from nnag.networks.checkpoints import restore
from nnag.networks.task import NetworkTask, TaskOptions
from nnag.networks.training import new_learner, score_winner
from nnag.theory.verdicts import verify
from tests.nnag.networks.trying import assert_resumed_exactly
from tests.nnag.quick import quick_only, quick_where
from tests.nnag.settings import example_setting

NAMES = [name for name, method in METHODS.items() if method.network]
QUICK = ("nnag", "nnag+svrg", "adamw")
VALUES = {
    "c": 0.1,
    "alpha": 0.75,
    "beta": 15.0,
    "lr": 0.05,
    "batch": 16,
    "noise": 0.01,
    "schedule": "cosine",
}
BUDGET = Budget("epochs", 4)


def setting_for(name, **changes):
    return example_setting(name, TaskFamily.NETWORK, VALUES | changes)


def network():
    return nn.Sequential(
        nn.Linear(4, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Dropout(0.1), nn.Linear(16, 2)
    )


@pytest.fixture(scope="module")
def problem():
    inputs = torch.randn(400, 4, generator=torch.Generator().manual_seed(0))
    targets = (inputs[:, 0] > inputs[:, 1]).long()
    return nnag.Problem(
        network,
        nn.functional.cross_entropy,
        (inputs[:300], targets[:300]),
        test=(inputs[300:], targets[300:]),
    )


@pytest.fixture(scope="module")
def task(problem):
    return NetworkTask(problem, TaskOptions(0.2))


@pytest.mark.parametrize(
    ("name", "device"), quick_where(lambda name, _: name in QUICK, NAMES, ["cpu", "cuda"])
)
def test_every_method_learns_and_resumes_to_the_same_result(task, name, device):
    arguments = task, METHODS[name], setting_for(name), BUDGET, range(2), device
    epochs = list(train(*arguments))
    assert [epoch.last for epoch in epochs] == [False] * 11 + [True]
    assert epochs[-1].trace.objectives[-1].max() < 0.2
    *_, resumed = train(*arguments, checkpoint=epochs[1].checkpoint)
    assert_resumed_exactly(resumed.trace, epochs[-1].trace)


@pytest.mark.parametrize("name", quick_only(NAMES, *QUICK))
def test_a_step_stays_on_the_device_and_never_waits_for_it(task, name):
    setting = setting_for(name)
    setting |= {"training.clip": 1.0, "training.warmup": 3.0}
    learner = new_learner(task, METHODS[name], setting, BUDGET, 0, task.recipe.device_data("meta"))
    replica = learner.replica
    batches = replica.feeds["train"].batches(replica.device_data, 16, shuffle=True)
    if learner.svrg:
        learner.svrg.snapshot(replica.loss_of, batches)
    # A meta tensor has no values, so reading one would raise, as would mixing in one of the host's.
    assert {learner.step_on([batch, batch]).device.type for batch in batches} == {"meta"}


def test_a_checkpoint_is_made_only_when_due_and_the_last_holds_only_weights(task):
    sizes = []

    def every_other(size):
        sizes.append(size)
        return len(sizes) == 2

    arguments = task, METHODS["adam"], setting_for("adam"), BUDGET, range(1)
    epochs = list(train(*arguments, checkpoint_is_due=every_other))
    assert [bool(epoch.checkpoint) for epoch in epochs] == [False, True, *[False] * 9, True]
    assert sizes[0] > 5 * 4 * task.facts.features  # x, two moments, the start and the best
    [last] = torch.load(io.BytesIO(epochs[-1].checkpoint))["seeds"]
    assert list(last) == ["model", "scores"]


@pytest.mark.parametrize("name", NAMES)
def test_after_a_resume_all_lies_on_the_device_but_the_step_counts(task, name):
    method, setting = METHODS[name], setting_for(name)
    setting["evaluate_every"] = 0.25  # between two passes, since generators lie on the host
    checkpoint = next(train(task, method, setting, BUDGET, range(1))).checkpoint
    learner = new_learner(task, method, setting, BUDGET, 0, task.recipe.device_data("meta"))
    with pytest.warns(UserWarning, match="to a meta parameter"):
        restore([learner], checkpoint)
    devices = {
        (path[-1].key == "step" if hasattr(path[-1], "key") else False, value.device.type)
        for path, value in tree_leaves_with_path(learner.state_dict())
        if torch.is_tensor(value)
    }
    assert devices - {(True, "cpu")} == {(False, "meta")}


def test_outputs_that_overflow_on_the_test_set_give_no_error_rate(problem):
    inputs = problem.test[0].clone()
    inputs[0] = torch.nan
    task = NetworkTask(replace(problem, test=(inputs, problem.test[1])), TaskOptions(0.2, 1.0))
    *_, epoch = train(task, METHODS["sgd"], setting_for("sgd"), BUDGET, range(1))
    assert np.isnan(score_winner(task, {}, epoch.checkpoint, "cpu")[0]["error"])


def test_nan_stops_a_trial_within_its_epoch(problem, capsys):
    def loss(outputs, targets):
        print(len(targets))
        return nn.functional.mse_loss(outputs[:, 0], targets.float())

    problem = replace(problem, model=lambda: nn.Linear(4, 1), loss=loss)
    task = NetworkTask(problem, TaskOptions(0.2, 1.0))
    capsys.readouterr()
    setting = setting_for("sgd", lr=1e12, batch=1) | {"evaluate_every": 240}
    [epoch] = train(task, METHODS["sgd"], setting, BUDGET, range(1))
    assert epoch.last
    assert epoch.trace.diverged_at
    assert 64 <= capsys.readouterr().out.split().count("1") < 128  # of 240 steps


def test_the_verdict_on_a_network_is_indicative(task):
    *_, epoch = train(task, METHODS["nnag"], setting_for("nnag"), BUDGET, range(1))
    result = verify(epoch.trace)
    assert result.printed.verdict == "outside-hypotheses"
    assert "f is not convex" in result.printed.reasons
    assert (
        min(
            result.first_steps["k0"],
            result.first_steps["k1"],
            result.printed.worst_ratio,
            result.findings["repaired"].worst_ratio,
        )
        > 0
    )


def test_the_estimates_match_least_squares():
    inputs = torch.randn(200, 3, generator=torch.Generator().manual_seed(0)) * torch.tensor(
        [3, 1, 1]
    )
    data = inputs, inputs.sum(1, keepdim=True)
    task = NetworkTask(
        nnag.Problem(lambda: nn.Linear(3, 1, bias=False), nn.functional.mse_loss, data, data),
        TaskOptions(),
    )
    assert task.facts.smoothness == pytest.approx(
        float(torch.linalg.eigvalsh(inputs.T @ inputs / 100)[-1]), rel=0.03
    )
    each = 2 * (task.replica(0).model(inputs) - data[1]).detach() * inputs
    setting = setting_for("nnag+sgd", c=1e-3)
    epoch = next(train(task, METHODS["nnag+sgd"], setting, BUDGET, range(1)))
    assert 0.4 < epoch.trace.variance / float(each.var(0).sum() / 16) < 2.5


def test_tuning_never_sees_the_test_set_and_the_winner_is_scored_on_it(problem, task):
    assert [task.split_sizes[name].samples for name in ("train", "validation", "test")] == [
        240,
        60,
        100,
    ]
    replica = task.replica(0)
    passes = (
        replica.feeds[name].batches(replica.device_data, 7, shuffle=True)
        for name in ("train", "validation")
    )
    rows = torch.cat([batch.fetch()[0] for each in passes for batch in each])
    assert sorted(rows.tolist()) == sorted(problem.train[0].tolist())
    *_, epoch = train(task, METHODS["adam"], setting_for("adam"), BUDGET, range(1))
    scores, weights = score_winner(task, {}, epoch.checkpoint, "cpu")
    model = network().eval()
    model.load_state_dict(torch.load(io.BytesIO(weights), weights_only=True))
    assert scores["error"] == pytest.approx(
        (model(problem.test[0]).argmax(1) != problem.test[1]).double().mean().item()
    )


def test_data_may_be_a_dataset_and_must_pair_up(problem, task):
    dataset = torch.utils.data.TensorDataset(*problem.train)
    assert (
        NetworkTask(replace(problem, train=dataset), TaskOptions(0.2, 1.0)).data_hash
        == task.data_hash
    )
    with pytest.raises(InputError, match="300 inputs and 100 targets"):
        NetworkTask(
            replace(problem, train=(problem.train[0], problem.test[1])), TaskOptions(0.2, 1.0)
        )
