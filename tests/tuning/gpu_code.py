"""Users' code that looks for a GPU, and a short way to write a sweep of it."""

import json

from tuning.core.locations import Locations
from tuning.sweepfile.loading import load_sweep

HEAD = """
import os, torch, nnag
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset
device = "cuda" if torch.cuda.is_available() else "cpu"
X = torch.arange(600.0).view(200, 3).sin()
DATA = X, (X.sum(1) > 0).long()
def network():
    return nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 2))
def problem(model=network, loss=cross_entropy, train=DATA, validation=(-X, 1 - DATA[1]), **more):
    return nnag.Problem(model, loss, train, validation, **more)
"""
# It passes only where the code is tried on the device that it has chosen.
CHOOSES_DEVICE = (
    HEAD
    + """
def loss(model, batch):
    assert batch[0].device.type == device, f"the batch is on {batch[0].device}, not on {device}"
    return cross_entropy(model(batch[0].to(device)), batch[1].to(device))
def build(*data):
    return problem(loss=None, batch_loss=loss)
"""
)
NEEDS_CUDA = (
    HEAD
    + """
class Fused(nn.Linear):
    def forward(self, x):
        assert x.is_cuda, "this kernel needs CUDA"
        return super().forward(x)
def build():
    return problem(lambda: Fused(3, 2))
"""
)


def sweep_of(folder, source, gpus=1, task=None, **keys):
    """Write `m.py` and a sweep file beside it, and load that."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "m.py").write_text(source)
    content = {
        "task": {"kind": "torch", "factory": "m:build"} | (task or {}),
        "methods": {"sgd": {"lr": 0.1, "batch": 50}},
        "budget": {"epochs": 1},
        "resources": {"gpus": gpus},
    }
    (folder / "s.yaml").write_text(json.dumps(content | keys))
    return load_sweep(folder / "s.yaml", Locations(folder / ".nnag"))


def said(plan):
    return " ".join([*plan.workload.remarks.notes, *plan.remarks.notes, *plan.warnings])
