"""A private Ray that fails to start. A sleeping process stands in for what it leaves behind."""

import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from tuning.core.errors import SweepError
from tuning.running import runtime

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


@pytest.mark.parametrize(
    ("message", "said"),
    [
        (TIMEOUT, "The current node timed out during startup. This machine may be too busy."),
        ("No space left on device", "No space left on device."),
    ],
)
def test_a_second_failure_is_an_error_that_names_its_cause(starts, message, said):
    attempts = starts(message, message)
    with pytest.raises(SweepError) as raised, runtime.ray_runtime(None):
        pass
    assert (str(raised.value), len(attempts)) == (f"Ray could not start: {said}", 2)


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


def test_a_private_ray_starts_neither_a_dashboard_nor_an_autoscaler(shared_ray):
    commands = " ".join(word for each in psutil.Process().children() for word in each.cmdline())
    assert "raylet" in commands
    assert ("dashboard.py" in commands, "/monitor.py" in commands) == (False, False)
