"""The real command line, with a Ray of its own for each run."""

import contextlib
import os
import random
import re
import signal
import subprocess
import sys
import time

import pandas as pd
import psutil
import pytest

from nnag.errors import InputError
from tests.support import (
    BIN,
    QuickShell,
    assert_whole,
    finished,
    need,
    plain_sweep,
    slow_sweep,
    stored_trials,
    wait_for,
)
from tuning.core.locations import Locations
from tuning.storage.store import Store


@pytest.fixture
def locations(tmp_path):
    return Locations(tmp_path / ".nnag")


def survivors(processes):
    def alive(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    return [process for process in processes if alive(process)]


def running(locations, name):
    return sum(trial.state == "running" for trial in stored_trials(locations, name))


@pytest.mark.server
def test_the_counterexample_runs_on_loopback_alone_and_leaves_the_home_folder_empty(nnag, tmp_path):
    (tmp_path / "home").mkdir()
    for protection in ("RAY_USAGE_STATS_ENABLED", "MLFLOW_DISABLE_TELEMETRY", "DO_NOT_TRACK"):
        nnag.environment.pop(protection, None)
    watch = [
        need("strace"),
        "-f",
        "--seccomp-bpf",
        "-e",
        "trace=bind,connect,sendto",
        "-o",
        "calls",
    ]
    output = nnag("run", "counterexample", before=watch, HOME=str(tmp_path / "home")).stdout
    assert "but steps are unstable until k1 = 38; the repaired bound holds;" in output
    assert "nnag ui counterexample" in output
    addresses = set(
        re.findall(r'inet_(?:addr\(|pton\(AF_INET6, )"([^"]+)"', (tmp_path / "calls").read_text())
    )
    assert {"127.0.0.1"} <= addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert list((tmp_path / "home").iterdir()) == []

    nnag = QuickShell(tmp_path)
    [row] = nnag.json("verify", "counterexample", code=1)
    expected = {
        "verdict": "violated",
        "k0": 17,
        "k1": 38,
        "worst_k": 38,
        "repaired_verdict": "holds",
    }
    assert expected.items() <= row.items()
    assert row["worst_ratio"] == pytest.approx(1.6908e8, rel=1e-4)
    assert nnag.json("status", "counterexample")["trials"]["complete"] == 1
    assert "counterexample: finished" in nnag("logs", "counterexample").stdout
    assert "Did you mean 'counterexample'" in nnag("status", "counterexampel", code=2).stderr


@pytest.mark.server
def test_ctrl_c_drains_and_a_second_one_cancels(nnag, locations):
    nnag.write("s.yaml", slow_sweep("s", trials=6, iterations=2000))
    driver = nnag.start("run", "s.yaml")
    started = wait_for(lambda: running(locations, "s"))
    family = psutil.Process(driver.pid).children(recursive=True)
    os.killpg(driver.pid, signal.SIGINT)  # as a terminal does
    assert driver.wait(120) == 130, driver.output()
    status = QuickShell(nnag.folder).json("status", "s")
    assert (status["state"], status["trials"]["running"]) == ("stopped", 0)
    assert started <= status["trials"]["complete"] < 6
    assert survivors(family) == []

    nnag.write("endless.yaml", plain_sweep("endless", trials=6, iterations=10**8))
    driver = nnag.start("run", "endless.yaml")
    wait_for(lambda: running(locations, "endless"))
    assert "already running" in QuickShell(nnag.folder)("run", "endless.yaml", code=1).stderr
    family = psutil.Process(driver.pid).children(recursive=True)
    os.killpg(driver.pid, signal.SIGINT)
    wait_for(lambda: "Ctrl-C again" in driver.output())
    os.killpg(driver.pid, signal.SIGINT)
    assert driver.wait(60) == 130, driver.output()
    assert (survivors(family), finished(locations, "endless")) == ([], {})
    assert "Traceback" not in driver.output()


@pytest.mark.server
@pytest.mark.usefixtures("workers_in_process")
def test_a_driver_killed_at_random_moments_loses_and_repeats_nothing(nnag, locations):
    nnag.write("s.yaml", plain_sweep("s", trials=200, iterations=20))
    rng, before, caught_unlogged = random.Random(0), {}, False

    def some_are_logged():
        with Store(locations) as store:
            return len(store.unlogged("s", 200)) < len(finished(locations, "s")) - 5

    for moment in (
        lambda: len(finished(locations, "s")) > 15,
        lambda: list(locations.workspace.glob("*/mlflow.db")),  # while that is being made
        some_are_logged,
    ):
        driver = nnag.start("run", "s.yaml")
        wait_for(moment)
        time.sleep(rng.uniform(0, 0.4))
        family = psutil.Process(driver.pid).children(recursive=True)
        driver.kill()
        driver.wait()
        wait_for(lambda family=family: not survivors(family), 20)
        before |= {
            number: at for number, at in finished(locations, "s").items() if number not in before
        }
        with Store(locations) as store:
            caught_unlogged |= bool(store.unlogged("s", 1))
        status = QuickShell(nnag.folder).json("status", "s")
        assert (status["state"], status["trials"]["running"]) == ("interrupted", 0)
    assert caught_unlogged
    assert QuickShell(nnag.folder).json("run", "s.yaml")["state"] == "finished"
    assert_whole(locations, "s", 200, before)


FULL_DISK = """
mkdir small && mount -t tmpfs -o size=3m none small || exit 77
"$0" run s.yaml --workspace small; echo "exit $?"
cp -r small .nnag
"""


@pytest.mark.server
@pytest.mark.usefixtures("workers_in_process")
def test_a_full_disk_is_a_clear_stop_and_the_sweep_resumes_with_room(nnag, locations):
    nnag.write("s.yaml", plain_sweep("s", trials=45, iterations=100))
    command = [need("unshare"), "--mount", "sh", "-c", FULL_DISK, BIN / "nnag"]
    done = subprocess.run(command, cwd=nnag.folder, capture_output=True, text=True)
    if done.returncode == 77 or "unshare failed" in done.stderr:
        pytest.skip("mounting a small disk needs root")
    assert (done.returncode, done.stdout.splitlines()[0]) == (0, "exit 1"), done.stderr
    assert re.search(
        r"Error: The disk that holds .* is full.*run the same command again", done.stderr
    )
    assert "Traceback" not in done.stderr
    before = finished(locations, "s")
    assert 0 < len(before) < 45
    QuickShell(nnag.folder)("run", "s.yaml")
    assert_whole(locations, "s", 45, before)


def test_init_and_check_start_nothing(tmp_path):
    nnag = QuickShell(tmp_path)
    nnag("init")
    assert "exists already" in nnag("init", code=2).stderr
    preview = nnag.json(
        "check",
        "sweep.yaml",
        "--set",
        "methods.nnag+sgd.alpha=[0.5, 0.75]",
        "--set",
        "methods.nnag+sgd.beta=2",
    )
    assert (preview["task"]["samples"], preview["task"]["features"], preview["trials"]) == (
        1000,
        10,
        64,
    )
    assert preview["task"]["smoothness"] == pytest.approx(2.79, abs=0.01)
    assert preview["methods"]["nnag+sgd"]["theorem_share"] == pytest.approx(0.5, abs=0.02)
    assert "f* = 0.40614" in nnag("check", "sweep.yaml").stdout
    assert nnag.json("list") == []
    assert [file.name for file in nnag.folder.iterdir()] == ["sweep.yaml"]


def test_bound(tmp_path):
    nnag = QuickShell(tmp_path)
    setting = ["bound", "--c", "1/sqrt(L)", "--alpha", "0.75", "--beta", "30", "--smoothness", "1"]
    answer = nnag.json(*setting, "--variance", "10", "--energy", "1", "--at", "10000")
    assert [answer[key] for key in ("k0", "k1", "printed", "repaired")] == pytest.approx(
        [17, 38, 3.66124, 370.625], rel=1e-5
    )
    assert nnag.json(*setting, "--at", "20")["repaired"] is None
    assert "--beta: beta is -1.0" in nnag(*setting, "--beta", "-1", code=2).stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["run", "quickstrat"], "Did you mean 'quickstart'"),
        (["run", "quickstart", "--set", "trials"], "--set takes KEY=VALUE"),
        (["run", "cifar10"], "Run `nnag data cifar10`"),
        (["run", "quickstart", "--address", "http://127.0.0.1:1"], "Use `nnag submit`"),
        (["run", "quickstart", "--storage", "mysql://x"], "The storage must be"),
        (["check", "cifar10", "--set", "task.data=cluster:/far/away"], "Run it on the head"),
        (["submit", "quickstart"], "No cluster is known"),
        (["verify", "quickstart"], "There are no results"),
        (["export", "quickstart", "-o", "x.xls"], "Cannot tell the format"),
        (["stop", "quickstart"], "There is no sweep named"),
        (["data", "cifar10", "--from", "nowhere"], "no CIFAR-10 data at nowhere"),
    ],
)
def test_bad_input_exits_2_with_one_message(tmp_path, words, message):
    assert message in QuickShell(tmp_path)(*words, code=2).stderr


@pytest.mark.slow
def test_help_loads_no_heavy_library():
    heavy = {"numpy", "ray", "mlflow", "torch", "pydantic"}
    code = f"import sys, tuning.cli; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "panels", "finding"),
    [
        (["figure1"], 4, "Theorem 5.1, repaired"),
        (["figure2", "--epochs", "2", "--seeds", "3"], 3, "as their code does"),
        (["odes"], 5, "Lyapunov functions that grow: none"),
    ],
)
def test_reproduce_writes_an_image_and_its_table(tmp_path, words, panels, finding):
    nnag = QuickShell(tmp_path)
    answer = nnag.json("reproduce", *words, "-o", "figures")
    table = pd.read_csv(nnag.folder / answer["table"])
    assert (table["panel"].nunique(), table["y"].gt(0).all()) == (panels, True)
    assert (nnag.folder / answer["image"]).read_bytes().startswith(b"\x89PNG")
    assert finding in " ".join(answer["findings"])


def test_a_sweep_is_submitted_again_to_the_cluster_that_it_went_to(tmp_path, monkeypatch):
    def refuse(_, locations, amend):
        raise InputError(f"It went to {locations.address}.")

    monkeypatch.setattr("tuning.cluster.submission.submit", refuse)
    Locations(tmp_path / ".nnag", address="http://127.0.0.1:1").remember("quickstart")
    nnag = QuickShell(tmp_path)
    assert "went to http://127.0.0.1:1." in nnag("submit", "quickstart", code=2).stderr
    other = nnag("submit", "quickstart", "--address", "http://127.0.0.1:2", code=2)
    assert "went to http://127.0.0.1:2." in other.stderr
    assert "went to None." in nnag("submit", "logistic", code=2).stderr
