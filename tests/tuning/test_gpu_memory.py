"""A trial keeps to its share of a GPU's memory, and is tried again if others have taken that."""

from unittest import mock

import pytest
import torch

from tests.in_process import SteppedPool
from tests.support import stored_trials
from tuning import run_sweep
from tuning.core.trials import Outcome, Trial, TrialState
from tuning.runners.runner import Context, Pack, Runner, Update
from tuning.running import gpu_memory
from tuning.running.execution import execute

GB = 2**30
PACK = Pack("sgd", [Trial(0, "sgd", {})], None, range(1))


@pytest.fixture
def gpu(monkeypatch):
    """Sets how much of a GPU of 16 GB is free, and how much this process holds."""
    monkeypatch.setattr(gpu_memory, "_PAUSE_SECONDS", 0)

    def set_memory(free, held):
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda: (free * GB, 16 * GB))
        monkeypatch.setattr(torch.cuda, "memory_reserved", lambda: held * GB)

    return set_memory


class Raising(Runner):
    def __init__(self, error):
        self._error = error

    def run(self, pack, context):
        if self._error:
            raise self._error
        yield [Update(0, TrialState.COMPLETE, Outcome())]


def test_the_shares_of_a_gpu_leave_room_for_each_process_itself(gpu, monkeypatch):
    gpu(free=16, held=0)
    monkeypatch.setattr(torch.cuda, "set_per_process_memory_fraction", limit := mock.Mock())
    for share in (1, 0.25, 0.01):
        gpu_memory.keep_to_share(share)
    assert [call.args for call in limit.call_args_list] == [(3.5 / 16,), (0.005,)]


@pytest.mark.parametrize(
    ("error", "share", "free", "held", "is_retried"),
    [
        (torch.OutOfMemoryError(), 0.25, 0, 1, True),
        (torch.OutOfMemoryError(), 1, 1, 6, True),
        (RuntimeError("CUBLAS_STATUS_ALLOC_FAILED"), 0.5, 0, 2, True),
        (torch.OutOfMemoryError(), 0.25, 9, 3.4, False),  # at its own limit
        (torch.OutOfMemoryError(), 0.25, 0, 3.4, False),  # with three fair neighbours
        (torch.OutOfMemoryError(), 1, 0.1, 15.4, False),
        (torch.OutOfMemoryError(), 1, 14, 1.5, False),  # for one huge tensor
        (RuntimeError("shapes do not match"), 1, 2, 1, False),
        (ValueError(), 0.25, 0, 1, False),
    ],
)
def test_only_a_trial_that_was_crowded_out_is_tried_again(
    gpu, error, share, free, held, is_retried
):
    gpu(free, held)
    news = execute(Raising(error), PACK, Context(("cuda:0",), share))
    if is_retried:
        with pytest.raises(gpu_memory.CrowdedOutError, match="other processes left it"):
            list(news)
    else:
        assert [update.state for [update] in news] == ["failed"]


def test_a_result_has_its_gpus_name_and_peak(monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda: "NVIDIA T4")
    monkeypatch.setattr(torch.cuda, "max_memory_allocated", lambda: 3 * GB)
    [[on_gpu]], [[on_cpu]] = (execute(Raising(None), PACK, Context(d)) for d in (("cuda:0",), ()))
    assert (on_gpu.outcome.gpu, on_gpu.outcome.gpu_peak_bytes) == ("NVIDIA T4", 3 * GB)
    assert (on_cpu.outcome.gpu, on_cpu.outcome.gpu_peak_bytes) == (None, None)


@pytest.mark.parametrize(("times", "state"), [(2, "complete"), (3, "failed")])
def test_the_driver_tries_such_a_trial_three_times(in_process, monkeypatch, times, state):
    events, left = SteppedPool.events, [times]

    def crowded(pool, timeout):
        found = events(pool, timeout)
        for event in found:
            if event.just_started and left[0]:
                left[0] -= 1
                event.crash, event.crowded_out = "other processes left it 1 GB", True
        return found

    monkeypatch.setattr(SteppedPool, "events", crowded)
    content = {
        "name": "crowded",
        "task": {"kind": "logistic", "samples": 20},
        "methods": {"sgd": {"lr": [0.1, 0.2]}},
        "budget": {"passes": 1},
        "search": {"parallel": 1},
    }
    run_sweep(content, workspace=in_process.workspace)
    first = stored_trials(in_process, "crowded")[0]
    assert first.state == state
    assert (state == "failed") == ("ran out of GPU memory 3 times" in (first.outcome.error or ""))
