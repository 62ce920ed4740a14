"""What happens with many trials, many steps, many seeds and wide data."""

import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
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
    "search": {"sampler": "qmc"},
}


def measure() -> Iterator[Row]:
    yield from _many_trials()
    yield from _long_trials()
    with tempfile.TemporaryDirectory() as folder:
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
            "CPU in the driver's process for each trial",
            "5,000 trials under qmc",
            1000 * many["driver_cpu"] / 5000,
            " ms",
            at_most=10,
        )
        yield _growth("the driver's memory at ten times the trials", few, many)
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
    yield _growth("memory at ten times the seeds", base, wider)
    narrow, wide = (isolated(sparse_pack, features) for features in (20_000, 200_000))
    yield _growth("memory at ten times the sparse features", narrow, wide)


def _growth(what: str, small: dict[str, float], large: dict[str, float]) -> Row:
    """Of what the work adds to the libraries' own, which would hide any growth."""
    added = small["gigabytes_added"], large["gigabytes_added"]
    measured = f"{added[0]:.3f} and {added[1]:.3f} GB, to a peak of {large['gigabytes']:.2f}"
    return Row(what, measured, added[1] / added[0], at_most=10)


def _memory_of(work: Callable[[], None]) -> dict[str, float]:
    """Allocations are counted, since a small pack hides in pages that the process has already."""
    tracemalloc.start()
    work()
    _, allocated = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return {"gigabytes": peak_gigabytes(), "gigabytes_added": allocated / 1e9}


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
    _warm_up(task)
    run = partial(_pack, task, "nnag+sgd", Budget("epochs", epochs), seeds)
    return _memory_of(run) | {"seconds": best_times(run, repeats=2)[0]}


def sparse_pack(features: int) -> dict[str, float]:
    from scipy import sparse

    from nnag.convex.linear_model import LinearModel
    from nnag.convex.losses.logistic import Logistic
    from nnag.methods.budget import Budget

    def task_of(width: int) -> LinearModel:
        rng = np.random.default_rng(0)
        rows = sparse.random(2000, width, density=70 / width, format="csr", rng=rng)
        return LinearModel(Logistic(), rows, rng.choice([-1.0, 1.0], 2000), 1 / 2000)

    _warm_up(task_of(1000))
    return _memory_of(partial(_pack, task_of(features), "nnag+sgd", Budget("epochs", 1), 2))


def _warm_up(task: Any) -> None:
    from nnag.methods.budget import Budget

    _pack(task, "nnag+sgd", Budget("iterations", 1), 1)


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


def streamed_trial(folder: str) -> float:
    """The peak memory of planning a trial and running it, in one process."""
    import torch

    from benchmarks.one_trial import train
    from nnag import Problem
    from nnag.methods.budget import Budget, Unit
    from nnag.methods.catalogue import METHODS
    from nnag.networks.task import NetworkTask, TaskOptions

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
