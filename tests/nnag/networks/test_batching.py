"""A score is that of the whole set, however the set is batched, or else nnag says so."""

import dataclasses
import math
from functools import partial
from itertools import product

import pytest
import torch
from sklearn.metrics import f1_score
from torch import nn
from torch.nn import functional as f
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, TensorDataset

from nnag import Problem
from nnag.errors import InputError
from nnag.networks.scores import choosing, joinable
from nnag.networks.scores.earlier import SCORING_WHOLE_SET
from nnag.networks.scoring import score
from tests.nnag.networks.ordinary_models import Autoencoder
from tests.nnag.networks.trying import said, task_of

WEIGHTS = torch.tensor([1.0, 20.0, 3.0])
DRAWS = torch.Generator().manual_seed(0)


def rows(count):
    """Sorted by class, so that the first few show nothing of the classes' weights."""
    labels = (torch.arange(count) / count * 1.6).square().long()
    return TensorDataset(torch.randn(count, 4, generator=DRAWS) + labels[:, None], labels)


def texts(count):
    """The first few have no padding, and four in a row have no labels."""
    lengths = [5] * 8 + torch.randint(2, 12, (count - 8,), generator=DRAWS).tolist()
    words = [torch.randint(1, 30, (length,), generator=DRAWS) for length in lengths]
    tags = [x * 0 - 100 if 12 <= row < 16 else x % 3 for row, x in enumerate(words)]
    return [(x.tolist(), y.tolist()) for x, y in zip(words, tags, strict=True)]


ROWS, TEXTS = rows(61), texts(31)
TRAIN_ROWS, TRAIN_TEXTS = rows(20), texts(12)[8:]


def pad(samples, batch_first=True):
    words, tags = (list(map(torch.tensor, each)) for each in zip(*samples, strict=True))
    return pad_sequence(words, batch_first), pad_sequence(tags, batch_first, -100)


def linear():
    return nn.Linear(4, 3)


def tagger():
    return nn.Embedding(30, 3)


def tags_loss(outputs, tags, **options):
    return f.cross_entropy(outputs.flatten(0, -2), tags.flatten(), **options)


def each_tag(outputs, tags):
    return tags_loss(outputs, tags, reduction="none").view_as(tags)


def masked_mean(outputs, tags):
    mask = tags >= 0
    return (each_tag(outputs, tags) * mask).sum() / mask.sum()


def skipping(outputs, tags):
    if not (tags >= 0).any():
        return outputs.sum() * 0
    return tags_loss(outputs, tags)


def two_means(outputs, tags):
    loss = tags_loss(outputs, tags)
    loss += 0.5 * outputs[tags == 1].square().mean()
    return loss


def torch_f1(outputs, tags):
    found, wanted = (outputs.argmax(-1) == 1) & (tags >= 0), tags == 1
    return (2 * (found & wanted).sum() / (found.sum() + wanted.sum()).clamp(min=1)).item()


def library_f1(outputs, tags):
    mask = tags != -100
    if not mask.any():
        return 0.0
    return f1_score(tags[mask], outputs.argmax(-1)[mask], average="macro", zero_division=0)


def dice(outputs, labels, axes=None):
    shares, wanted = outputs.softmax(1), f.one_hot(labels, 3)
    return (
        1 - 2 * (shares * wanted).sum(axes) / (shares.square().sum(axes) + wanted.sum(axes))
    ).mean()


def contrastive(outputs, labels):
    return f.cross_entropy(outputs @ outputs.T, torch.arange(len(labels)))


def hardest_half(outputs, labels):
    return each_tag(outputs, labels).topk(len(labels) // 2).values.mean()


def one_by_one(outputs, labels):
    return sum(map(f.cross_entropy, outputs, labels)) / len(labels)


def on_batches(function):
    return lambda model, batch: function(model(batch[0]), batch[1])


def problem_on(samples, loss, validation, shows_outputs=True, collate=pad, **more):
    model, train = linear, TRAIN_ROWS
    if samples is TEXTS:
        model, train = tagger, DataLoader(TRAIN_TEXTS, 4, collate_fn=collate)
    losses = {"loss": loss} if shows_outputs else {"batch_loss": on_batches(loss)}
    return Problem(more.pop("model", model), train=train, validation=validation, **losses, **more)


def assert_whole(task, name, function, whole, rel=1e-5):
    replica = task.replica(1)
    with torch.no_grad():
        right = float(function(replica.model(whole[0]), whole[1]))
    assert math.isfinite(right)
    assert score(replica, "validation")[name] == pytest.approx(right, rel=rel)
    assert task.remarks.warnings == []


ROW_LOSSES = {
    "class weights": nn.CrossEntropyLoss(WEIGHTS),
    "smoothed": partial(f.cross_entropy, weight=WEIGHTS, label_smoothing=0.1),
    "sum": nn.CrossEntropyLoss(reduction="sum"),
    "sum by length": lambda o, t: f.cross_entropy(o, t, reduction="sum") / 2 / len(t),
    "own weights": lambda o, t: (each_tag(o, t) * WEIGHTS[t]).sum() / WEIGHTS[t].sum(),
    "rmse": lambda o, t: f.mse_loss(o[:, 0], t.float()).sqrt(),
    "dice": dice,
    "loop": one_by_one,
}
TEXT_LOSSES = {
    "ignored": tags_loss,
    "weighted": partial(tags_loss, weight=WEIGHTS),
    "shifted": lambda o, t: tags_loss(o[:, :-1], t[:, 1:]),
    "masked": masked_mean,
    "selected": lambda o, t: each_tag(o, t)[t >= 0].mean(),
    "count in Python": lambda o, t: each_tag(o, t).sum() / max(int((t >= 0).sum()), 1),
    "skipping": skipping,
    "two means": two_means,
}
FORMS = pytest.mark.parametrize("shows_outputs", [True, False], ids=["loss", "batch_loss"])


@FORMS
@pytest.mark.parametrize("kind", ROW_LOSSES)
def test_a_loss_on_rows_is_that_of_the_whole_set(kind, shows_outputs):
    loss = ROW_LOSSES[kind]
    problem = problem_on(ROWS, loss, DataLoader(ROWS, 7), shows_outputs)
    task = task_of(problem, metric="loss")
    assert_whole(task, "loss", loss, ROWS.tensors)
    assert (SCORING_WHOLE_SET in task.handling) == (kind not in ("sum by length", "loop"))


@FORMS
@pytest.mark.parametrize("kind", TEXT_LOSSES)
def test_a_loss_on_padded_texts_is_that_of_the_whole_set(kind, shows_outputs):
    loss, validation = TEXT_LOSSES[kind], DataLoader(TEXTS, 4, collate_fn=pad)
    task = task_of(problem_on(TEXTS, loss, validation, shows_outputs), metric="loss")
    assert_whole(task, "loss", loss, pad(TEXTS))


@FORMS
@pytest.mark.parametrize("kind", ["ignored", "count in Python", "skipping"])
def test_a_set_may_begin_with_batches_without_labels(kind, shows_outputs):
    samples = 2 * TEXTS[12:16] + TEXTS
    validation = DataLoader(samples, 4, collate_fn=pad)
    task = task_of(problem_on(TEXTS, TEXT_LOSSES[kind], validation, shows_outputs), metric="loss")
    assert_whole(task, "loss", tags_loss, pad(samples))


@FORMS
def test_a_mean_of_each_texts_own_mean_leaves_out_a_batch_without_labels(shows_outputs):
    def loss(outputs, tags):
        return (each_tag(outputs, tags).sum(1) / (tags >= 0).sum(1)).mean()

    task = task_of(problem_on(TEXTS, loss, DataLoader(TEXTS, 4, collate_fn=pad), shows_outputs))
    assert_whole(task, "loss", loss, pad(TEXTS[:12] + TEXTS[16:]))


TIME_FIRST = partial(pad, batch_first=False)
LOADERS = {
    "one by one": lambda collate: DataLoader(TEXTS, collate_fn=collate),
    "shuffled": lambda collate: DataLoader(TEXTS, 5, True, collate_fn=collate),
    "own batches": lambda collate: DataLoader(
        TEXTS,
        batch_sampler=[range(9), range(9, 12), range(12, 16), range(16, 31)],
        collate_fn=collate,
    ),
    "ready": lambda collate: DataLoader(list(DataLoader(TEXTS, 4, collate_fn=collate)), None),
}


@pytest.mark.parametrize(
    ("loader", "collate"), [("one by one", pad), *product(list(LOADERS)[1:], [pad, TIME_FIRST])]
)
def test_every_score_is_that_of_the_whole_set_in_any_loader_and_layout(loader, collate):
    scores = {"loss": masked_mean, "error": library_f1, "f1": torch_f1}
    more = {"error": library_f1, "metrics": {"f1": torch_f1}, "collate": collate}
    task = task_of(problem_on(TEXTS, masked_mean, LOADERS[loader](collate), **more))
    for name, function in scores.items():
        assert_whole(task, name, function, collate(TEXTS))


@pytest.mark.parametrize("loss", [partial(dice, axes=0), contrastive, hardest_half])
def test_a_loss_that_is_no_formula_of_sums_is_taken_of_the_joined_outputs(loss):
    task = task_of(problem_on(ROWS, loss, DataLoader(ROWS, 7)), metric="loss")
    assert_whole(task, "loss", loss, ROWS.tensors)
    assert SCORING_WHOLE_SET in task.handling


def test_a_metric_is_joined_also_where_the_batches_cannot_be_cut():
    def bags(samples):
        offsets = torch.tensor([0] + [len(words) for words, _ in samples[:-1]]).cumsum(0)
        words = torch.tensor([word for words, _ in samples for word in words])
        return (words, offsets), words[offsets] % 3

    loader = DataLoader(TEXTS, batch_sampler=[range(9), range(9, 31)], collate_fn=bags)
    model, (inputs, labels) = partial(nn.EmbeddingBag, 30, 3), bags(TEXTS)
    more = {"model": model, "collate": bags, "metrics": {"f1": library_f1}}
    task = task_of(problem_on(TEXTS, f.cross_entropy, loader, **more), metric="f1")
    replica = task.replica(0)
    assert score(replica, "validation")["f1"] == library_f1(replica.model(*inputs), labels)
    assert task.handling == []


def test_padded_positions_that_come_as_rows_are_joined_for_a_score_that_masks_them():
    def flat(samples):
        words, tags = pad(samples)
        return words, tags.flatten()

    more = {"model": lambda: nn.Sequential(tagger(), nn.Flatten(0, 1)), "collate": flat}
    more["metrics"] = {"f1": library_f1}
    problem = problem_on(TEXTS, tags_loss, DataLoader(TEXTS, 4, collate_fn=flat), **more)
    assert_whole(task_of(problem, metric="f1"), "f1", library_f1, flat(TEXTS))


def test_a_list_of_texts_that_come_one_by_one_is_scored_over_all_their_words():
    def loss(outputs, tags):
        return each_tag(outputs, tags).mean()

    samples = [tuple(map(torch.tensor, each)) for each in TEXTS[16:]]
    task = task_of(problem_on(TEXTS, loss, samples, metrics={"f1": library_f1}), metric="f1")
    whole = [torch.cat(each) for each in zip(*samples, strict=True)]
    assert_whole(task, "loss", loss, whole)
    assert_whole(task, "f1", library_f1, whole)


def test_outputs_too_large_to_join_are_no_obstacle_to_a_formula(monkeypatch):
    monkeypatch.setattr(joinable, "_MOST_JOINED_BYTES", 10)
    problem = problem_on(ROWS, dice, DataLoader(ROWS, 7), metrics={"f1": torch_f1})
    assert_whole(task_of(problem, metric="f1"), "f1", torch_f1, ROWS.tensors)


def test_a_penalty_on_weights_counts_once():
    def penalised(model, batch):
        loss = f.cross_entropy(model(batch[0]), batch[1], WEIGHTS)
        return loss + 0.1 * sum(weight.square().sum() for weight in model.parameters())

    task = task_of(Problem(linear, None, TRAIN_ROWS, DataLoader(ROWS, 7), batch_loss=penalised))
    replica = task.replica(0)
    right = penalised(replica.model, ROWS.tensors).item()
    assert score(replica, "validation") == pytest.approx({"loss": right, "error": right})


def test_outputs_in_a_dataclass_are_joined():
    @dataclasses.dataclass
    class Outputs:
        logits: torch.Tensor

    class Wrapping(nn.Linear):
        def forward(self, inputs):
            return Outputs(super().forward(inputs))

    def f1(outputs, labels):
        return library_f1(outputs.logits, labels)

    problem = problem_on(
        ROWS,
        lambda outputs, labels: f.cross_entropy(outputs.logits, labels),
        DataLoader(ROWS, 7),
        model=partial(Wrapping, 4, 3),
        metrics={"f1": f1},
    )
    task = task_of(problem, metric="f1")
    assert_whole(task, "f1", f1, ROWS.tensors)
    assert task.handling == [SCORING_WHOLE_SET]


def test_bfloat16_rounds_and_changes_nothing_else():
    loss = ROW_LOSSES["class weights"]
    problem = problem_on(ROWS, loss, DataLoader(ROWS, 7), metrics={"f1": torch_f1})
    task = task_of(problem, metric="loss", autocast=torch.bfloat16)
    assert_whole(task, "loss", loss, ROWS.tensors, rel=0.01)


@pytest.mark.parametrize("reduce", [torch.clone, torch.sqrt])
def test_a_random_model_is_not_refused_for_its_chance(reduce):
    def loss(model, batch):
        return reduce(model(*batch)["loss"])

    task = task_of(Problem(Autoencoder, None, TRAIN_ROWS, DataLoader(ROWS, 7), batch_loss=loss))
    assert task.remarks.warnings == []


def test_a_mean_that_was_exact_keeps_its_bits_and_its_stored_sweeps():
    def loss(outputs, labels):
        return 0.3 * f.cross_entropy(outputs, labels) + outputs.square().mean() / 7

    validation = DataLoader(ROWS, 7)
    task = task_of(problem_on(ROWS, loss, validation, metrics={"f1": library_f1}), metric="loss")
    replica, total = task.replica(0), 0.0
    for inputs, labels in validation:
        total += loss(replica.model(inputs), labels).item() * len(labels)
    assert (score(replica, "validation")["loss"], task.handling) == (total / len(ROWS), [])


@pytest.mark.parametrize(
    ("size", "objective"),
    [(7, "error"), (7, "f1"), (100, "loss")],
    ids=["error", "f1", "one batch"],
)
def test_a_sweep_whose_objective_was_right_has_no_new_handling(size, objective):
    loss, metrics = ROW_LOSSES["class weights"], {"f1": library_f1}
    problem = problem_on(ROWS, loss, DataLoader(ROWS, size), metrics=metrics)
    assert task_of(problem, metric=objective).handling == []


INEXACT = {
    "contrastive": lambda **more: problem_on(ROWS, contrastive, DataLoader(ROWS, 7), False, **more),
    "own batches": lambda **more: problem_on(
        ROWS, contrastive, DataLoader(list(DataLoader(ROWS, 7)), None), False, **more
    ),
    "padding counts": lambda **more: problem_on(
        TEXTS, lambda o, t: o.square().mean(), DataLoader(TEXTS[::-1], 4, collate_fn=pad), **more
    ),
}


@pytest.mark.parametrize("kind", INEXACT)
def test_what_cannot_be_exact_is_refused_as_the_objective_and_else_warned_of(kind):
    with pytest.raises(InputError, match=r'reset, update and compute.*per_batch=\["loss"\]'):
        task_of(INEXACT[kind]())
    task = task_of(INEXACT[kind](error=lambda *_: 0.5))
    [warning] = task.remarks.warnings
    assert warning.startswith("The loss depends on how `validation` is batched")


def test_a_loss_that_belongs_to_its_batch_can_be_declared_so():
    task = task_of(INEXACT["contrastive"](per_batch=["loss"]))
    replica = task.replica(0)
    total = sum(contrastive(replica.model(x), y).item() * len(y) for x, y in DataLoader(ROWS, 7))
    assert score(replica, "validation")["error"] == pytest.approx(total / len(ROWS))
    assert (task.remarks.warnings, task.handling) == ([], [])


def test_all_pairs_of_a_large_set_are_not_formed(monkeypatch):
    monkeypatch.setattr(choosing, "_MOST_PAIRED", 50)
    with pytest.raises(InputError, match="too much memory"):
        task_of(problem_on(ROWS, contrastive, DataLoader(ROWS, 7)))


def test_a_librarys_metric_that_is_0_at_first_is_not_taken_for_a_mean():
    def f1(model, batch):
        return f1_score(batch[1] == 2, model(batch[0])[:, 2] > 9, zero_division=0)

    problem = problem_on(ROWS, f.cross_entropy, DataLoader(ROWS, 7), False, metrics={"f1": f1})
    with pytest.raises(InputError, match="the objective, `f1`, depends on how"):
        task_of(problem, metric="f1")


def test_a_sorted_set_does_not_pass_a_weighted_mean_for_a_plain_one():
    def loss(outputs, labels):
        return (each_tag(outputs, labels) * WEIGHTS[labels] / WEIGHTS[labels].sum()).sum()

    with pytest.raises(InputError, match="cannot be made exact"):
        task_of(problem_on(ROWS, loss, DataLoader(ROWS, 7), shows_outputs=False))


def test_weights_that_start_at_0_hide_nothing():
    def blank():
        model = linear()
        nn.init.zeros_(model.weight), nn.init.zeros_(model.bias)
        return model

    problem = problem_on(ROWS, ROW_LOSSES["class weights"], DataLoader(ROWS, 7), model=blank)
    assert task_of(problem, metric="loss").handling == [SCORING_WHOLE_SET]


def test_a_model_that_looks_at_the_rest_of_its_batch_gets_a_warning():
    def model():
        return nn.Sequential(nn.BatchNorm1d(4, track_running_stats=False), linear())

    validation = DataLoader(TensorDataset(*ROWS[:60]), 10)
    task = task_of(problem_on(ROWS, f.cross_entropy, validation, model=model))
    assert "depend on the rest of its batch" in said(task)


def test_an_undefined_metric_is_nan_and_spoils_no_other_score():
    metrics = {"precision": lambda o, t: (t[o[:, 0] > 99] == 0).float().mean()}
    for shows_outputs in (True, False):
        given = metrics if shows_outputs else {"precision": on_batches(metrics["precision"])}
        problem = problem_on(
            ROWS, f.cross_entropy, DataLoader(ROWS, 7), shows_outputs, metrics=given
        )
        scores = score(task_of(problem, metric="precision").replica(0), "validation")
        assert [name for name, value in scores.items() if math.isnan(value)] == ["precision"]
