import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "fixtures/two_processes.py"


@pytest.mark.slow
def test_two_processes_match_one(tmp_path):
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}

    def run(rank):
        command = [sys.executable, SCRIPT, str(rank), (tmp_path / "store").as_uri()]
        return subprocess.run(
            command, env=os.environ | loopback, capture_output=True, text=True, timeout=120
        )

    with ThreadPoolExecutor(2) as pool:
        done = list(pool.map(run, range(2)))
    assert [each.stdout for each in done] == ["agreed\n"] * 2, done[0].stderr + done[1].stderr
