"""The winners as a sweep file, and their weights."""

import runpy
import shutil

import pytest
import torch
import yaml

from tests.releases.recorded import RELEASES, unpack
from tests.support import QuickShell
from tuning import InputError, load_results, run_sweep
from tuning.publishing.origin import Origin
from tuning.publishing.winners_file import winners_file

pytestmark = pytest.mark.slow


def winners_of(nnag, name):
    """The rows of the trials that the rankings name, by task and method."""
    comparison = load_results(name, workspace=nnag.folder / ".nnag").comparison
    parts = comparison["tasks"].values() if "tasks" in comparison else [comparison]
    numbers = {entry["trial"] for part in parts for entry in part["ranking"]}
    rows = [row for row in nnag.json("export", name) if row["trial"] in numbers]
    return {(row["task"], row["method"]): row for row in rows}


def assert_same_numbers(nnag, name, file):
    winners = winners_of(nnag, name)
    rerun = nnag.json("run", file)
    rows = {(r["task"], r["method"], r["repeat"]): r for r in nnag.json("export", rerun["name"])}
    assert rerun["name"] == f"{name}-winners"
    assert len(rows) == rerun["planned"]
    assert {key[:2] for key in rows} == winners.keys()
    for key, winner in winners.items():
        again = rows[*key, winner["repeat"]]
        for field in ("params", "objective", "confirmed_objective", "passes"):
            assert repr(again[field]) == repr(winner[field]), (key, field)


@pytest.mark.parametrize("name", ["convex", "network", "several", "scripted"])
def test_the_winners_give_their_very_numbers_again_from_another_folder(nnag, name, tmp_path):
    nnag.ran(name)
    nnag("export", name, "-o", tmp_path / "far/away.yaml")
    assert_same_numbers(nnag, name, tmp_path / "far/away.yaml")


def test_a_method_without_a_winner_is_named_and_the_budget_can_be_raised(nnag):
    nnag.ran("convex")
    done = nnag("export", "convex", "-o", "out/winners.yaml")
    text = (nnag.folder / "out/winners.yaml").read_text()
    assert "doomed has no winner, so it is left out" in done.stderr
    assert "# Warning: doomed has no winner" in text
    assert "the mean over the repeats will differ" in done.stdout
    assert yaml.safe_load(text)["folder"] == ".."
    short, long = (
        nnag.json(
            "check", "out/winners.yaml", "--set", f"budget.passes={passes}", "--set", "name=x"
        )
        for passes in (20, 40)
    )
    assert long["methods"]["sgd"]["steps"] == 2 * short["methods"]["sgd"]["steps"]


def test_each_task_has_its_own_entries(nnag):
    nnag.ran("several")
    text = nnag("export", "several", "--format", "yaml").stdout
    sweep = yaml.safe_load(text)
    assert sweep["folder"] == str(nnag.folder)
    assert sweep["tasks"]["table"]["methods"]["sgd"]["batch"] == 2
    assert sweep["tasks"]["least squares"]["without"] == ["saga"]
    assert "--set budget does not reach a task with a budget of its own: least squares" in text
    one = yaml.safe_load(nnag("export", "several", "--format", "yaml", "--task", "table").stdout)
    assert one["methods"] == sweep["tasks"]["table"]["methods"]
    assert (sweep["name"], one["name"]) == ("several-winners", "several-table-winners")


def test_one_task_of_a_submitted_sweep_is_led_back_to_its_data(nnag):
    nnag.ran("several")
    comparison = load_results("several", workspace=nnag.workspace)._exporter.comparison
    origin = Origin(nnag.folder, {"table": "elsewhere/table.csv"}, was_submitted=True)
    output = winners_file(comparison.tasks["table"], origin, None, [])
    assert yaml.safe_load(output.content)["task"]["data"] == "elsewhere/table.csv"


def test_all_tasks_have_the_repeat_that_is_best_where_it_is_searched(in_process):
    # These take the same settings as far longer steps. On the longer run, some overflow.
    steep = {"kind": "least-squares", "samples": 30, "features": 2, "held_out": True}
    steep["methods"] = {"sgd": {"lr": {"low": 0.001, "high": 3}}}
    tasks = {"out": steep, "long": steep | {"budget": {"passes": 15}}}
    tasks["seen"] = {"kind": "logistic", "samples": 30, "features": 2}
    sweep = {"name": "s", "tasks": tasks, "tuning": "shared", "budget": {"passes": 3}}
    sweep |= {"trials": 1, "repeats": 3, "seeds": 16, "search": {"sampler": "random"}}
    sweep["methods"] = {"sgd": {"lr": {"low": 0.0001, "high": 0.02}}}
    trials = run_sweep(sweep, workspace=in_process.workspace).sort_values("confirmed_objective")
    best = trials.groupby("task")["repeat"].first()
    assert best["seen"] != best["out"]
    shared = trials[trials["repeat"] == best["seen"]].set_index("task")["lr"].to_dict()
    ranked = trials.attrs["comparison"]["tasks"]
    shown = {label: each["ranking"][0]["params"]["lr"] for label, each in ranked.items()}
    assert [shown[label] == shared[label] for label in tasks] == [True, False, True]
    assert any("not that of the other tasks" in each for each in ranked["long"]["warnings"])
    file = in_process.workspace.parent / "w.yaml"
    told = load_results("s", workspace=in_process.workspace).export(file)
    assert told["warnings"] == ["sgd's shared setting has no result on long that ranks."]
    written = yaml.safe_load(file.read_text())["tasks"].items()
    assert {label: float(each["methods"]["sgd"]["lr"]) for label, each in written} == shared


@pytest.mark.parametrize("file", ["convex.yaml", "paper.tex"])
def test_a_file_that_a_person_wrote_is_not_replaced(nnag, file):
    nnag.ran("convex")
    nnag.write("paper.tex", r"\documentclass{article}")
    before = (nnag.folder / file).read_text()
    assert "would be lost" in nnag("export", "convex", "-o", file, code=2).stderr
    assert (nnag.folder / file).read_text() == before
    for _ in range(2):
        nnag("export", "convex", "-o", f"again-{file}")


def test_a_wrong_folder_is_refused_with_its_line(nnag):
    nnag.write("lost.yaml", "task: logistic\nfolder: nowhere\nbudget: {passes: 1}\nmethods: [sgd]")
    assert "line 2: folder: there is no folder at" in nnag("check", "lost.yaml", code=2).stderr


def test_without_the_store_the_file_says_where_the_data_is(nnag, tmp_path):
    nnag.ran("convex")
    elsewhere = shutil.copytree(nnag.workspace, tmp_path / "workspace")
    (elsewhere / "sweeps.db").unlink()
    words = ["--workspace", elsewhere, "-o", tmp_path / "w.yaml"]
    [*_, warning] = nnag.json("export", "convex", *words)["warnings"]
    assert "not known where these are on this machine: data/table.csv, own.code:plain" in warning
    assert len(nnag.json("export", "convex.yaml", *words)["warnings"]) == 1  # on `doomed`
    nnag("check", tmp_path / "w.yaml")


@pytest.mark.parametrize("release", RELEASES)
def test_the_winners_of_an_earlier_release_run_again(in_process, release):
    unpack(release, in_process.workspace.parent)
    nnag = QuickShell(in_process.workspace.parent)
    assert "An earlier release" in nnag("export", "convex.yaml", "-o", "out/w.yaml").stderr
    nnag("run", "out/w.yaml")
    before, after = winners_of(nnag, "convex"), winners_of(nnag, "convex-winners")
    assert before.keys() == after.keys()
    for key, winner in before.items():
        assert after[key]["objective"] == pytest.approx(winner["objective"], rel=1e-9)
    assert nnag.json("export", "binary", "-o", "w.pt")["seed"] == 0
    assert torch.load(nnag.folder / "w.pt", weights_only=True)
    assert "No method has a winner" in nnag("export", "network", "-o", "w.pt", code=2).stderr


@pytest.mark.parametrize("release", RELEASES)
def test_results_that_a_release_may_have_got_wrong_come_with_a_warning(in_process, release):
    unpack(release, in_process.workspace.parent)
    nnag = QuickShell(in_process.workspace.parent)
    warning = f"An earlier release, {release}, ran this sweep"
    for file in ("w.tex", "w.pt", "w.yaml"):
        assert warning in nnag("export", "sampled", "-o", file).stderr
    assert warning in (nnag.folder / "w.tex").read_text()
    assert warning not in nnag("export", "convex", "-o", "w.tex").stderr
    assert warning not in nnag("run", "binary.yaml").stdout  # which has checked the problem


@pytest.mark.parametrize("method", [None, "mine", "adam"])
def test_the_weights_are_those_of_the_seed_that_is_named(nnag, tmp_path, method):
    nnag.ran("network")
    results = load_results("network", workspace=nnag.workspace)
    told = results.export(tmp_path / "w.pt", method=method)
    assert told["method"] == (method or results.comparison["ranking"][0]["method"])
    code = runpy.run_path(nnag.folder / "own/code.py")
    model = code["model"](told["params"]["task.width"], "Tanh")
    model.load_state_dict(torch.load(tmp_path / "w.pt", weights_only=True))
    inputs, labels = code["data"]()
    loss = torch.nn.functional.cross_entropy(model(inputs[40:]), labels[40:]).item()
    whole = results._exporter.results
    scores = whole.result(whole.runs[told["trial"]]).scores[-1]
    assert [score == pytest.approx(loss, rel=1e-6) for score in scores] == [
        seed == told["seed"] for seed in range(3)
    ]
    assert f"seed {told['seed']}, the best of the search's 3" in told["notes"][1]


@pytest.mark.parametrize(
    ("name", "options", "said"),
    [
        ("convex", {}, "a convex trial has none"),
        ("scripted", {"task": "script"}, "A script saves its own"),
        ("network", {"method": "adma"}, "no method 'adma'"),
        ("network", {"task": "a"}, "Remove --task"),
        ("several", {"task": "tabel"}, "no task 'tabel'"),
    ],
)
def test_weights_that_do_not_exist_are_refused(nnag, tmp_path, name, options, said):
    nnag.ran(name)
    with pytest.raises(InputError, match=said):
        load_results(name, workspace=nnag.workspace).export(tmp_path / "w.pt", **options)
    assert not list(tmp_path.iterdir())


def test_a_winner_that_is_not_tested_yet_has_no_weights(nnag, tmp_path, monkeypatch):
    nnag.ran("network")
    monkeypatch.setattr("tuning.publishing.exporter._WEIGHTS", "not-there.pt")
    assert "Let the sweep finish" in nnag("export", "network", "-o", "w.pt", code=2).stderr
