"""Sweep files of W&B, AlgoPerf and Hydra: how they are recognised, and what they become."""

import json
import math

import pytest
import yaml

from nnag.errors import InputError
from tests.support import QuickShell
from tuning import run_sweep
from tuning.core.locations import Locations
from tuning.sweepfile.loading import load_sweep
from tuning.sweepfile.peers.converting import convert_file
from tuning.sweepfile.peers.draft import BLANK

WANDB = """\
program: fit.py
name: first try
project: ours
method: bayes
run_cap: 40
metric: {name: val/acc, goal: maximize, target: 0.9}
early_terminate: {type: hyperband, min_iter: 3}
parameters:
  learning_rate: {distribution: log_uniform_values, min: 3e-4, max: 0.3}
  batch_size: {values: [24, 48]}
  optimizer: {values: [adam, sgd]}
  epochs: {value: 5}
  Net: {parameters: {drop-rate: {min: 0.0, max: 0.5}, deep: {values: [true, false]}}}
"""
ALGOPERF = """{
\t"learning_rate": {"min": 3e-4, "max": 0.3, "scaling": "log"},
\t"beta": {"min": 0, "max": 1, "scaling": "linear"},
\t"warmup": {"feasible_points": [0.02, 0.1]}, "decay": {"feasible_points": [1e-3]}
}"""
SETTINGS = '[{"lr": 1e-3, "beta": 0.9}, {"beta": 0.8, "lr": 0.01}]'
HYDRA = """\
defaults:
  - _self_
  - override /hydra/sweeper: optuna
  - override /hydra/sweeper/sampler: random
task: train
hydra:
  mode: MULTIRUN
  sweeper:
    direction: maximize
    n_trials: 12
    n_jobs: 3
    storage: null
    study_name: ours
    sampler: {seed: 7}
    params:
      optimizer.lr: tag(log, interval(0.0003, 0.3))
      +data/set: small,large
"""
FILES = {"W&B": WANDB, "AlgoPerf": ALGOPERF, "AlgoPerf ": SETTINGS, "Hydra": HYDRA}


@pytest.fixture
def convert(tmp_path):
    def convert(text):
        """Returns the sweep, and its notes as one text."""
        (tmp_path / "theirs.yaml").write_text(text)
        converted = convert_file(tmp_path / "theirs.yaml")
        return yaml.safe_load(converted.text), "\n".join(converted.notes)

    return convert


def wandb(entry="{values: [1, 2]}", method="random", more=""):
    return f"program: fit.py\nmethod: {method}\nparameters:\n  x: {entry}\n{more}"


def hydra(value, sampler="tpe", key="params"):
    sweeper = {key: {"x": value}}
    if sampler:
        sweeper["sampler"] = {"_target_": f"optuna.samplers.{sampler}Sampler"}
    return json.dumps({"hydra": {"sweeper": sweeper}})


def assert_entry(converted, expected, note):
    """The parameter x is as expected, to its types, and has this note or else none."""
    sweep, notes = converted
    [space] = sweep["methods"].values()
    assert json.dumps(space["x"]) == json.dumps(expected)
    on_x = "".join(line for line in notes.splitlines() if ".x" in line.partition(": ")[0])
    assert note in on_x if note else on_x == ""


def span(low, high, **more):
    return {"low": low, "high": high, **more}


def test_a_wandb_sweep(convert):
    sweep, notes = convert(WANDB)
    assert sweep == {
        "name": "first try",
        "task": {
            "kind": "command",
            "run": [
                "python",
                "fit.py",
                "--learning_rate={learning_rate}",
                "--batch_size={batch_size}",
                "--optimizer={optimizer}",
                "--epochs={epochs}",
                "--Net.drop-rate={Net.drop-rate}",
                "--Net.deep={Net.deep}",
            ],
            "objective": "val/acc",
            "direction": "maximise",
        },
        "trials": 40,
        "search": {"sampler": "gp", "pruner": "hyperband"},
        "methods": {
            "fit": {
                "learning_rate": span(0.0003, 0.3, log=True),
                "batch_size": [24, 48],
                "optimizer": ["adam", "sgd"],
                "epochs": 5,
                "Net.drop-rate": span(0, 0.5),
                "Net.deep": [True, False],
            }
        },
    }
    for said in ("over: project", "over: min_iter", "metric.target", "one dict"):
        assert said in notes
    assert "wandb.log does not reach nnag" in notes


@pytest.mark.parametrize(
    ("entry", "expected", "note"),
    [
        ("{min: 1, max: 8}", span(1, 8, integer=True), ""),
        ("{min: 0, max: 1.0}", span(0.0, 1.0), ""),
        ("{min: 1e-5, max: 1}", span(1e-5, 1.0), ""),
        ("{distribution: uniform, min: 0, max: 1}", span(0.0, 1.0), ""),
        ("{distribution: int_uniform, min: 2, max: 4}", span(2, 4, integer=True), ""),
        ("{distribution: constant, value: null}", "None", ""),
        ("{values: [[8, 8], [16]]}", ["[8, 8]", "[16]"], ""),
        ("{values: [1, 1, 2]}", [1, 2], "listed twice"),
        ("{values: [a, b], probabilities: [0.5, 0.5]}", ["a", "b"], ""),
        ("{values: [a, b, c], probabilities: [0.9, 0, 0.1]}", ["a", "c"], "as likely"),
        ("{values: [1, 2], distrbution: x}", [1, 2], "Not carried over: distrbution"),
        (
            "{distribution: log_uniform, min: -2, max: 0}",
            span(math.exp(-2), 1.0, log=True),
            "0.135",
        ),
        (
            "{distribution: inv_log_uniform, min: 0, max: 2}",
            span(math.exp(-2), 1.0, log=True),
            "of e",
        ),
        ("{distribution: inv_log_uniform_values, min: 0.1, max: 1}", span(0.1, 1.0, log=True), ""),
        (
            "{distribution: q_uniform, min: 10, max: 70, q: 8}",
            span(8, 72, integer=True, step=8),
            "8 to 72",
        ),
        ("{distribution: q_uniform, min: 0.1, max: 0.3, q: 0.1}", span(0.1, 0.3, step=0.1), "ends"),
        ("{distribution: q_uniform, min: 0.5, max: 3.5}", span(1, 3, integer=True), "1 to 3"),
        (
            "{distribution: q_log_uniform, min: 0, max: 5}",
            span(1, 148, log=True, integer=True),
            "of e",
        ),
        (
            "{distribution: q_log_uniform_values, min: 32, max: 256, q: 8}",
            span(32, 256, integer=True, step=8),
            "evenly",
        ),
        (
            "{distribution: q_log_uniform_values, min: 1e-4, max: 1, q: 1e-4}",
            span(1e-4, 1.0, log=True),
            "no longer multiples",
        ),
        ("{distribution: normal, mu: 0.5, sigma: 0.1}", span(0.2, 0.8), "no normal"),
        (
            "{distribution: q_normal, mu: 10, sigma: 2, q: 2}",
            span(4, 16, integer=True, step=2),
            "no normal",
        ),
        ("{distribution: log_normal}", span(math.exp(-3), math.exp(3), log=True), "no log_normal"),
        (
            "{distribution: q_log_normal, mu: 3, sigma: 1}",
            span(1, 403, log=True, integer=True),
            "no log_normal",
        ),
        ("{distribution: beta}", span(0.0, 1.0), ""),
        ("{distribution: q_beta, a: 2, q: 0.25}", span(0.0, 1.0, step=0.25), "no beta"),
    ],
)
def test_each_of_wandbs_distributions(convert, entry, expected, note):
    assert_entry(convert(wandb(entry)), expected, note)


def test_a_wandb_grid_has_every_combination_unless_it_is_capped(convert):
    more = "  y: {min: 1, max: 3}\n  z: {values: [a, b]}\n"
    text = wandb("{distribution: q_uniform, min: 0, max: 1, q: 0.25}", "grid", more)
    assert_entry(convert(text), span(0.0, 0.75, step=0.25, points=4), "stops short of max")
    assert (convert(text)[0]["trials"], convert(text)[0]["search"]) == (24, {"sampler": "grid"})
    sweep, notes = convert(f"{text}run_cap: 5")
    assert (sweep["trials"], "Only 5 of the grid's settings" in notes) == (5, True)


@pytest.mark.parametrize(
    ("command", "run", "note"),
    [
        ("${env} python3 -m ${program} ${args_no_hyphens}", "python3 -m fit.py x={x} on={on}", ""),
        (
            "${env} A=1 ${interpreter} ${args_no_equals}",
            "env A=1 python --x {x} --on {on}",
            "program",
        ),
        ("go ${args_append_hydra}", "go +x={x} +on={on}", ""),
        ("go ${args_override_hydra} {a}", "go ++x={x} ++on={on} {{a}}", ""),
        ("go ${args_no_boolean_flags}", "go --x={x} {on?--on}", ""),
        ("go ${args_json}", f'go {{"x": {{x}}, "on": {BLANK}}}', "values of on as JSON"),
        ("go ${args_json_file}", f"go {BLANK}", "writes no file"),
        (
            "go --data=${envvar:DATA}/x ${args}",
            f"go --data={BLANK}/x --x={{x}} --on={{on}}",
            "DATA",
        ),
        ("go ${argz}", "go", "${argz} is left out"),
    ],
)
def test_each_of_wandbs_macros(convert, command, run, note):
    sweep, notes = convert(wandb(more=f"  on: {{value: true}}\ncommand: {command.split()}"))
    assert (" ".join(sweep["task"]["run"]), note in notes) == (run, True)


def test_a_scheduler_of_wandb_launch_gives_way_to_the_default_sampler(convert):
    sweep, notes = convert("scheduler: {job: theirs}\nparameters: {x: {value: 1}}")
    assert ("search" in sweep, sweep["task"]["run"][1]) == (False, BLANK)
    assert ("default sampler" in notes, "Not carried over: scheduler" in notes) == (True, True)


def test_a_flag_among_other_values_is_passed_as_a_value(convert):
    text = wandb("{values: [true, auto]}", more="command: [go, '${args_no_boolean_flags}']")
    assert_entry(convert(text), [True, "auto"], "passed as --x=True")


def test_a_name_that_nnag_cannot_use_changes_only_in_our_file(convert):
    more = "".join(
        f"  {name}: {{values: [1, 2]}}\n" for name in ("seeds", "task.a", "task_a", "seed")
    )
    sweep, notes = convert(wandb(more=more))
    assert sweep["task"]["run"][3:6] == [
        "--seeds={seeds_}",
        "--task.a={task_a_}",
        "--task_a={task_a}",
    ]
    assert list(sweep["methods"]["fit"]) == ["x", "seeds_", "task_a_", "task_a", "seed"]
    assert (notes.count("It is called"), "luckiest seed" in notes) == (2, True)


def test_an_algoperf_search_space(convert):
    sweep, notes = convert(ALGOPERF)
    assert sweep["methods"]["script"] == {
        "learning_rate": span(0.0003, 0.3, log=True),
        "beta": span(0, 1),
        "warmup": [0.02, 0.1],
        "decay": 0.001,
    }
    assert (sweep["task"]["run"][1], sweep["task"]["objective"]) == (BLANK, BLANK)
    assert (sweep["task"]["direction"], sweep["search"]) == (BLANK, {"sampler": "qmc"})
    assert "--num_tuning_trials" in notes


def test_algoperfs_fixed_settings_stay_whole(convert):
    assert convert(SETTINGS)[0]["methods"] == {
        "setting 1": {"lr": 0.001, "beta": 0.9},
        "setting 2": {"lr": 0.01, "beta": 0.8},
    }


def test_a_hydra_config(convert):
    sweep, notes = convert(HYDRA)
    overrides = ["optimizer.lr={optimizer.lr}", "+data/set={data/set}", "hydra.mode=RUN"]
    space = {"optimizer.lr": span(0.0003, 0.3, log=True), "data/set": ["small", "large"]}
    assert sweep == {
        "task": {
            "kind": "command",
            "run": ["python", BLANK, *overrides],
            "objective": BLANK,
            "direction": "maximise",
        },
        "trials": 12,
        "search": {"sampler": "random", "seed": 7, "parallel": 3},
        "methods": {"script": space},
    }
    for said in ("Not carried over: study_name.", "where it is: task", "returns does not reach"):
        assert said in notes


@pytest.mark.parametrize(
    ("value", "sampler", "expected", "note"),
    [
        ("interval(1, 5)", "TPE", span(1.0, 5.0), ""),
        ("interval(start=-1e-2, end=.5)", "TPE", span(-0.01, 0.5), ""),
        ("int(interval(1, 5.9))", "TPE", span(1, 5, integer=True), ""),
        ("tag(log, int(interval(1, 1_000)))", "TPE", span(1, 1000, log=True, integer=True), ""),
        ("int(tag(log, interval(1, 9)))", "TPE", span(1, 9, log=True, integer=True), ""),
        ("range(1, 5)", "TPE", span(1, 5, integer=True), "includes the end"),
        ("range(5)", "TPE", span(0, 5, integer=True), "includes the end"),
        ("range(0, 10, step=3)", "TPE", span(0, 9, integer=True, step=3), ""),
        ("range(0, 0.3, 0.1)", "TPE", span(0.0, 0.3, step=0.1), "includes the end"),
        ("float(range(1, 3))", "TPE", span(1.0, 3.0, step=1.0), "includes the end"),
        (
            "tag(log, range(1, 4, 2))",
            "TPE",
            span(1, 3, integer=True, step=2),
            "only on an interval",
        ),
        ("shuffle(range(1, 5))", "TPE", span(1, 4, integer=True), ""),
        ("range(0, 10, 3)", "Grid", span(0, 6, integer=True, step=3, points=3), "stops short"),
        ("range(1, 5)", None, span(1, 4, integer=True, points=4), ""),
        ("range(9, 0, -3)", None, span(3, 9, integer=True, step=3, points=3), ""),
        ("1e-3, 2,TRUE,null", "TPE", [0.001, 2, True, "null"], ""),
        ("choice('adam', \"a,b\", 'true')", "TPE", ["adam", '"a,b"', "'true'"], ""),
        ("choice([8, 8], {a: 1}, ${b})", "TPE", ["[8, 8]", "{a: 1}", "${b}"], ""),
        ("sort(float(2, 1), reverse=true)", "TPE", [2.0, 1.0], ""),
        (3, "TPE", 3, ""),
        ("glob(*, exclude=big)", "TPE", BLANK, "List them"),
    ],
)
def test_each_of_hydras_sweeps(convert, value, sampler, expected, note):
    assert_entry(convert(hydra(value, sampler)), expected, note)


@pytest.mark.parametrize(
    ("entry", "expected", "note"),
    [
        (span(0.1, 1, type="float", log=True), span(0.1, 1.0, log=True), ""),
        (span(1, 9, type="int", log=True, step=2), span(1, 9, log=True, integer=True), "step"),
        (span(1, 8, type="int"), span(1, 8, integer=True), ""),
        (span(0, 1, type="float", step=0.4), span(0.0, 0.8, step=0.4), "miss its end"),
        ({"type": "categorical", "choices": ["a", 2]}, ["a", 2], ""),
    ],
)
def test_hydras_older_search_space(convert, entry, expected, note):
    assert_entry(convert(hydra(entry, key="search_space")), expected, note)


def test_what_hydra_leaves_open_is_said(convert):
    sweep, notes = convert(hydra("1,2", "CmaEs"))
    assert (sweep["trials"], sweep["search"]) == (20, {"parallel": 2})
    assert (sweep["task"]["direction"], notes.count("Hydra's default")) == ("minimise", 3)
    assert "no optuna.samplers.CmaEsSampler" in notes
    changed = HYDRA.replace("maximize", "[minimize, maximize]").replace("12", "${n}")
    sweep, notes = convert(changed.replace("study_name", "custom_search_space"))
    assert (sweep["task"]["direction"], "trials" in sweep) == (BLANK, False)
    for said in ("one objective", "only Hydra can work out ${n}", "parameters that ours draws"):
        assert said in notes


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("task: logistic", "none of the forms"),
        ("a: [", "not valid YAML"),
        (wandb("{min: 2, max: 1}"), "line 4: parameters.x: its start"),
        (wandb("{min: '0,1', max: 1}"), "x.min: it is '0,1', but must be a number"),
        (wandb("{min: 0, max: .inf}"), "must be a number"),
        (wandb("{distribution: loguniform, min: 1, max: 2}"), "Did you mean 'log_uniform'"),
        (wandb("{distribution: log_uniform_values, min: 0, max: 2}"), "start above 0"),
        (wandb("{distribution: log_uniform, min: 1, max: 1000}"), "exponents"),
        (wandb("{values: []}"), "list of values"),
        (wandb("0.1"), "must be a mapping"),
        (wandb("{min: 0.0, max: 1.0}", "grid"), "a grid cannot"),
        (wandb(more="  x: {value: 1}"), "line 5: parameters.x: this key is given twice"),
        (wandb(more="metric: {name: a, goal: max}"), "Did you mean 'maximize'"),
        (ALGOPERF.replace('"log"', '"Log"'), "Did you mean 'log'"),
        ('[{"a": 1}, {"b": 1}]', "the same keys"),
        (hydra("interval(0, 1"), "brackets"),
        (hydra("interval(0, 1) x"), "brackets"),
        (hydra("interval(0, ${top})"), "must be a number"),
        (hydra("range(0, 5, 0)"), "step is 0"),
        (hydra(None), "must be text"),
        (hydra("range(5, 1)"), "holds no value"),
        (hydra("choice(range(1, 3), 5)"), "inside another"),
        (hydra("uniform(0, 1)"), r"cannot work out uniform\(\)"),
        (hydra("int(" * 99 + ")" * 99), "nested deeper"),
        (HYDRA.replace(": optuna", ": ax"), "only the Optuna sweeper"),
        ("hydra: {run: {dir: here}}", "there are none"),
        ("a: &a [*a]", "nested deeper"),
    ],
)
def test_what_cannot_be_converted_is_refused_with_its_place(convert, text, problem):
    with pytest.raises(InputError, match=problem):
        convert(text)


def test_aliases_are_written_out(convert):
    sweep, _ = convert(wandb("&x {min: 0.1, max: 0.2}", more="  y: {<<: *x, max: 0.5}"))
    assert sweep["methods"]["fit"] == {"x": span(0.1, 0.2), "y": span(0.1, 0.5)}


@pytest.mark.parametrize("tool", FILES)
@pytest.mark.parametrize("command", ["check", "run", "submit"])
def test_a_command_on_such_a_file_names_the_tool_and_the_way(tmp_path, tool, command):
    nnag = QuickShell(tmp_path)
    said = nnag(command, nnag.write("theirs.yaml", FILES[tool]), code=2).stderr
    assert (tool.strip() in said, "nnag init new.yaml --from theirs.yaml" in said) == (True, True)


def test_init_says_what_is_left_to_do_and_overwrites_nothing(tmp_path):
    nnag = QuickShell(tmp_path)
    nnag.write("sweep.yaml", HYDRA)
    refusal = nnag("init", "--from", "sweep.yaml", code=2).stderr
    assert "nnag init new.yaml --from sweep.yaml" in refusal
    assert "No such file" in nnag("init", "new.yaml", "--from", "absent.yaml", code=2).stderr
    said = nnag("init", "new.yaml", "--from", "sweep.yaml").stdout
    assert "Fill in what sweep.yaml does not say: task.run, task.objective." in said
    assert all("study_name" in text for text in (said, (tmp_path / "new.yaml").read_text()))
    assert f"task.objective: replace {BLANK}" in nnag("check", "new.yaml", code=2).stderr


@pytest.mark.parametrize(
    "text",
    [
        *FILES.values(),
        wandb(more="  seeds: {value: 1}\n  task.a: {value: 1}\n  method: {value: sgd}"),
        wandb(more="  y: {values: [[8, 8], data/a b.csv, null]}\ncommand: [go, '${args}', '{a}']"),
        wandb("{min: 1, max: 3}", "grid", "command: [go, '${args_json}']"),
        hydra("range(0, 0.3, 0.1)"),
        hydra("choice([8, 8], 'a,b', null)"),
    ],
)
def test_each_converted_file_loads_with_the_values_that_were_meant(convert, tmp_path, text):
    sweep, notes = convert(text)
    assert not [line for line in notes.splitlines() if "nnag reads" in line or "Mend" in line]
    sweep["task"]["direction"] = "minimise"
    (tmp_path / "ours.yaml").write_text(json.dumps(sweep).replace(BLANK, "filled"))
    spaces = load_sweep(tmp_path / "ours.yaml", Locations(tmp_path)).spaces(smoothness=None)
    loaded = {space.label: {*space.fixed, *space.searched} for space in spaces}
    assert loaded == {label: set(space) for label, space in sweep["methods"].items()}


def test_values_that_our_file_cannot_tell_apart_are_named(convert):
    assert "1 and True are the same value" in convert(wandb("{values: [1, true]}"))[1]


@pytest.mark.parametrize(("args", "name"), [("", "method_"), (", '${args}'", "method")])
def test_a_parameter_called_method_names_no_built_in_one(convert, args, name):
    more = f"  method: {{value: sgd}}\ncommand: [python, '${{program}}'{args}]"
    sweep, notes = convert(wandb(more=more))
    assert sweep["methods"]["fit"] == {"x": [1, 2], name: "sgd"}
    assert ("It is called method_" in notes, "nnag reads" in notes) == (not args, False)


@pytest.mark.slow
def test_the_script_gets_the_arguments_that_wandbs_agent_gave_it(in_process, tmp_path):
    arguments = ["--lr=0.001", "--optimizer=sgd", "--sizes=[8, 8]", "--cut=None", "--deep=True"]
    script = f"import sys\nprint('{{\"same\": %d}}' % (sys.argv[1:] == {arguments}))"
    (tmp_path / "fit.py").write_text(script)
    values = {"lr": 1e-3, "optimizer": "sgd", "sizes": [8, 8], "cut": None, "deep": True}
    theirs = {"program": "fit.py", "method": "grid", "metric": {"name": "same"}}
    theirs["parameters"] = {name: {"value": value} for name, value in values.items()}
    (tmp_path / "theirs.json").write_text(json.dumps(theirs))
    (tmp_path / "ours.yaml").write_text(convert_file(tmp_path / "theirs.json").text)
    frame = run_sweep(tmp_path / "ours.yaml", workspace=in_process.workspace)
    assert list(frame["objective"]) == [1]
