"""Runs the files `cuda_*.py` of this folder and below on the fake GPU, in one process."""

from pathlib import Path

import pytest

from tests.fake_cuda.running import run_function, run_tests

pytestmark = pytest.mark.slow


def test_the_library_on_a_fake_gpu():
    run_tests(*sorted(Path(__file__).parent.rglob("cuda_*.py")))


def waits_once(values):
    import torch

    from tests.fake_cuda.counting import counted

    with counted() as counts:
        print(torch.ones(int(values), device="cuda").sum().item())
    assert not counts.waits


def test_a_failure_there_is_a_failure_here():
    with pytest.raises(pytest.fail.Exception, match=r"(?s)^3\.0\n.*AssertionError"):
        run_function(waits_once, 3)
