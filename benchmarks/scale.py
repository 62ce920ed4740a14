"""What happens with many trials, many steps, many workers and wide data."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measuring import Row, best_times, isolated, peak_gigabytes, timed_sweep

_SMALL = {
    "name": "s",
    "task": "logistic",
    "budget": {"iterations": 100},
    "seeds": 100,
    "methods": ["nnag+sgd"],
}
_WORKERS, _NAP, _ROUNDS = 64, 10, 6


def measure() -> Iterator[Row]:
    yield from _many_trials()
    yield from _long_trials()
    with tempfile.TemporaryDirectory() as folder:
        timing = isolated(sleeping_sweep, folder)
        used = _ROUNDS * _NAP / (timing["last_end"] - timing["first_start"])
        measured = f"{_WORKERS * _ROUNDS} trials of {_NAP} s, from the first start to the last end"
        yield Row(
            f"time used of {_WORKERS} logical workers", measured, 100 * used, "%", at_least=90
        )
        yield Row(
            "a worker on sparse data",
            "20,000 × 50,000 at 0.2%",
            isolated(wide_pack, folder),
            " GB",
            at_most=2,
        )
        measured = "an epoch of a memory-mapped Dataset of 4.3 GB"
        yield Row(
            "a trial that streams", measured, isolated(streamed_trial, folder), " GB", at_most=1.5
        )
    yield Row("nnag --help", "", _command("--help"), " s", at_most=1)
    setting = (
        "--c",
        "1",
        "--alpha",
        "0.75",
        "--beta",
        "2e15",
        "--smoothness",
        "1",
        "--variance",
        "1",
    )
    yield Row(
        "nnag bound", "k0 above 1e12", _command("bound", *setting, "--at", "1e22"), " s", at_most=1
    )


def _command(*words: str, repeats: int = 3) -> float:
    command = [sys.executable, "-m", "tuning", *words]
    return best_times(
        lambda: subprocess.run(command, capture_output=True, check=True), repeats=repeats
    )[0]


def _many_trials() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        few, many = (
            isolated(timed_sweep, _SMALL | {"trials": n}, f"{folder}/{n}") for n in (500, 5000)
        )
        each = 1000 * few["seconds"] / 500, 1000 * many["seconds"] / 5000
        yield Row(
            "a trial's time, from 500 to 5,000 trials",
            "{:.1f} and {:.1f} ms".format(*each),
            each[1] / each[0],
            at_most=1.5,
        )
        yield Row(
            "the driver's ceiling",
            "with trials that cost almost nothing",
            1000 / each[1],
            " trials/s",
        )
        yield Row(
            "the driver's memory",
            "5,000 trials, and their report",
            many["gigabytes"],
            " GB",
            at_most=1,
        )
        where = ("s", "--workspace", f"{folder}/5000")
        yield Row("nnag status", "5,000 trials", _command("status", *where), " s", at_most=2)
        yield Row(
            "nnag verify", "5,000 trials", _command("verify", *where, repeats=1), " s", at_most=120
        )
        [report] = Path(folder, "5000").rglob("report.html")
        yield Row("the report", "5,000 trials", report.stat().st_size / 1e6, " MB", at_most=10)


def _long_trials() -> Iterator[Row]:
    base, longer, wider = (
        isolated(one_pack, *size) for size in ((100, 100), (1000, 100), (100, 1000))
    )
    for name, other in (("steps", longer), ("seeds", wider)):
        measured = f"{base['seconds']:.2f} and {other['seconds']:.2f} s a pack"
        yield Row(f"ten times the {name}", measured, other["seconds"] / base["seconds"], at_most=11)
    measured = f"{base['gigabytes']:.2f} and {longer['gigabytes']:.2f} GB"
    yield Row(
        "memory at ten times the steps",
        measured,
        longer["gigabytes"] / base["gigabytes"],
        at_most=1.05,
    )
    yield Row("a worker's memory", "1,000 seeds", wider["gigabytes"], " GB", at_most=2)


def _pack(task: Any, method: str, budget: Any, seeds: int) -> None:
    from threadpoolctl import threadpool_limits

    from nnag.convex.pack import run_pack
    from nnag.methods.catalogue import METHODS

    settings = [{"c": 0.2, "alpha": 0.75, "beta": 2.0 + n, "batch": 1} for n in range(8)]
    with threadpool_limits(1):
        run_pack(task, METHODS[method], settings, budget, range(seeds))


def one_pack(epochs: int, seeds: int) -> dict[str, float]:
    from nnag.convex.linear_model import LinearModel, synthetic_data
    from nnag.convex.losses.logistic import Logistic
    from nnag.methods.budget import Budget

    task = LinearModel(Logistic(), *synthetic_data(Logistic(), 1000, 10, seed=0))
    [seconds] = best_times(
        lambda: _pack(task, "nnag+sgd", Budget("epochs", epochs), seeds), repeats=2
    )
    return {"seconds": seconds, "gigabytes": peak_gigabytes()}


def wide_pack(folder: str) -> float:
    """Reading the file and solving for x* are counted too, though only the driver does them."""
    from scipy import sparse
    from sklearn.datasets import dump_svmlight_file

    from nnag.convex.linear_model import LinearModel
    from nnag.convex.losses.logistic import Logistic
    from nnag.data.loading import load_dataset
    from nnag.data.options import Options
    from nnag.methods.budget import Budget

    rng, file = np.random.default_rng(0), Path(folder, "wide.txt")
    features = sparse.random(20_000, 50_000, density=0.002, format="csr", rng=rng)
    dump_svmlight_file(features, rng.integers(2, size=20_000), str(file))
    data = load_dataset(file, Options())
    _pack(
        LinearModel(Logistic(), data.features, data.labels, 1 / 20_000),
        "nnag+svrg",
        Budget("iterations", 5),
        100,
    )
    return peak_gigabytes()


def sleeping_sweep(folder: str) -> dict[str, float]:
    from functools import partial
    from unittest.mock import patch

    import ray

    from nnag.convex.quadratic import Quadratic
    from nnag.data.options import Remarks
    from tuning.planning.convex import ConvexWorkload
    from tuning.running.runtime import ray_runtime

    class Sleeper(ConvexWorkload):
        def run(self, *arguments: Any) -> Any:
            time.sleep(_NAP)
            return super().run(*arguments)

        def pack_size(self, *_: Any) -> int:
            return 1

    def warm_up(until: float) -> None:
        import tuning.planning.convex
        import tuning.running.worker  # noqa: F401

        Quadratic([1]).starts(np.arange(1))  # loads the compiled code
        time.sleep(max(until - time.time(), 0))  # so that each worker takes one

    task = {"kind": "quadratic", "eigenvalues": [1]}
    sweep = {
        "task": task,
        "budget": {"iterations": 10},
        "trials": _WORKERS * _ROUNDS,
        "methods": ["nnag"],
    }
    with patch.object(ray, "init", partial(ray.init, num_cpus=_WORKERS)), ray_runtime(None):
        # On real nodes the workers load side by side. Here they would queue for the few cores.
        until = time.time() + 30
        ray.get([ray.remote(warm_up).remote(until) for _ in range(_WORKERS)])
        return timed_sweep(sweep, folder, Sleeper(Quadratic([1]), Remarks(), {}))


def streamed_trial(folder: str) -> float:
    """The peak memory of planning a trial and running it, in one process."""
    import torch

    from nnag import Problem
    from nnag.methods.budget import Budget, Unit
    from nnag.methods.catalogue import METHODS
    from nnag.networks.task import NetworkTask, TaskOptions
    from nnag.networks.training import train

    class Rows(torch.utils.data.Dataset):
        def __init__(self) -> None:
            self.rows = np.memmap(Path(folder, "rows"), "f", "w+", shape=(2**16, 2**14))

        def __len__(self) -> int:
            return len(self.rows)

        def __getitem__(self, row: int) -> tuple[torch.Tensor, int]:
            return torch.tensor(self.rows[row]), row % 2

    problem = Problem(torch.nn.Linear(2**14, 2), torch.nn.functional.cross_entropy, Rows())
    task, setting = NetworkTask(problem, TaskOptions()), {"lr": 0.1, "batch": 64}
    list(train(task, METHODS["sgd"], setting, Budget(Unit.EPOCHS, 1), range(1)))
    return peak_gigabytes()
