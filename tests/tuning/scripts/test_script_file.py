"""How the sweep file of a script is read and checked. No script is run."""

import os
from pathlib import Path

import jsonschema
import pytest
import yaml

from nnag.errors import InputError
from nnag.methods.scripts import PLAIN
from tuning.cluster.bundle import Bundle, open_bundle
from tuning.core.chunked_files import ChunkedFiles
from tuning.core.locations import Locations
from tuning.core.placeholders import Filler
from tuning.planning.definition import definition_of, differences
from tuning.runners.script.folders import WorkingFolder
from tuning.sweepfile.document import Document
from tuning.sweepfile.loading import checked_sweep, load_sweep
from tuning.sweepfile.schema import Sweep
from tuning.sweepfile.space import Range, SearchSpace

ASKS = "import nnag; nnag.trial()"
FIT = """
task:
  kind: command
  run: [python, t.py, "--learning_rate={learning_rate}", --by, {optimizer}, null, 007, " "]
  objective: held_out_loss
methods:
  adam:
    learning_rate: {low: 2^-10, high: 0.3, log: true}
    batch_size: [24, 48]
    optimizer: [adam, sgd]
    Optimizer.LR: 1e-3
    drop-out: [on, off, "64,32", 0.10, 007, true, None, 1/3]
    method: sgd
    noise: loud
    training.clip: [[1, 2], [3]]
    step: 2
"""


def test_a_plain_entry_keeps_its_names_and_its_words(project):
    project.write("t.py", "")
    plan = project.plan(FIT)
    [space] = plan.spaces
    assert plan.spec.task.run[3:] == ["--by", "{optimizer}", "null", "007", " "]
    assert space.method is PLAIN
    assert space.fixed == {"Optimizer.LR": 0.001, "method": "sgd", "noise": "loud", "step": 2}
    assert space.searched == {
        "learning_rate": Range(2**-10, 0.3, log=True),
        "batch_size": (24, 48),
        "optimizer": ("adam", "sgd"),
        "drop-out": ("on", "off", "64,32", 0.1, "007", True, None, "1/3"),
        "training.clip": ((1, 2), (3,)),
    }
    assert SearchSpace.from_description("adam", space.describe()) == space
    content = yaml.safe_load(FIT.replace("{optimizer}, null", "x"))
    jsonschema.validate(content, Sweep.model_json_schema())


def test_set_and_first_reach_names_with_dots(project):
    project.write("t.py", "")
    sets = [
        ("methods.adam.Optimizer.LR", "[1, 2]"),
        ("methods.adam.learning_rate.high", "0.5"),
        ("methods.adam.new.name", "3"),
        ("search.first", "{adam: [{batch_size: 48, drop-out: off}]}"),
    ]
    plan = project.plan(FIT, sets)
    [space], [first] = plan.spaces, plan.first_settings["adam"]
    assert (space.searched["Optimizer.LR"], space.fixed["new.name"]) == ((1, 2), 3)
    assert space.searched["learning_rate"].high == 0.5
    assert (first["batch_size"], first["drop-out"]) == (48, "off")


def test_an_entry_that_names_a_method_has_its_space_without_what_needs_the_loop(project):
    methods = "{nnag+sgd: , momentum: , a: {Method: adamw}, adamw: {Learning_Rate: 0.1}}"
    plan = project.command(ASKS, keys="params: {width: [8, 16]}", methods=methods)
    spaces = {space.label: (set(space.searched), space.fixed) for space in plan.spaces}
    assert spaces["nnag+sgd"] == ({"c", "alpha", "beta", "task.width"}, {"weight_decay": 0})
    assert spaces["momentum"][0] == {"lr", "task.width"}
    assert spaces["adamw"][1] == {"lr": 0.1, "weight_decay": 0.01}
    assert plan.facts.smoothness == 1


@pytest.mark.parametrize(
    ("template", "arguments"),
    [
        ("--lr={lr}", ["--lr=0.30000000000000004"]),
        ("{n}", ["32"]),
        ("a.b={a.b}", ["a.b=; rm {n}"]),
        ("{sizes}", ["64", "1e3"]),
        ("sizes={sizes}", ["sizes=[64,1e3]"]),
        ("{on}", ["true"]),
        ("{on?--fast}", ["--fast"]),
        ("{off?--fast}", []),
        ("{empty}", [""]),
        ('{"n": {n}} {{n}} x{3}', ['{"n": 32} {n} x{3}']),
    ],
)
def test_placeholders(template, arguments):
    values = {"lr": 0.1 + 0.2, "n": 32, "a.b": "; rm {n}", "sizes": (64, 1000.0), "empty": ""}
    spellings = {"on": {"True": "true"}, "sizes": {"1000.0": "1e3"}}
    assert Filler(values | {"on": True, "off": False}, spellings).arguments(template) == arguments


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"arguments": '"{rl}"', "methods": "{a: {lr: 1}}"}, r"run.2: a has no parameter for \{rl"),
        ({"keys": "env: {A: '{data}'}"}, r"env.A: mine has no parameter for \{data"),
        ({"arguments": '"{lr?-x}"', "methods": "{a: {lr: 1}}"}, "must be true or false"),
        ({"top": "budget: {epochs: 3}"}, "line 3: budget: a script has its own budget"),
        ({"top": "training: {clip: 1}"}, "only the training loop could apply it"),
        ({"top": "search: {require: theorem}"}, "the theorem cannot apply"),
        ({"methods": "{a: {v: [3.1, 3.10]}}"}, "3.1 and 3.10 are the same value.*in quotes"),
        ({"methods": "{a: {+lr: 1}}"}, "a parameter's name has"),
        ({"methods": "{a: {seeds: 1}}"}, "the sweep's own key"),
        ({"methods": "[nnag+svrg]"}, "SVRG takes a second gradient"),
        ({"methods": "{nnag: {noise: 0.1}}"}, "noise: only the training loop"),
        ({"methods": "{adam: {accumulate: 2}}"}, "accumulate: only the training loop"),
        ({"methods": "{adam: {dropout: 0.1}}"}, "task.params.*such as my-adam"),
        ({"methods": "{adam: {lr: 1, learning_rate: 2}}"}, "twice"),
        ({"methods": "{nnag: {c: 1/sqrt(L)}}"}, "nnag.c: it uses L.*task.smoothness"),
        ({"methods": "{r: {rule: 'rules:with_l'}}"}, "its rule uses L.*task.smoothness"),
        ({"methods": "[adam]", "keys": "params: {lr: 1}"}, "a parameter of this name too"),
        ({"keys": "patterns: {loss: 'loss'}"}, "it has 0 groups"),
        ({"keys": "patterns: {loss: '(loss'}"}, "not a regular expression"),
        ({"keys": "files: [absent/*]"}, "files.0: nothing in"),
        ({"keys": "data: absent"}, "there is nothing at"),
    ],
)
def test_what_could_not_be_run_as_written_is_refused(project, given, message):
    project.write("rules.py", "def with_l(k, L): return 0, 1 / L, 0")
    with pytest.raises(InputError, match=message):
        project.command(ASKS, **given)


@pytest.mark.parametrize(
    ("task", "message"),
    [
        ("command, run: 'python t.py --lr {lr}'", r"Write \[python, t.py, --lr, '\{lr\}'\]"),
        ("command, run: [python, -u, other.py]", "there is no other.py in"),
        ("command, run: [t.py]", r"Write \[python, t.py"),
        ("command, run: [no-such-program]", "there is no program"),
        ("function, function: 't:g'", "has no class or function 'g'"),
        ("function, function: 't:f'", "no argument `lr`. Did you mean 'lrs'"),
        ("function, function: 't:h'", "needs `width`"),
    ],
)
def test_a_program_or_function_that_does_not_fit_is_refused(project, task, message):
    project.write("t.py", "def f(seed, lrs=1): ...\ndef h(lr, width): ...")
    with pytest.raises(InputError, match=message):
        project.plan(f"task: {{objective: loss, kind: {task}}}\nmethods: {{a: {{lr: [1, 2]}}}}")


def test_what_may_not_reach_the_script_gets_a_warning(project):
    methods = "{a: {lr: [1, 2], n: {low: 16, high: 64}}, sgd: }"
    silent = "\n".join(project.command("", '">"', methods=methods, top="seeds: 2").warnings)
    for words in ("a's lr, n may not reach", "sgd names the method", "no seed", "`>`", "fractions"):
        assert words in silent
    methods = "{a: {lr: [1, 2]}}"
    assert project.command(ASKS, methods=methods, top="seeds: 2").warnings == []
    assert project.command("", '"{lr}", "{seed}"', methods=methods, top="seeds: 2").warnings == []


def test_the_files_are_those_that_the_script_imports_or_names(project, tmp_path_factory):
    wanted = {
        "go.sh": "#!/bin/sh\npython src/t.py  # not notes.txt",
        "src/t.py": "import layers\nopen('words.json'), f'sets/{x}.csv', '.env', 'out', 'big'",
        "src/layers.py": "open('beside.txt')",
        "src/beside.txt": "",
        "words.json": "{}",
        "sets/a.csv": "",
        "conf/base.yaml": "table: table.csv",
        "table.csv": "",
        "small.txt": "",
        "extra/a.bin": "",
    }
    unwanted = ["notes.txt", ".env", "src/other.py", "out/model.pt", "big/rows.csv"]
    for name, text in (wanted | dict.fromkeys(unwanted, "")).items():
        project.write(name, text)
    run = f"[./go.sh, '--config={project.folder}/conf/base.yaml', '{{set}}']"
    keys = "files: [extra/*.bin], ignore: out, data: big, objective: loss"
    plan = project.plan(
        f"task: {{kind: command, run: {run}, {keys}}}\nmethods: {{a: {{set: small.txt}}}}"
    )
    files = plan.workload.files
    assert {*files.sources, *files.named} == set(map(Path, wanted))
    assert plan.workload.run[1] == "--config=./conf/base.yaml"

    job = tmp_path_factory.mktemp("job")
    bundle = Bundle(plan.file, job)
    bundle.add_data(ChunkedFiles.of(project.folder / "big"))
    bundle.close()
    there = open_bundle(job, "s", Locations(job / ".nnag"))
    changes = differences(definition_of(plan), definition_of(there))
    assert [change.path for change in changes] == [("task", "run")]
    assert there.workload.run == plan.workload.run
    (job / "files/go.sh").unlink()
    with WorkingFolder(there.workload.files, job / "run/copy") as copy:
        assert os.access(copy.path / "go.sh", os.X_OK)
        assert (copy.path / "big/rows.csv").exists()


def test_quoted_choices_stay_text_also_in_a_stored_sweep(project):
    entry = """{v: ["3.1", "3.10", 3.10, 'false', "None"], r: {low: "1", high: "2.5"}}"""
    methods = f'{{a: {entry}, sgd: {{lr: "0.1", task.w: "10"}}}}'
    top = 'search: {first: {a: [{v: "3.10"}]}}'
    plan = project.command(ASKS, keys='params: {w: "1e3"}', methods=methods, top=top)
    stored = Document.from_python(plan.file.document.tree, "s")
    for plain, sgd in (plan.spaces, checked_sweep(stored, project.folder).spaces(1.0)):
        assert plain.searched == {"v": ("3.1", "3.10", 3.1, "false", "None"), "r": Range(1, 2.5)}
        assert (plain.fixed["task.w"], sgd.fixed["task.w"], sgd.fixed["lr"]) == ("1e3", "10", 0.1)
    assert plan.first_settings["a"][0]["v"] == "3.10"
    spellings = plan.runner.script.entries["a"].spellings
    assert Filler({"v": "3.10"}, spellings).text("{v}") == "3.10"

    sweep = {"task": {"kind": "function", "function": "t:f"}, "methods": {"a": {"v": ["1e3", 10]}}}
    [space] = load_sweep(sweep, Locations(project.folder), [("methods.a.w", "'7'")]).spaces(None)
    assert (space.searched, space.fixed) == ({"v": ("1e3", 10)}, {"w": "7"})
