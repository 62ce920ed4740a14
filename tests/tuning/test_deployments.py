"""MLflow and PostgreSQL as people deploy and treat them, with trials run in this process."""

import itertools
import math
import random
import shutil
import threading
import time
from dataclasses import replace
from importlib.util import find_spec

import pytest
from mlflow.entities import ViewType

from tests.proxy import Answer, proxy
from tests.services import stores
from tests.support import QuickShell, assert_whole, finished, mlflow_runs
from tuning import SweepError, run_sweep
from tuning.cluster import uploads
from tuning.core import chunked_files
from tuning.core.chunked_files import ChunkedFiles, DamagedPartError
from tuning.core.errors import MlflowError
from tuning.core.trials import Outcome, Stage, Trial
from tuning.results import verifier
from tuning.running import publisher
from tuning.running.checkpoints import CheckpointWriter
from tuning.running.control import Control
from tuning.running.side_processes import SideProcesses
from tuning.storage.store import Store
from tuning.tracking.connection import Tracking
from tuning.tracking.experiment import Experiment

SMALL = {
    "task": {"kind": "logistic", "samples": 50, "features": 3},
    "budget": {"passes": 6},
    "methods": ["nnag+sgd"],
    "trials": 4,
    "search": {"sampler": "qmc"},
}


@pytest.fixture(scope="module")
def services():
    with stores() as services:
        yield services


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR", "0")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_BACKOFF_JITTER", "0.05")
    monkeypatch.setattr(publisher, "backoff", lambda _: 0.1)
    monkeypatch.setattr(publisher, "_LATE_SECONDS", 1)


@pytest.fixture
def sweep(services, in_process, tmp_path):
    def run(name, through=services.mlflow, **keys):
        locations = {"workspace": tmp_path, "storage": services.storage, "tracking_uri": through}
        return run_sweep(SMALL | {"name": name} | keys, **locations)

    return run


@pytest.fixture
def nnag(services, tmp_path):
    return QuickShell(tmp_path, MLFLOW_TRACKING_URI=services.mlflow)


def once_at(path, action):
    """For `proxy`: act once, before the first request for that path is passed on."""
    count = itertools.count()

    def decide(seen):
        if path in seen.path and next(count) == 0:
            action()

    return decide


def summary_of(services, name):
    return Experiment.find(Tracking(services.locations), name).summary_run().info


def tags_and_metrics(services, name):
    return [(run.data.tags, run.data.metrics) for run in mlflow_runs(services.locations, name)[1]]


def test_each_trial_is_logged_once_though_one_request_in_ten_is_refused(services, sweep, capsys):
    rng, creations, refused = random.Random(0), itertools.count(), []
    answers = [
        Answer(429),
        Answer(429, {"Retry-After": "1"}),
        Answer(503),
        Answer(503, after_passing_on=True),
    ]

    def decide(seen):
        # The experiment, the summary and some trials are created, but the answer is lost.
        if seen.path.endswith("/create") and next(creations) in (0, 1, 5, 12):
            return answers[-1]
        if rng.random() < 0.1:
            refused.append(seen)
            return rng.choice(answers)
        return None

    with proxy(decide, services.mlflow) as server:
        frame = sweep("busy", server.url, trials=20, confirm=3)
    assert (frame.attrs["state"], len(refused) > 8) == ("finished", True)
    assert_whole(services.locations, "busy", 20)
    client, runs = mlflow_runs(services.locations, "busy")
    assert len(client.search_runs([runs[0].info.experiment_id], run_view_type=ViewType.ALL)) == 21
    assert "Warning" not in capsys.readouterr().err


def test_a_run_that_a_slow_server_creates_late_is_cleared_away(services, sweep):
    late = []

    def decide(seen):
        if seen.path.endswith("runs/create") and b'"trial"' in seen.body and not late:
            late.append(seen)
            return Answer(504)
        return None

    def create_late():
        client, runs = mlflow_runs(services.locations, "late")
        client.create_run(runs[0].info.experiment_id, tags={"kind": "trial", "trial": "0"})

    afterwards = once_at("trace.npz", create_late)
    with proxy(lambda seen: decide(seen) or afterwards(seen), services.mlflow) as server:
        sweep("late", server.url, trials=1)
    assert_whole(services.locations, "late", 1)


def test_a_sweep_that_is_cancelled_before_its_log_is_whole_is_not_finished(services, sweep):
    def decide(seen):
        if seen.path.endswith("trace.npz") and len(finished(services.locations, "hasty")) == 1:
            with Store(services.locations) as store:
                store.update("hasty", {"request": "cancel"})
            return Answer(503)
        return None

    with (
        proxy(decide, services.mlflow) as server,
        pytest.raises(KeyboardInterrupt, match="Every trial is stored"),
    ):
        sweep("hasty", server.url, trials=1)
    assert sweep("hasty", trials=1).attrs["state"] == "finished"
    assert_whole(services.locations, "hasty", 1)


def test_a_finished_sweep_waits_out_an_outage_but_not_for_ever(
    services, sweep, monkeypatch, capsys
):
    monkeypatch.setattr(publisher, "_QUIET_SECONDS", 0)
    down_until, seconds = [], math.inf

    def decide(seen):
        if seen.path.endswith("trace.npz") and not down_until:
            down_until.append(time.monotonic() + seconds)
        return Answer(503) if down_until and time.monotonic() < down_until[0] else None

    with proxy(decide, services.mlflow) as server:
        with monkeypatch.context() as impatient:
            impatient.setattr(publisher, "_OUTAGE_SECONDS", 1)
            with pytest.raises(MlflowError, match="the same command logs them") as caught:
                sweep("outage", server.url, trials=1)
        assert caught.value.outage
        capsys.readouterr()
        down_until, seconds = [], 3
        assert sweep("outage", server.url, trials=1).attrs["state"] == "finished"
    assert_whole(services.locations, "outage", 1)
    said = capsys.readouterr().err
    assert ("the log will catch up" in said, "MLflow is back" in said) == (True, True)


def test_one_trial_that_is_refused_does_not_undo_the_others(services, sweep, monkeypatch):
    monkeypatch.setattr(publisher, "_REFUSAL_SECONDS", 2)
    monkeypatch.setattr(publisher, "_QUIET_SECONDS", 0)
    paths = []

    def decide(seen):
        paths.extend([seen.path] if seen.path.endswith("trace.npz") else [])
        return Answer(413) if seen.path in paths[:1] else None

    with (
        proxy(decide, services.mlflow) as server,
        pytest.raises(SweepError, match=r"take larger requests.*the same command logs them"),
    ):
        sweep("refused", server.url)
    assert sorted(map(paths.count, set(paths)))[:3] == [1, 1, 1]
    before = finished(services.locations, "refused")
    sweep("refused")
    assert_whole(services.locations, "refused", 4, before)


@pytest.mark.parametrize("moment", ["trace", "ranking"])
def test_a_deleted_summary_run_is_no_outage(services, sweep, nnag, capsys, moment):
    name, client = f"tidied at {moment}", Tracking(services.locations).client

    def delete():
        client.delete_run(summary_of(services, name).run_id)

    with proxy(once_at(f"/{moment}.", delete), services.mlflow) as server:
        assert sweep(name, server.url).attrs["state"] == "finished"
    assert_whole(services.locations, name, 4)
    said = capsys.readouterr().err
    assert ("It is restored" in said, "Warning" in said) == (True, False)
    delete()
    assert "finished, 4 of 4 trials" in nnag("status", name).stdout
    assert len(nnag.json("export", name)) == 4


def test_an_experiment_deleted_under_a_sweep_is_named_and_nothing_is_lost(
    services, sweep, monkeypatch
):
    monkeypatch.setattr(publisher, "_REFUSAL_SECONDS", 1)
    monkeypatch.setattr(publisher, "_QUIET_SECONDS", 0)
    client = Tracking(services.locations).client

    def delete():
        client.delete_experiment(client.get_experiment_by_name("gone").experiment_id)

    with (
        proxy(once_at("trace.npz", delete), services.mlflow) as server,
        pytest.raises(SweepError, match="mlflow experiments restore"),
    ):
        sweep("gone", server.url)
    before = finished(services.locations, "gone")
    client.restore_experiment(client.get_experiment_by_name("gone").experiment_id)
    sweep("gone")
    assert (len(before), len(assert_whole(services.locations, "gone", 4, before))) == (4, 4)


def with_artifact_root(services, root):
    """A proxy that makes the server one that was started with --default-artifact-root."""

    def decide(seen):
        if seen.path.endswith("experiments/create"):
            seen.body = seen.body.replace(b"{", b'{"artifact_location": "%s", ' % root.encode(), 1)

    return proxy(decide, services.mlflow)


@pytest.mark.skipif(find_spec("boto3"), reason="boto3 would look for the bucket")
def test_an_artifact_store_without_its_library_is_named_before_any_compute(services, sweep):
    with (
        with_artifact_root(services, "s3://bucket/mlflow") as server,
        pytest.raises(SweepError, match=r"at s3://bucket/.*pip install boto3"),
    ):
        sweep("bucket", server.url)
    assert finished(services.locations, "bucket") == {}


def test_verify_writes_nothing_where_it_cannot_see_the_files(
    services, sweep, nnag, tmp_path, capsys
):
    with with_artifact_root(services, f"{tmp_path}/theirs") as server:
        sweep("on a disk", server.url, trials=2)
    assert "only if they share that path" in capsys.readouterr().err
    sweep("behind the proxy", trials=2)
    folders = {
        "on a disk": tmp_path / "theirs",
        "behind the proxy": services.folder
        / "artifacts"
        / summary_of(services, "behind the proxy").experiment_id,
    }
    for name, folder in folders.items():
        before = tags_and_metrics(services, name)
        folder.rename(tmp_path / "away")
        for words in (["verify"], ["verify", "--watch"], ["report"]):
            assert "cannot be seen from here" in nnag(*words, name, code=1).stderr
        assert tags_and_metrics(services, name) == before
        shutil.move(tmp_path / "away", folder)
        assert len(nnag.json("verify", name)) == 2

    # One run that another machine logged, to its own disk.
    before = tags_and_metrics(services, "on a disk")
    shutil.rmtree(next(folders["on a disk"].glob("*/artifacts/trace.npz")).parents[1])
    [row] = (r for r in nnag.json("verify", "on a disk", code=1) if r["verdict"] == "unverifiable")
    assert "is not on this machine" in row["reasons"][0]
    assert tags_and_metrics(services, "on a disk") == before


def test_a_sweep_out_of_sight_does_not_hold_up_the_watcher_of_all(services, sweep):
    for name in ("a hidden", "a seen"):
        sweep(name, trials=1)
    shutil.rmtree(services.folder / "artifacts" / summary_of(services, "a hidden").experiment_id)
    assert next(verifier.watch(Tracking(services.locations), None))[0] == "a seen"


UNRULY = """
import inspect, torch, nnag
def loss(outputs, targets):
    on_a_worker = any(call.function == "execute" for call in inspect.stack(0))
    if len(targets) == 7 and on_a_worker:
        raise ValueError("a NUL \\0 and half a character \\udc80")
    return torch.nn.functional.mse_loss(outputs, targets)
def build():
    data, test = (torch.randn(20, 2), torch.randn(20, 1)), (torch.ones(2, 2), torch.ones(2, 1))
    test[1][0] = torch.nan
    return nnag.Problem(torch.nn.Linear(2, 1), loss, data, data, test)
"""


def test_values_that_postgres_refuses_block_nothing(services, sweep, tmp_path):
    (tmp_path / "unruly.py").write_text(UNRULY)
    task = {"kind": "torch", "factory": f"{tmp_path}/unruly.py:build"}
    frame = sweep("nan", task=task, methods={"sgd": {"lr": 0.1, "batch": [7, 10]}})
    assert (frame.attrs["state"], frame["test_error"].isna().all()) == ("finished", True)
    assert any(
        "on the test set is not a finite" in w for w in frame.attrs["comparison"]["warnings"]
    )
    assert r"a NUL \0 and half a character \udc80" in frame.set_index("batch")["error"][7]
    assert_whole(services.locations, "nan", 2)
    with Store(services.locations) as store:
        store.save("nan", None, [Trial(9, "sgd", {}, outcome=Outcome(math.inf, math.nan))], {})
        assert store.trials("nan")[-1].outcome == Outcome()


def test_postgres_holds_under_three_checkpoints_for_any_number_of_epochs(services):
    content, trial = random.Random(0).randbytes(40_000_000), Trial(0, "adam", {})
    with Store(services.locations) as store:

        def size():
            query = "SELECT pg_total_relation_size('nnag_files')"
            return store.database.transact(lambda each: each.exec_driver_sql(query).scalar())

        store.create("large", {}, {})
        before = size()
        with CheckpointWriter(store, "large", None, Control()) as writer:
            for epoch in range(6):
                writer.offer((0, Stage.SEARCH), lambda epoch=epoch: content + bytes([epoch]))
                writer.finish(trial.key)
        assert store.file("large", trial, "checkpoint") == content + bytes([5])
        assert size() - before < 2.5 * len(content)
        store.save("large", None, [], {trial.key: {"checkpoint": None}})
        store.database.shrink()
        assert size() - before < 0.5 * len(content)


def test_an_upload_goes_on_where_it_stopped_and_is_made_once(services, tmp_path, monkeypatch):
    monkeypatch.setattr(chunked_files, "PART_BYTES", 10)
    (tmp_path / "data").write_bytes(bytes(range(95)))
    chunked, tracking = ChunkedFiles.of(tmp_path / "data"), Tracking(services.locations)

    def fetched(name):
        uploads.download(tracking, run_id, replace(chunked, path=tmp_path / name))
        return (tmp_path / name).read_bytes()

    cut = proxy(lambda seen: Answer(403) if "part-00006" in seen.path else None, services.mlflow)
    with cut as server, pytest.raises(MlflowError):
        uploads.upload(Tracking(replace(services.locations, tracking_uri=server.url)), chunked)
    run_id, sent = uploads.upload(tracking, chunked)
    assert (sent, uploads.upload(tracking, chunked), fetched("a")) == (
        35,
        (run_id, 0),
        bytes(range(95)),
    )

    next((services.folder / "artifacts").rglob("part-00003")).write_bytes(bytes(10))
    with pytest.raises(DamagedPartError, match="Submit the sweep again"):
        fetched("b")
    assert uploads.upload(tracking, chunked)[1] == 95
    client = tracking.client
    client.delete_experiment(client.get_experiment_by_name(uploads.EXPERIMENT).experiment_id)
    assert [uploads.upload(tracking, chunked)[1] for _ in range(2)] == [95, 0]
    client.delete_experiment(client.get_experiment_by_name(f"{uploads.EXPERIMENT}-2").experiment_id)
    with (
        with_artifact_root(services, "/srv/mlruns") as server,
        pytest.raises(
            MlflowError, match=r"its own /srv/mlruns.*delete the experiment nnag-uploads-3"
        ),
    ):
        uploads.upload(Tracking(replace(services.locations, tracking_uri=server.url)), chunked)
    with pytest.raises(SweepError, match="another MLflow than the cluster's"):
        uploads.download(tracking, "0" * 32, chunked)


@pytest.mark.parametrize("last_request", ["trace.npz", "create"])
def test_a_writers_own_process_hides_latency_and_its_death_loses_nothing(
    services, sweep, monkeypatch, capsys, last_request
):
    start, writers, waiting = SideProcesses.start, [], []
    may_go_on = threading.Event()

    def start_and_wait(pool):
        for ready in start(pool):
            ready.result()
        writers.extend(pool._processes)

    def decide(seen):
        if not (writers and seen.path.endswith(last_request)) or may_go_on.is_set():
            return
        waiting.append(seen)
        if len(waiting) == 8:
            writers[0].kill()
            may_go_on.set()
        assert may_go_on.wait(60)
        time.sleep(0.5)  # so it arrives after the driver has looked for it

    monkeypatch.setenv("NNAG_WRITERS", "1")
    monkeypatch.setattr(publisher, "_LATE_SECONDS", 3)
    monkeypatch.setattr(SideProcesses, "start", start_and_wait)
    with proxy(decide, services.mlflow, clients_may_vanish=True) as server:
        frame = sweep(f"far {last_request}", server.url, trials=10)
    assert (frame.attrs["state"], len(waiting)) == ("finished", 8)
    assert_whole(services.locations, f"far {last_request}", 10)
    assert "Warning" not in capsys.readouterr().err
