"""The tasks that first settings are learned on, and the others that searches are scored on."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
from sklearn import datasets

Sweep = dict[str, Any]  # a sweep file's task, budget and seeds, and under `keys` each method's
CONVEX_TRAINING_TASKS, NETWORK_TRAINING_TASKS = 96, 20
_NETWORKS = Path(__file__).with_name("networks.py")


def scored_convex_tasks(folder: Path) -> dict[str, Sweep]:
    """Those on public files are left out unless NNAG_TEST_DATA names their folder."""
    cancer = _saved(folder / "cancer.npz", *datasets.load_breast_cancer(return_X_y=True))
    diabetes = _saved(folder / "diabetes.npz", *datasets.load_diabetes(return_X_y=True))
    wide = {"samples": 400, "features": 40, "seed": 1}
    tasks = {
        "logistic": _sweep({"kind": "logistic"}, 20, seeds=10),
        "lsq": _sweep({"kind": "least-squares"}, 12, seeds=10),
        "lsq40": _sweep({"kind": "least-squares", **wide}, 24),
        "logistic, 3 passes": _sweep({"kind": "logistic", "features": 20, "seed": 2}, 3),
        "cancer, unscaled": _sweep({"kind": "logistic", "data": cancer, "l2": 0.001}, 30),
        "diabetes, no l2": _sweep({"kind": "least-squares", "data": diabetes, "l2": 0}, 30),
    }
    if data := os.environ.get("NNAG_TEST_DATA"):
        for name, file, l2, passes, seeds in (
            ("heart", "heart_scale", 0.001, 30, 10),
            ("w1a", "w1a.txt", 0.001, 12, 4),
            ("sonar", "sonar.csv", 0.001, 45, 4),
            ("german", "german.numer", 0.001, 15, 4),
            ("mushrooms, sparse", "mushrooms.txt", 0.001, 3, 4),
            ("w1a, no l2", "w1a.txt", 0, 9, 4),
            ("sonar, 150 passes", "sonar.csv", 0.0001, 150, 4),
        ):
            task = {"kind": "logistic", "data": str(Path(data, file).resolve()), "l2": l2}
            tasks[name] = _sweep(task, passes, seeds)
    return tasks


def scored_networks() -> dict[str, Sweep]:
    names = {"digits": 12, "digits_convolved": 9, "friedman": 12, "shells": 12}
    return {name: _sweep(_network(name), passes) for name, passes in names.items()}


def convex_training_task(number: int, folder: Path) -> Sweep:
    """Synthetic data of a random kind, size and conditioning, with a random budget."""
    rng = np.random.default_rng([26, number])
    samples, features = round(_log_uniform(rng, 150, 2000)), round(_log_uniform(rng, 4, 80))
    rows = _rows(rng, samples, features, kind=number % 4)
    planted = rng.standard_normal(features) / np.maximum(rows.std(axis=0), 0.1) ** rng.random()
    scores = (rows - rows.mean(axis=0)) @ planted
    scores *= _log_uniform(rng, 1, 8) / scores.std()
    if rng.random() < 0.7:
        kind, labels = "logistic", np.sign(scores + rng.logistic(size=samples))
    else:
        kind, labels = "least-squares", scores + rng.standard_normal(samples)
        labels *= _log_uniform(rng, 0.3, 30)
    l2 = 0 if rng.random() < 0.3 else _log_uniform(rng, 1e-4, 1e-2)
    task = {"kind": kind, "data": _saved(folder / f"{number}.npz", rows, labels), "l2": l2}
    batch = 1 if rng.random() < 0.65 else round(_log_uniform(rng, 2, 64))
    passes = round(min(_log_uniform(rng, 4, 120), 50_000 / samples))
    keys = {"batch": batch, "sampling": "reshuffle" if rng.random() < 0.25 else "replacement"}
    keys["noise"] = 0 if rng.random() < 0.3 else _log_uniform(rng, 0.01, 2)
    return _sweep(task, passes) | {"keys": keys}


def network_training_task(number: int, folder: Path) -> Sweep:
    """A perceptron of a random shape on synthetic data, with a random budget."""
    rng = np.random.default_rng([62, number])
    description = {
        "seed": number,
        "samples": round(_log_uniform(rng, 800, 4000)),
        "features": round(_log_uniform(rng, 6, 60)),
        "outputs": int(rng.choice([1, 2, 4, 10])),
        "hidden": [round(_log_uniform(rng, 16, 48))] * int(rng.integers(1, 4)),
        "activation": str(rng.choice(["ReLU", "ReLU", "GELU", "Tanh"])),
        "norm": bool(rng.random() < 0.2),
        "scale": _log_uniform(rng, 0.2, 5),
        "shift": float(rng.choice([0, 0, 0.5])),
        "target_scale": _log_uniform(rng, 0.3, 5),
    }
    file = folder / f"{number}.json"
    file.write_text(json.dumps(description))
    batch, steps = int(rng.choice([16, 32, 64, 128])), _log_uniform(rng, 80, 800)
    passes = 3 * max(round(steps * batch / (0.75 * description["samples"]) / 3), 1)
    task = _network("drawn") | {"data": str(file)}
    return _sweep(task, passes, seeds=1) | {"keys": {"batch": batch}}


def _rows(rng: np.random.Generator, samples: int, features: int, kind: int) -> np.ndarray:
    if kind == 0:  # sparse counts, some of them rare
        chances = 0.7 / np.arange(1, features + 1) ** rng.uniform(0.3, 1.2)
        return (rng.random((samples, features)) < chances).astype(float)
    rows = rng.standard_normal((samples, features))
    rotation = np.linalg.qr(rng.standard_normal((features, features)))[0]
    rows = (rows / np.arange(1, features + 1) ** rng.uniform(0, 1.2)) @ rotation
    rows = rows / rows.std() + rng.uniform(0, 2) * rng.integers(2)
    if kind == 1:  # each column in a unit of its own
        return rows * np.exp(rng.uniform(0.5, 2) * rng.standard_normal(features) + 1)
    return rows * _log_uniform(rng, 0.1, 2)


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def _saved(file: Path, rows: np.ndarray, labels: np.ndarray) -> str:
    if not file.exists():  # another process may be reading it
        file.parent.mkdir(parents=True, exist_ok=True)
        np.savez(file, X=rows, y=labels)
    return str(file)


def _network(factory: str) -> dict[str, str]:
    task = {"kind": "torch", "factory": f"{_NETWORKS}:{factory}"}
    return task | {"objective": "loss", "smoothness": "estimate"}


def _sweep(task: dict[str, Any], passes: int, seeds: int = 4) -> Sweep:
    return {"task": task, "budget": {"passes": passes}, "seeds": seeds}
