"""`training`, `task.params`, budgets and optimizers from functions, as a sweep file gives them."""

import json
import sys

import jsonschema
import pytest
import yaml

from nnag.errors import InputError
from tests.support import QuickShell
from tuning import run_sweep
from tuning.core.locations import Locations
from tuning.planning.checking import make_plan
from tuning.sweepfile.fairness import unequal_extras
from tuning.sweepfile.loading import load_sweep
from tuning.sweepfile.schema import Sweep
from tuning.sweepfile.space import Range, SearchSpace

CODE = """
import torch, nnag
from torch import nn

def network(width: int = 4, Name="", rate=0.0, classes=2):
    return nn.Sequential(nn.Linear(2, width), nn.Dropout(rate), nn.Linear(width, classes))

def points(count):
    inputs = torch.randn(count, 2)
    return inputs, (inputs[:, 0] > 0).long()

def build():
    return nnag.Problem(network, nn.CrossEntropyLoss(), points(40), points(30), points(20))

def finished():
    return nnag.Problem(network(), nn.CrossEntropyLoss(), points(40))

class Endless(torch.utils.data.IterableDataset):
    def __iter__(self):
        while True:
            yield from zip(*points(8))

def endless():
    return nnag.Problem(network, nn.CrossEntropyLoss(), Endless(), points(30))

class Clipped(torch.optim.SGD):
    def __init__(self, params, clip=1.0):
        super().__init__(params)

class Sharp(torch.optim.SGD):
    def step(self, closure):
        closure(), closure(), super().step()

class Curved(torch.optim.SGD):
    def step(self):
        [group] = self.param_groups
        torch.autograd.grad(sum(each.grad.sum() for each in group["params"]), group["params"])
        super().step()

class MovesFirst(torch.optim.SGD):
    def step(self, closure=None):
        for each in self.param_groups[0]["params"]:
            each.data.mul_(0.9)
        return super().step(closure)

class LooksAhead(MovesFirst):
    def step(self, closure=None):
        assert closure
        return super().step(closure)

class BacksOff(torch.optim.SGD):
    def step(self):
        super().step()
        self.param_groups[0]["lr"] /= 2

class ReadsDefaults(torch.optim.SGD):
    def step(self):
        for group in self.param_groups:
            for each in group["params"]:
                each.data -= group["lr"] * (each.grad + self.defaults["weight_decay"] * each.data)

def scheduled(params):
    optimizer = torch.optim.SGD(params)
    return optimizer, torch.optim.lr_scheduler.StepLR(optimizer, 3)

def half(model, lr):
    return torch.optim.SGD(model[0].parameters(), lr)

def muon(model, lr):
    matrix, *others = model.parameters()
    return torch.optim.Muon([matrix], lr), torch.optim.AdamW(others, lr)
"""
TASK = "task: {kind: torch, factory: parts:build, smoothness: 1%s}\nbudget: {epochs: 1}\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("nnag.networks.feeding.loaders._SECONDS_TO_TRY_COUNTING", 0.05)
    monkeypatch.setattr("nnag.networks.feeding.loaders._MOST_SECONDS_TO_COUNT", 0.2)
    (tmp_path / "parts.py").write_text(CODE)
    yield tmp_path
    sys.modules.pop("parts", None)


@pytest.fixture
def load(folder):
    def loaded(text, more_of_task="", **overrides):
        (folder / "s.yaml").write_text(TASK % more_of_task + text)
        return load_sweep(folder / "s.yaml", Locations(folder / ".nnag"), list(overrides.items()))

    return loaded


@pytest.fixture
def plan(load, folder):
    return lambda *given, **more: make_plan(load(*given, **more), Locations(folder / ".nnag"))


def extras_of(space):
    return space.method.extras(space.corners()[0])


def test_the_block_replaces_defaults_and_gives_way_to_an_entrys_own_key(plan, folder):
    made = plan(
        "training: {schedule: linear, weight_decay: {low: 0, high: 1, step: 0.5}, clip: 2, "
        "no_decay: [bias]}\n"
        "methods:\n"
        "  adamw:\n"
        "  nnag+sgd: {schedule: constant, clip: none}\n"
        "  argument: {optimizer: parts:Clipped, clip: 3}\n"
        "  no argument: {optimizer: torch.optim:SGD, clip: 4, weight_decay: 0.1}\n"
        "  dotted: {optimizer: parts:Clipped, training.clip: 5}\n"
    )
    adamw, nnag, *_ = made.spaces
    assert adamw.searched["training.weight_decay"] == Range(0, 1, step=0.5)
    assert (adamw.dimension("weight_decay"), adamw.dimension("schedule")) == (None, None)
    assert (extras_of(adamw).schedule, extras_of(nnag).schedule) == ("linear", "constant")
    assert [extras_of(space).clip for space in made.spaces] == [2, 1e999, 1e999, 4, 5]
    assert {extras_of(space).no_decay for space in made.spaces} == {("bias",)}
    assert "`no_decay` exempts 2 of the 4 trained tensors: 0.bias, 2.bias." in made.remarks.notes
    for space in made.spaces:
        described = json.loads(json.dumps(space.describe()))
        assert SearchSpace.from_description(space.label, described) == space
    jsonschema.validate(yaml.safe_load((folder / "s.yaml").read_text()), Sweep.model_json_schema())


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("methods: [sgd, adam, nnag+sgd]", None),
        ("methods: [sgd, adamw]", "`warmup` is none for sgd, and 0.05 for adamw"),
        ("methods: [adam, momentum]", "none for adam, and constant or cosine for momentum"),
        ("training: {clip: 1}\nmethods: {sgd: , adam: {clip: 1}}", None),
        ("training: {clip: 1}\nmethods: {sgd: , adam: {clip: 2}}", "1 for sgd, and 2 for adam"),
        (
            "training: {schedule: cosine, warmup: 9, weight_decay: [0, 1]}\n"
            "methods: [momentum, adamw, nnag+svrg]",
            None,
        ),
    ],
)
def test_unequal_extras_get_a_warning(load, text, words):
    warning = unequal_extras(load(text).spaces(1.0))
    assert words in warning if words else warning is None


@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        ("{betas: [0.8, 0.9], eps: 1e-6}", {"betas": (0.8, 0.9), "eps": 1e-6}),
        ("{betas: [[0, 0.9], [0.5, 0.5]]}", {"betas": (0, 0.9)}),
        ("{beta2: {low: 0.9, high: 0.99}}", {"betas": (0.9, 0.9)}),
        ("{beta1: 0}", {"betas": (0, 0.999)}),
    ],
)
@pytest.mark.parametrize("name", ["adam", "adamw"])
def test_adam_takes_its_betas_and_eps(load, name, entry, expected):
    [space] = load(f"methods:\n  {name}: {entry}").spaces(1.0)
    keywords = space.method.optimizer_call(space.corners()[0], 1.0, 1).keywords
    assert {key: keywords[key] for key in keywords.keys() - {"lr", "weight_decay"}} == expected


@pytest.mark.parametrize(
    ("text", "task", "message"),
    [
        ("training: {clipp: 1}\nmethods: [sgd]", "", "line 3: training.clipp.*Did you mean 'clip'"),
        ("training: {clip: 0}\nmethods: [sgd]", "", "line 3: training.clip: .*above 0, or 'none'"),
        ("training: {accumulate: 1.5}\nmethods: [sgd]", "", "training.accumulate: .*whole"),
        ("training: {no_decay: {a: b}}\nmethods: [sgd]", "", "parts of the weights' names"),
        ("clip: 1\nmethods: [sgd]", "", "belongs under `training`"),
        ("methods: {adam: {betas: 0.9}}", "", "betas: it must be two numbers"),
        ("methods: {adam: {betas: [0.9, 1]}}", "", "betas is 1, but it must be"),
        ("methods: {adam: {betas: [0.9, 0.9], beta1: 0.5}}", "", "Give those, or this"),
        ("methods: {x: {optimizer: torch.optim:SGD, clip: -1}}", "", "methods.x.clip: .*above 0"),
        ("methods: {x: {optimizer: torch.optim:Muon}}", "", "only matrices. Name a function"),
        ("methods: [sgd]", ", params: {widht: 3}", "no argument `widht`.*Did you mean 'width'"),
        ("methods: {x: {optimizer: parts:scheduled}}", "", "a scheduler too.*set `schedule`"),
        (
            "training: {weight_decay: 1, no_decay: [bias]}\n"
            "methods: {x: {optimizer: parts:ReadsDefaults}}",
            "",
            "`no_decay` would do nothing",
        ),
        ("methods: [sgd]", ", target: 95", "task.target: .*from 0 to 1"),
        ("methods: [sgd]", ", params: {classes: {low: 2, high: 4}}", "add `integer: true`"),
        ("methods: [sgd]", ", params: 3", "must give values by name"),
        (
            "methods: [sgd]",
            ", params: {rate: [0, 2]}",
            "task.params.rate: a first step with rate=2",
        ),
        ("methods: [sgd]", ", params: {width: {low: 1, high: 2.5}}", "task.params.width: .*`int`"),
    ],
)
def test_a_mistake_is_named_with_its_key(plan, text, task, message):
    with pytest.raises(InputError, match=message):
        plan(text, task)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"task": "logistic", "training.clip": 1}, "training: it is for networks"),
        ({"task.factory": "parts:finished", "task.params.width": 2}, "a finished module"),
        ({"task.factory": "parts:endless"}, "has not ended.*a budget in `steps` or `samples`"),
        ({"task.factory": "parts:endless", "budget.steps": 9, "methods": ["svrg"]}, "out SVRG"),
        ({"budget.epochs": 0.5}, "does not pay for one step"),
        ({"budget.samples": 39}, "does not pay for one step"),
        ({"budget.steps": 2.5}, "not a whole number"),
    ],
)
def test_what_cannot_run_is_refused(plan, changes, message):
    with pytest.raises(InputError, match=message):
        plan("methods: [sgd]", **changes)


@pytest.mark.parametrize(
    ("budget", "steps"),
    [("steps", 7), ("iterations", 7), ("samples", 1), ("epochs", 35), ("passes", 35)],
)
def test_each_unit_buys_its_steps_on_a_convex_task_too(plan, budget, steps):
    changes = {"task": {"kind": "logistic", "samples": 20}, f"budget.{budget}": 7}
    made = plan("methods: {sgd: {batch: 4}}", **changes)
    assert made.step_plan(made.spaces[0], made.spaces[0].corners()[0]).steps == steps


@pytest.mark.parametrize(
    ("methods", "words"),
    [
        ("{x: {optimizer: parts:MovesFirst}}", "hands its optional closure to torch's step"),
        ("{x: {optimizer: parts:LooksAhead}}", None),
        ("{x: {optimizer: parts:BacksOff, warmup: 2, batch: 4}}", "overwrites that at each step"),
        ("{x: {optimizer: parts:BacksOff}}", None),
        ("{sgd: {warmup: 11, batch: 4}}", "warm-up of 11 steps is longer than its run of 10"),
        ("{adam: , x: {optimizer: parts:muon, lr: 0.1}}", "none for adam, and 0.01 or 0.1 for x"),
        ("{adam: {weight_decay: 0.01}, x: {optimizer: torch.optim:AdamW}}", None),
        ("{x: {optimizer: torch.optim:AdamW, weight_decay: 1, no_decay: [bias]}}", None),
    ],
)
def test_a_recipe_that_may_not_do_what_is_meant_gets_a_warning(plan, methods, words):
    warnings = plan(f"methods: {methods}").warnings
    assert [words in each for each in warnings] == ([True] if words else [])


@pytest.mark.parametrize("task", [{}, {"task": "logistic"}])
def test_an_optional_closure_that_a_step_cannot_do_without_is_evaluated(plan, task):
    made = plan(
        "methods: {a: {optimizer: parts:LooksAhead}, b: {optimizer: parts:MovesFirst}}", **task
    )
    found = [space.method.conventions().fails_without_closure for space in made.spaces]
    assert found == [True, False]


@pytest.mark.parametrize(
    ("text", "value"),
    [("64-32", "64-32"), ("007", "007"), ("2*L", "2*L"), ("1e-3", 0.001), ("-.5", -0.5), ("0", 0)],
)
def test_an_argument_of_the_model_is_a_plain_number_or_else_text(load, text, value):
    [space] = load("methods: [sgd]", f", params: {{Name: {text}}}").spaces(1.0)
    assert repr(space.fixed["task.Name"]) == repr(value)


def test_the_rehearsal_finds_how_an_optimizer_is_to_be_driven(plan):
    made = plan(
        "training: {no_decay: [bais]}\n"
        "methods:\n"
        "  sharp: {optimizer: parts:Sharp, batch: 4}\n"
        "  curved: {optimizer: parts:Curved}\n"
        "  half: {optimizer: parts:half, lr: 0.1}\n",
        **{"budget.passes": 2},
    )
    sharp, curved, _ = made.spaces
    assert made.step_plan(sharp, sharp.corners()[0]).steps == 10
    assert curved.method.conventions().second_order
    misspelt, left_out = made.warnings
    assert "'bais', which is in no weight's name" in misspelt
    assert left_out.startswith("half does not train 2.weight, 2.bias")


@pytest.mark.slow
def test_a_sweep_searches_the_recipe_and_the_model_and_keeps_them_on_a_resume(load, in_process):
    load(
        "trials: 8\nsearch: {sampler: grid}\ntraining: {clip: [1e-9, 9], schedule: cosine}\n"
        "methods:\n  sgd: {lr: 1, batch: 4}\n  muon: {optimizer: parts:muon, lr: 0.1, warmup: 2}",
        ", objective: loss, target: 0.4, params: {width: {low: 1, high: 2}, Name: org/model-1}",
    )
    frame = run_sweep("s.yaml", workspace=in_process.workspace)
    sgd = frame[frame["method"] == "sgd"].set_index(["training.clip", "task.width"])
    assert sorted(sgd.index) == [(1e-9, 1), (1e-9, 2), (9, 1), (9, 2)]
    assert sgd["objective"].nunique() == 4
    assert sgd["passes_to_target"][1e-9].isna().all()
    assert sgd["seconds_to_target"][9].min() > 0
    assert set(frame["task.Name"]) == {"org/model-1"}
    comparison = frame.attrs["comparison"]
    assert any("`warmup` is none for sgd, and 2 for muon" in x for x in comparison["warnings"])
    lines = {row["method"]: row["python"] for row in comparison["ranking"]}
    assert "parts.muon(model, lr=0.1)" in lines["muon"]
    assert "clip_grad_norm_ to 9.0" in lines["sgd"]
    assert None not in [row["test_error"] for row in comparison["ranking"]]
    for key, value in (("training.schedule", "linear"), ("task.params.Name", "other")):
        with pytest.raises(InputError, match=f"and is now {value}"):
            run_sweep("s.yaml", overrides={key: value}, workspace=in_process.workspace)
    assert len(run_sweep("s.yaml", workspace=in_process.workspace)) == 8


@pytest.mark.slow
def test_a_sweep_on_an_endless_stream_is_pruned_and_reported(load, in_process, folder):
    load(
        "search: {sampler: grid, pruner: median}\nmethods: {sgd: {lr: [1, 0.5, 0.3, 1e-8, 1e-9]}}",
        ", objective: loss, target: 0.3",
    )
    nnag = QuickShell(folder)
    changes = "--set", "task.factory=parts:endless", "--set", "budget.samples=2560"
    assert nnag.json("check", "s.yaml", *changes)["task"]["samples"] is None
    assert "nan" not in nnag("run", "s.yaml", *changes).stdout
    rows = sorted(nnag.json("export", "s"), key=lambda row: row["params"]["lr"])
    assert (rows[0]["state"], rows[-1]["state"]) == ("pruned", "complete")
    assert (rows[-1]["passes"], 0 < rows[-1]["steps_to_target"] <= 40) == (None, True)
    nnag("report", "s", "-o", "report.html")
