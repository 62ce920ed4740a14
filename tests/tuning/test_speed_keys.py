"""What a user is told of `task.compile` and `task.fused`, and that a sweep's keys take effect."""

import pytest

from nnag.errors import InputError
from nnag.networks.speed import SpeedOptions

FACTORY = """
import torch
from nnag import Problem

class Curious(torch.optim.SGD):
    is_second_order = True

def build():
    data = torch.randn(40, 2), torch.randn(40, 1)
    return Problem(lambda: torch.nn.Linear(2, 1), torch.nn.functional.mse_loss, data)
"""
pytestmark = pytest.mark.slow


@pytest.fixture
def planned(plan_of, tmp_path):
    (file := tmp_path / "quick_model.py").write_text(FACTORY)

    def plan(methods, resources=None, **keys):
        task = {"kind": "torch", "factory": f"{file}:build", "smoothness": 1.0} | keys
        return plan_of(task=task, methods=methods, resources=resources or {})

    return plan


def test_the_user_learns_which_methods_are_fused(planned):
    plan = planned(["nnag+sgd"], fused=True)
    assert any("`task.fused` does nothing" in each for each in plan.warnings)
    plan = planned(["nnag+sgd", "adam"], fused=True, tf32=False, deterministic=True)
    assert any("applies to adam, but not to nnag+sgd" in each for each in plan.remarks.notes)
    assert not any("fused" in each for each in plan.warnings)
    assert plan.workload.task.recipe.speed == SpeedOptions(False, False, True, True)


def test_the_user_learns_that_a_compiled_model_is_not_stacked(planned):
    assert any("trained by itself" in each for each in planned(["sgd"], compile=True).remarks.notes)
    plan = planned(["sgd"], {"stack": 4}, compile=True)
    assert any("`resources.stack` does nothing" in each for each in plan.warnings)


def test_a_second_derivative_of_a_compiled_model_is_refused(planned, tmp_path):
    methods = {"mine": {"optimizer": f"{tmp_path}/quick_model.py:Curious", "lr": 0.1}}
    with pytest.raises(InputError, match=r"task\.compile.*mine differentiates a gradient"):
        planned(methods, compile=True)
