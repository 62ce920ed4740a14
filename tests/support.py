"""Helpers for the tests that run the real command line and real servers."""

import contextlib
import io
import itertools
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import psutil
import pytest

from tuning.cli import run_command
from tuning.storage.store import Store
from tuning.tracking.connection import Tracking

ROOT = Path(__file__).parents[1]
BIN = Path(sys.executable).parent
# A fenced block of the manual: its language, the file that it is if any, and its text.
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


def need(tool, found=None):
    """The tool's path. Without it the test is skipped, except in CI."""
    found = found or shutil.which(tool)
    if not found:
        stop = pytest.fail if os.environ.get("NNAG_TEST_REQUIRE_TOOLS") else pytest.skip
        stop(f"{tool} is not installed")
    return found


def need_mounts():
    if subprocess.run([need("unshare"), "--mount", "true"], capture_output=True).returncode:
        pytest.skip("private mounts need root")


# Below the ports that Linux hands out by itself, or another test's Ray might get one before the
# server that it was meant for has started. Each of pytest's workers has a thousand of its own,
# above those that the Slurm template gives a new cluster's first jobs.
_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
_PORTS = itertools.cycle(range(21_000 + _WORKER % 11 * 1000, 22_000 + _WORKER % 11 * 1000))


def free_port():
    while True:
        with (
            contextlib.suppress(OSError),
            socket.create_server(("127.0.0.1", next(_PORTS))) as server,
        ):
            return server.getsockname()[1]


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while True:
        began = time.monotonic()
        if result := condition():
            return result
        assert time.monotonic() < deadline, "the condition was not met in time"
        # A costly condition is asked less often, or it would take a core from what it waits for.
        time.sleep(min(0.1 + 8 * (time.monotonic() - began), 1))


def kill_tree(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        family = [
            psutil.Process(process.pid),
            *psutil.Process(process.pid).children(recursive=True),
        ]
        for each in family:
            with contextlib.suppress(psutil.NoSuchProcess):
                each.kill()
    process.wait()


class Shell:
    """Runs `nnag` in one folder, with one environment."""

    def __init__(self, folder, **environment):
        self.folder, self.environment = Path(folder), os.environ | environment
        self.started = []

    def __call__(self, *words, code=0, before=(), **environment):
        done = self._run([*map(str, words)], before, self.environment | environment)
        assert done.returncode == code, done.stdout + done.stderr
        assert "Traceback" not in done.stderr
        return done

    def _run(self, words, before, environment):
        command = [*before, BIN / "nnag", *words]
        return subprocess.run(
            command, cwd=self.folder, env=environment, capture_output=True, text=True
        )

    def json(self, *words, **options):
        return json.loads(self(*words, "--json", **options).stdout)

    def start(self, *words):
        """In the background and in a process group of its own, as a shell would start it."""
        log = self.folder / f"output-{len(self.started)}.txt"
        with log.open("w") as output:
            process = subprocess.Popen(
                [BIN / "nnag", *map(str, words)],
                cwd=self.folder,
                env=self.environment,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        process.output = log.read_text
        self.started.append(process)
        return process

    def write(self, name, content):
        text = content if isinstance(content, str) else json.dumps(content)
        (self.folder / name).write_text(text)
        return name

    def close(self):
        for process in self.started:
            if process.poll() is None:
                kill_tree(process)
            print(f"{process.args} ended with {process.returncode}:")  # shown if the test failed
            print(process.output())


class QuickShell(Shell):
    """Runs the commands in this process, which saves importing MLflow for each."""

    def _run(self, words, before, environment):
        output, errors = io.StringIO(), io.StringIO()
        with (
            mock.patch.dict(os.environ, environment),
            contextlib.chdir(self.folder),
            contextlib.redirect_stdout(output),
            contextlib.redirect_stderr(errors),
            pytest.raises(SystemExit) as ended,
        ):
            run_command(words)
        return subprocess.CompletedProcess(
            words, ended.value.code, output.getvalue(), errors.getvalue()
        )


def slow_sweep(name, trials, iterations=400):
    """A trial takes about a tenth of a second for each 400 iterations."""
    task = {"task": "logistic", "budget": {"iterations": iterations}, "seeds": 100}
    return {"name": name, "trials": trials, "methods": {"nnag": {"noise": 1}}, **task}


def plain_sweep(name, trials, iterations=400):
    """With a sampler that needs no torch, which would take each driver seconds to load."""
    return slow_sweep(name, trials, iterations) | {"search": {"sampler": "qmc"}}


def stored_trials(locations, name):
    if not (store := Store.existing(locations)):
        return []
    with store:
        return store.trials(name)


def finished(locations, name):
    """When each finished trial ended, which tells if it is ever computed again."""
    searched = (t for t in stored_trials(locations, name) if t.stage == "search")
    return {t.number: t.outcome.ended for t in searched if t.state.finished}


def mlflow_runs(locations, name):
    client = Tracking(locations).client
    return client, client.search_runs([client.get_experiment_by_name(name).experiment_id])


def assert_whole(locations, name, trials, finished_before=None):
    """Exactly the trials asked for, each in MLflow once with a verdict, and none left running."""
    client, runs = mlflow_runs(locations, name)
    assert {run.info.status for run in runs} <= {"FINISHED", "FAILED"}
    assert [run.data.tags["kind"] for run in runs].count("summary") == 1
    runs = [run for run in runs if run.data.tags["kind"] == "trial"]
    assert sorted(int(run.data.tags["trial"]) for run in runs) == list(range(trials))
    assert all(run.data.tags["verdict"] for run in runs)
    # No search tries a setting twice, but two repeats may well try the same one.
    tried = [
        [run.data.tags["method"], run.data.tags.get("repeat"), run.data.params] for run in runs
    ]
    assert len({json.dumps(each, sort_keys=True) for each in tried}) == trials
    for run in runs:
        for curve in {"gap", "training_loss"} & run.data.metrics.keys():
            steps = [point.step for point in client.get_metric_history(run.info.run_id, curve)]
            assert len(steps) == len(set(steps))
    assert (finished_before or {}).items() <= finished(locations, name).items()
    return runs
