"""What a trial of a trivial script costs, beyond the time of the script itself."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measuring import Row, isolated, timed_sweep

_TRIALS, _RUNS_ALONE = 100, 20
_SCRIPTS = {
    "prints JSON": "import sys\nprint('{\"loss\": %s}' % sys.argv[1])",
    "calls nnag.report": "import sys, nnag\nnnag.report(loss=float(sys.argv[1]))",
}


def measure() -> Iterator[Row]:
    for what, text in _SCRIPTS.items():
        with tempfile.TemporaryDirectory() as folder:
            script = Path(folder, "trivial.py")
            script.write_text(text)
            before = _alone(script)
            swept = isolated(timed_sweep, _sweep(script), f"{folder}/workspace")["seconds"]
            alone = (before + _alone(script)) / 2
        measured = f"{swept / _TRIALS:.3f} s a trial, against {alone:.3f} s alone"
        added = swept / _TRIALS - alone
        yield Row(f"added to a script that {what}", measured, added, " s", at_most=0.2)


def _sweep(script: Path) -> dict[str, object]:
    """One trial runs at a time, so that no second worker hides any of the cost."""
    return {
        "task": {"kind": "command", "run": ["python", str(script), "{x}"], "objective": "loss"},
        "methods": {"trivial": {"x": {"low": 0.5, "high": 1}}},
        "trials": _TRIALS,
        "search": {"sampler": "random", "parallel": 1},
    }


def _alone(script: Path) -> float:
    began = time.perf_counter()
    for _ in range(_RUNS_ALONE):
        subprocess.run([sys.executable, script, "1"], check=True, stdout=subprocess.DEVNULL)
    return (time.perf_counter() - began) / _RUNS_ALONE
