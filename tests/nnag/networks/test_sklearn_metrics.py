"""A metric of scikit-learn's gets what its signature declares."""

import math
from functools import partial

import pytest
import torch
from sklearn import metrics as sk
from torch import nn
from torch.nn import functional as f
from torch.utils.data import DataLoader, TensorDataset

from nnag import Problem
from nnag.errors import InputError
from nnag.networks.scores.earlier import PASSING_TRUTH_FIRST
from nnag.networks.scoring import score
from tests.nnag.networks.test_batching import TEXTS, pad, problem_on, tags_loss
from tests.nnag.networks.trying import task_of

INPUTS = torch.randn(40, 4, generator=torch.Generator().manual_seed(1))
MACRO_F1 = partial(sk.f1_score, average="macro")


def scored(model, loss, targets, metrics, **options):
    validation = DataLoader(TensorDataset(INPUTS, targets), 7)
    problem = Problem(model, loss, (INPUTS + 1, targets), validation, metrics=metrics)
    task = task_of(problem, **options)
    replica = task.replica(0)
    return score(replica, "validation"), replica.model(INPUTS).detach(), task


@pytest.mark.parametrize(("objective", "was_wrong"), [("r2", True), ("mae", False), ("own", True)])
def test_a_regression_metric_gets_the_truth_first(objective, was_wrong):
    targets = INPUTS.sum(1, keepdim=True)
    metrics = {"r2": sk.r2_score, "mae": sk.mean_absolute_error}
    metrics["own"] = lambda y_true, y_pred: (y_true - y_pred).mean()
    scores, outputs, task = scored(
        partial(nn.Linear, 4, 1), f.mse_loss, targets, metrics, metric=objective
    )
    assert scores[objective] == pytest.approx(float(metrics[objective](targets, outputs)))
    assert task.handling == [PASSING_TRUTH_FIRST] * was_wrong


@pytest.mark.parametrize("metric", [sk.average_precision_score, sk.brier_score_loss])
def test_probabilities_are_those_of_the_positive_label(metric):
    labels, metric = (INPUTS[:, 0] > 0).long(), partial(metric, pos_label=0)
    scores, outputs, _ = scored(partial(nn.Linear, 4, 2), f.cross_entropy, labels, {"m": metric})
    assert scores["m"] == pytest.approx(metric(labels, outputs.softmax(1)[:, 0]))


def test_a_positive_label_may_be_minus_one():
    labels, metric = INPUTS[:, :1].sign(), partial(sk.recall_score, pos_label=-1)
    scores, outputs, _ = scored(partial(nn.Linear, 4, 1), f.soft_margin_loss, labels, {"m": metric})
    assert scores["m"] == pytest.approx(metric(labels, outputs.sign()))


def test_no_metric_takes_logits_for_predictions():
    labels, loss = (INPUTS[:, :1] > 0).float(), f.binary_cross_entropy_with_logits
    metrics = {"m": sk.mean_squared_error}
    scores, outputs, _ = scored(partial(nn.Linear, 4, 1), loss, labels, metrics)
    assert scores["m"] == pytest.approx(sk.mean_squared_error(labels, outputs.sigmoid()))
    one_hot = f.one_hot(INPUTS.argmax(1)).float()
    with pytest.raises(InputError, match="does not show how the outputs give those"):
        scored(partial(nn.Linear, 4, 4), f.cross_entropy, one_hot, {"m": sk.roc_auc_score})


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("ending", [nn.Identity, nn.Softmax])
def test_a_metric_gets_classes_or_probabilities(classes, ending):
    labels = INPUTS[:, :classes].argmax(1)
    of_classes = {"f1": MACRO_F1, "kappa": sk.cohen_kappa_score, "mae": sk.mean_absolute_error}
    of_shares = {"auc": partial(sk.roc_auc_score, multi_class="ovr"), "log": sk.log_loss}
    loss = f.cross_entropy if ending is nn.Identity else lambda o, t: f.nll_loss(o.log(), t)
    model = lambda: nn.Sequential(nn.Linear(4, classes), ending(dim=1))  # noqa: E731
    scores, outputs, _ = scored(model, loss, labels, of_classes | of_shares)
    shares = (outputs.softmax(1) if ending is nn.Identity else outputs).numpy()
    for name, metric in of_classes.items():
        assert scores[name] == pytest.approx(metric(labels, outputs.argmax(1)))
    for name, metric in of_shares.items():
        assert scores[name] == pytest.approx(
            metric(labels, shares[:, 1] if classes == 2 else shares)
        )


@pytest.mark.parametrize("columns", [1, 3])
def test_logits_for_labels_that_are_floats_are_cut_at_0(columns):
    labels = (INPUTS[:, :columns] > 0).float()
    metrics = {"f1": MACRO_F1, "ap": sk.average_precision_score}
    model = partial(nn.Linear, 4, columns)
    scores, outputs, _ = scored(model, nn.BCEWithLogitsLoss(), labels, metrics)
    assert scores["f1"] == pytest.approx(MACRO_F1(labels, outputs > 0))
    assert scores["ap"] == pytest.approx(sk.average_precision_score(labels, outputs))


def test_ignored_labels_are_left_out_of_padded_batches():
    validation = DataLoader(TEXTS, 4, collate_fn=pad)
    replica = task_of(problem_on(TEXTS, tags_loss, validation, error=MACRO_F1)).replica(0)
    words, tags = pad(TEXTS)
    right = MACRO_F1(tags[tags >= 0], replica.model(words).argmax(-1)[tags >= 0])
    assert score(replica, "validation")["error"] == pytest.approx(right)


def test_a_metric_that_is_undefined_is_nan():
    labels, metrics = torch.ones(40).long(), {"auc": sk.roc_auc_score}
    scores, *_ = scored(partial(nn.Linear, 4, 2), f.cross_entropy, labels, metrics)
    assert math.isnan(scores["auc"])


@pytest.mark.parametrize(
    ("loss", "shows_outputs", "metric", "message"),
    [
        (tags_loss, False, MACRO_F1, "`batch_loss` shows no outputs"),
        (lambda o, t: tags_loss(o[:, :-1], t[:, 1:]), True, MACRO_F1, "the loss does not show"),
        (tags_loss, True, sk.get_scorer("f1"), "does not take y_true"),
    ],
)
def test_one_that_cannot_be_served_is_refused(loss, shows_outputs, metric, message):
    validation = DataLoader(TEXTS, 4, collate_fn=pad)
    with pytest.raises(InputError, match=message):
        task_of(problem_on(TEXTS, loss, validation, shows_outputs, metrics={"f1": metric}))
