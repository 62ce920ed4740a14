"""A private Ray that fails to start. A sleeping process stands in for what it leaves behind."""

import subprocess
import sys
from pathlib import Path

import psutil
import pytest
import ray

from nnag.errors import InputError
from tuning.core.errors import SweepError
from tuning.running import runtime

pytestmark = pytest.mark.slow
TIMEOUT = "The current node timed out during startup. This could happen because of many things."


def sleeper(*words):
    """Running by the time that it is given, so that its command line can be read."""
    code = "import time; print(flush=True); time.sleep(60)"
    process = subprocess.Popen([sys.executable, "-c", code, *words], stdout=subprocess.PIPE)
    with process.stdout:
        process.stdout.readline()
    return process


@pytest.fixture
def starts(monkeypatch):
    """Makes Ray's starts fail with the given messages. Checks that nothing of them remains."""
    attempts = []
    monkeypatch.setattr(ray, "nodes", lambda: [{"NodeManagerAddress": "127.0.0.1"}])

    def failing(*messages, meanwhile=lambda: None):
        def start(folder):
            attempts.append((Path(folder), sleeper(f"--log_dir={folder}/logs")))
            meanwhile()
            if len(attempts) <= len(messages):
                raise RuntimeError(messages[len(attempts) - 1])

        monkeypatch.setattr(runtime, "start_local", start)
        return attempts

    yield failing
    for folder, process in attempts:
        assert (folder.exists(), process.wait(10)) == (False, -9)


def test_a_failed_start_is_cleared_away_and_tried_again(starts):
    attempts = starts(TIMEOUT)
    with runtime.ray_runtime(None) as private:
        [(old_folder, old), (new_folder, new)] = attempts
        assert (old_folder.exists(), old.wait(10)) == (False, -9)
        assert (private, new_folder.exists(), new.poll()) == (True, True, None)


@pytest.mark.parametrize(("load", "hint"), [(1000, " This machine may be too busy."), (0, "")])
def test_a_second_failure_is_an_error_that_names_its_cause(starts, monkeypatch, load, hint):
    monkeypatch.setattr(psutil, "getloadavg", lambda: (load, 0, 0))
    message, said = TIMEOUT, f"The current node timed out during startup.{hint}"
    attempts = starts(message, message)
    with pytest.raises(SweepError) as raised, runtime.ray_runtime(None):
        pass
    assert (str(raised.value), len(attempts)) == (f"Ray could not start: {said}", 2)


def test_a_private_ray_that_others_could_reach_is_ended_at_once(starts, monkeypatch):
    attempts = starts()
    monkeypatch.setattr(ray, "nodes", lambda: [{"NodeManagerAddress": "192.0.2.7"}])
    with pytest.raises(InputError, match=r"listens on 192\.0\.2\.7"), runtime.ray_runtime(None):
        pytest.fail("it was used")
    assert len(attempts) == 1


@pytest.mark.parametrize(
    "target", ["ray_constants.ENABLE_RAY_CLUSTER", "worker.print_to_stdstream"]
)
def test_no_ray_is_started_once_a_patch_has_lost_its_target(starts, monkeypatch, target):
    attempts = starts()
    monkeypatch.delattr(f"ray._private.{target}")
    with (
        pytest.raises(InputError, match=f"cannot use Ray .*{target.split('.')[1]}"),
        runtime.ray_runtime(None),
    ):
        pass
    assert attempts == []


def test_a_sweep_that_was_asked_to_stop_starts_no_second_ray(starts):
    attempts = starts(TIMEOUT)
    with (
        pytest.raises(SweepError, match="could not start"),
        runtime.ray_runtime(None, lambda: False),
    ):
        pass
    assert len(attempts) == 1


def test_an_error_of_the_sweep_itself_starts_no_second_ray(starts):
    attempts = starts()
    with pytest.raises(SweepError, match="the sweep's own"), runtime.ray_runtime(None):
        raise SweepError("the sweep's own")
    assert len(attempts) == 1


def test_processes_that_the_user_starts_meanwhile_are_spared(starts):
    users = []
    starts(TIMEOUT, meanwhile=lambda: users.append(sleeper()))
    with runtime.ray_runtime(None):
        pass
    for process in users:
        process.terminate()
    assert [process.wait(10) for process in users] == [-15, -15]
