"""Whether the driver keeps many workers busy, and how it bears a distant MLflow."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import Any

from benchmarks.measuring import Row, isolated, timed_sweep
from tests.proxy import proxy
from tests.services import answers
from tests.support import free_port, kill_tree, wait_for

_WORKERS, _NAP, _ROUNDS = 64, 8, 8
_LATENCY, _TRIALS = 0.05, 400


def measure() -> Iterator[Row]:
    yield from _distant_mlflow()
    with tempfile.TemporaryDirectory() as folder:
        for sampler, seconds in isolated(sleeping_sweeps, folder).items():
            measured = (
                f"{_WORKERS * _ROUNDS} trials of {_NAP} s, from the first start to the last end"
            )
            what = f"time used of {_WORKERS} logical workers, under {sampler}"
            yield Row(what, measured, 100 * _ROUNDS * _NAP / seconds, "%", at_least=90)


def _distant_mlflow() -> Iterator[Row]:
    """Both sweeps go through the same proxy. Their trials cost little, so the log sets the pace."""
    sweep = {"task": "logistic", "budget": {"iterations": 100}, "seeds": 100, "trials": _TRIALS}
    sweep |= {"methods": ["nnag+sgd"], "search": {"sampler": "qmc"}}
    rates = []
    for latency in (0.0, _LATENCY):
        with (
            tempfile.TemporaryDirectory() as folder,
            _mlflow_server(folder) as server,
            proxy(lambda _, latency=latency: time.sleep(latency), server) as distant,
        ):
            rates.append(_TRIALS / isolated(timed_sweep, sweep, folder, distant.url)["seconds"])
    what = f"trials a second with {1000 * _LATENCY:.0f} ms added to each MLflow request"
    measured = "{1:.1f} against {0:.1f} trials/s".format(*rates)
    yield Row(what, measured, 100 * rates[1] / rates[0], "%", at_least=80)


@contextlib.contextmanager
def _mlflow_server(folder: str) -> Iterator[str]:
    port = free_port()
    command = [sys.executable, "-m", "mlflow", "server", "--host", "127.0.0.1", "--port", str(port)]
    command += ["--workers", "1", "--backend-store-uri", f"sqlite:///{folder}/server.db"]
    command += ["--artifacts-destination", f"{folder}/files"]
    quiet = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false", "MLFLOW_MODEL_CATALOG_URI": ""}
    quiet |= {"MLFLOW_DISABLE_TELEMETRY": "true"}
    nowhere = subprocess.DEVNULL
    process = subprocess.Popen(command, env=os.environ | quiet, stdout=nowhere, stderr=nowhere)
    try:
        wait_for(lambda: answers(f"http://127.0.0.1:{port}/health"))
        yield f"http://127.0.0.1:{port}"
    finally:
        kill_tree(process)


def sleeping_sweeps(folder: str) -> dict[str, float]:
    """For each sampler, the seconds from the first trial's start to the last one's end."""
    from functools import partial
    from unittest.mock import patch

    import numpy as np
    import ray

    from nnag.convex.quadratic import Quadratic
    from nnag.data.options import Remarks
    from tuning.planning.convex import ConvexWorkload
    from tuning.runners.convex import ConvexRunner
    from tuning.running.runtime import ray_runtime

    class SleepingRunner(ConvexRunner):
        def run(self, *arguments: Any) -> Any:
            ends = time.time() + _NAP
            updates = list(super().run(*arguments))
            time.sleep(max(ends - time.time(), 0))
            return updates

    class Sleeper(ConvexWorkload):
        def runner(self, methods: Any) -> SleepingRunner:
            return SleepingRunner(self.task, methods)

        def pack_size(self, *_: Any) -> int:
            return 1

    def warm_up(until: float) -> None:
        import tuning.runners.convex
        import tuning.running.worker  # noqa: F401

        Quadratic([1]).starts(np.arange(1))  # loads the compiled code
        time.sleep(max(until - time.time(), 0))  # so that each worker takes one

    task = {"kind": "quadratic", "eigenvalues": [1]}
    sweep = {"task": task, "budget": {"iterations": 10}, "trials": _WORKERS * _ROUNDS}
    workload, seconds = Sleeper(Quadratic([1]), Remarks(), {}), {}
    with patch.object(ray, "init", partial(ray.init, num_cpus=_WORKERS)), ray_runtime(None):
        # On real nodes the workers load side by side. Here they would queue for the few cores.
        until = time.time() + 30
        ray.get([ray.remote(warm_up).remote(until) for _ in range(_WORKERS)])
        for sampler in ("auto", "tpe", "gp"):
            search = {"name": sampler, "methods": ["nnag"], "search": {"sampler": sampler}}
            timing = timed_sweep(sweep | search, folder, workload=workload)
            seconds[sampler] = timing["last_end"] - timing["first_start"]
    return seconds
