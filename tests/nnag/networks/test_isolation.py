"""No state passes between trials, and a seed fixes each common source of randomness."""

import collections
import functools
import os
import pickle
import random
import threading
import time

import numpy as np
import pytest
import torch
from PIL import ImageFile
from sklearn.preprocessing import StandardScaler
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from nnag.errors import InputError
from nnag.methods.catalogue import METHODS
from nnag.networks.fingerprint import Fingerprint
from nnag.networks.isolation import pickling
from nnag.networks.isolation.freezing import Frozen
from nnag.networks.isolation.generators import generator_state, set_generator_state
from nnag.networks.isolation.process import ProcessSettings, settings_kept
from nnag.networks.rehearsal import rehearse_trial
from tests.nnag.networks.ordinary_models import Jittered, mlp, on_points, points
from tests.nnag.networks.trying import SGD, epochs_of, task_of, trace_of

BACKBONE, LOADED, NOISE = nn.Linear(4, 4), {}, np.random.default_rng(0)
BANK, SCALER, MISSING = collections.deque(), None, object()


class Holder:
    backbone = nn.Linear(4, 4)


@functools.cache
def cached():
    return nn.Linear(4, 4)


class Shaken(nn.Linear):
    def __init__(self, draw):
        super().__init__(4, 2)
        self.draw = draw

    def forward(self, inputs):
        return super().forward(inputs) + torch.tensor([float(self.draw()), 0])


def slow(model):
    return pytest.param(model, marks=pytest.mark.slow)


def with_head(get_backbone):
    return lambda: nn.Sequential(get_backbone(), nn.Linear(4, 2))


@pytest.mark.parametrize(
    "model",
    [
        slow(with_head(lambda backbone=BACKBONE: backbone)),
        with_head(lambda: BACKBONE),
        slow(with_head(lambda: Holder.backbone)),
        slow(with_head(lambda: LOADED.setdefault("backbone", nn.Linear(4, 4)))),
        with_head(cached),
        slow(lambda: Shaken(lambda: BANK.append(0) or len(BANK) / 9)),
        with_head(lambda: torch.kept_by_a_library),
        slow(lambda: Shaken(random.random)),
        slow(lambda: Shaken(lambda: np.random.rand())),
        slow(lambda: Shaken(lambda: NOISE.random())),
        slow(lambda: Shaken(np.random.default_rng().random)),
        lambda: Shaken(lambda: np.random.default_rng().random()),
    ],
)
def test_equal_trials_give_one_result_alone_or_beside_other_seeds(model, monkeypatch):
    monkeypatch.setattr(torch, "kept_by_a_library", nn.Linear(4, 4), raising=False)
    before = BACKBONE.weight.clone()
    task = task_of(lambda: on_points(model))
    together = trace_of(task, seeds=range(2)).gaps
    for seed in (1, 0):
        assert (trace_of(task, seeds=range(seed, seed + 1)).gaps[:, 0] == together[:, seed]).all()
    assert (torch.equal(BACKBONE.weight, before), LOADED) == (True, {})


def globals_seen(marker=MISSING):
    return SCALER.mean_.item(), marker is MISSING


def test_a_copy_sees_the_globals_as_they_were_when_it_was_frozen(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(globals(), "SCALER", StandardScaler().fit([[1], [3]]))
        copy = Frozen(globals_seen, "").copy()
    with copy.active():
        assert copy.value() == (2, True)
    assert SCALER is None


def test_data_that_is_changed_in_place_is_whole_again_for_the_next_trial():
    class Spoiling(Jittered):
        def __getitem__(self, row):
            return self.inputs[row].mul_(2), self.targets[row]

    task = task_of(lambda: on_points(train=DataLoader(Spoiling(5000), 16, sampler=range(32))))
    assert task.recipe.parts.buffers
    assert trace_of(task).to_bytes() == trace_of(task).to_bytes()


@pytest.mark.parametrize("size", [10, 100_000])
def test_a_copy_keeps_views_together_and_shares_nothing(size):
    whole, array = torch.zeros(size), np.zeros(size)
    array.flags.writeable = False
    frozen = pickle.loads(pickle.dumps(Frozen((whole, whole[2:], array), "")))
    first, second = frozen.copy().value, frozen.copy().value
    first[1].add_(1), first[2].fill(1)
    assert (first[0].sum(), second[0].sum(), whole.sum(), second[2].sum()) == (size - 2, 0, 0, 0)


def test_each_copy_has_classes_of_its_own():
    class Counter:
        calls = 0

    first, second = (each.copy().value for each in [Frozen(Counter, "")] * 2)
    first.calls += 1
    assert (first.calls, second.calls, Counter.calls) == (1, 0, 0)


def test_a_cloudpickle_that_tracks_classes_in_another_way_is_refused(monkeypatch):
    def reducer(self, value):
        return (lambda name, identity: None), (value.__name__, "id"), {}

    monkeypatch.setattr("cloudpickle.Pickler.reducer_override", reducer)
    with pytest.raises(InputError, match="nnag does not work with cloudpickle"):
        Frozen(Holder, "")


@pytest.mark.slow
def test_a_compiled_function_of_a_script_runs_uncompiled():
    script = {"__name__": "__main__"}
    exec("def double(x): return 2 * x", script)
    copy = Frozen(torch.compile(script["double"], backend="eager"), "").copy().value
    assert (copy.__code__.co_name, copy(3)) == ("double", 6)


def test_a_mapped_file_travels_by_name_unless_its_memory_was_changed(tmp_path, monkeypatch):
    monkeypatch.setattr(pickling, "MOST_COPIED_BYTES", 1000)
    torch.save(torch.ones(100_000), tmp_path / "ones.pt")
    ones = torch.load(tmp_path / "ones.pt", mmap=True)
    frozen = Frozen(ones, "")
    assert (frozen.buffers, frozen.copy().value.mul_(3).sum()) == ([], 300_000)
    assert frozen.copy().value.sum() == 100_000
    assert Frozen(ones.mul_(2), "").copy().value.sum() == 200_000


@pytest.mark.parametrize(
    ("generator", "draw"),
    [
        (torch.Generator(), lambda each: torch.rand((), generator=each)),
        (random.Random(0), lambda each: each.gauss()),
        (np.random.RandomState(0), lambda each: each.normal()),
        (np.random.default_rng(0), lambda each: each.normal()),
        (np.random.Generator(np.random.Philox(0)), lambda each: each.normal()),
    ],
)
def test_a_generators_state_passes_through_a_checkpoint(generator, draw, tmp_path):
    draw(generator)
    torch.save(generator_state(generator), tmp_path / "state.pt")
    expected = draw(generator)
    set_generator_state(generator, torch.load(tmp_path / "state.pt", weights_only=True))
    assert draw(generator) == expected


def test_the_settings_of_the_process_travel_with_the_task_and_leave_no_trace():
    def seen():
        switches = (
            torch.get_float32_matmul_precision(),
            torch.are_deterministic_algorithms_enabled(),
        )
        return *switches, ImageFile.LOAD_TRUNCATED_IMAGES, os.environ.get("NNAG_TEST_FLAG")

    def model():
        assert seen() == ("high", True, True, "on")
        return mlp()

    before = ProcessSettings.current()
    with settings_kept():
        torch.set_default_dtype(torch.float64)
        torch.set_float32_matmul_precision("high")
        torch.use_deterministic_algorithms(True)
        ImageFile.LOAD_TRUNCATED_IMAGES = True
        task = task_of(lambda: on_points(model), environment={"NNAG_TEST_FLAG": "on"})
    assert next(task.replica(0).model.parameters()).dtype is torch.float64
    assert len(epochs_of(task)) == 2
    assert (ProcessSettings.current(), seen()[-1]) == (before, None)


class Rotating(torch.utils.data.Sampler):
    passes = 0

    def __iter__(self):
        yield from np.roll(np.arange(40), self.passes)
        self.passes += 1


def warming_up():
    calls = 0

    def loss(outputs, targets):
        nonlocal calls
        calls += 1
        return nn.functional.cross_entropy(outputs, targets) * (1 + (calls > 1000))

    return loss


class Remembering(nn.Linear):
    def __init__(self):
        super().__init__(4, 2)
        self.seen = set()

    def forward(self, inputs):
        self.seen.add(len(self.seen))
        return super().forward(inputs) / len(self.seen)


@pytest.mark.parametrize(
    ("changes", "repeatable", "resumable"),
    [
        ({"model": lambda: Shaken(lambda: time.perf_counter_ns() % 10**6 / 1e6)}, False, True),
        ({"model": Remembering}, True, False),
        ({"loss": warming_up()}, True, False),
        ({"train": DataLoader(TensorDataset(*points(40)), 16, sampler=Rotating())}, True, False),
    ],
)
def test_a_rehearsal_finds_what_seeds_and_checkpoints_miss(changes, repeatable, resumable):
    task = task_of(on_points(**changes))
    found = rehearse_trial(task, METHODS["sgd"], SGD | {"batch": 16})
    assert (found.repeatable, found.resumable) == (repeatable, resumable)
    assert bool(Fingerprint.if_repeatable(task.recipe).sizes) == repeatable


def test_what_cannot_be_sent_is_refused_unless_only_its_content_is_needed():
    class Locked(TensorDataset):
        lock = threading.Lock()

    for train in (Locked(*points(40)), DataLoader(Locked(*points(40)), shuffle=True)):
        assert task_of(on_points(train=train)).facts.samples == 40
    model = mlp()
    model.lock = threading.Lock()
    with pytest.raises(InputError, match=r"cannot be sent to workers.*lock"):
        task_of(on_points(model))
