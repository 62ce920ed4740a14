"""The Slurm template on a real Slurm. `make test-slurm` runs it; `make test` does not.

It needs two idle nodes on this machine, since PostgreSQL and MLflow listen on loopback.
"""

import json
import re
import shutil
import subprocess
import time

import pytest

from tests.services import stores
from tests.support import ROOT, assert_whole, finished, slow_sweep, stored_trials, wait_for
from tuning.storage.store import Store

pytestmark = [pytest.mark.server, pytest.mark.timeout(1200)]
SMALL_CLUSTER = ["--nodes=2", "--cpus-per-task=1", "--gpus-per-node=0"]


@pytest.fixture(scope="module")
def services():
    if not shutil.which("sinfo") or subprocess.run(["sinfo"], capture_output=True).returncode:
        pytest.fail("No Slurm answers here. Start one with two nodes, then run this again.")
    with stores() as services:
        yield services


class Job:
    def __init__(self, services, folder, *words, **variables):
        self.folder = folder
        stores = {"NNAG_STORAGE": services.storage, "MLFLOW_TRACKING_URI": services.mlflow}
        self.environment = services.environment | stores | variables
        del self.environment["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"]
        self.id = self.run("sbatch", "--parsable", *SMALL_CLUSTER, *words).strip()

    def run(self, *command):
        return subprocess.check_output(command, cwd=self.folder, env=self.environment, text=True)

    def __getitem__(self, key):
        return re.search(rf"\b{key}=(\S+)", self.run("scontrol", "show", "job", self.id))[1]

    @property
    def output(self):
        file = self.folder / f"slurm-{self.id}.out"
        return file.read_text() if file.exists() else ""

    def wait(self, *states):
        """Returns the state and the exit code."""
        states = *states, "COMPLETED", "FAILED", "TIMEOUT", "CANCELLED"
        wait_for(lambda: self["JobState"] in states, 600)
        return self["JobState"], self["ExitCode"]


@pytest.fixture
def sbatch(services, tmp_path):
    jobs = []

    def start(flags, sweep, **variables):
        if isinstance(sweep, dict):
            (tmp_path / "sweep.yaml").write_text(json.dumps(sweep))
            sweep = "sweep.yaml"
        jobs.append(
            Job(services, tmp_path, *flags, ROOT / "docker/slurm.sbatch", sweep, **variables)
        )
        return jobs[-1]

    yield start
    for job in jobs:
        job.run("scancel", "--quiet", job.id)
        print(job.output)


def state_of(services, name):
    with Store(services.locations) as store:
        return store.status(name).state


def test_the_quickstart_runs_on_both_nodes_and_frees_them_at_once(services, sbatch):
    job = sbatch(["--time=10"], "quickstart")
    wait_for(lambda: "Report:" in job.output or job["JobState"] == "FAILED", 600)
    ended = time.monotonic()
    assert job.wait() == ("COMPLETED", "0:0")
    assert time.monotonic() - ended < 25  # Ray's own drain would take 30 s
    assert_whole(services.locations, "quickstart", 120)
    logs = sorted(job.folder.glob(f".nnag/logs/slurm-{job.id}/0/*.log"))
    addresses = {
        re.search(r"Local node IP\D*(?:\d+m\D*)*([\d.]{7,})", log.read_text())[1] for log in logs
    }
    assert len(addresses) == 2


def test_at_the_time_limit_the_sweep_pauses_and_the_job_requeues_until_its_cap(services, sbatch):
    job = sbatch(["--time=2"], slow_sweep("long", 10_000), NNAG_REQUEUES="1")
    wait_for(lambda: job["Restarts"] == "1" or job["JobState"] in ("FAILED", "TIMEOUT"), 600)
    assert job.wait("PENDING")[0] == "PENDING"
    before = finished(services.locations, "long")
    assert (state_of(services, "long"), len(before) > 0) == ("stopped", True)
    job.run("scontrol", "update", f"JobId={job.id}", "StartTime=now+10")
    assert job.wait() == ("COMPLETED", "0:0")
    assert job.output.count("The time limit is up") >= 2
    assert "Submit it again to resume" in job.output
    after = finished(services.locations, "long")
    assert before.items() < after.items()


def test_a_trial_that_outlasts_the_allocation_is_cancelled_in_time(services, sbatch):
    job = sbatch(["--time=2"], slow_sweep("endless", 2, iterations=10**8), NNAG_REQUEUES="0")
    assert job.wait() == ("COMPLETED", "0:0")
    assert state_of(services, "endless") == "stopped"
    assert {trial.state for trial in stored_trials(services.locations, "endless")} == {"waiting"}


def test_a_sweep_that_its_user_stopped_is_not_requeued(services, sbatch):
    job = sbatch(["--time=2"], slow_sweep("unwanted", 2, iterations=10**8))
    wait_for(lambda: "running" in {t.state for t in stored_trials(services.locations, "unwanted")})
    job.run("nnag", "stop", "unwanted")
    assert (job.wait("PENDING"), job["Restarts"]) == (("COMPLETED", "0:0"), "0")


def test_a_signal_drains_and_ends_cleanly_and_bad_input_fails(services, sbatch):
    job = sbatch(["--time=10"], slow_sweep("drained", 10_000))
    wait_for(lambda: finished(services.locations, "drained"), 300)
    job.run("scancel", "--batch", "--signal=INT", job.id)
    assert (job.wait(), job["Restarts"]) == (("COMPLETED", "0:0"), "0")
    assert "Stopped on request" in job.output
    assert sbatch(["--time=10"], "quickstrat").wait() == ("FAILED", "2:0")


@pytest.mark.parametrize(
    ("flags", "gpus"),
    [
        (["--gpus-per-node=1"], [1, 1]),
        (["--gpus=3"], [1, 2]),
        (["--gres=gpu:2"], [2, 2]),
        (["--gpus-per-node=1", "--exclusive"], [2, 2]),
    ],
)
def test_ray_is_offered_the_gpus_that_each_node_was_given(services, sbatch, tmp_path, flags, gpus):
    nodes = subprocess.check_output(["sinfo", "--noheader", "--Node", "--format=%G"], text=True)
    if not re.fullmatch(r"(gpu:(\w+:)?2\b.*\n){2}", nodes):
        pytest.skip("it needs two nodes that claim two GPUs each")
    stand_ins = {
        "ray": 'echo "$* sees $CUDA_VISIBLE_DEVICES Ray runtime started"; sleep 60',
        "nnag": 'until [ "$(grep -l . .nnag/logs/*/0/* | wc -l)" = 2 ]; do sleep 1; done',
    }
    for name, script in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    path = f"{tmp_path}:{services.environment['PATH']}"
    job = sbatch(["--time=5", *flags], "unused", PATH=path)
    assert job.wait() == ("COMPLETED", "0:0")
    logs = "".join(log.read_text() for log in tmp_path.glob(".nnag/logs/*/0/*.log"))
    found = re.findall(r"--num-gpus (\d+).* sees ([\d,]+)", logs)
    assert sorted((int(n), len(seen.split(","))) for n, seen in found) == [(n, n) for n in gpus]
