"""Submission and faults, on a real cluster. The user's side has an address and a token."""

import json
import os
import shutil
import signal
from dataclasses import replace
from functools import partial

import psutil
import pytest
import torch

import nnag as library
from nnag.errors import InputError
from tests.fixtures import sleepy_rule
from tests.releases.recorded import unpack
from tests.services import Services
from tests.support import (
    QuickShell,
    assert_whole,
    finished,
    free_port,
    mlflow_runs,
    plain_sweep,
    stored_trials,
    wait_for,
)
from tests.tuning.amending.killing import killed_in
from tuning.cluster.jobs import Jobs, await_message
from tuning.core.errors import SweepError
from tuning.core.locations import Locations
from tuning.storage import database
from tuning.storage import store as store_module
from tuning.storage.store import Store
from tuning.tracking.connection import Tracking
from tuning.tracking.experiment import Experiment


@pytest.fixture(scope="module")
def services():
    services = Services()
    try:
        services.up()
        yield services
    finally:
        services.remove()


@pytest.fixture
def nnag(services, tmp_path):
    shell = QuickShell(tmp_path, RAY_AUTH_TOKEN=services.token)
    shell.submit = lambda sweep, *flags, **options: shell(
        "submit",
        shell.write(f"{sweep['name']}.yaml", sweep),
        "--address",
        services.address,
        *flags,
        **options,
    )
    yield shell
    shell.close()


def sleepy_sweep(nnag, name, trials, seconds):
    """Its trials sleep for most of their time. They are just large enough to be sent singly."""
    shutil.copy(sleepy_rule.__file__, nnag.folder)
    method = {"rule": "sleepy_rule:rule", "source": "full"}
    method |= {"size": {"low": 0.1, "high": 1}, "seconds": seconds}
    return plain_sweep(name, trials, iterations=1000) | {"methods": {"slow": method}}


def wait_for_trials(services, name, count):
    wait_for(lambda: len(finished(services.locations, name)) >= count)
    return finished(services.locations, name)


def wait_for_end(services, name):
    with Store(services.locations) as store:
        wait_for(lambda: store.sweep(name).owner is None, 240)
        return store.status(name).state


def workers_of(services, node):
    family = psutil.Process(services.processes[node].pid).children(recursive=True)
    return [each for each in family if each.name().startswith("ray::pack_task")]


def copy_to_cluster(name, workspace, services):
    with Store(Locations(workspace)) as source, Store(services.locations) as target:
        for table in (database.sweeps, database.trials, database.files):
            query = table.select().where(table.c[0] == name)
            rows = source.database.transact(lambda each, query=query: each.execute(query).all())
            insert = table.insert().values([tuple(row) for row in rows])
            target.database.transact(lambda each, insert=insert: each.execute(insert))


def test_a_submitted_sweep_is_managed_from_afar(services, nnag):
    nnag.write(
        "my data.csv", "a,b,y\n" + "".join(f"{n % 7},{n % 5},{n % 3 % 2}\n" for n in range(60))
    )
    nnag.write("secret.txt", "stays here")
    task = {"kind": "logistic", "data": "my data.csv"}
    sweep = {
        "name": "afar",
        "task": task,
        "budget": {"passes": 9},
        "seeds": 5,
        "trials": 4,
        "confirm": 5,
        "search": {"sampler": "tpe"},
        "methods": ["nnag+sgd", "sgd"],
    }
    answer = json.loads(nnag.submit(sweep, "--follow", "--json").stdout)
    assert (answer["state"], answer["comparison"]["confirmed"]) == ("finished", True)
    assert answer["dashboard"].startswith(f"{services.mlflow}/#/experiments/")
    runs = assert_whole(services.locations, "afar", 8)
    sent = {
        file.name
        for file in services.folder.glob(
            "ray/session_latest/runtime_resources/working_dir_files/*/**/*.*"
        )
    }
    assert ({"my data.csv", "sweep.json"} <= sent, "secret.txt" in sent) == (True, False)

    assert nnag.json("status", "afar")["trials"]["complete"] == 8
    assert [each["name"] for each in nnag.json("list")] == ["afar"]
    assert len(nnag.json("export", "afar")) == 8
    assert nnag.json("verify", "afar") == nnag.json("verify", "afar", "--submit")
    nnag("report", "afar", "-o", "afar.html")
    assert "was submitted to a cluster" in nnag("export", "afar", "-o", "out/w.yaml").stderr
    assert nnag.json("export", "afar.yaml", "-o", "out/w.yaml")["warnings"] == []
    assert nnag.json("check", "out/w.yaml")["task"]["samples"] == 60
    logs = nnag("logs", "afar").stdout
    assert "afar: finished" in logs
    stored = [file.read_bytes() for file in (services.folder / "artifacts").rglob("*.*")]
    for secret in (services.token, services.password):
        assert secret not in logs + str(runs)
        assert not any(secret.encode() in content for content in stored)
    assert "budget.passes was 9" in nnag.submit(sweep, "--set", "budget.passes=10", code=2).stderr


def test_a_sweep_of_several_tasks_is_submitted_with_its_data_and_amended(services, nnag):
    for size in (20, 30):
        (nnag.folder / str(size)).mkdir()
        nnag.write(f"{size}/d.csv", "".join(f"{n % 7},{n % 5},{n % 2}\n" for n in range(size)))
    tasks = ", ".join(f"of{n}: {{kind: logistic, data: {n}/d.csv}}" for n in (20, 30))
    methods = "methods: {sgd: {lr: [0.1/L, 1/L]}}"
    nnag.write("many.yaml", f"tasks: {{{tasks}}}\ntuning: shared\nbudget: {{passes: 2}}\n{methods}")
    nnag("submit", "many.yaml", "--address", services.address)
    assert wait_for_end(services, "many") == "finished"
    before = nnag.json("export", "many")
    added = "--amend", "--set", "methods.adam.lr=0.1", "--follow"
    comparison = nnag.json("submit", "many.yaml", *added)["comparison"]
    after = nnag.json("export", "many")
    assert (len(before), after[:4]) == (4, before)
    assert [(row["method"], row["task"]) for row in after[4:]] == [
        ("adam", "of20"),
        ("adam", "of30"),
    ]
    assert (len(comparison["overall"]), list(comparison["tasks"])) == (2, ["of20", "of30"])


def test_a_submission_amends_the_sweep_of_an_earlier_release(services, nnag):
    unpack("0.8.0", nnag.folder)
    copy_to_cluster("convex", nnag.folder / ".nnag", services)
    before = stored_trials(services.locations, "convex")
    stores = "--storage", services.storage, "--tracking-uri", services.mlflow
    retiring = partial(nnag, "run", "convex.yaml", "--amend", "--set", "seeds=3", *stores)
    killed_in(retiring, store_module, "_replace", after=False)  # within the transaction
    assert stored_trials(services.locations, "convex") == before

    flags = "--amend", "--address", services.address, "--set", "methods.svrg={lr: [0.1, 0.2]}"
    checked = nnag.json("check", "convex.yaml", *flags)["amendment"]
    assert [checked[key] for key in ("kept", "retired", "to_run")] == [3, 0, 2]
    ended = finished(services.locations, "convex")
    said = nnag("submit", "convex.yaml", *flags).stdout
    assert "keeps 3 trials, retires 0, and leaves 2 to run" in said
    assert wait_for_end(services, "convex") == "finished"
    assert_whole(services.locations, "convex", 5, ended)


def test_what_is_wrong_is_said_in_one_sentence_before_any_compute(services, nnag, monkeypatch):
    sweep, nowhere = plain_sweep("never", 2), f"http://127.0.0.1:{free_port()}"
    for flags, options, message in (
        (["--address", nowhere], {"code": 2}, "No Ray cluster answers"),
        (["--address", services.mlflow], {"code": 2}, "No Ray cluster answers"),
        ([], {"code": 2, "RAY_AUTH_TOKEN": "wrong"}, "refused the token"),
        ([], {"code": 2, "RAY_AUTH_TOKEN": "", "HOME": str(nnag.folder)}, "needs a token"),
        (["--tracking-uri", nowhere], {"code": 1}, "MLflow does not answer"),
    ):
        [line] = nnag.submit(sweep, *flags, **options).stderr.splitlines()
        assert message in line
    request = json.dumps(
        {"version": library.__version__, "action": "run", "storage": None, "tracking_uri": None}
    )
    assert "no durable storage" in nnag("job", code=2, NNAG_JOB=request).stdout

    monkeypatch.setenv("RAY_AUTH_TOKEN", services.token)
    monkeypatch.setattr(library, "__version__", "0.0.1")
    locations = Locations(nnag.folder, address=services.address)
    with pytest.raises(ValueError, match=r"this machine 0\.0\.1: install the same version"):
        await_message(jobs := Jobs(locations), jobs.start("run", "never", locations), "accepted")
    assert stored_trials(services.locations, "never") == []


def test_stop_drains_and_stop_now_cancels_and_a_second_driver_is_refused(services, nnag):
    endless = sleepy_sweep(nnag, "endless", 4, seconds=1000)
    nnag.submit(endless)
    wait_for(lambda: workers_of(services, "first") and workers_of(services, "second"))
    # These nodes share Ray's temporary folder, so each has replaced the job's folder by now.
    with Store(services.locations) as store:
        driver = psutil.Process(json.loads(store.sweep("endless").owner)[1])
    family = [driver, *workers_of(services, "first"), *workers_of(services, "second")]
    wait_for(lambda: all(each.cwd() == os.sep for each in family), 30)
    assert "already running" in nnag.submit(endless, code=1).stderr
    nnag("stop", "endless")
    wait_for(lambda: nnag.json("status", "endless")["state"] == "stopping")
    assert nnag.json("status", "endless")["trials"]["running"] == 2
    nnag("stop", "endless", "--now")
    assert wait_for_end(services, "endless") == nnag.json("status", "endless")["state"] == "stopped"
    wait_for(lambda: not workers_of(services, "first") + workers_of(services, "second"))


@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine's GPU works")
def test_a_gpu_that_torch_cannot_use_never_trains_on_the_cpu(
    services, watched, quick_workspace, capsys
):
    content = watched("no-cuda", [1, 2, 3], gpus=1)
    run = partial(services.run_from_here, content, quick_workspace.workspace)
    with pytest.raises(InputError, match="No node has the 1 CPUs and 1 GPUs"):
        run()

    services.start_node("broken", gpus=1, logical=False)
    with pytest.raises(SweepError, match=r"node \S+ \(127.0.0.2\), but torch cannot use CUDA"):
        run()
    assert {trial.state for trial in stored_trials(quick_workspace, "no-cuda")} == {"waiting"}

    services.start_node("sound", gpus=1)
    capsys.readouterr()
    assert set(run()["state"]) == {"complete"}
    assert capsys.readouterr().err.count("The sweep goes on without that node") == 1
    assert_whole(quick_workspace, "no-cuda", 3)
    for node in ("broken", "sound"):
        services.drain(node)


def test_a_store_that_stays_away_is_a_clear_error_without_its_password(services):
    wrong = services.storage.replace(str(services.ports["postgres"]), str(free_port()))
    with pytest.raises(SweepError, match="cannot be used") as caught:
        Store(Locations(services.folder, wrong))
    assert services.password not in str(caught.value)


class Storm:
    """One endless sweep, which meets each fault in turn, since starting a sweep takes long."""

    def __init__(self, services, nnag):
        self.services, self.nnag = services, nnag
        self.sweep = sleepy_sweep(nnag, "storm", 10_000, seconds=1)
        nnag.submit(self.sweep)
        self.goes_on()

    def goes_on(self):
        wait_for_trials(self.services, "storm", len(self.finished()) + 3)

    def finished(self):
        return finished(self.services.locations, "storm")

    def says(self, text):
        wait_for(lambda: text in self.nnag("logs", "storm").stdout)

    def workers(self, *nodes):
        return [wait_for(partial(workers_of, self.services, node))[0] for node in nodes]

    def share_the_cluster(self):
        """Each of two endless sweeps must get on beside the other, and the later must end whole."""
        services, nnag = self.services, self.nnag
        later = sleepy_sweep(nnag, "later", 10_000, seconds=1)
        nnag.submit(later)
        wait_for_trials(services, "later", 1)
        self.goes_on()
        wait_for_trials(services, "later", len(finished(services.locations, "later")) + 1)
        nnag("stop", "later")
        with Store(services.locations) as store:
            wait_for(lambda: store.sweep("later").owner is None, 240)
        _, runs = mlflow_runs(services.locations, "later")
        verified = sum("verdict" in run.data.tags for run in runs)
        assert verified == len(finished(services.locations, "later"))
        trials = len(stored_trials(services.locations, "later")) + 1
        nnag.submit(later | {"trials": trials}, "--follow")
        assert_whole(services.locations, "later", trials)

    def lose_a_worker(self):
        self.workers("first")[0].kill()
        self.says("A worker was lost")
        self.goes_on()

    def lose_a_node_and_gain_one(self):
        self.workers("second")
        node = psutil.Process(self.services.processes["second"].pid)
        next(child for child in node.children() if child.name() == "raylet").kill()
        self.says("Ray: Raylet is terminated")
        self.services.kill("second")
        self.services.start_node("second")
        self.workers("second")

    def lose_postgres_for_a_while(self):
        self.services.postgres("stop")
        self.says("The store is away")
        self.services.postgres("start")
        self.says("The store is back")
        self.goes_on()

    def lose_mlflow_for_a_while(self):
        self.services.kill("mlflow")
        self.says("Warning: MLflow")
        self.goes_on()
        self.services.start_mlflow()
        self.services.wait_for_mlflow()
        self.says("MLflow is back")

    def lose_the_driver(self):
        services, nnag = self.services, self.nnag
        with Store(services.locations) as store:
            os.kill(json.loads(store.sweep("storm").owner)[1], signal.SIGKILL)
        # MLflow's counts lag behind the store's. Here they are set back for certain.
        experiment = Experiment.find(Tracking(services.locations), "storm")
        experiment.open_summary()
        experiment.write_status(replace(experiment.status(), trials={"complete": 1}))
        status = wait_for(lambda: interrupted(nnag.json("status", "storm")), 60)
        assert status["trials"]["complete"] == len(self.finished())
        elsewhere = "--workspace", "other", "--tracking-uri", services.mlflow
        experiment.write_status(replace(experiment.status(), heartbeat=0))
        assert "its store may hold more" in nnag("status", "storm", *elsewhere).stdout


def interrupted(status):
    return status if status["state"] == "interrupted" else None


def test_a_sweep_shares_the_cluster_and_survives_each_service_its_driver_and_the_whole_stack(
    services, nnag
):
    """It comes last, since it leaves a smaller cluster."""
    storm = Storm(services, nnag)
    storm.share_the_cluster()
    storm.lose_a_worker()
    storm.lose_a_node_and_gain_one()
    storm.lose_mlflow_for_a_while()
    storm.lose_postgres_for_a_while()
    logs = nnag("logs", "storm").stdout
    assert max(map(len, logs.splitlines())) < 300
    assert ("state-dump" in logs, "(raylet" in logs) == (False, False)
    storm.lose_the_driver()

    before = storm.finished()
    trials = len(stored_trials(services.locations, "storm")) + 1
    services.down()
    services.up(nodes=["first"])
    nnag.submit(storm.sweep | {"trials": trials}, "--follow")
    runs = assert_whole(services.locations, "storm", trials, before)
    assert {run.data.tags["state"] for run in runs} == {"complete"}
