"""The workspace that each release has stored opens, verifies, resumes and extends."""

import contextlib
import json
import sqlite3
import tarfile

import pytest
import torch

from nnag.trace import Trace
from tests.releases.recorded import RELEASES, unpack
from tests.support import ROOT, QuickShell, assert_whole, finished, mlflow_runs
from tuning import run_sweep
from tuning.core.trials import FileKind
from tuning.storage.store import Store

pytestmark = pytest.mark.slow

QUOTED = {"0.1.0": 'the "big" one'}
WRONG = {
    ("0.1.0", "column"): "took the error from the arg max",
    ("0.1.0", "sampled"): "ignored a loader's sampler",
}
KEPT = {
    ("0.1.0", "table"): "the features are scaled but not centred",
    ("0.1.0", "binary"): "the error is the loss",
    ("0.1.0", "augmented"): "any random transform is drawn once",
    ("0.1.0", "loader"): "a loader's own batches are not used",
}
# Those with two settings, of which the release has tried one.
HALF_DONE = [("0.1.0", "loader")] + [
    (release, sweep)
    for release in RELEASES
    for sweep in ("table", "binary", "augmented", "sampled")
]


@pytest.fixture
def opened(in_process):
    """Gives a shell in the folder that a release has left."""

    def open_workspace(release):
        unpack(release, in_process.workspace.parent)
        return QuickShell(in_process.workspace.parent)

    return open_workspace


def forget_first_result(locations, name):
    """Make the first trial wait to be run from its start."""
    first = "where sweep = ? and number = 0 and stage = 'search'"
    with contextlib.closing(sqlite3.connect(locations.workspace / "sweeps.db")) as store, store:
        store.execute(f"update nnag_trials set state = 'waiting', outcome = '{{}}' {first}", [name])
        store.execute(f"delete from nnag_files {first}", [name])


def first_result(locations, name):
    """The first trial's objective, and its last gap or training loss."""
    with Store(locations) as store:
        [trial] = (trial for trial in store.trials(name) if trial.key == (0, "search"))
        trace = Trace.from_bytes(store.file(name, trial, FileKind.TRACE))
    return trial.outcome.objective, trace.gaps[-1].item()


@pytest.mark.parametrize("release", RELEASES)
def test_each_sweep_is_found_by_its_file_and_exports_and_verifies_as_it_did(opened, release):
    nnag = opened(release)
    exports = json.loads((nnag.folder / "exports.json").read_text())
    states = {row["name"]: row["state"] for row in nnag.json("list")}
    assert (states.pop("network"), len(states)) == ("stopped", len(exports) - 1)
    assert set(states.values()) == {"finished"}
    for file, exported in exports.items():
        rows = nnag.json("export", file)
        assert len(rows) == len(exported) > 0
        for row, old_row in zip(rows, exported, strict=True):
            assert {key: row[key] for key in old_row} == old_row
        verdicts = [row["verdict"] for row in nnag.json("verify", file)]
        assert verdicts == [row["verdict"] for row in exported if row["verdict"]]


@pytest.mark.parametrize("release", RELEASES)
def test_a_convex_sweep_extends_by_its_name(opened, in_process, release):
    nnag = opened(release)
    before = finished(in_process, "convex")
    verified = nnag.json("verify", "convex")
    assert {row["audit"] for row in verified} == {"absent" if release == "0.1.0" else "passed"}
    run_sweep("convex", overrides={"trials": 3}, workspace=in_process.workspace)
    assert_whole(in_process, "convex", 4, before)
    *old_rows, new_row = nnag.json("verify", "convex")
    assert (old_rows, new_row["audit"]) == (verified, "passed")
    nnag("report", "convex", "-o", "report.html")


@pytest.mark.parametrize("release", RELEASES)
def test_an_unfinished_network_goes_on_from_its_checkpoint(opened, in_process, release):
    nnag = opened(release)
    [stopped] = nnag.json("export", "network")
    nnag("run", "network.yaml")
    assert_whole(in_process, "network", 1)
    client, _ = mlflow_runs(in_process, "network")
    assert len(client.get_metric_history(stopped["run_id"], "training_loss")) == 3
    [weights] = in_process.artifacts.glob(f"*/{stopped['run_id']}/artifacts/model.pt")
    assert torch.load(weights)["recorded_steps"] == 30  # the release's own first epoch


@pytest.mark.parametrize(("release", "sweep"), [case for case in HALF_DONE if case not in WRONG])
def test_new_trials_run_as_the_stored_ones_did(opened, in_process, release, sweep):
    nnag = opened(release)
    before = finished(in_process, sweep)
    said = nnag("run", f"{sweep}.yaml", "--set", "trials=2").stderr
    assert_whole(in_process, sweep, 2, before)
    assert KEPT.get((release, sweep), "") in said
    assert ("As when this sweep began" in said) == ((release, sweep) in KEPT)

    # By now today's version has written the sweep's record.
    stored = first_result(in_process, sweep)
    forget_first_result(in_process, sweep)
    nnag("run", f"{sweep}.yaml", "--set", "trials=2")
    assert first_result(in_process, sweep) == pytest.approx(stored, rel=1e-5)


@pytest.mark.parametrize(("release", "sweep"), WRONG)
def test_wrong_results_are_called_wrong_and_stay_readable(opened, release, sweep):
    nnag = opened(release)
    rows = nnag.json("export", sweep)
    said = nnag("run", f"{sweep}.yaml", "--set", "trials=2", code=2).stderr
    assert f"The results of the sweep '{sweep}' are wrong" in said
    assert WRONG[release, sweep] in said
    assert "Undo" not in said
    assert nnag.json("export", sweep) == rows
    nnag("report", sweep, "-o", "report.html")


@pytest.mark.parametrize("release", RELEASES)
def test_a_name_and_labels_that_are_now_read_otherwise_still_extend(opened, in_process, release):
    nnag = opened(release)
    name = QUOTED.get(release, "the “big” one")
    names = [row["name"] for row in nnag.json("list")]
    labels = {row["method"] for row in nnag.json("export", name)}
    before = finished(in_process, name)
    assert nnag.json("run", "quoted.yaml", "--set", "trials=2")["name"] == name
    assert_whole(in_process, name, 4, before)
    assert [row["name"] for row in nnag.json("list")] == names
    assert {row["method"] for row in nnag.json("export", "quoted.yaml")} == labels


def test_a_real_change_to_an_old_sweep_is_still_refused(opened):
    nnag = opened("0.1.0")
    for file, old, new in (("shops.csv", "town A", "town Z"), ("models.py", "> 0)", "> 1)")):
        nnag.write(file, (nnag.folder / file).read_text().replace(old, new))
    assert "content of task.data has changed" in nnag("run", "table.yaml", code=2).stderr
    for sweep in ("augmented", "column"):
        said = nnag("run", f"{sweep}.yaml", code=2).stderr
        assert "content of task.factory has changed" in said
        assert "Undo the change" in said


def test_the_first_workspace_of_format_1_opens_verifies_and_extends(in_process):
    nnag = QuickShell(in_process.workspace.parent)
    with tarfile.open(ROOT / "tests/fixtures/workspace-v1.tar.gz") as archive:
        archive.extractall(nnag.folder, filter="data")
    assert [(row["name"], row["state"]) for row in nnag.json("list")] == [
        ("convex", "finished"),
        ("network", "stopped"),
    ]
    logged = {run.info.run_id: run.data.tags for run in mlflow_runs(in_process, "convex")[1]}
    rows = nnag.json("verify", "convex", code=1)
    for row in rows:
        assert (row["audit"], row["observed_verdict"]) == ("absent", None)
        for name in ("verdict", "repaired_verdict", "explanation"):
            assert row[name] == logged[row["run_id"]][name]
    assert [(row["verdict"], row["k0"]) for row in rows if row["method"] == "counterexample"] == [
        ("violated", 17)
    ]
    assert {row["repaired_verdict"] for row in rows} == {"holds", "not-applicable"}
    before = finished(in_process, "convex")
    run_sweep("convex", overrides={"trials": 4}, workspace=in_process.workspace)
    assert_whole(in_process, "convex", 9, before)
    mixed = nnag.json("verify", "convex", code=1)
    assert mixed[: len(rows)] == rows
    assert {row["audit"] for row in mixed[len(rows) :]} == {"passed"}

    # This trial was stopped after its first epoch, and goes on from its checkpoint.
    [stopped] = nnag.json("export", "network")
    run_sweep(nnag.folder / "network.yaml", workspace=in_process.workspace)
    client, _ = mlflow_runs(in_process, "network")
    assert len(client.get_metric_history(stopped["run_id"], "training_loss")) == 3
    assert_whole(in_process, "network", 1)
