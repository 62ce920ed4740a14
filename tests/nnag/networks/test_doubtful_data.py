"""Ready batches, and held-out samples that are also trained on, get a word."""

import itertools

import pytest
import torch
from torch import nn
from torch.nn import functional as f
from torch.utils.data import ConcatDataset, DataLoader, IterableDataset, TensorDataset

from nnag import Problem
from nnag.errors import InputError
from nnag.networks.feeding.splits import Splits
from tests.nnag.networks.ordinary_models import Jittered, Stream, padded, points, sentences
from tests.nnag.networks.trying import task_of


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def warnings_on(train, **held):
    return Splits({"train": train, **held}, 0.1, 1, (), may_be_endless=True).remarks.warnings


class Cycle(IterableDataset):
    def __init__(self, pair, turns):
        self.pair, self.turns = pair, turns

    def __iter__(self):
        for _ in itertools.islice(itertools.count(), self.turns):
            yield from zip(*self.pair, strict=True)


FORMS = {
    "tensors": lambda pair: pair,
    "list": lambda pair: [(x.numpy(), int(y)) for x, y in zip(*pair, strict=True)],
    "loader": lambda pair: DataLoader(TensorDataset(*pair), 8, shuffle=True),
    "stream": lambda pair: Cycle(pair, 1),
    "batches": lambda pair: DataLoader(list(DataLoader(TensorDataset(*pair), 8)), None),
}


@pytest.mark.parametrize("form", FORMS)
def test_shared_samples_are_found_by_content_in_any_form(form):
    inputs, labels = points(100)
    train, apart, sharing = (
        (inputs[r], labels[r]) for r in (slice(80), slice(80, 100), slice(77, 99))
    )
    [warning] = warnings_on(FORMS[form](train), validation=FORMS[form](apart), test=sharing)
    assert warning.startswith("`test` has 3 samples that `train` has too")
    assert "too good" in warning
    assert "`validation` has 3" in warnings_on(train, validation=FORMS[form](sharing))[0]


def test_an_endless_stream_is_read_only_so_far(monkeypatch):
    monkeypatch.setattr("nnag.networks.feeding.loaders._SECONDS_TO_TRY_COUNTING", 0.01)
    pair = points(100)
    [warning] = warnings_on(Cycle(pair, None), validation=tuple(each[:9] for each in pair))
    assert "at least 9 samples" in warning


def drawn_from(inputs):
    inputs = inputs[torch.randint(len(inputs), (3 * len(inputs),))]
    return inputs, (inputs.flatten(1).sum(1) > 0).long()


REPEATED = {
    "oversampled": lambda: drawn_from(torch.randn(100, 2)),
    "images": lambda: drawn_from(torch.randint(256, (100, 8, 8), dtype=torch.uint8)),
    "whole numbers": lambda: (torch.randint(50, (100, 2)).repeat(3, 1), torch.zeros(300)),
    "random transforms": lambda: ConcatDataset([Jittered(40)] * 3),
    "texts": lambda: DataLoader(
        [(x.clone(), y) for x, y in sentences(99) * 3], 8, collate_fn=padded
    ),
}


@pytest.mark.parametrize("kind", REPEATED)
def test_copies_are_found_in_the_set_that_nnag_splits_off(kind):
    [warning] = warnings_on(REPEATED[kind]())
    assert "too good" in warning


def with_function(inputs):
    return inputs, inputs.float().flatten(1).sum(1).sin()


NATURAL = {
    "bits": lambda n: with_function(torch.randint(2, (n, 10)).float()),
    "one-hot": lambda n: with_function(f.one_hot(torch.randint(4, (n, 4))).float()),
    "scaled": lambda n: with_function((torch.randint(5, (n, 3)) - 1.93) / 1.41),
    "grid": lambda n: with_function(torch.randint(200, (n, 1)) / 199),
    "pairs": lambda n: with_function(torch.randint(30, (n, 2))),
    "texts": lambda n: DataLoader(sentences(n), 8, collate_fn=padded),
}


@pytest.mark.parametrize("count", [50, 300])
@pytest.mark.parametrize("kind", NATURAL)
def test_equal_rows_among_few_possible_values_are_no_alarm(kind, count):
    assert warnings_on(NATURAL[kind](count), test=NATURAL[kind](count // 2)) == []


def test_two_random_streams_do_not_look_alike():
    assert warnings_on(Stream(), validation=Stream(), test=points(40)) == []


def batches(count):
    return list(DataLoader(TensorDataset(*points(count)), 16))


def test_ready_batches_get_a_warning_or_a_refusal_where_they_cannot_be_samples():
    [warning] = warnings_on(points(9), validation=batches(70))
    assert "`validation` looks like a list of 5 ready batches of 16 samples" in warning
    assert "ready batches" in warnings_on([{"x": x, "y": y} for x, y in batches(160)])[0]
    for count in (32, 70):
        with pytest.raises(InputError, match=r"DataLoader\(batches, batch_size=None\)"):
            warnings_on(batches(count))


def test_a_model_that_fails_on_ready_batches_is_told_why():
    with pytest.raises(RuntimeError) as caught:
        task_of(Problem(lambda: nn.Linear(4, 2), f.cross_entropy, batches(160)))
    assert "ready batches" in caught.value.__notes__[0]


@pytest.mark.parametrize(
    "shapes", [[(8,), (8,)], [(3, 5, 5), (3, 5, 5)], [(6, 4), ()], [(3, 5, 5), (5, 5)]]
)
def test_ordinary_samples_do_not_look_like_batches(shapes):
    assert warnings_on([tuple(map(torch.randn, shapes)) for _ in range(20)]) == []
