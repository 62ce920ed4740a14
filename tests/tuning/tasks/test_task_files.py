"""How a sweep file with `tasks` is read, checked and sent."""

import json

import jsonschema
import pytest
import yaml

from nnag.errors import InputError
from tuning.cli.preview import preview_of
from tuning.cluster.bundle import Bundle, open_bundle
from tuning.core.chunked_files import ChunkedFiles
from tuning.core.locations import Locations
from tuning.planning.definition import definition_of, differences
from tuning.running.planner.planner import Planner
from tuning.sweepfile.document import Document
from tuning.sweepfile.loading import checked_sweep, load_sweep
from tuning.sweepfile.schema import Sweep
from tuning.sweepfile.tasks import with_tasks

MIXED = """\
tasks:
  Plain: logistic
  own:
    kind: least-squares
    budget: {steps: 7}
    seeds: 5
    resources: {cpus: 2}
    methods: {SGD: {batch_size: 4}}
  net: {kind: cifar10, without: SAGA, training: {warmup: 0.1}}
  script: {kind: command, run: [python, t.py, {lr}, 010], objective: loss, without: [saga]}
budget: {passes: 3}
seeds: 2
training: {schedule: cosine}
resources: {checkpoint: 5}
search: {pruner: median, first: {saga: [{lr: 0.1}]}}
methods:
  sgd: {lr: 0.5}
  saga:
"""
REST = "budget: {passes: 3}\nmethods: [sgd, saga]\n"


@pytest.fixture
def load(tmp_path):
    def read(text, *overrides):
        (tmp_path / "s.yaml").write_text(text)
        return load_sweep(tmp_path / "s.yaml", Locations(tmp_path / ".nnag"), overrides)

    return read


def test_each_task_gets_the_sweeps_keys_that_fit_it_under_its_own(load):
    tasks = load(MIXED).tasks
    plain, own, net, script = (task.spec for task in tasks.values())
    assert list(tasks) == ["Plain", "own", "net", "script"]
    assert [spec.budget.model_dump(exclude_none=True) for spec in (plain, own, script)] == [
        {"passes": 3},
        {"steps": 7},
        {},
    ]
    assert (plain.seeds, own.seeds, own.resources.cpus, own.resources.checkpoint) == (2, 5, 2, 5)
    assert (plain.methods["sgd"], own.methods["sgd"]) == (
        {"lr": "0.5"},
        {"lr": "0.5", "batch": "4"},
    )
    assert (net.training.schedule, net.training.warmup) == ("cosine", "0.1")
    assert (plain.training.schedule, plain.search.pruner) == (None, "none")
    assert "goes without the sweep's training and search.pruner" in tasks["Plain"].note
    assert (list(net.methods), net.search.first, net.search.pruner) == (["sgd"], {}, "median")
    assert script.task.run == ["python", "t.py", "{lr}", "010"]


def test_a_stored_tree_gives_the_same_tasks(load):
    sweep = load(MIXED)
    stored = Document.from_python(json.loads(json.dumps(sweep.document.tree)), "s")
    again = checked_sweep(stored, sweep.folder)
    assert [task.spec for task in again.tasks.values()] == [t.spec for t in sweep.tasks.values()]


def test_set_reaches_one_task(load):
    sets = [("tasks.own.budget.epochs", "9"), ("tasks.Plain.methods.sgd.learning_rate", "2")]
    tasks = load(MIXED, *sets, ("tasks.script.params.a.b", "1")).tasks
    assert tasks["own"].spec.budget.model_dump(exclude_none=True) == {"epochs": 9}
    assert [tasks[label].spec.methods["sgd"]["lr"] for label in ("Plain", "own")] == ["2", "0.5"]
    assert tasks["script"].spec.task.params == {"a.b": "1"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tasks:\n  a: logistic\n  b: {kind: logistic, l2: -1}", "line 3: tasks.b.l2: it is"),
        ("tasks:\n  a:\n    kind: logistic\n    budget: {passes: 0}", "line 4: tasks.a.budget.pas"),
        ("tasks:\n  a: {kind: logistic, methods: {sgd: {lr: x}}}", "line 2: tasks.a.methods.sgd"),
        ("tasks: {a: cifar10}", r"methods.saga, on the task a: .* `without: \[saga\]`"),
        ("tasks: {a: {kind: logistc}}", "tasks.a.kind: 'logistc' is not .* logistic"),
        ("tasks: {a: {kind: logistic, budgt: 1}}", "tasks.a.budgt: there is no .* 'budget'"),
        ("tasks: {a: {kind: logistic, repeats: 2}}", "the same for all tasks"),
        ("tasks: {a: {kind: logistic, without: sdg}}", "have no 'sdg'"),
        ("tasks: {a: {kind: logistic, methods: {adam: {lr: 1}}}}", "have no 'adam'"),
        ("tasks: {a: {kind: logistic, methods: [sgd]}}", "name it under `without`"),
        ("tasks: {a: {kind: logistic, without: [sgd, saga]}}", "leaves this task no method"),
        ("tasks: {a: {kind: logistic, without: sgd}}", "methods.sgd: no task is left"),
        ("tasks: {a: {kind: logistic, held_out: true}}", "Add `tuning: shared`"),
        ("tuning: shared\ntasks: {a: {kind: logistic, held_out: true}}", "every task is held out"),
        ("tuning: shared\ntasks: {a: {kind: logistic, trials: 3}}", "share one search"),
        ("tuning: shared\nsearch: {require: theorem}\ntasks: {a: logistic}", "judges it on all"),
        ("tuning: both\ntasks: {a: logistic}", "'both' is not allowed"),
        ("tuning: each\ntask: logistic", "it is for a sweep with several `tasks`"),
        ("task: logistic\ntasks: {a: logistic}", "has `tasks` too"),
        ("tasks: {kind: logistic}", "give each task under a label"),
        ("tasks: [logistic, quadratic]", "give each task under a label"),
        ("tasks:\n- kind: logistic\n- kind: logistic", "Each task has a label of its own"),
        ("tasks:", "give each task under a label"),
        ("tasks: {a: }", "give it a `kind`"),
        ("tasks: {a/b: logistic}", "a task's label has"),
        ("taks: {a: logistic}", "no such key.* task"),
        (
            "training: {clip: 1}\ntasks: {a: logistic}",
            "training, on the task a: it is for networks",
        ),
    ],
)
def test_a_mistake_is_named_where_it_stands(load, text, message):
    with pytest.raises(InputError, match=message):
        load(f"{text}\n{REST}")


def test_editors_take_a_sweep_with_tasks_and_see_its_mistakes():
    validator = jsonschema.Draft202012Validator(with_tasks(Sweep.model_json_schema()))
    good = "tuning: shared\ntasks: {a: {kind: logistic, seeds: 2, held_out: true, without: sgd}}\n"
    assert validator.is_valid(yaml.safe_load(good + REST))
    assert not validator.is_valid(yaml.safe_load(good.replace("seeds", "seedz") + REST))
    assert not validator.is_valid(yaml.safe_load(REST))


def test_check_shows_every_task(load, tmp_path):
    text = "tasks:\n  a: {kind: logistic, samples: 20}\n  b: {kind: logistic, trials: 3}\n"
    preview = preview_of(Planner(Locations(tmp_path), will_run=False).plan(load(text + REST)))
    shown = preview.as_json()
    assert (shown["trials"], shown["tasks"]["a"]["task"]["samples"]) == (70, 20)
    assert "b: logistic, 1,000 samples × 10 features" in preview.lines()


def test_a_bundle_brings_each_tasks_own_data_and_code(load, tmp_path, monkeypatch):
    for number, folder in enumerate("ab"):
        (tmp_path / folder).mkdir()
        rows = "".join(f"{x + number},{x % 3},{x % 2}\n" for x in range(9 + number))
        (tmp_path / folder / "train.csv").write_text(rows)
    (tmp_path / "b/objective.py").write_text("def score(seed, lr): return lr")
    sweep = load(
        "tasks:\n"
        "  a: {kind: logistic, data: a/train.csv}\n"
        "  b: {kind: logistic, data: b/train.csv}\n"
        "  c: {kind: least-squares, data: b/train.csv}\n"
        f"  f: {{kind: function, function: '{tmp_path}/b/objective.py:score'}}\n"
        "budget: {passes: 3}\nmethods: {sgd: {lr: 0.1}}"
    )
    locations, job = Locations(tmp_path / ".nnag"), tmp_path / "job"
    here = Planner(locations, will_run=False).plan(sweep)
    job.mkdir()
    bundle = Bundle(sweep, job)
    bundle.add_data(ChunkedFiles.of(tmp_path / "a/train.csv"), ["a"])
    bundle.add_data(ChunkedFiles.of(tmp_path / "b/train.csv"), ["b", "c"])
    bundle.close()
    for folder in "ab":
        (tmp_path / folder).rename(tmp_path / f"gone-{folder}")
    monkeypatch.chdir(job)
    there = open_bundle(job, "s", locations)
    assert [task.facts.samples for task in there.tasks.values()] == [9, 10, 10, 0]
    assert not list(differences(definition_of(here)["tasks"]["b"], definition_of(there.tasks["b"])))
    assert there.tasks["f"].spec.task.function == "b/objective.py:score"
