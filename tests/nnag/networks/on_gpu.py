"""Train a pack on the fake GPU, and count what each of its steps costs."""

import itertools
from dataclasses import dataclass

import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.modules.module import register_module_forward_pre_hook

from nnag import Problem
from nnag.measurements import window_draws
from nnag.methods.budget import Budget
from nnag.methods.catalogue import METHODS
from nnag.methods.method import TaskFamily
from nnag.networks.checkpoints import final_states
from nnag.networks.packs import stacking_of, train_together
from nnag.networks.stacking.choosing import Stacking
from nnag.networks.training import Training
from tests.fake_cuda.counting import counted
from tests.fake_cuda.device import host_only
from tests.nnag.networks.ordinary_models import points
from tests.nnag.networks.trying import task_of
from tests.nnag.settings import example_setting

GPU = "cuda:0"
STEPS, BATCH = 20, 4  # one pass, with a mark at its middle
# The audit reads values in its windows, which also take in the first step and both marks. In the
# first step after a mark, a stack uploads the coefficients of its next steps.
STEADY = sorted(set(range(1, STEPS + 1)) - {*window_draws(STEPS, []), STEPS // 2 + 1})
_VALUES = {"c": 0.05, "alpha": 0.75, "beta": 2.0, "lr": 0.02, "noise": 0.0, "batch": BATCH}


def network():
    return nn.Sequential(nn.Linear(4, 6, bias=False), nn.BatchNorm1d(6), nn.Tanh(), nn.Linear(6, 2))


def task_with(model=network, loss=cross_entropy, train=None, validation=None, **options):
    def problem():
        return Problem(model, loss, train or points(STEPS * BATCH), validation or points(8))

    with host_only():
        return task_of(problem, smoothness=1.0, **options)


def setting_for(name, **more):
    return example_setting(name, TaskFamily.NETWORK, _VALUES) | {"evaluate_every": 0.5} | more


def stacking_for(task, name="sgd", size=2, **more):
    setting, device_data = setting_for(name, **more), task.recipe.device_data(GPU)
    return stacking_of(task, METHODS[name], setting, Budget("steps", STEPS), device_data, size)


@dataclass
class Run:
    marks: list  # the first trial's
    costs: dict  # the waits and the uploads by their line, for each step but the last

    @property
    def weights(self):
        return [state["model"] for state in final_states(self.marks[-1].checkpoint)]

    def assert_steady(self, steps=STEADY):
        assert steps
        costs = {step: self.costs[step] for step in steps}
        assert not any(waits or uploads for waits, uploads in costs.values()), costs


def run(task, name, *, trials=1, seeds=1, device=GPU, checkpoint=None, steps=STEPS, **more):
    """Train a pack. On the GPU, several models are one stack."""
    method, setting = METHODS[name], setting_for(name, **more)
    arguments = Budget("steps", steps), range(seeds), task.recipe.device_data(device), checkpoint
    variances = {(setting["batch"],): 1.0}  # which spares their estimate
    pack = {n: Training(task, method, setting, *arguments, variances) for n in range(trials)}
    taken = steps - pack[0].learners[0].clock.spent.steps
    stacking, seen = Stacking(2, 8) if device == GPU else Stacking(), []

    def note(layer, _):
        if type(layer) is nn.Sequential and layer.training:
            seen.append((counts.waits.copy(), counts.uploads.copy()))

    with counted() as counts, register_module_forward_pre_hook(note):
        news = train_together(pack, lambda _: True, lambda _: stacking)
        marks = [each[0] for each in news]
    starts = seen[-taken * method.gradients_per_step :: method.gradients_per_step]
    pairs = enumerate(itertools.pairwise(starts), start=steps - taken + 1)
    return Run(marks, {step: (new[0] - old[0], new[1] - old[1]) for step, (old, new) in pairs})


def on_host(task, name, **options):
    with host_only():
        return run(task, name, device="cpu", **options)


def assert_close(weights, wanted):
    with host_only():
        torch.testing.assert_close(weights, wanted, rtol=1e-4, atol=1e-5)
