"""Several ranks under gloo give what one gives, for every method and every form of model."""

import multiprocessing
import time
import traceback
from dataclasses import replace

import numpy as np
import pytest
import torch
from sklearn.metrics import f1_score
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.utils.data import DataLoader, TensorDataset

from nnag import Problem
from nnag.errors import InputError, RankLostError
from nnag.methods.budget import Budget
from nnag.methods.catalogue import METHODS
from nnag.methods.method import TaskFamily
from nnag.networks.checkpoints import final_states
from nnag.networks.packs import train_together
from nnag.networks.ranks.choosing import choose_splitting
from nnag.networks.ranks.group import Group
from nnag.networks.ranks.losses import BySamples, OnJoinedOutputs, OnPooledTerms
from nnag.networks.scoring import score
from nnag.networks.training import Training
from nnag.theory.audit import audit
from tests.nnag.networks.ordinary_models import KINDS, on_points, points
from tests.nnag.networks.trying import SGD, task_for, task_of
from tests.nnag.settings import as_method, example_setting
from tests.support import free_port

pytestmark = pytest.mark.slow
NETWORK_METHODS = [name for name, method in METHODS.items() if method.network]
TWO_EPOCHS = Budget("epochs", 2)


def on_ranks(count, work):
    """Return what `work(group)` gives in each of so many processes. This one is rank 0."""
    port, context = free_port(), multiprocessing.get_context("fork")

    def run(number, pipe):
        time.sleep(0.03)  # torch waits half a second if rank 0 is not listening yet
        try:
            group = Group(number, count, "127.0.0.1", port, "cpu")
            pipe.send(work(group))
            pipe.recv()
        except Exception:
            pipe.send(traceback.format_exc())

    pipes = [context.Pipe() for _ in range(1, count)]
    others = [context.Process(target=run, args=(n, end)) for n, (_, end) in enumerate(pipes, 1)]
    for process in others:
        process.start()
    try:
        group = Group(0, count, "127.0.0.1", port, "cpu")
        return [work(group), *(end.recv() for end, _ in pipes)]
    finally:
        for process in others:
            process.kill()
            process.join()


@pytest.fixture(autouse=True)
def on_loopback(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")


def marks(task, method, setting, group=None, checkpoint=None, seeds=range(1)):
    data = task.recipe.device_data("cpu")
    trial = Training(task, method, setting, TWO_EPOCHS, seeds, data, checkpoint, group=group)
    return [news[0] for news in train_together({0: trial}, lambda size: True)]


def assert_alike(ours, theirs, tolerance=1e-5):
    """Compare two trials' last marks: their weights, curves, costs and verdicts' inputs."""
    close = {"rtol": tolerance, "atol": tolerance}
    models = ([state["model"] for state in final_states(p.checkpoint)] for p in (ours, theirs))
    torch.testing.assert_close(*models, **close)
    ours, theirs = ours.trace, theirs.trace
    assert ours.curves.keys() == theirs.curves.keys()
    for name, curve in theirs.curves.items():
        np.testing.assert_allclose(ours.curves[name], curve, **close, err_msg=name)
    for name in ("gaps", "variance", "energies", "steps", "passes"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), **close)
    assert audit(ours).result == audit(theirs).result != "failed"


def assert_ranks_equal_one(task, method, setting, counts=(2, 3)):
    alone = marks(task, method, setting)[-1]
    for count in counts:
        for last in on_ranks(count, lambda group: marks(task, method, setting, group)[-1]):
            assert_alike(last, alone)


def normalised():
    return nn.Sequential(nn.Linear(4, 8, bias=False), nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, 2))


@pytest.fixture(scope="module")
def uneven():
    """With batches of 16, the last has two samples: one each for two ranks, too few for three."""
    loss = nn.CrossEntropyLoss(torch.tensor([1.0, 3.0]))
    validation = DataLoader(TensorDataset(*points(23)), batch_size=4)
    return task_of(lambda: Problem(normalised, loss, points(50), validation), smoothness=4.0)


def setting_of(name, **more):
    values = {"batch": 16, "lr": 0.02, "noise": 0.01, "evaluate_every": 0.25}
    return example_setting(name, TaskFamily.NETWORK, values) | {"evaluate_every": 0.25} | more


@pytest.mark.parametrize("name", NETWORK_METHODS)
def test_two_and_three_ranks_equal_one_also_after_a_resume(uneven, name):
    method, setting = METHODS[name], setting_of(name)
    alone = marks(uneven, method, setting)
    # Within the first pass, so it holds SVRG's snapshot. Any number of ranks can go on from it.
    saved = on_ranks(2, lambda group: marks(uneven, method, setting, group))[0]
    assert_alike(saved[-1], alone[-1])
    for checkpoint in (None, saved[0].checkpoint):
        work = lambda group: marks(uneven, method, setting, group, checkpoint)[-1]  # noqa: B023, E731
        for last in on_ranks(3, work):
            assert_alike(last, alone[-1])


@pytest.mark.parametrize("name", ["nnag+sgd", "nnag+svrg", "adamw"])
def test_the_whole_recipe_holds_on_ranks(uneven, name):
    recipe = {"accumulate": 2, "clip": 0.1, "schedule": "cosine", "weight_decay": 0.1, "batch": 7}
    assert_ranks_equal_one(uneven, METHODS[name], setting_of(name, **recipe), counts=[3])


class ByCurvature(torch.optim.Optimizer):
    """Divides the gradient by a random estimate of the Hessian's diagonal, as AdaHessian does."""

    def __init__(self, params, lr):
        super().__init__(params, {"lr": lr})
        self.is_second_order = True

    def step(self):
        weights = self.param_groups[0]["params"]
        probes = [torch.randn_like(each) for each in weights]
        products = torch.autograd.grad([each.grad for each in weights], weights, probes)
        for weight, product in zip(weights, products, strict=True):
            weight.data -= self.defaults["lr"] * weight.grad.detach() / (1 + product.abs())


@pytest.mark.parametrize(
    ("code", "keys"), [(ByCurvature, {"lr": 0.1}), (torch.optim.LBFGS, {"lr": 0.01, "max_iter": 2})]
)
def test_an_optimizer_may_take_more_gradients_or_differentiate_them(uneven, code, keys):
    assert_ranks_equal_one(uneven, as_method(code), keys | {"batch": 25}, counts=[3])


def tokens(count):
    words = torch.randint(1, 9, (count, 6))
    return {"words": words, "tags": (words % 3).masked_fill(torch.rand(count, 6) < 0.7, -100)}


def tagging(loss_of):
    def batch_loss(model, batch):
        return loss_of(model(batch["words"]).flatten(0, 1), batch["tags"].flatten())

    def loader(count):
        columns = tokens(count)
        return DataLoader([{k: v[n] for k, v in columns.items()} for n in range(count)], 8)

    model = lambda: nn.Sequential(nn.Embedding(9, 4), nn.Linear(4, 3))  # noqa: E731
    return Problem(model, batch_loss=batch_loss, train=loader(43), validation=loader(20))


def masked_mean(logits, tags):
    return cross_entropy(logits, tags, reduction="sum") / (tags >= 0).sum().clamp(min=1)


def by_length(logits, tags):
    return (cross_entropy(logits, tags, reduction="sum") / len(tags) + 1).sqrt()


def with_a_branch(logits, tags):
    loss = logits.square().mean()
    return loss + cross_entropy(logits, tags) if (tags == 2).any() else loss


def plain_mean(logits, tags):
    return logits.square().mean()


def contrastive(outputs, targets):
    return cross_entropy(outputs @ outputs.T, torch.arange(len(outputs)))


def linear():
    return nn.Linear(4, 2)


FORMS = {
    "ignored labels": (lambda: tagging(cross_entropy), OnPooledTerms),
    "a masked mean": (lambda: tagging(masked_mean), OnPooledTerms),
    "a count in Python": (lambda: tagging(by_length), OnPooledTerms),
    "a branch": (lambda: tagging(with_a_branch), OnPooledTerms),
    "a plain mean": (lambda: tagging(plain_mean), BySamples),
    "contrastive": (lambda: on_points(linear, contrastive, per_batch=["loss"]), OnJoinedOutputs),
    "a metric's object": (lambda: on_points(linear, metrics={"f1": f1_score}), OnJoinedOutputs),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_loss_is_that_of_the_whole_batch(form):
    build, way = FORMS[form]
    task = task_of(build)
    assert isinstance(choose_splitting(task.recipe, task.recipe.device_data("cpu")).way, way)
    assert_ranks_equal_one(task, METHODS["sgd"], SGD | {"batch": 8}, counts=[3])


REFUSED = {"torch_in_its_odd_corners": "first_mean", "state_outside_the_state_dict": "average"}
RANDOM = {"feature_extractor", "model_that_gives_its_own_loss"}  # in more than their nn.Dropout


@pytest.mark.parametrize("kind", KINDS)
def test_an_ordinary_model_equals_one_rank_or_is_refused(kind, monkeypatch):
    monkeypatch.setattr(nn.Dropout, "forward", lambda self, inputs: inputs)
    task = task_for(kind)
    setting = SGD | {"batch": task.own_batch or 16, "evaluate_every": 0.5}
    work = lambda group: marks(task, METHODS["sgd"], setting, group)[-1]  # noqa: E731
    if kind in REFUSED:
        with pytest.raises(InputError, match=f"keeps something of its samples in `{REFUSED[kind]}"):
            on_ranks(2, work)
    elif kind in RANDOM:
        assert_alike(*on_ranks(2, work), tolerance=0)
    else:
        assert_ranks_equal_one(task, METHODS["sgd"], setting, counts=[2])


class Squeezing(nn.Linear):
    def forward(self, inputs):
        return super().forward(inputs).squeeze()


def test_a_model_that_cannot_take_one_sample_gets_two():
    inputs = torch.randn(35, 4)
    data = inputs, inputs.sum(1)
    task = task_of(Problem(lambda: Squeezing(4, 1), mse_loss, data, data))
    assert choose_splitting(task.recipe, task.recipe.device_data("cpu")).least == 2
    assert_ranks_equal_one(task, METHODS["sgd"], SGD | {"batch": 16}, counts=[2])


class Centring(nn.Linear):
    def forward(self, inputs):
        inputs = nn.functional.dropout(inputs, 0.1, self.training)
        return super().forward(inputs - inputs.mean(0) if self.training else inputs)


class Remembering(nn.Linear):
    def __init__(self):
        super().__init__(4, 2)
        self.register_buffer("seen", torch.zeros(4))

    def forward(self, inputs):
        self.seen += inputs.sum(0) * self.training
        return super().forward(inputs)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (lambda: nn.Sequential(nn.Dropout(), Centring(4, 2)), "compares samples with each other"),
        (Remembering, "keeps something of its samples in `seen`"),
    ],
)
def test_a_model_that_splitting_would_change_is_refused(model, cause):
    task = task_of(on_points(model))
    with pytest.raises(InputError, match=f"{cause}.*one GPU or one rank"):
        choose_splitting(task.recipe, task.recipe.device_data("cpu"))


class Variational(nn.Linear):
    def loss(self, batch):
        mean = self(batch[0])
        drawn = mean + 1e-7 * torch.randn_like(mean)
        return cross_entropy(drawn, batch[1]) + mean.square().mean(0).sum()


def variational():
    validation = DataLoader(TensorDataset(*points(24)), 4)
    return on_batches(lambda: Variational(4, 2), lambda model, batch: model.loss(batch), validation)


def on_batches(model, batch_loss, validation):
    return Problem(model, batch_loss=batch_loss, train=points(48), validation=validation)


def test_a_sum_over_features_is_not_taken_for_one_over_samples_in_a_random_model():
    task = task_of(variational)
    replica = task.replica(0)
    [whole] = replica.feeds["validation"].batches(replica.device_data, 24, shuffle=False)
    assert score(replica, "validation")["loss"] == pytest.approx(replica.loss_of(whole).item())
    assert_ranks_equal_one(task, METHODS["sgd"], SGD | {"batch": 16}, counts=[2])


class Ragged(nn.Linear):
    """Its outputs are as wide as its samples need, as those of a packed sequence are."""

    def forward(self, inputs):
        return super().forward(inputs)[:, : 2 + int((inputs > 2.2).any())]


def test_a_batch_whose_parts_give_other_shapes_is_run_whole():
    task = task_of(on_points(lambda: Ragged(4, 3), train=points(200), per_batch=["loss"]))
    assert_ranks_equal_one(task, METHODS["sgd"], SGD | {"batch": 8}, counts=[2])


class Skipping(nn.Sequential):
    def forward(self, inputs):
        for layer in self:
            if isinstance(layer, nn.Linear) or not self.training or torch.rand(()) > 0.5:
                inputs = layer(inputs)
        return inputs


def test_ranks_that_skip_different_batch_norms_fail_with_that_cause():
    task = task_of(on_points(lambda: Skipping(nn.BatchNorm1d(4), nn.Linear(4, 2))))

    def work(group):
        with pytest.raises(InputError, match="picks its batch norm layers by chance"):
            marks(task, METHODS["adam"], setting_of("adam", batch=4), group)

    assert on_ranks(2, work) == [None, None]


class Noting(nn.Linear):
    """Keeps each dropout mask outside the problem's own copy of its globals."""

    def forward(self, inputs):
        mask = nn.functional.dropout(torch.ones(64), training=self.training)
        if self.training:
            vars(np).setdefault("noted_masks", []).append(mask.tolist())
        return super().forward(inputs)


def test_each_rank_has_its_own_dropout_and_svrg_replays_it():
    task = task_of(on_points(lambda: Noting(4, 2)), smoothness=4.0)

    def work(group):
        last = marks(task, METHODS["svrg"], setting_of("svrg"), group)[-1]
        return last, vars(np).pop("noted_masks")[-4:]

    (first, ours), (second, theirs) = on_ranks(2, work)
    assert ours[0] == ours[1] != ours[2] == ours[3] != theirs[3] == theirs[2]
    assert_alike(first, second, tolerance=0)


def test_ranks_with_other_data_are_refused(uneven):
    other = task_of(replace(on_points(normalised), train=points(50)), smoothness=4.0)

    def work(group):
        with pytest.raises(InputError, match="`train` gives each rank other batches"):
            marks(other if group.number else uneven, METHODS["adam"], setting_of("adam"), group)

    assert on_ranks(2, work) == [None, None]


def test_a_rank_that_goes_is_told_from_an_error():
    def work(group):
        if group.number:
            raise RuntimeError("its own")
        with pytest.raises(RankLostError):
            group.add_up(torch.ones(3))

    assert "its own" in on_ranks(2, work)[1]


def test_ranks_lower_float16s_scale_together():
    loss = lambda *pair: cross_entropy(*pair) * 1e4  # noqa: E731
    task = task_of(on_points(normalised, loss), autocast=torch.float16)
    setting = SGD | {"lr": 1e-6, "batch": 16}
    alone = marks(task, METHODS["svrg"], setting)[-1]
    first, second = on_ranks(2, lambda group: marks(task, METHODS["svrg"], setting, group)[-1])
    assert_alike(first, second, tolerance=0)
    np.testing.assert_allclose(first.trace.gaps, alone.trace.gaps, rtol=0.01)
