"""What the benchmarks share: a row of a table, a stopwatch, and a timed sweep."""

import importlib
import json
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Row:
    what: str
    measured: str
    result: float
    unit: str = "×"
    at_least: float | None = None
    at_most: float | None = None

    def cells(self) -> list[str]:
        target, met = "", None
        if self.at_least is not None:
            target, met = f"≥ {self.at_least:g}{self.unit}", self.result >= self.at_least
        if self.at_most is not None:
            target, met = f"≤ {self.at_most:g}{self.unit}", self.result <= self.at_most
        verdict = {True: "met", False: "MISSED", None: ""}[met]
        return [self.what, self.measured, f"{self.result:.3g}{self.unit}", target, verdict]


def best_times(*works: Callable[[], object], repeats: int = 3) -> list[float]:
    """The least of a few timings of each, taken in turns so that drift hits all alike."""
    times: list[list[float]] = [[] for _ in works]
    for _ in range(repeats):
        for work, taken in zip(works, times, strict=True):
            started = time.perf_counter()
            work()
            taken.append(time.perf_counter() - started)
    return [min(taken) for taken in times]


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call it in a fresh process, so that imports, memory and Ray are its own."""
    call = json.dumps([function.__module__, function.__name__, arguments])
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks.measuring", call], capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def peak_gigabytes(process: int | str = "self") -> float:
    """Of a process, on Linux. `getrusage` would report its parent's peak if that is higher."""
    status = Path(f"/proc/{process}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def timed_sweep(
    sweep: dict[str, Any], workspace: str, tracking_uri: str | None = None, workload: Any = None
) -> dict[str, float]:
    """A real sweep, timed from its first proposal until MLflow has its last verdict."""
    began = time.time()
    from dataclasses import replace
    from unittest.mock import patch

    from tuning.core.locations import Locations
    from tuning.planning.checking import make_plan
    from tuning.running.publisher import Publisher
    from tuning.running.session import run_plan
    from tuning.storage.store import Store
    from tuning.sweepfile.loading import load_sweep

    locations, marks = Locations(Path(workspace), tracking_uri=tracking_uri), []
    plan = make_plan(load_sweep(sweep, locations), locations)
    catch_up, cpu, memory = Publisher.catch_up, [], []

    def mark(*_: Any) -> None:
        marks.append(time.time())
        cpu.append(time.process_time())
        memory.append(peak_gigabytes())

    def catch_up_and_mark(*arguments: Any) -> None:
        catch_up(*arguments)
        mark()

    with patch.object(Publisher, "catch_up", catch_up_and_mark):
        ending = run_plan(replace(plan, workload=workload or plan.workload), locations, mark)
    assert ending.results
    assert sum("verdict" in run.tags for run in ending.results.runs) == sweep["trials"]
    with Store(locations) as store:
        outcomes = [trial.outcome for trial in store.trials(plan.spec.name)]
    return {
        "start_up": marks[0] - began,
        "seconds": marks[-1] - marks[0],
        "driver_cpu": cpu[-1] - cpu[0],
        "closing": time.time() - marks[-1],
        "first_start": min(each.started or 0 for each in outcomes),
        "last_end": max(each.ended or 0 for each in outcomes),
        "gigabytes_added": peak_gigabytes() - memory[0],
        "gigabytes": peak_gigabytes(),
    }


if __name__ == "__main__":
    module, name, given = json.loads(sys.argv[1])
    print(json.dumps(getattr(importlib.import_module(module), name)(*given)))
