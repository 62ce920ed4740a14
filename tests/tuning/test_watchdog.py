"""The process that clears away a private Ray, tried on stand-ins for Ray's processes."""

import subprocess
import sys

import psutil
import pytest

from tuning.running.watchdog import watching


@pytest.mark.slow
def test_watched_and_marked_processes_end_and_their_folder_is_deleted(tmp_path):
    folder, marker = tmp_path / "ray", f"={tmp_path}/ray/session_"
    folder.mkdir()
    sleep = [sys.executable, "-c", "import time; time.sleep(60)"]
    watched, marked, other = (subprocess.Popen(sleep + words) for words in ([], [marker], []))
    try:
        with watching([psutil.Process(watched.pid)], str(folder), marker):
            pass
        assert not folder.exists()
        assert (watched.wait(10), marked.wait(10), other.poll()) == (-9, -9, None)
    finally:
        for process in (watched, marked, other):
            process.kill()
            process.wait()
