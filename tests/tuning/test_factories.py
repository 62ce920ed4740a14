"""A user's factory: how it is imported, what `check` tries, and which edits end a sweep."""

import hashlib
import json
import sys
import types

import pytest

from nnag.errors import InputError
from tests.support import QuickShell
from tuning.core.locations import Locations
from tuning.core.trials import Trial
from tuning.planning.checking import make_plan
from tuning.planning.definition import definition_of
from tuning.runners.runner import Context, Pack
from tuning.running.resuming import document_of, register, with_stored_defaults
from tuning.storage.store import Store
from tuning.sweepfile.loading import load_sweep

HEAD = """
import torch, nnag
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
DATA = torch.arange(82.0).view(41, 2).sin(), torch.arange(41.0).view(41, 1).cos()
def problem(model=lambda: nn.Linear(2, 1), loss=nn.MSELoss(), train=DATA, **more):
    return nnag.Problem(model, loss, train, DATA, **more)
"""
LINE = HEAD.count("\n") + 1  # the first after it
LAYERS = (
    "from torch import nn\ndef network():\n    return nn.Sequential(nn.Linear(2, 1), nn.{}())\n"
)
WITH_LAYERS = HEAD + "from layers import network\ndef build(): return problem(network)"


@pytest.fixture(autouse=True)
def _imports_undone(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    for name, module in list(sys.modules.items()):
        if str(vars(module).get("__file__") if module else "").startswith(str(tmp_path)):
            del sys.modules[name]


@pytest.fixture
def plan(tmp_path):
    """Writes files, and plans a sweep of the factory `m:build`."""

    def build(files, methods=("sgd",), **task):
        for name, text in ({"m.py": files} if isinstance(files, str) else files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        sweep = {"task": {"kind": "torch", "factory": "m:build"} | task, "methods": methods}
        locations = Locations(tmp_path / ".nnag")
        return make_plan(load_sweep(sweep | {"budget": {"epochs": 1}}, locations), locations)

    return build


@pytest.fixture
def store(tmp_path):
    with Store(Locations(tmp_path / ".nnag")) as store:
        yield store


def slow_but(cases, *quick):
    return [pytest.param(case, marks=() if case in quick else pytest.mark.slow) for case in cases]


def first_pack(plan):
    [space] = plan.spaces
    return Pack(space.label, [Trial(0, space.label, space.corners()[0])], plan.budget, range(1))


def store_with_a_result(store, plan, definition=None, **document):
    store.create("sweep", definition or definition_of(plan), document_of(plan) | document)
    store.update("sweep", {"owner": "me"})
    pack = first_pack(plan)
    [trial] = pack.trials
    *_, [update] = plan.runner.run(pack, Context())
    trial.state, trial.outcome = update.state, update.outcome
    store.save("sweep", "me", [trial], {trial.key: update.files})


@pytest.mark.parametrize(
    ("source", "factory", "message"),
    [
        ("", "absent:build", "there is no module 'absent'"),
        ("def built(): ...", "m:build", "Did you mean 'built'"),
        ("def build(): return 3", "m:build", "it returned a int"),
        ("def build():\n  1 / 0", "m:build", r"ZeroDivisionError.*\(m.py, line 2\)"),
        ("import missing_library", "m:build", "No module named 'missing_library'"),
        ("", "m", "must be module:function"),
        (HEAD + "def build():\n  problem(loss=None)", "m:build", r"exactly one. \(m.py, line 7\)"),
        (
            HEAD + "def build(): return problem(nn.Linear(3, 1))",
            "m:build",
            rf"fail on a first batch.*shapes cannot be multiplied.*\(see m.py, line {LINE}\)",
        ),
    ],
)
def test_a_faulty_factory_is_explained_before_anything_starts(plan, source, factory, message):
    with pytest.raises(InputError, match=message):
        plan(source, factory=factory)


FAULTS = {
    "on the last short batch": (
        "def loss(o, t): return (o - t).square().mean() / (len(t) - 1 or None)\n"
        "def build(): return problem(loss=loss)",
        {"sgd": {"batch": [16, 20]}},
        rf"methods.sgd: a first step with batch=20, or one on .* TypeError.*line {LINE}\)",
    ),
    "in a metric": (
        "def top(o, t): return o.topk(5).values.mean()\n"
        "def build(): return problem(metrics={'top': top})",
        ["sgd"],
        rf"fails in its rehearsal.*out of range \(m.py, line {LINE}\)",
    ),
    "in the test set": (
        "def build(): return problem(test=(DATA[0].double(), DATA[1]))",
        ["sgd"],
        "fails in its rehearsal.*same dtype",
    ),
    "in a loader's process": (
        "def collate(samples): return samples.missing\n"
        "def build(): return problem(train=DataLoader(DATA[0], collate_fn=collate, num_workers=1))",
        ["sgd"],
        rf"batch: AttributeError: 'list' object has no attribute 'missing' \(m.py, line {LINE}\)",
    ),
    "of one method": (
        "def build(): return nnag.Problem(nn.Embedding(2, 1, sparse=True), nn.MSELoss(), "
        "(torch.ones(41, dtype=int), DATA[1]))",
        ["sgd", "adam"],
        "methods.adam: a first step.*does not support sparse",
    ),
    "in a checkpoint": (
        "class Net(nn.Linear):\n  def get_extra_state(self): return range(3)\n"
        "def build(): return problem(Net(2, 1))",
        ["sgd"],
        r"state_dict\(\) holds objects",
    ),
    "in evaluation mode": (
        "def loss(model, batch): return model(batch[0]).mean() if model.training else [].mean()\n"
        "def build(): return problem(loss=None, batch_loss=loss)",
        ["sgd"],
        rf"line {LINE}\) That was on the validation set, in evaluation mode",
    ),
    "of batch norm": (
        "def build(): return problem(nn.Sequential(nn.BatchNorm1d(2), nn.Linear(2, 1)))",
        {"sgd": {"batch": [1, 8]}},
        "methods.sgd.batch: the model's batch norm cannot train on one sample",
    ),
    "of batch norm as a function": (
        "def loss(o, t): return nn.functional.batch_norm(o, None, None, training=True).sum()\n"
        "def build(): return problem(loss=loss)",
        {"sgd": {"batch": [1, 8]}},
        "methods.sgd.batch: the model's batch norm cannot train on one sample",
    ),
    "of batch norm in a scripted model": (
        "import warnings\nwith warnings.catch_warnings(action='ignore'):\n"
        "  model = torch.jit.script(nn.Sequential(nn.BatchNorm1d(2), nn.Linear(2, 1)))\n"
        "def build(): return problem(model)",
        {"sgd": {"batch": [1, 8]}},
        "methods.sgd.batch: the model's batch norm cannot train on one sample",
    ),
    "of batch norm in a compiled model": (
        "model = nn.Sequential(nn.BatchNorm1d(2), nn.Linear(2, 1))\n"
        "def build(): return problem(lambda: torch.compile(model, backend='eager'))",
        {"sgd": {"batch": [1, 8]}},
        "methods.sgd.batch: the model's batch norm cannot train on one sample",
    ),
    "that only speaks like batch norm": (
        "def loss(o, t):\n  if len(t) == 1: raise ValueError('more than 1 value per channel')\n"
        "  return o.sum()\ndef build(): return problem(loss=loss)",
        {"sgd": {"batch": 20}},
        "fails in its rehearsal: ValueError: more than 1",
    ),
    "of a fixed batch size": (
        "def build():\n"
        "  return problem(train=DataLoader(TensorDataset(*DATA), batch_sampler=[[0, 1], [2]]))",
        {"sgd": {"batch": 8}},
        "methods.sgd.batch: the training loader forms its batches itself",
    ),
    "of drop_last": (
        "def build(): return problem(train=DataLoader(TensorDataset(*DATA), 8, drop_last=True))",
        {"sgd": {"batch": 50}},
        "drop_last and only 41 samples",
    ),
}


@pytest.mark.parametrize(
    "where",
    slow_but(FAULTS, "on the last short batch", "in a metric", "of batch norm", "of drop_last"),
)
def test_a_fault_that_a_trial_would_meet_is_found_in_its_rehearsal(plan, where):
    source, methods, message = FAULTS[where]
    with pytest.raises(InputError, match=message):
        plan(HEAD + source, methods)


def test_state_that_no_checkpoint_holds_means_no_checkpoints(plan):
    source = (
        "class Net(nn.Linear):\n  seen = {0}\n  def forward(self, x):\n"
        "    self.seen.add(len(self.seen))\n    return super().forward(x) / len(self.seen)\n"
        "def build(): return problem(Net(2, 1))"
    )
    made = plan(HEAD + source)
    assert (made.is_resumable("sgd"), "gets none" in made.warnings[-1]) == (False, True)


def test_a_loader_is_tried_at_the_size_that_the_sweep_asks_for(plan):
    model = "nn.Sequential(nn.BatchNorm1d(2), nn.Linear(2, 1))"
    source = f"{HEAD}def build(): return problem({model}, train=DataLoader(TensorDataset(*DATA)))"
    assert (
        "With batch 8, an epoch would end" in plan(source, {"sgd": {"batch": 8}}).remarks.notes[0]
    )


def test_a_loaders_batch_size_is_the_default(plan):
    source = HEAD + "def build(): return problem(train=DataLoader(TensorDataset(*DATA), 10))"
    made = plan(source, {"sgd": None, "adam": {"batch": 5}})
    assert [space.fixed["batch"] for space in made.spaces] == [10, 5]


@pytest.mark.parametrize(
    ("methods", "task", "needed"),
    [
        (["sgd", "adam"], {}, False),
        ({"sgd": {"lr": "1/L"}}, {}, True),
        ({"nnag+sgd": {"c": 0.1, "beta": 2}}, {}, True),
        (["sgd"], {"smoothness": "estimate"}, True),
    ],
)
@pytest.mark.slow
def test_l_is_estimated_only_where_it_is_needed(plan, methods, task, needed):
    made = plan(HEAD + "def build(): return problem()", methods, **task)
    assert (made.facts.known_smoothness is not None) == needed
    json.dumps(made.facts.as_json(), allow_nan=False)


@pytest.mark.parametrize(
    ("task", "message"),
    [
        ({"objective": "mae"}, "is a higher or a lower mae better"),
        ({"objective": "mea", "direction": "min"}, "Did you mean 'mae'"),
        ({"direction": "up"}, "Choose from: minimise, maximise"),
    ],
)
def test_an_objective_needs_a_metric_and_a_direction(plan, task, message):
    with pytest.raises(InputError, match=message):
        plan(HEAD + "def build(): return problem(metrics={'mae': nn.L1Loss()})", **task)


def test_a_factory_is_imported_as_a_script_in_its_folder_would_be(tmp_path):
    files = {
        "m.py": HEAD + "from schedulefree import ROWS\n"
        "def build(): return problem(train=[each[:ROWS] for each in DATA])",
        # Named as an installed package is, with a parser, and a path from its own folder.
        "schedulefree.py": "import argparse, pathlib\nargparse.ArgumentParser().parse_args()\n"
        "ROWS = int(pathlib.Path('rows.txt').read_text())",
        "rows.txt": "17",
        "cProfile.py": "raise SystemExit('nothing of the user imports this')",
    }
    (tmp_path / "code").mkdir()
    for name, text in files.items():
        (tmp_path / "code" / name).write_text(text)
    nnag = QuickShell(tmp_path)
    task = {"kind": "torch", "factory": "code/m.py:build"}
    nnag.write("s.yaml", {"task": task, "budget": {"epochs": 1}, "methods": ["sgd"]})
    with pytest.MonkeyPatch.context() as patch:
        patch.delitem(sys.modules, "schedulefree", raising=False)
        found = nnag.json("check", "s.yaml")["task"]
        del sys.modules["schedulefree"]
    assert (found["samples"], found["smoothness"]) == (17, None)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("open('rows.txt').close()\n1 / 0", "ZeroDivisionError"),
        ("import os\nassert os.path.exists('rows.txt'), 'FileNotFoundError'\n1 / 0", "Assertion"),
    ],
)
def test_of_two_failed_attempts_the_second_is_told_if_the_first_lacked_a_file(
    plan, source, message
):
    with pytest.raises(InputError, match=message):
        plan({"code/m.py": source, "code/rows.txt": ""}, factory="code/m.py:build")


def test_a_sibling_that_an_imported_module_hides_is_refused(plan):
    with pytest.raises(InputError, match=r"`import json` gives .*Rename one of them"):
        plan({"m.py": HEAD + "import json\ndef build(): return problem()", "json.py": ""})


PLACES = {
    "a sibling": ("layers.py", "from layers import network"),
    "a package": ("nets/layers.py", "from nets.layers import network"),
    "imported when called": (
        "layers.py",
        "def network():\n  import layers\n  return layers.network()",
    ),
    "imported for scoring alone": (
        "layers.py",
        "def error(outputs, targets):\n  import layers\n  return 0\n"
        "network, problem = nn.Linear(2, 1), __import__('functools').partial(problem, error=error)",
    ),
    "imported by name": ("layers.py", "network = __import__('lay' + 'ers').network"),
    "another folder": ("../src/layers.py", "sys.path.append(abspath('src'))\nfrom layers import *"),
    "run by its path": ("layers.py", "network = runpy.run_path(abspath('a/layers.py'))['network']"),
}


@pytest.mark.parametrize("place", slow_but(PLACES, "imported when called"))
def test_an_edit_to_any_of_the_problems_code_is_refused_and_a_comment_is_not(plan, store, place):
    file, importing = PLACES[place]
    source = f"{HEAD}import runpy, sys\nfrom os.path import abspath\n{importing}\n"
    files = {"a/m.py": source + "def build(): return problem(network)"}

    def planned(text):
        return plan(files | {f"a/{file}": text}, factory="a/m.py:build")

    store_with_a_result(store, planned(LAYERS.format("Tanh")))
    assert not register(store, planned(LAYERS.format("Tanh") + "# a comment\n"))
    with pytest.raises(InputError, match=r"the code of the module (nets\.)?layers has changed"):
        register(store, planned(LAYERS.format("Tanh") + "unused = 1\n"))


def test_an_edit_to_a_package_that_was_installed_from_source_is_refused(plan, store, tmp_path):
    record = "lib/site-packages/layers-1.dist-info"
    files = {
        "m.py": WITH_LAYERS,
        f"{record}/METADATA": "Name: layers",
        f"{record}/RECORD": "layers.py,,",
        f"{record}/direct_url.json": '{"dir_info": {}}',
    }
    sys.path.append(str(tmp_path / "lib/site-packages"))
    tanh, relu = ({"lib/site-packages/layers.py": LAYERS.format(x)} for x in ("Tanh", "ReLU"))
    store_with_a_result(store, plan(files | tanh))
    with pytest.raises(InputError, match="the code of the module layers has changed"):
        register(store, plan(relu))


@pytest.mark.slow
def test_an_edit_to_a_factory_in_a_notebook_is_refused(plan, store, monkeypatch):
    def planned(layer, rest=""):
        monkeypatch.setitem(sys.modules, "__main__", types.ModuleType("__main__"))
        cell = HEAD + LAYERS.format(layer) + "def build(): return problem(network)\n" + rest
        exec(cell, vars(sys.modules["__main__"]))
        return plan({}, factory="__main__:build")

    store_with_a_result(store, planned("Tanh"))
    assert not register(store, planned("Tanh", "trials = 100"))
    with pytest.raises(InputError, match="the code of the module __main__ has changed"):
        register(store, planned("ReLU"))


@pytest.mark.parametrize(
    ("edited", "message"), [("ReLU 1", "the model has other layers"), ("Tanh 3", "first batch's")]
)
@pytest.mark.slow
def test_a_change_that_comes_from_a_file_of_settings_is_refused(plan, store, edited, message):
    source = HEAD + (
        "import pathlib\nLAYER, SCALE = pathlib.Path('settings').read_text().split()\n"
        "def loss(o, t): return int(SCALE) * (o - t).square().mean()\n"
        "def build(): return problem(nn.Sequential(nn.Linear(2, 1), getattr(nn, LAYER)()), loss)"
    )
    store_with_a_result(store, plan({"m.py": source, "settings": "Tanh 1"}))
    with pytest.raises(InputError, match=f"the problem has changed .*{message}"):
        register(store, plan({"settings": edited}))


def as_stored_before_0_4(plan):
    return {key: value for key, value in definition_of(plan).items() if key != "problem"}


@pytest.mark.slow
def test_a_sweep_from_before_0_4_keeps_its_l_and_knows_an_edit(plan, store):
    files = {"m.py": WITH_LAYERS, "layers.py": LAYERS.format("Tanh")}
    old = plan(files, ["nnag+sgd"], smoothness=7)
    definition = as_stored_before_0_4(old)
    definition["task"]["smoothness"] = "estimate"
    modules = {"layers.py": hashlib.sha256(files["layers.py"].encode()).hexdigest()}
    store_with_a_result(store, old, definition, modules=modules)
    resumed = with_stored_defaults(store, plan({}, ["nnag+sgd"]))
    assert (resumed.workload.task.facts.smoothness, register(store, resumed)) == (7, False)
    edited = plan({"layers.py": LAYERS.format("Sigmoid")}, ["nnag+sgd"])
    with pytest.raises(InputError, match=r"settings: the content of layers\.py has changed\."):
        register(store, with_stored_defaults(store, edited))


@pytest.mark.parametrize(
    "train",
    [
        "DataLoader(TensorDataset(*DATA), 8, shuffle=True)",
        "DataLoader(TensorDataset(*DATA), 8, shuffle=True, worker_init_fn=print)",
        "Cached(*DATA)",
    ],
)
@pytest.mark.slow
def test_a_sweep_from_before_0_4_goes_on_where_its_data_was_read_rightly(plan, store, train):
    source = HEAD + (
        "class Cached(TensorDataset):\n  def __getitem__(self, row):\n"
        "    return vars(self).setdefault(f'row {row}', super().__getitem__(row))\n"
        "model = nn.Sequential(nn.Linear(2, 2).eval(), nn.Linear(2, 1))\n"
        f"def build(): return problem(model, train={train})\n"
        "def whole(): return problem(model)"
    )
    old = plan(source, factory="m:whole")  # which is how any of these used to be trained
    definition = as_stored_before_0_4(old)
    definition["task"]["factory"] = "m:build"
    store_with_a_result(store, old, definition)
    resumed = with_stored_defaults(store, plan({}))
    assert (register(store, resumed), resumed.spaces[0].fixed["batch"]) == (False, 64)


def test_a_sweep_that_was_trained_otherwise_before_0_4_is_not_extended(plan, store):
    made = plan(
        HEAD + "def build(): return problem(nn.Sequential(nn.Linear(2, 1), nn.Dropout().eval()))"
    )
    store_with_a_result(store, made, as_stored_before_0_4(made))
    with pytest.raises(InputError, match=r"are wrong.*came in evaluation mode in training mode"):
        register(store, made)


def test_a_worker_whose_problem_differs_even_after_the_factory_has_run_says_so(plan, monkeypatch):
    made = plan(HEAD + "def build(): return problem(nn.Sequential(nn.Linear(2, 1), nn.Tanh()))")
    monkeypatch.setattr("torch.tanh", lambda inputs: 2 * inputs)
    with pytest.raises(InputError, match="on this worker, the first batch's loss in training mode"):
        next(made.runner.run(first_pack(made), Context()))
