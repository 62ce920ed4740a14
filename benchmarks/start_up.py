"""How long a user waits after typing a command, against an early release from this checkout."""

import contextlib
import io
import json
import os
import sqlite3
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measuring import Row
from tests.support import free_port

_EARLY, _ROOT, _REPEATS = "5e4497e", Path(__file__).parents[1], 3


def measure() -> Iterator[Row]:
    archive = subprocess.run(["git", "-C", _ROOT, "archive", _EARLY], capture_output=True)
    if archive.returncode:
        print(f"start-up is left out: it needs a clone that has the commit {_EARLY}.")
        return
    with tempfile.TemporaryDirectory() as early:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(early, filter="data")
        # The least of each is one that found its kernel compiled.
        timings = [[_waits(source) for source in (_ROOT, Path(early))] for _ in range(_REPEATS)]
    ours, theirs = (
        [min(each) for each in zip(*side, strict=True)] for side in zip(*timings, strict=True)
    )
    whats = ("the quickstart's first result", 0.7), ("the link of nnag ui", None)
    for (what, target), now, then in zip(whats, ours, theirs, strict=True):
        measured = f"{now:.1f} against {then:.1f} s"
        yield Row(f"time to {what}, over {_EARLY}'s", measured, now / then, at_most=target)


def _waits(source: Path) -> tuple[float, float]:
    """In a new workspace: until the first trial has ended, and then until the dashboard answers."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "tuning"]
        options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(source)}}
        began = time.time()
        subprocess.run([*command, "run", "quickstart"], capture_output=True, check=True, **options)
        with contextlib.closing(sqlite3.connect(Path(folder, ".nnag", "sweeps.db"))) as store:
            rows = store.execute("SELECT outcome FROM nnag_trials").fetchall()
        first_result = min(json.loads(outcome)["ended"] for (outcome,) in rows) - began

        began, command = time.time(), [*command, "ui", "--port", str(free_port())]
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, **options
        ) as dashboard:
            assert b"http" in dashboard.stdout.readline()
            link = time.time() - began
            dashboard.terminate()
    return first_result, link
