"""The default error, and a problem's own metrics."""

import io
from functools import partial

import pytest
import torch
from sklearn.metrics import f1_score
from torch import nn
from torch.nn import functional as f
from torch.utils.data import DataLoader, TensorDataset

from nnag import Problem
from nnag.errors import InputError
from nnag.networks.checkpoints import final_states
from nnag.networks.scoring import score
from nnag.networks.training import score_winner
from tests.nnag.networks.ordinary_models import KINDS, mlp, on_points, points
from tests.nnag.networks.trying import epochs_of, said, task_of


class Echo(nn.Module):
    """Its outputs are its inputs, so a test can choose them."""

    def __init__(self):
        super().__init__()
        self.one = nn.Parameter(torch.ones(()))

    def forward(self, inputs):
        return inputs * self.one


def scored(loss, outputs, targets, **more):
    task = task_of(Problem(Echo, loss, (outputs, targets), (outputs, targets), **more))
    return score(task.replica(0), "validation"), said(task)


LABELS = torch.tensor([0, 1, 1, 0, 1, 0, 0, 1])
SIGNS = torch.tensor([-2.0, 2, 2, -2, 2, -2, 2, -2])  # the last two are wrong
TAGS = torch.tensor([[1, 2, 0], [2, 0, 0], [1, 1, 2]])  # 0 is padding
GUESSES = 3 * f.one_hot(torch.tensor([[1, 2, 1], [1, 2, 2], [1, 1, 2]])).float()  # 1 of 6 is wrong


def masked(outputs, tags):
    return (f.cross_entropy(outputs.mT, tags, reduction="none") * (tags > 0)).mean()


def focal(outputs, labels):
    each = f.cross_entropy(outputs, labels, reduction="none")
    return ((1 - (-each).exp()) ** 2 * each).mean()


def hardest(outputs, labels):
    return f.cross_entropy(outputs, labels, reduction="none").topk(2).values.mean()


def logistic(outputs, labels):
    return f.binary_cross_entropy_with_logits(outputs.flatten(), labels.float())


@pytest.mark.parametrize(
    ("loss", "outputs", "targets", "error"),
    [
        (f.cross_entropy, torch.stack([-SIGNS, SIGNS], 1), LABELS, 1 / 4),
        (focal, torch.stack([-SIGNS, SIGNS], 1), LABELS, 1 / 4),
        (f.multi_margin_loss, torch.stack([-SIGNS, SIGNS], 1), LABELS, 1 / 4),
        (logistic, SIGNS[:, None], LABELS, 1 / 4),
        (logistic, SIGNS, LABELS.bool(), 1 / 4),
        (lambda o, t: f.binary_cross_entropy(o, t.float()), SIGNS.sigmoid(), LABELS, 1 / 4),
        (lambda o, t: (1 - o * t).relu().mean(), SIGNS, 2 * LABELS - 1, 1 / 4),
        (f.cross_entropy, GUESSES.mT, TAGS.where(TAGS > 0, -100), 1 / 6),
        (nn.CrossEntropyLoss(ignore_index=0), GUESSES.mT, TAGS, 1 / 6),
        (lambda o, t: f.cross_entropy(o.mT, t, ignore_index=0), GUESSES, TAGS, 1 / 6),
        (partial(f.nll_loss, ignore_index=0), GUESSES.flatten(0, 1), TAGS.flatten(), 1 / 6),
        (masked, GUESSES, TAGS, 1 / 6),
        (hardest, torch.stack([-SIGNS, SIGNS], 1), LABELS, 1 / 4),
        (lambda o, t: logistic(o[t >= 0], t[t >= 0]), SIGNS, LABELS.where(SIGNS > 0, -1), 1 / 4),
    ],
)
def test_the_default_error_counts_what_the_loss_counts(loss, outputs, targets, error):
    assert scored(loss, outputs, targets)[0]["error"] == pytest.approx(error)


def contrastive(embeddings, labels):
    alike = (labels[:, None] == labels).float()
    return f.mse_loss(f.normalize(embeddings) @ f.normalize(embeddings).T, alike)


@pytest.mark.parametrize(
    ("loss", "outputs", "targets"),
    [
        (f.mse_loss, SIGNS, LABELS.float()),
        (lambda o, t: f.mse_loss(o[:, 0], t.float()), SIGNS[:, None], 3 * LABELS),
        (lambda o, t: f.poisson_nll_loss(o[:, 0], t), SIGNS[:, None], LABELS),
        (lambda o, t: f.gaussian_nll_loss(o[:, 0], t, o[:, 1].exp()), torch.ones(8, 2), LABELS),
        (lambda o, t: f.poisson_nll_loss(o[:, 0], t), SIGNS[:, None], 0 * LABELS),
        (lambda o, t: f.poisson_nll_loss(o, t, log_input=False), SIGNS.sigmoid(), LABELS),
        (contrastive, torch.stack([-SIGNS, SIGNS], 1), LABELS),
        (lambda o, t: f.cross_entropy(o[:, :-1].mT, t[:, 1:]), GUESSES, TAGS),
        (lambda o, t: f.cross_entropy(o[:, 1:].mT, t[:, 1:]), GUESSES, TAGS),
    ],
)
def test_where_the_classes_are_not_plain_the_error_is_the_loss_and_that_is_said(
    loss, outputs, targets
):
    scores, remarks = scored(loss, outputs, targets)
    assert scores["error"] == scores["loss"] == pytest.approx(float(loss(outputs, targets)))
    assert "The error is the loss" in remarks


@pytest.mark.parametrize("rows", [[2, 0, 1], [3, 0, 1, 2]], ids=["no padding first", "all padding"])
def test_padded_batches_score_as_the_whole_set_does(rows):
    outputs, tags = torch.cat([GUESSES, GUESSES[:1]]).mT, torch.cat([TAGS, 0 * TAGS[:1]])
    loss, loader = (
        nn.CrossEntropyLoss(ignore_index=0),
        DataLoader(TensorDataset(outputs, tags), sampler=rows),
    )
    scores = score(task_of(Problem(Echo, loss, (outputs, tags), loader)).replica(0), "validation")
    assert scores == pytest.approx({"error": 1 / 6, "loss": float(loss(outputs, tags))})


class Positives:
    def reset(self):
        self.count = 0

    def update(self, outputs, targets):
        self.count += int(targets.sum())

    def compute(self):
        return self.count


def f1(outputs, targets):
    return f1_score(targets, outputs.argmax(1))


def test_a_metric_is_taken_of_the_whole_set_and_not_averaged_over_batches():
    inputs, targets = points(60)
    outputs = inputs[:, [1, 0]] + inputs[:, 2:]
    validation = DataLoader(TensorDataset(outputs, targets), 7)
    metrics = {"f1": f1, "positives": Positives()}
    task = task_of(Problem(Echo, f.cross_entropy, validation, validation, metrics=metrics))
    replica = task.replica(0)
    for _ in range(2):
        scores = score(replica, "validation")
        assert (scores["f1"], scores["positives"]) == (f1(outputs, targets), targets.sum())


def test_a_late_batch_of_another_shape_is_found_before_the_sweep():
    rows = [(torch.ones(3 - (row == 9)), torch.ones(3 - (row == 9))) for row in range(10)]
    task = task_of(
        Problem(Echo, f.mse_loss, DataLoader(rows), DataLoader(rows), metrics={"mae": f.l1_loss})
    )
    assert score(task.replica(0), "validation")["mae"] == 0


@pytest.mark.parametrize("maximise", [False, True])
def test_the_objective_chooses_the_curve_and_the_seed_whose_weights_are_kept(maximise):
    metrics = {"first": lambda outputs, targets: outputs[0, 0]}
    task = task_of(
        lambda: on_points(test=points(9), metrics=metrics), metric="first", maximise=maximise
    )
    last = epochs_of(task, seeds=range(3))[-1]
    values = last.trace.curves["validation_first"][-1]
    assert (last.trace.objectives[-1] == values).all()
    scores, weights = score_winner(task, {}, last.checkpoint, "cpu")
    best = final_states(last.checkpoint)[values.argmax() if maximise else values.argmin()]
    torch.testing.assert_close(torch.load(io.BytesIO(weights)), best["model"])
    assert set(scores) == {"loss", "error", "first"}


def test_the_test_set_is_scored_with_the_losss_trained_weights():
    def build():
        problem = KINDS["loss_with_weights"]()
        return Problem(**vars(problem) | {"test": problem.validation})

    task = task_of(build)
    last = epochs_of(task)[-1]
    scores, _ = score_winner(task, {}, last.checkpoint, "cpu")
    assert scores["loss"] == last.trace.curves["validation_loss"][-1, 0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"batch_loss": f.mse_loss}, "either `loss` or `batch_loss`"),
        ({"loss": None}, "either `loss` or `batch_loss`"),
        ({"train": None}, "Give `train`"),
        ({"loss": nn.MSELoss}, r"Give an instance: MSELoss\(\)"),
        ({"model": "resnet"}, "`model` is a str"),
        ({"model": lambda: (mlp(), mlp())}, "`model` gave a tuple"),
        ({"model": mlp().requires_grad_(False)}, "no weights that require a gradient"),
        ({"loss": nn.CrossEntropyLoss(reduction="none")}, r"tensor of shape \(32,\)"),
        ({"loss": lambda *pair: f.cross_entropy(*pair).detach()}, "the loss has no gradient"),
        ({"per_batch": "loss"}, "a list of names"),
        ({"per_batch": ["los"]}, "Did you mean 'loss'"),
        ({"metrics": [f1]}, "maps names to functions"),
        ({"metrics": {"loss": f1}}, "cannot be called 'loss'"),
        ({"metrics": {"top 5": f1}}, "letters, digits and _"),
        ({"metrics": {"count": Positives}}, "must be a function, or an object"),
    ],
)
def test_a_faulty_problem_is_refused_with_the_fix(changes, message):
    with pytest.raises(InputError, match=message):
        task_of(Problem(**vars(on_points()) | changes))
