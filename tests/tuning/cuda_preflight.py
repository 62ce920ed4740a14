"""The preflight on the fake GPU. `test_planner.py` runs these."""

import gc
import os
import sys
import types
from dataclasses import replace

import pytest
import torch

from nnag.errors import InputError
from tests.fake_cuda import kernels
from tests.fake_cuda.memory import memory
from tests.tuning.gpu_code import CHOOSES_DEVICE, HEAD, NEEDS_CUDA, said, sweep_of
from tuning.core.locations import Locations
from tuning.core.trials import Trial
from tuning.planning.checking import make_plan
from tuning.planning.definition import definition_of, differences
from tuning.runners.runner import Context, Pack
from tuning.running.planner import local
from tuning.running.planner.answers import NotTried
from tuning.running.planner.planner import Planner
from tuning.running.planner.request import answer_to_error

pytestmark = pytest.mark.slow
aten = torch.ops.aten


def plan_on(device, folder, source, **keys):
    return make_plan(replace(sweep_of(folder, source, **keys), device=device), Locations(folder))


def state_of_a_trial(plan, *devices):
    space = plan.spaces[0]
    pack = Pack(space.label, [Trial(0, space.label, space.corners()[0])], plan.budget, range(1))
    *_, [update] = plan.runner.run(pack, Context(devices))
    return update.state


@pytest.fixture(autouse=True)
def _quick_collections():
    gc.freeze()  # as the side process does with its libraries


@pytest.fixture
def failed_asserts(monkeypatch):
    """What a GPU would have refused by an assert, after which its process is of no use."""
    failed = []

    def noting(operation):
        def kernel(*arguments, **options):
            try:
                return operation(*arguments, **options)
            except Exception:
                failed.append(operation)
                raise

        return kernel

    for each in (aten.nll_loss_forward, aten.nll_loss2d_forward, aten.binary_cross_entropy):
        monkeypatch.setitem(kernels.KERNELS, each.default, noting(each.default))
    return failed


@pytest.mark.parametrize("source", [CHOOSES_DEVICE, NEEDS_CUDA], ids=["chooses", "needs"])
def test_code_for_a_gpu_passes_there_and_not_on_the_host(tmp_path, source):
    plan = plan_on("cuda:0", tmp_path, source)
    assert state_of_a_trial(plan, "cuda:0") == "complete"
    with pytest.raises(InputError, match="AssertionError"):
        plan_on("cpu", tmp_path, source)


def test_the_splitting_among_ranks_is_tried_on_the_gpu(tmp_path):
    assert not plan_on("cuda:0", tmp_path, NEEDS_CUDA, gpus=2).warnings


def test_code_that_fails_only_on_a_gpu_is_refused(tmp_path):
    source = HEAD + (
        "class Net(nn.Linear):\n  def forward(self, x): return super().forward(x + torch.ones(3))\n"
        "def build(): return problem(Net(3, 2))"
    )
    plan_on("cpu", tmp_path, source)
    with pytest.raises(InputError, match=r"on a first batch.*same device"):
        plan_on("cuda:0", tmp_path, source)


PROBLEMS = {
    "dropout, and a layer in evaluation mode that does not matter": """
def build():
    return problem(lambda: nn.Sequential(nn.Dropout(), nn.Tanh().eval(), nn.Linear(3, 2)))
""",
    "noise in evaluation mode": """
class Noisy(nn.Linear):
    def forward(self, x): return super().forward(x + torch.randn_like(x))
def build(): return problem(Noisy(3, 2))
""",
    "probabilities, and a metric of scikit-learn's": """
from sklearn.metrics import roc_auc_score
def loss(o, t): return nn.functional.binary_cross_entropy(o[:, 0], t.float())
def build():
    model = nn.Sequential(nn.Linear(3, 1), nn.Sigmoid())
    return problem(model, loss, metrics={"auc": roc_auc_score})
""",
    "an error and a metric in NumPy": """
import numpy as np
def missed(o, t): return np.mean(o.argmax(1).numpy() != np.asarray(t))
def middle(o, t): return np.median(o.numpy())
def build():
    loader = DataLoader(TensorDataset(*DATA), 64)
    return problem(validation=loader, error=missed, metrics={"middle": middle})
""",
    "class weights in a closure": """
def build():
    weights = torch.tensor([1.0, 3.0])
    loader = DataLoader(TensorDataset(*DATA), 16)
    return problem(loss=lambda o, t: cross_entropy(o, t, weights), validation=loader)
""",
    "padded texts, and a metric that takes no padding": """
from torch.nn.utils.rnn import pad_sequence
def collate(texts): return (pad_sequence(texts, batch_first=True),) * 2
def loss(o, t): return cross_entropy(o.flatten(0, 1), t.flatten(), ignore_index=0)
def worst(o, t): return cross_entropy(o.flatten(0, 1), t.flatten(), reduction="none").median()
def build():
    texts = [torch.arange(n % 7 + 2) % 4 + 1 for n in range(40)]
    loader = DataLoader(texts, 8, collate_fn=collate)
    return problem(nn.Embedding(5, 5), loss, loader, loader, metrics={"worst": worst})
""",
    "batches of its own": """
def build():
    loader = DataLoader(TensorDataset(*DATA), batch_sampler=[range(9), range(9, 20)])
    return problem(validation=loader)
""",
    "convolutions, which round to TF32": """
def build():
    images = torch.randn(60, 4, 5, 5), DATA[1][:60]
    model = nn.Sequential(nn.Conv2d(4, 2, 5), nn.Flatten())
    return problem(model, train=images, validation=DataLoader(TensorDataset(*images), 16))
""",
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_gpu_finds_what_the_host_finds_so_a_sweep_resumes_on_either(
    tmp_path, failed_asserts, name
):
    with kernels.with_tensor_cores():
        host, gpu = (plan_on(on, tmp_path, HEAD + PROBLEMS[name]) for on in ("cpu", "cuda:0"))
    recipes = [plan.workload.task.recipe for plan in (host, gpu)]
    for decision in ("ways", "calls", "error_rule"):
        assert getattr(recipes[0], decision) == getattr(recipes[1], decision)
    assert said(host) == said(gpu)
    assert not failed_asserts
    definitions = definition_of(host), definition_of(gpu)
    assert not [*differences(*definitions), *differences(*reversed(definitions))]
    sizes = [plan.workload.code.fingerprint.sizes for plan in (host, gpu)]
    assert sizes[1] == pytest.approx({name: sizes[0][name] for name in sizes[1]}, rel=1e-6)


def test_l_is_the_same_on_a_gpu_and_an_edit_still_shows_across_devices(tmp_path):
    source = HEAD + (
        "def loss(o, t): return int(os.environ['SCALE']) * cross_entropy(o, t)\n"
        "def build(): return problem(loss=loss, train=(X[:32], DATA[1][:32]))"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SCALE", "1")
        task = {"smoothness": "estimate"}
        host, gpu = (plan_on(on, tmp_path, source, task=task) for on in ("cpu", "cuda:0"))
        assert host.facts.smoothness == gpu.facts.smoothness
        assert "rough" not in said(gpu)
        patch.setenv("SCALE", "2")
        edited = plan_on("cuda:0", tmp_path, source, task=task)
        [change] = differences(definition_of(host), definition_of(edited))
        assert "the first batch's" in change.sentence
        with pytest.raises(InputError, match="on this worker, the first batch's"):
            state_of_a_trial(host, "cuda:0")


def test_an_own_optimizer_is_rehearsed_on_the_gpu(tmp_path):
    source = HEAD + (
        "class Mine(torch.optim.Adam):\n  def step(self):\n"
        "    assert self.param_groups[0]['params'][0].is_cuda\n    super().step()\n"
        "def build(): return problem()"
    )
    methods = {"mine": {"optimizer": "m:Mine", "lr": 0.1}}
    assert plan_on("cuda:0", tmp_path, source, methods=methods).is_resumable("mine")
    assert not torch.are_deterministic_algorithms_enabled()


def test_a_gpu_without_room_for_the_checks_does_not_refuse_the_sweep(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "neighbours", memory.total)
    with pytest.raises(InputError) as raised:
        plan_on("cuda:0", tmp_path, NEEDS_CUDA)
    assert isinstance(answer_to_error(raised.value), NotTried)


@pytest.fixture
def driver_with_a_gpu(monkeypatch):
    """The side process has the fake GPU too, unless that is hidden from it."""
    install = "__import__('tests.fake_cuda.device').fake_cuda.device.install()"
    command = f"__import__('os').environ['CUDA_VISIBLE_DEVICES'] and {install}; serve()"
    monkeypatch.setattr(local, "_COMMAND", local._COMMAND.replace("serve()", command))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    memory.reset_peak()
    before = memory.used
    yield
    assert (memory.peak, os.environ["CUDA_VISIBLE_DEVICES"]) == (before, "3,5")


def planned(sweep):
    with Planner(Locations(sweep.folder / ".nnag"), will_run=True) as planner:
        return planner.plan(sweep)


def test_a_side_process_tries_the_code_on_one_gpu_and_the_driver_loads_none_of_it(
    tmp_path, driver_with_a_gpu
):
    (tmp_path / "fused.py").write_text(
        "import torch\nEPS = torch.ones(1, device='cuda')\n"
        "class Mine(torch.optim.SGD):\n  def step(self): EPS + 1; super().step()"
    )
    source = CHOOSES_DEVICE + (
        "from fused import Mine\nassert os.environ['CUDA_VISIBLE_DEVICES'] == '3'\n"
        "os.environ['PYTORCH_CUDA_ALLOC_CONF'] = 'expandable_segments:True'"
    )
    methods = {"mine": {"optimizer": "m:Mine", "lr": 0.1}}
    plan = planned(sweep_of(tmp_path, source, gpus="auto", methods=methods))
    [space] = plan.spaces
    plan.workload.traits(plan.budget, space.method, space.corners()[0])  # as the search will
    assert plan.workload.curvature_for(space.method) > 0
    assert ("tried on a GPU: the Fake GPU" in said(plan), plan.spec.resources.gpus) == (True, 1)
    assert "fused" not in sys.modules
    assert plan.workload.environment == {"PYTORCH_CUDA_ALLOC_CONF": "expandable_segments:True"}


def test_a_notebooks_sweep_on_cpus_is_tried_with_no_gpu_in_sight(
    tmp_path, driver_with_a_gpu, monkeypatch
):
    (tmp_path / "sizes.py").write_text("WIDTH = 1")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "__main__", notebook := types.ModuleType("__main__"))
    cell = HEAD + (
        "import sizes\nsizes.WIDTH = 5\n"
        "class Net(nn.Sequential):\n  z = 1\n  a = 2\n"
        "def build():\n  assert not torch.cuda.is_available()\n"
        "  return problem(Net(nn.Linear(3, sizes.WIDTH, bias=False)))"
    )
    exec(cell, vars(notebook))
    sweep = sweep_of(tmp_path, "", gpus=0, task={"factory": "__main__:build"})
    plan = planned(sweep)
    assert plan.facts.features == 3 * 5
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert definition_of(plan) == definition_of(make_plan(sweep, Locations(tmp_path)))
    assert state_of_a_trial(plan) == "complete"
