"""The memory of the driver and of a worker, in a sweep of 5 tasks and in one of 50."""

import contextlib
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

import psutil

from benchmarks.measuring import Row, isolated, peak_gigabytes

SAMPLES, FEATURES = 20_000, 200  # 32 MB, so that 50 tasks have more data than a process's own size


def peaks(tasks: int) -> dict[str, float]:
    """Run a real sweep, and return the driver's peak memory and that of its largest worker."""
    from tuning import run_sweep

    task = {"kind": "least-squares", "samples": SAMPLES, "features": FEATURES}
    sweep = {
        "tasks": {f"t{seed}": task | {"seed": seed} for seed in range(tasks)},
        "budget": {"passes": 1},
        "trials": 2,
        "confirm": 3,
        "methods": ["sgd", "nnag+sgd"],
    }
    workers, done = [0.0], threading.Event()

    def watch() -> None:
        while not done.wait(0.2):
            for child in psutil.Process().children(recursive=True):
                with contextlib.suppress(psutil.Error, OSError, IndexError):
                    if child.cmdline()[0].startswith(("ray::pack_task", "ray::IDLE")):
                        workers.append(peak_gigabytes(child.pid))

    threading.Thread(target=watch, daemon=True).start()
    with tempfile.TemporaryDirectory() as folder:
        trials = run_sweep(sweep, workspace=Path(folder))
    done.set()
    assert len(trials) == 4 * tasks
    return {"the driver": peak_gigabytes(), "a worker": max(workers)}


def measure() -> Iterator[Row]:
    few, many = isolated(peaks, 5), isolated(peaks, 50)
    for who in few:
        measured = f"{many[who]:.2f} GB against {few[who]:.2f} GB"
        what = f"peak memory of {who}, 50 tasks of 32 MB over 5"
        yield Row(what, measured, many[who] / few[who], at_most=2)
