"""Data that stays on the host reaches the fake GPU without a wait."""

import os

import pytest
import torch
from torch.utils import data

from nnag.networks.feeding import table
from nnag.networks.feeding.feed import DeviceData, SplitSize
from nnag.networks.feeding.streams import DatasetFeed
from nnag.optim.batches import copy_to
from tests.fake_cuda.counting import counted
from tests.nnag.networks.on_gpu import (
    BATCH,
    GPU,
    STEADY,
    STEPS,
    assert_close,
    on_host,
    run,
    task_with,
)
from tests.nnag.networks.ordinary_models import points


class Jittered(data.Dataset):
    """Its samples differ each time, so it cannot be held as whole tensors."""

    def __init__(self):
        self.inputs, self.targets = points(STEPS * BATCH)

    def __len__(self):
        return len(self.inputs)

    def __getitem__(self, row):
        return self.inputs[row] + torch.rand(4) / 10, self.targets[row]


@pytest.mark.parametrize(
    ("train", "options"),
    [
        (Jittered(), {}),
        (data.DataLoader(Jittered(), BATCH, shuffle=True), {}),
        (None, {}),
        (None, {"seeds": 2}),
    ],
    ids=["a data set", "a loader", "a table", "a table under a stack"],
)
def test_a_step_uploads_its_batch_and_does_not_wait(monkeypatch, train, options):
    monkeypatch.setattr(table, "memory_left", lambda device: 0)
    task = task_with(train=train)
    done = run(task, "sgd", **options)
    for step in STEADY:
        assert [each.total() for each in done.costs[step]] == [0, 2], done.costs[step]
    assert_close(done.weights, on_host(task, "sgd", **options).weights)


def test_any_dense_tensor_in_a_batch_is_uploaded_so():
    last = torch.rand(2, 3, 4, 4).to(memory_format=torch.channels_last)
    batch = {"expanded": torch.arange(3).expand(2, 3), "more": [last, torch.ones(2).pin_memory()]}
    with counted() as counts:
        moved = copy_to(GPU, batch)
    assert (counts.waits.total(), counts.uploads.total()) == (0, 3)
    assert moved["more"][0].stride() == last.stride()
    torch.testing.assert_close(copy_to("cpu", moved), batch)


class UsesCuda(data.Dataset):
    def __init__(self, is_faulty=False):
        self.process, self.is_faulty = os.getpid(), is_faulty

    def __getitem__(self, row):
        if row >= 4 and (self.is_faulty or os.getpid() != self.process):
            raise RuntimeError("faulty" if self.is_faulty else "CUDA does not work in a fork")
        return torch.tensor(row)


def read(dataset):
    feed = DatasetFeed(SplitSize(8, 2), dataset, torch.arange(8).numpy(), parallel=True)
    device_data = DeviceData([], GPU, cpus=2)
    assert feed.processes(device_data) == 1
    batches = [batch.fetch().tolist() for batch in feed.batches(device_data, 2, shuffle=False)]
    return batches, feed.processes(device_data)


def test_a_data_set_that_fails_in_a_fork_is_read_by_the_trial_itself(caplog):
    assert read(UsesCuda()) == ([[0, 1], [2, 3], [4, 5], [6, 7]], 0)
    assert "without loader workers" in caplog.text
    with pytest.raises(RuntimeError, match=r"^faulty$"):
        read(UsesCuda(is_faulty=True))
