"""What `check` says of a sweep whose trials have several ranks."""

import pytest

from nnag.errors import InputError

MODEL = """
import numpy, torch, nnag
from torch import nn

class Centred(nn.Linear):
    def forward(self, inputs):
        return super().forward(inputs - inputs.mean(0) if self.training else inputs)

class Noisy(nn.Linear):
    def forward(self, inputs):
        return super().forward(inputs + torch.tensor(numpy.random.rand(*inputs.shape)).float())

def problem(model):
    inputs = torch.randn(60, 4)
    return nnag.Problem(model, nn.functional.cross_entropy, (inputs, (inputs[:, 0] > 0).long()))

def plain(): return problem(lambda: nn.Linear(4, 2))
def centred(): return problem(lambda: Centred(4, 2))
def noisy(): return problem(lambda: Noisy(4, 2))
"""


@pytest.fixture
def plan(plan_of, tmp_path):
    (tmp_path / "split.py").write_text(MODEL)

    def build(name, batch=16, **resources):
        task = {"kind": "torch", "factory": f"{tmp_path}/split.py:{name}"}
        return plan_of(task=task, methods={"adam": {"batch": batch}}, resources=resources)

    return build


@pytest.mark.parametrize(
    ("name", "resources", "message"),
    [
        ("centred", {"ranks": 2}, "resources.ranks.*compares samples with each other"),
        ("plain", {"gpus": 4, "ranks": 2}, "only a script can use several GPUs in one rank"),
        ("plain", {"gpus": 1, "ranks": 2}, "2 ranks cannot share 1 GPUs"),
        ("plain", {"gpus": 1.5}, "a share from 0.01 to 1, or a whole number"),
        ("plain", {"gpu_type": "T4"}, "gpu_type needs a number of GPUs"),
    ],
)
def test_what_could_not_work_is_refused(plan, name, resources, message):
    with pytest.raises(InputError, match=message):
        plan(name, **resources)


def test_a_convex_task_has_one_rank(plan_of):
    with pytest.raises(InputError, match=r"resources\.gpus.*on one GPU at most"):
        plan_of(methods=["sgd"], resources={"gpus": 2})


def test_a_small_batch_and_an_unchecked_model_get_a_warning(plan):
    assert not plan("plain", ranks=3).warnings
    assert "too small to split among 3 ranks" in str(plan("plain", batch=2, ranks=3).warnings)
    assert "could not be checked that split batches" in str(plan("noisy", ranks=2).warnings)
