"""The fake GPU refuses and counts what a real one would refuse and wait for."""

import copy
import io

import pytest
import torch
from torch import nn

from tests.fake_cuda.counting import counted
from tests.fake_cuda.memory import memory


def test_values_and_gradients_are_the_hosts():
    model = nn.Sequential(nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2), nn.Flatten(), nn.Linear(8, 1))
    moved, images = copy.deepcopy(copy.deepcopy(model).cuda()), torch.randn(5, 1, 4, 4)
    model(images).square().sum().backward()
    with counted() as counts:
        moved(images.cuda()).square().sum().backward()
    assert counts.launches["cudnn_batch_norm"] == 1  # torch has taken its branch for CUDA
    for ours, theirs in zip(moved.parameters(), model.parameters(), strict=True):
        assert ours.grad.is_cuda
        torch.testing.assert_close(ours.grad.cpu(), theirs.grad)
    torch.save(moved.state_dict(), file := io.BytesIO())
    saved = torch.load(io.BytesIO(file.getvalue()), map_location="cpu")
    torch.testing.assert_close(saved, model.state_dict())


@pytest.mark.parametrize(
    ("action", "waits", "uploads"),
    [
        (lambda x: (x * torch.tensor(2.0)).sum(), 0, 0),
        (lambda x: x.sum().item(), 1, 0),
        (lambda x: bool(x.any()), 1, 0),
        (lambda x: x.tolist(), 1, 0),
        (lambda x: x.cpu(), 1, 0),
        (lambda x: x[x > 0], 1, 0),
        (lambda x: x.nonzero(), 1, 0),
        (lambda x: torch.equal(x, x), 1, 0),
        (lambda x: torch.cuda.synchronize(), 1, 0),
        (lambda x: x[[0, 1]], 1, 1),
        (lambda x: x[torch.tensor([0, 1])], 1, 1),
        (lambda x: torch.tensor([1.0], device="cuda"), 1, 1),
        (lambda x: x.copy_(torch.ones(3)), 1, 1),
        (lambda x: torch.ones(3).to("cuda", non_blocking=True), 1, 1),
        (lambda x: torch.ones(3).pin_memory().to("cuda"), 1, 1),
        (lambda x: torch.ones(3).pin_memory().to("cuda", non_blocking=True), 0, 1),
    ],
)
def test_waits_and_uploads_are_counted(action, waits, uploads):
    x = torch.ones(3, device="cuda")
    with counted() as counts:
        action(x)
    assert (counts.waits.total(), counts.uploads.total()) == (waits, uploads)
    assert all(line.startswith("tests/nnag/cuda_fake.py:") for line in counts.waits)


def test_a_mix_of_devices_and_numpy_are_refused():
    x = torch.ones(3, device="cuda")
    for mix in (lambda: x + torch.ones(3), lambda: torch.zeros(()).add_(x.sum())):
        with pytest.raises(RuntimeError, match="same device"):
            mix()
    with pytest.raises(TypeError, match="to numpy"):
        x.numpy()


def test_it_has_a_generator_of_its_own():
    torch.manual_seed(0)
    host, state = torch.get_rng_state(), torch.cuda.get_rng_state()
    first, second = (torch.rand(3, device="cuda").tolist() for _ in range(2))
    torch.cuda.set_rng_state(state)
    assert torch.rand(3, device="cuda").tolist() == first != second
    assert torch.equal(torch.get_rng_state(), host)


def test_a_race_between_streams_is_refused():
    side, main = torch.cuda.Stream(), torch.cuda.current_stream()
    with torch.cuda.stream(side):
        x = torch.ones(3, device="cuda")
    with pytest.raises(RuntimeError, match="has not waited"):
        x.sum()
    main.wait_stream(side)
    with pytest.raises(RuntimeError, match="record_stream"):
        x.sum()
    x.record_stream(main)
    assert x.sum() == 3


def test_memory_is_counted_and_runs_out(monkeypatch):
    before = torch.cuda.memory_allocated()
    view = torch.ones(1000, device="cuda")[:10]
    assert torch.cuda.memory_allocated() == before + 4000
    monkeypatch.setattr(memory, "fraction", (before + 6000) / memory.total)
    with pytest.raises(torch.OutOfMemoryError):
        torch.ones(1000, device="cuda")
    del view
    assert torch.ones(1000, device="cuda").sum() == 1000
