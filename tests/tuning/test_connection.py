"""The workspace's own MLflow, and the private parts of MLflow that nnag relies on."""

import contextlib
import os
import shutil
import sqlite3
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.support import assert_whole
from tuning import run_sweep
from tuning.core.locations import Locations
from tuning.running import publisher
from tuning.tracking import connection, internals, journal
from tuning.tracking.connection import Tracking
from tuning.tracking.experiment import Experiment


@pytest.mark.slow
def test_a_workspace_holds_files_and_is_repaired_only_after_a_move(
    empty_mlflow, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    old, new = tmp_path / "an old % one", tmp_path / "new"
    old.mkdir()
    shutil.copy(empty_mlflow, old)
    tracking = Tracking(Locations(old))
    run = Experiment.open(tracking, "sweep", "its-id").create_run("first", {}).info
    assert (tracking.files(run), tracking.download(run, "file")) == ({}, None)
    for content in (b"earlier", b"abc"):
        tracking.upload(run, "file", content)
    assert (tracking.files(run), tracking.download(run, "file")) == ({"file": 3}, b"abc")
    assert list(tmp_path.iterdir()) == [old]

    shutil.copytree(old, new)
    moved = Tracking(Locations(new))
    place = new / "artifacts/its-id"
    assert moved.client.get_experiment(run.experiment_id).artifact_location == place.as_uri()
    run = moved.client.get_run(run.run_id).info
    assert moved.local_folder(run) == place / run.run_id / "artifacts"
    assert moved.download(run, "file") == b"abc"
    monkeypatch.setattr(connection, "move_artifacts", pytest.fail)
    for workspace in (old, new):
        Tracking(Locations(workspace))


def journal_mode(database):
    with contextlib.closing(sqlite3.connect(database)) as opened:
        return opened.execute("PRAGMA journal_mode").fetchone()[0]


@pytest.mark.slow
def test_a_large_sweep_writes_ahead_and_leaves_one_plain_file(in_process, monkeypatch):
    database, modes = in_process.workspace / "mlflow.db", []
    catch_up = publisher.Publisher.catch_up

    def look_and_catch_up(*arguments):
        modes.append(journal_mode(database))
        catch_up(*arguments)

    monkeypatch.setattr(publisher, "MANY_TRIALS", 3)
    monkeypatch.setattr(publisher.Publisher, "catch_up", look_and_catch_up)
    monkeypatch.setattr(journal, "_is_on_a_local_disk", lambda _: True)
    task = {"kind": "logistic", "samples": 50, "features": 3}
    sweep = {"task": task, "budget": {"passes": 3}, "methods": ["nnag"], "trials": 3}
    run_sweep(sweep | {"search": {"sampler": "qmc"}}, workspace=in_process.workspace)
    assert [*modes, journal_mode(database)] == ["wal", "delete"]
    assert list(in_process.workspace.glob("mlflow.db*")) == [database]
    assert_whole(in_process, "sweep", 3)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "mode"), [("ext4", "wal"), ("nfs4", "delete")])
def test_only_a_local_disk_gets_a_log_and_a_reader_only_delays_its_end(
    tmp_path, monkeypatch, kind, mode
):
    disks = [
        SimpleNamespace(mountpoint="/", fstype="xfs"),
        SimpleNamespace(mountpoint=str(tmp_path.resolve()), fstype=kind),
    ]
    monkeypatch.setattr(journal.psutil, "disk_partitions", lambda all: disks)
    monkeypatch.setattr(journal, "close_connections", lambda _: None)
    database = tmp_path / "mlflow.db"
    with contextlib.closing(sqlite3.connect(database)) as other:
        with journal.writing_ahead(database, None, wanted=True):
            other.execute("CREATE TABLE runs (name)")
        assert journal_mode(database) == mode
    with journal.writing_ahead(database, None, wanted=False):
        pass
    assert journal_mode(database) == "delete"


@pytest.mark.parametrize(
    ("uri", "folder"),
    [
        ("file:///a%20b/c", Path("/a b/c")),
        ("/a/c", Path("/a/c")),
        ("s3://bucket/c", None),
        ("mlflow-artifacts:/1/c", None),
    ],
)
def test_only_a_path_is_on_this_disk(uri, folder):
    assert Tracking.local_folder(None, SimpleNamespace(artifact_uri=uri)) == folder


@pytest.mark.slow
def test_mlflow_serves_its_app_through_ours_or_the_patch_says_that_it_cannot(monkeypatch):
    from mlflow import server

    monkeypatch.setenv(internals.CHOSEN_APP, "")
    monkeypatch.setattr(server, "_build_uvicorn_command", server._build_uvicorn_command)
    internals.serve_through("ours:app", Path("/root"))
    command = server._build_uvicorn_command(None, "127.0.0.1", 1, 1, "login:make", is_factory=True)
    assert command[-4:] == ["--factory", "--app-dir", "/root", "ours:app"]
    assert os.environ[internals.CHOSEN_APP] == "login:make"
    with pytest.raises(RuntimeError, match="no longer ends the command"):
        server._build_uvicorn_command(None, "127.0.0.1", 1, 1, "--a-new-flag")
    monkeypatch.delattr(server, "_build_uvicorn_command")
    with pytest.raises(AttributeError):
        internals.serve_through("ours:app", Path("/root"))


@pytest.mark.slow
def test_the_first_page_gets_our_script_or_the_patch_says_that_it_cannot(monkeypatch):
    from mlflow.server import app

    monkeypatch.setattr(app, "view_functions", dict(app.view_functions))
    internals.put_script_on_first_page("ours()")
    assert "<script>ours()</script></head>" in app.view_functions["serve"]()
    del app.view_functions["serve"]
    with pytest.raises(RuntimeError, match="no longer sends its first page"):
        internals.put_script_on_first_page("ours()")
