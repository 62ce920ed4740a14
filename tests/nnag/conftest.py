import gc

import pytest
import torch


@pytest.fixture(autouse=True)
def _seed_no_absent_gpu(monkeypatch):
    """torch formats a traceback for each seed of a GPU that has not started: a sixth of a test."""
    for kind in (torch.cuda, torch.xpu):
        if not kind.is_available():
            monkeypatch.setattr(kind, "manual_seed_all", lambda seed: None)


@pytest.fixture(autouse=True)
def _collect_garbage_seldom():
    """With all the tests' libraries loaded, a full collection takes over half a second."""
    thresholds = gc.get_threshold()
    gc.set_threshold(50_000)
    yield
    gc.set_threshold(*thresholds)
