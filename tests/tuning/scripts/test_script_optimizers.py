"""`nnag.trial().optimizer` against the loop that trains nnag's own networks."""

import copy
import io

import pytest
import torch

import nnag
from nnag.errors import InputError
from nnag.methods.budget import StepPlan
from nnag.methods.catalogue import METHODS
from nnag.methods.method import TaskFamily
from nnag.optim.loop import OptimizerLoop
from nnag.scripts.channel import EXTRA_STEPS, LENGTH, MOST_STEPS, OPTIMIZER, STEP, VARIABLE, Channel
from tuning.runners.runner import Context
from tuning.runners.script.launching import Place
from tuning.runners.script.ranks import Order

STEPS, EPOCH = 12, 4
OWN = """
import torch
def heavy(k, L, size): return 0.1, 0, size / k
def falling(k, L): return 0, 0.1 * (1 - k / (k[-1] + 1)), 0
class Child(torch.optim.SGD):
    def step(self): super().step()
"""
RECIPE = "schedule: cosine, warmup: 0.25, weight_decay: 0.1, no_decay: [bias]"
ENTRIES = [
    *(f"{{method: {name}}}" for name, each in METHODS.items() if each.space_on(TaskFamily.SCRIPT)),
    f"{{method: nnag+sgd, {RECIPE}}}",
    f"{{method: adamw, {RECIPE}}}",
    "{method: sgd, decay: 0.5, warmup: 3}",
    "{optimizer: 'own_updates:Child', lr: 0.1, schedule: linear}",
    "{rule: 'own_updates:heavy', size: 0.1, restart: epoch}",
    "{rule: 'own_updates:falling', restart: 5}",
]


@pytest.fixture
def enter(project, monkeypatch):
    """Makes this process the script of a trial of an entry."""

    def enter(entry):
        project.write("own_updates.py", OWN)
        plan = project.command("", methods=f"{{a: {entry}}}")
        [space], channel = plan.spaces, Channel(project.folder)
        setting = space.at([0.4] * len(space.searched))
        place = Place(project.folder, channel.checkpoint_dir)
        plan.runner.script.prepare("a", setting, Order(0, False), channel, place, Context())
        monkeypatch.setenv(VARIABLE, str(channel.folder))
        return space.method, setting, channel

    return enter


def backward(model):
    model.zero_grad()
    loss = (model(torch.eye(3)) - 1).square().mean()
    loss.backward()
    return loss


@pytest.mark.parametrize("entry", ENTRIES)
def test_it_takes_the_steps_of_nnags_own_loop_also_across_a_resume(enter, entry):
    method, setting, channel = enter(entry)
    model = torch.nn.Linear(3, 2)
    twin = copy.deepcopy(model)
    period = {"epoch": EPOCH, "never": STEPS}.get(method.restart(setting), method.restart(setting))
    plan = StepPlan(STEPS, EPOCH, period, 1, 0, False)
    loop = OptimizerLoop(method, setting, plan, 1.0, twin, dict(twin.named_parameters()))
    optimizer = nnag.trial().optimizer(model, steps=STEPS, steps_per_epoch=EPOCH)
    for step in range(STEPS):
        loop.step(lambda: backward(twin))
        backward(model)
        optimizer.step()
        if step == 5:
            state = optimizer.state_dict()
            optimizer = nnag.trial().optimizer(model, steps=STEPS, steps_per_epoch=EPOCH)
            optimizer.load_state_dict(state)
    assert all(map(torch.equal, model.parameters(), twin.parameters()))
    assert channel.uses() - {OPTIMIZER, STEP} in (set(), {LENGTH, MOST_STEPS})
    assert channel.uses() >= {OPTIMIZER, STEP}


@pytest.mark.parametrize(
    ("entry", "taken", "noted"),
    [
        ("{method: adam, schedule: cosine}", 12, {LENGTH, MOST_STEPS, EXTRA_STEPS}),
        ("{method: adam, schedule: cosine}", 10, {LENGTH, MOST_STEPS}),
        ("{rule: 'own_updates:falling'}", 8, {LENGTH}),
        ("{method: adam, warmup: 3}", 12, set()),
    ],
)
def test_the_steps_are_held_against_a_length_on_which_they_depend(enter, entry, taken, noted):
    *_, channel = enter(entry)
    model = torch.nn.Linear(3, 2)
    optimizer = nnag.trial().optimizer(model, steps=10)
    for _ in range(taken):
        backward(model)
        optimizer.step()
    assert channel.uses() - {OPTIMIZER, STEP} == noted


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("{method: adam, schedule: cosine}", r"optimizer\(model, steps=N\)"),
        ("{method: adam, warmup: 0.1}", r"optimizer\(model, steps=N\)"),
        ("{rule: 'own_updates:falling'}", r"Its rule depends on the length"),
        ("{rule: 'own_updates:heavy', size: 1, restart: epoch}", "steps_per_epoch=N"),
        ("{lr: 0.1}", "names no method"),
    ],
)
def test_what_it_cannot_build_exactly_is_refused(enter, entry, message):
    enter(entry)
    with pytest.raises(InputError, match=message):
        nnag.trial().optimizer(torch.nn.Linear(1, 1))


def test_the_default_serves_outside_a_sweep_and_for_a_plain_entry(enter):
    model = torch.nn.Linear(1, 1)
    own = torch.optim.SGD(model.parameters())
    assert type(nnag.trial().optimizer(model)) is torch.optim.AdamW
    assert nnag.trial().optimizer(model, default=own) is own
    enter("{lr: 0.1}")
    trial = nnag.trial(lr=1, width=8)
    assert trial.optimizer(model, default=own) is own
    torch.save(trial.params, file := io.BytesIO())
    assert torch.load(io.BytesIO(file.getvalue())) == {"lr": 0.1, "width": 8}
