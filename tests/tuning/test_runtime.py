"""A private Ray that fails to start. A sleeping process stands in for what it leaves behind."""

import subprocess
from pathlib import Path

import pytest

from tuning.core.errors import SweepError
from tuning.running import runtime


class FailingRay:
    def __init__(self, failures):
        self.failures, self.attempts = failures, []

    def start(self, folder):
        self.attempts.append((Path(folder), subprocess.Popen(["sleep", "60"])))
        if len(self.attempts) <= self.failures:
            raise RuntimeError("The current node timed out during startup.")

    def left_behind(self):
        return [(folder.exists(), process.poll() is None) for folder, process in self.attempts]

    def assert_all_gone(self):
        for folder, process in self.attempts:
            assert (folder.exists(), process.wait(10)) == (False, -9)


def test_a_failed_start_is_cleared_away_and_tried_again(monkeypatch):
    ray = FailingRay(failures=1)
    monkeypatch.setattr(runtime, "start_local", ray.start)
    with runtime.ray_runtime(None) as private:
        [(_, first), _] = ray.attempts
        first.wait(10)
        assert (private, ray.left_behind()) == (True, [(False, False), (True, True)])
    ray.assert_all_gone()


def test_a_second_failure_is_a_clear_error(monkeypatch):
    ray = FailingRay(failures=2)
    monkeypatch.setattr(runtime, "start_local", ray.start)
    expected = r"could not start \(The current node timed out during startup\). If this machine"
    with pytest.raises(SweepError, match=expected), runtime.ray_runtime(None):
        pass
    assert len(ray.attempts) == 2
    ray.assert_all_gone()


def test_an_error_of_the_sweep_itself_starts_no_second_ray(monkeypatch):
    ray = FailingRay(failures=0)
    monkeypatch.setattr(runtime, "start_local", ray.start)
    with pytest.raises(SweepError, match="the sweep's own"), runtime.ray_runtime(None):
        raise SweepError("the sweep's own")
    assert len(ray.attempts) == 1
    ray.assert_all_gone()
