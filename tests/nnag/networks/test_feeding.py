"""Data in each of its forms: which samples come, in what order, and from where."""

import collections
import dataclasses
import itertools
import os
import pickle
import random

import numpy as np
import pandas as pd
import psutil
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.utils import data
from torch.utils.data import DataLoader, TensorDataset

from nnag import Problem
from nnag.errors import InputError
from nnag.networks.feeding import examining, loaders
from nnag.networks.feeding.table import TensorTable
from nnag.networks.isolation import pickling
from nnag.optim.batches import copy_to
from tests.nnag.networks.ordinary_models import Jittered, Stream, mlp, on_points, points
from tests.nnag.networks.trying import assert_resumed_exactly, epochs_of, said, task_of, trace_of

NUMBERS = TensorDataset(torch.arange(60.0)[:, None], torch.zeros(60, 1))


class Rows(data.Dataset):
    def __init__(self, *columns):
        self.columns = columns

    def __len__(self):
        return len(self.columns[0])

    def __getitem__(self, row):
        return tuple(torch.as_tensor(np.array(column[row])) for column in self.columns)


class Streamed(Rows):
    def set_epoch(self, epoch):
        """With this, whole tensors cannot stand in for it."""


class Steady(data.IterableDataset):
    def __iter__(self):
        return iter(NUMBERS)


def numbered(train, *more, **options):
    return task_of(Problem(lambda: nn.Linear(1, 1), mse_loss, train, *more), **options)


def drawn(task, split, size=None, seed=0):
    """The numbers in each batch of one pass."""
    replica, split_size = task.replica(seed), task.split_sizes[split]
    batches = replica.feeds[split].batches(
        replica.device_data, size or split_size.batch_size, shuffle=True
    )
    return [batch.fetch()[0][:, 0].int().tolist() for batch in batches]


def joined(batches):
    return sorted(itertools.chain(*batches))


@pytest.mark.parametrize(
    "form",
    [
        list,
        lambda pair: tuple(each.numpy() for each in pair),
        lambda pair: (pd.DataFrame(pair[0].numpy()), pd.Series(pair[1].numpy())),
        lambda pair: (tuple(pair[0].numpy()), pair[1].tolist()),
        lambda pair: list(zip(*pair, strict=True)),
        lambda pair: TensorDataset(*pair),
        lambda pair: data.Subset(TensorDataset(*pair), range(40)),
        lambda pair: Rows(*(each.numpy() for each in pair)),
    ],
)
def test_each_form_of_the_same_samples_is_the_same_whole_tensors(form):
    pair, other = (task_of(lambda f=f: on_points(train=f(points(40)))) for f in (tuple, form))
    assert (other.data_hash, len(other.recipe.tables)) == (pair.data_hash, 2)
    assert trace_of(other).to_bytes() == trace_of(pair).to_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda rows: rows, lambda rows: DataLoader(rows, 7, True)])
def test_whole_tensors_give_what_reading_each_sample_gives(wrap):
    def build(kind):
        return Problem(mlp, cross_entropy, wrap(kind(*(each.numpy() for each in points(50)))))

    whole, streamed = task_of(lambda: build(Rows)), task_of(lambda: build(Streamed))
    assert (len(whole.recipe.tables), len(streamed.recipe.tables)) == (1, 0)
    assert trace_of(whole).to_bytes() == trace_of(streamed).to_bytes()


class Noisy(Rows):
    def __init__(self, draw):
        super().__init__(np.arange(60, dtype="f")[:, None], np.zeros((60, 1), "f"))
        self.draw, self.own, self.reads = draw, random.Random(0), 0

    def __getitem__(self, row):
        inputs, targets = super().__getitem__(row)
        return inputs + 100 * self.draw(self, row), targets


def count_reads(dataset, row):
    dataset.reads += 1
    return dataset.reads > 1000


@pytest.mark.slow
@pytest.mark.parametrize(
    "draw",
    [
        lambda dataset, row: torch.rand(()) < 1e-9,
        lambda dataset, row: row == 33 and random.random() < 1e-9,
        lambda dataset, row: np.random.default_rng().random() < 1e-9,
        lambda dataset, row: dataset.own.random() < 1e-9,
        lambda dataset, row: row == 33 and int.from_bytes(os.urandom(2)),
        count_reads,
    ],
)
def test_a_data_set_that_may_ever_differ_is_read_anew(draw):
    assert not numbered(Noisy(draw)).recipe.tables


@pytest.mark.slow
def test_each_seed_has_its_own_augmentation_whichever_process_reads_it():
    def first_epochs(cpus):
        problem = Problem(nn.Linear(4, 2), cross_entropy, Jittered(40))
        task = task_of(problem, cpus=cpus)
        assert task.replica(0).feeds["train"].processes(task.recipe.device_data("cpu")) == cpus // 2
        assert "same random transforms" in said(task)
        return trace_of(task, seeds=range(2), batch=36)

    torch.manual_seed(0)
    alone = first_epochs(1)
    torch.manual_seed(0)
    assert first_epochs(2).to_bytes() == alone.to_bytes()
    task = numbered(Noisy(lambda *_: random.randrange(1000)))
    assert joined(drawn(task, "train", seed=0)) != joined(drawn(task, "train", seed=1))


def test_loaders_that_split_one_data_set_by_samplers_keep_their_parts():
    def part(*span):
        return DataLoader(NUMBERS, 8, sampler=data.SubsetRandomSampler(range(*span)))

    task = numbered(part(30), part(30, 45), part(45, 60))
    assert [joined(drawn(task, name)) for name in task.split_sizes] == [
        list(range(*span)) for span in ([30], [30, 45], [45, 60])
    ]
    assert (len(task.recipe.tables), task.own_batch, task.remarks.warnings) == (1, 8, [])
    assert list(map(len, drawn(task, "train", 20))) == [20, 10]
    overlapping = numbered(part(35), part(30, 45), part(45, 60))
    assert "`validation` has 5 samples that `train` has too" in said(overlapping)
    assert overlapping.data_hash != task.data_hash


class Backwards(data.Sampler):
    def __iter__(self):
        return reversed(range(60))


IN_SIXES = [list(range(start, start + 6)) for start in range(0, 60, 6)]


@pytest.mark.parametrize(
    ("options", "rows"),
    [
        ({"batch_size": 8}, 60),
        ({"batch_size": 8, "shuffle": True}, 60),
        ({"batch_size": 8, "sampler": data.SubsetRandomSampler(range(40))}, 40),
        ({"batch_size": 8, "sampler": data.WeightedRandomSampler([1] * 50 + [0] * 10, 2000)}, 50),
        ({"batch_size": 8, "sampler": Backwards()}, 60),
        ({"batch_sampler": IN_SIXES}, 60),
        ({"batch_size": None, "sampler": IN_SIXES}, 60),
    ],
)
def test_a_validation_set_that_is_split_from_a_loader_is_never_trained_on(options, rows):
    task = numbered(DataLoader(NUMBERS, **options))
    held, trained = joined(drawn(task, "validation")), set(joined(drawn(task, "train")))
    assert (len(held), sorted([*held, *trained])) == (rows // 10, list(range(rows)))


def test_a_loader_keeps_its_order_and_its_subclass():
    class Doubling(DataLoader):
        def __iter__(self):
            return ([2 * inputs, targets] for inputs, targets in super().__iter__())

    assert drawn(numbered(DataLoader(NUMBERS, 50), NUMBERS), "train")[1] == list(range(50, 60))
    assert drawn(numbered(Doubling(NUMBERS, 50), NUMBERS), "train")[1] == list(range(100, 120, 2))


@pytest.mark.parametrize("is_stream", [False, True])
def test_a_subclass_keeps_its_attributes_and_the_batch_sampler_that_it_put_in(is_stream):
    class Shorter(data.BatchSampler):
        def __iter__(self):
            return (rows[1:] for rows in super().__iter__())

    class Own(DataLoader):
        def __init__(self, dataset, factor):
            super().__init__(dataset, 31)
            self.factor = factor
            object.__setattr__(self, "batch_sampler", Shorter(self.sampler, 31, False))

        def __iter__(self):
            shift = self.factor * self.batch_size
            return ([inputs + shift, targets] for inputs, targets in super().__iter__())

    loader = Own(Steady() if is_stream else NUMBERS, factor=2)
    expected = [inputs[:, 0].int().tolist() for inputs, _ in loader]
    assert drawn(numbered(loader, NUMBERS), "train") == expected


def test_any_object_that_gives_batches_serves_as_a_loader():
    class Mine:
        def __iter__(self):
            return zip(*(each.split(25) for each in NUMBERS.tensors), strict=True)

    task = numbered(Mine(), NUMBERS)
    assert (task.facts.samples, list(map(len, drawn(task, "train")))) == (60, [25, 25, 10])


@pytest.mark.slow
def test_a_loader_gets_no_more_workers_than_cpus():
    def which_worker(dataset, row):
        return worker.num_workers if (worker := data.get_worker_info()) else random.random()

    with pytest.warns(UserWarning, match="worker processes"):
        loader = DataLoader(Noisy(which_worker), 30, num_workers=1000)
    task = numbered(loader, NUMBERS, cpus=2)
    assert drawn(task, "train")[0][:2] == [200, 201]
    assert "asks for 1000 loader workers and gets 2" in said(task)
    assert task.handling == ["reading with 2 loader workers (resources.cpus)"]


@pytest.mark.slow
def test_a_stream_keeps_all_its_workers_since_each_may_read_its_own_share():
    class Shares(data.IterableDataset):
        def __len__(self):
            return 60

        def __iter__(self):
            return (NUMBERS[row] for row in range(data.get_worker_info().id, 60, 2))

    task = numbered(DataLoader(Shares(), 30, num_workers=2), NUMBERS)
    assert joined(drawn(task, "train")) == list(range(60))
    assert "keeps its 2 loader workers" in task.remarks.warnings[0]


@pytest.mark.slow
def test_a_batch_that_cannot_leave_its_worker_is_an_error_and_no_endless_wait():
    loader = DataLoader(NUMBERS, 30, collate_fn=lambda _: (lambda: 0, 0), num_workers=1)
    with pytest.raises((AttributeError, pickle.PicklingError), match="pickle"):
        numbered(loader, NUMBERS)


def test_a_data_set_that_the_loss_steers_is_read_anew():
    rows = Rows(*(each.numpy() for each in NUMBERS.tensors))
    problem = Problem(nn.Linear(1, 1), lambda *pair, shared_with_model=rows: mse_loss(*pair), rows)
    replica = task_of(problem).replica(0)
    assert replica.feeds["train"].dataset is replica.loss.__kwdefaults__["shared_with_model"]


@pytest.mark.slow
@pytest.mark.parametrize("as_dict", [False, True])
@pytest.mark.parametrize("spread", [False, True])
def test_several_inputs_are_spread_over_the_arguments_if_the_model_has_them(spread, as_dict):
    class Two(nn.Linear):
        def forward(self, left, right):
            return super().forward(torch.cat([left, right], 1))

    class One(Two):
        def forward(self, inputs):
            return super().forward(**inputs) if as_dict else super().forward(*inputs)

    def build():
        inputs, targets = points(50)
        left, right = inputs.split([1, 3], 1)
        parts = {"right": right, "left": left} if as_dict else (left, right)
        return Problem(lambda: (Two if spread else One)(4, 2), cross_entropy, (parts, targets))

    plain = task_of(lambda: Problem(lambda: nn.Linear(4, 2), cross_entropy, points(50)))
    assert trace_of(task_of(build)).to_bytes() == trace_of(plain).to_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [Rows, lambda *pair: tuple(map(torch.from_numpy, pair))])
def test_a_large_mapped_file_streams_and_stays_out_of_memory(tmp_path, monkeypatch, wrap):
    monkeypatch.setattr(pickling, "MOST_COPIED_BYTES", 2**20)
    monkeypatch.setattr(examining, "MOST_WHOLE_BYTES", 2**20)
    np.save(tmp_path / "x.npy", np.random.default_rng(0).random((512, 4096), "f") / 100)
    inputs = np.load(tmp_path / "x.npy", mmap_mode="r+")[::2]
    train = wrap(inputs, np.ones((256, 1), "f"))
    task = task_of(Problem(lambda: nn.Linear(4096, 1), mse_loss, train))
    del inputs, train
    assert len(pickle.dumps(task)) < 2**16
    epochs = epochs_of(task)
    assert epochs[-1].trace.objectives[-1, 0] < 0.01
    resumed = trace_of(task, checkpoint=epochs[0].checkpoint)
    assert_resumed_exactly(resumed, epochs[-1].trace)
    replica = task.replica(0)
    collections.deque(replica.feeds["train"].batches(replica.device_data, 16, shuffle=True), 0)
    maps = [each for each in psutil.Process().memory_maps(False) if each.path.endswith("x.npy")]
    assert min(each.rss for each in maps) == 0


def test_whole_tensors_stay_on_the_host_if_they_would_fill_the_gpu(monkeypatch):
    monkeypatch.setattr("nnag.networks.feeding.table.memory_left", lambda device: 1000)
    [column] = TensorTable([torch.ones(300, dtype=torch.bfloat16)]).columns("cuda")
    assert (column.device.type, column.dtype, column.sum()) == ("cpu", torch.bfloat16, 300)


def test_a_batch_of_any_make_reaches_the_device_as_a_copy():
    @dataclasses.dataclass(frozen=True)
    class Pair:
        parts: list
        name: str

    one = torch.ones(2)
    packed = nn.utils.rnn.pack_sequence([one])
    batch = collections.UserDict(pair=Pair([one], "a"), packed=packed, text=["b"])
    moved = copy_to("meta", batch)
    assert (moved["pair"].parts[0].is_meta, moved["pair"].name, moved["text"]) == (True, "a", ["b"])
    assert (moved["packed"].data.is_meta, moved["packed"].batch_sizes.is_cpu) == (True, True)
    copy_to("cpu", batch)["pair"].parts[0].zero_()
    assert batch["pair"].parts[0].all()


class Endless(data.IterableDataset):
    def __iter__(self):
        return itertools.repeat(NUMBERS[0])


@pytest.mark.parametrize(
    ("train", "message"),
    [
        (iter(NUMBERS), "which can be read only once"),
        (pd.DataFrame({"a": [1]}), "is a DataFrame. Give a DataLoader"),
        ([], "has no samples"),
        ((["a", "b"], [0, 1]), "not a dense array of numbers.*collate_fn"),
        (TensorDataset(*NUMBERS.tensors, NUMBERS.tensors[0]), "a batch has 3 parts.*batch_loss"),
        (DataLoader(NUMBERS, 100, drop_last=True), "fewer samples than a batch, and drop_last"),
        (Endless(), "has not ended.*give it a __len__"),
    ],
)
def test_data_that_cannot_be_trained_on_is_refused_with_the_reason(train, message, monkeypatch):
    monkeypatch.setattr(loaders, "_MOST_SECONDS_TO_COUNT", 0.05 if type(train) is Endless else 60)
    with pytest.raises(InputError, match=message):
        numbered(train, NUMBERS)


@pytest.mark.slow
def test_a_stream_is_split_only_if_it_never_changes():
    assert (
        trace_of(numbered(Steady()), batch=60).to_bytes()
        == trace_of(numbered(NUMBERS), batch=60).to_bytes()
    )
    in_order = drawn(numbered(DataLoader(Steady(), 60)), "train")
    assert (in_order, len(in_order[0])) == ([joined(in_order)], 54)
    with pytest.raises(InputError, match=r"no validation set can be split.*Give `validation`"):
        task_of(Problem(mlp, cross_entropy, Stream()))


def test_an_endless_stream_with_a_length_ends_in_an_error():
    class Lying(Endless):
        def __len__(self):
            return 5

    with pytest.raises(InputError, match=r"after 52 items, though its __len__ is 5.*`steps`"):
        numbered(DataLoader(Lying(), 2), NUMBERS)


def test_set_epoch_reaches_what_is_wrapped():
    class Shifting(TensorDataset):
        shift = 0

        def set_epoch(self, epoch):
            self.shift = 100 * epoch

        def __getitem__(self, row):
            return self.tensors[0][row] + self.shift, self.tensors[1][row]

    rows = data.Subset(data.ConcatDataset([Shifting(*NUMBERS.tensors)]), range(60))
    sampler = data.BatchSampler(data.DistributedSampler(rows, 1, 0), 60, drop_last=False)
    replica, passes = numbered(DataLoader(rows, batch_sampler=sampler), NUMBERS).replica(0), []
    for epoch in range(2):
        replica.feeds["train"].set_epoch(epoch)
        [batch] = replica.feeds["train"].batches(replica.device_data, 60, shuffle=True)
        passes.append((batch.fetch()[0][:, 0] - 100 * epoch).tolist())
    assert (sorted(passes[1]), passes[0] == passes[1]) == (list(range(60)), False)


def test_a_few_rows_in_a_tuple_are_rows():
    few = tuple(zip(*[NUMBERS[row] for row in range(5)], strict=True))
    assert joined(drawn(numbered(NUMBERS, (few[0], torch.stack(few[1]))), "validation")) == [
        0,
        1,
        2,
        3,
        4,
    ]
