"""The stock stack on the same work: Ray Tune, OptunaSearch and Ray's MLflow callback.

A trial is written as a careful user would: NumPy over all 100 seeds, on an actor that is reused.
"""

import os
import tempfile
import time
from typing import Any

import numpy as np

from nnag.convex.linear_model import synthetic_data
from nnag.convex.losses.logistic import Logistic

SEEDS, REPORTS = 100, 100


def _trainable(config: dict[str, float], rows: Any, minibatch: bool, report_once: bool) -> None:
    from ray import tune

    samples, features = rows.shape
    root = np.linalg.norm(rows, 2) / (4 * samples) ** 0.5  # √L
    c, b, rng = config["scaled_c"] / root, config["beta"] / root, np.random.default_rng(0)
    x = rng.standard_normal((SEEDS, features))
    v, elapsed, pending = x.copy(), 0.0, 0.0
    between_reports = samples if minibatch else 1
    with np.errstate(over="ignore"):
        for k in range(1, REPORTS * between_reports + 1):
            if minibatch:
                picked = rows[rng.integers(samples, size=SEEDS)]
                g = picked / (-1 - np.exp(np.einsum("ij,ij->i", picked, x)))[:, None]
            else:
                g = rng.standard_normal(x.shape) - (1 / (1 + np.exp(x @ rows.T))) @ rows / samples
            s = c * k ** -config["alpha"]
            elapsed += s
            r = 2 * s / elapsed
            v -= pending * g
            x = (x + r * v - b * s * g) / (1 + r)
            pending = s * (elapsed / 2 + b)
            if k % (between_reports * (REPORTS if report_once else 1)) == 0:
                tune.report({"loss": float(np.logaddexp(0, -x @ rows.T).mean())})


def timed_peer(trials: int, minibatch: bool, report_once: bool) -> dict[str, float]:
    began = time.time()
    os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
    from ray import cloudpickle, tune
    from ray.air.integrations.mlflow import MLflowLoggerCallback
    from ray.tune.search.optuna import OptunaSearch

    from benchmarks import peer
    from tuning.running.runtime import ray_runtime

    cloudpickle.register_pickle_by_value(peer)
    features, labels = synthetic_data(Logistic(), 1000, 10, seed=0)
    given = {"rows": features * labels[:, None], "minibatch": minibatch, "report_once": report_once}
    space = {
        "scaled_c": tune.loguniform(0.01, 1),
        "alpha": tune.uniform(0.75, 0.99),
        "beta": tune.loguniform(2, 300),
    }
    with tempfile.TemporaryDirectory() as folder, ray_runtime(None):
        os.chdir(folder)
        # Its database is made here, so that this counts as start-up for the peer too.
        callback = MLflowLoggerCallback(f"sqlite:///{folder}/mlflow.db", experiment_name="peer")
        callback.setup()
        search = tune.TuneConfig(
            metric="loss",
            mode="min",
            search_alg=OptunaSearch(seed=0),
            num_samples=trials,
            reuse_actors=True,
        )
        logging = tune.RunConfig(storage_path=folder, verbose=0, callbacks=[callback])
        tuner = tune.Tuner(
            tune.with_parameters(_trainable, **given),
            param_space=space,
            tune_config=search,
            run_config=logging,
        )
        started = time.time()
        assert tuner.fit().num_errors == 0
        return {"start_up": started - began, "seconds": time.time() - started}
