"""Optimizers on one core: in the kernel on convex tasks, and in a user's own torch loop."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

from benchmarks.measuring import Row, best_times

_STEPS = 1000
# Each has the schedule that costs most. The step is short enough for every task below.
_IN_KERNEL: dict[str, dict[str, Any]] = {
    "momentum": {"lr": 1e-5, "momentum": 0.9, "schedule": "cosine"},
    "adam": {"lr": 0.001, "schedule": "cosine"},
    "adamw": {"lr": 0.001, "weight_decay": 0.01, "schedule": "cosine", "warmup": 0.05},
    "nnag+adam": {"c": 0.02, "alpha": 0.5, "beta": 0.3, "schedule": "cosine"},
}
_RULE = {"c": 0.005, "alpha": 0.75, "beta": 2.0}


def measure() -> Iterator[Row]:
    import torch

    import nnag

    yield from _kernel_steps()
    torch.set_num_threads(1)
    for kind, option, target in (
        (nnag.NAG, "lr", 1.2),
        (nnag.NNAG, "lr", 1.2),
        (nnag.ModifiedNNAG, "lr", 1.2),
        (nnag.NNAG, "c", None),
    ):
        yield _changing_option(kind, option, target)
    yield _svrg_step()
    yield from _half_precision()


def _kernel_steps() -> Iterator[Row]:
    """The compiled optimizers against NNAG's rule, in packs of 8 trials."""
    import numpy as np
    from scipy import sparse

    from nnag.convex.catalogue import LOSSES
    from nnag.convex.linear_model import LinearModel, synthetic_data
    from nnag.convex.quadratic import Quadratic

    def dense(kind: str, features: int) -> LinearModel:
        return LinearModel(LOSSES[kind], *synthetic_data(LOSSES[kind], 1000, features, seed=0))

    def wide(features: int) -> LinearModel:
        rng = np.random.default_rng(0)
        rows = sparse.random(2000, features, density=70 / features, format="csr", rng=rng)
        return LinearModel(LOSSES["logistic"], rows, rng.choice([-1.0, 1.0], 2000), 1 / 2000)

    single, quadratic = {"batch": 1}, Quadratic(np.geomspace(0.01, 1, 10).tolist())
    for what, task, keys, steps, seeds, target in (
        ("logistic", dense("logistic", 10), single, 100_000, 32, 3),
        ("least squares", dense("least-squares", 10), single, 100_000, 32, 3),
        ("100 features", dense("logistic", 100), single, 40_000, 8, 3),
        ("batches of 16", dense("logistic", 10), {"batch": 16}, 10_000, 16, 3),
        ("a noisy quadratic", quadratic, {"noise": 0.1}, 2000, 32, 3),
        ("70 entries of 5,000 features", wide(5000), single, 2000, 2, None),
        ("70 entries of 50,000 features", wide(50_000), single, 1000, 1, None),
    ):
        rule = "nnag+sgd" if "batch" in keys else "nnag"
        # A sparse step is so quick that a rule needs more of them to be timed.
        runs = {rule: (_RULE | keys, steps if target else 500_000)}
        runs |= {name: (setting | keys, steps) for name, setting in _IN_KERNEL.items()}
        costs = _nanoseconds(task, runs, seeds)
        rules_step, rules_whole = costs.pop(rule)
        for name, (step, whole) in costs.items():
            measured = f"{step:,.1f} against {rules_step:,.1f} ns"
            if target:
                measured += f"; with curves, {whole:,.1f} against {rules_whole:,.1f} ns"
            label = f"{what}: a step of {name}, over {rule}'s"
            yield Row(label, measured, step / rules_step, at_most=target)


def _nanoseconds(task: Any, runs: dict[str, tuple[dict, int]], seeds: int) -> dict[str, Any]:
    """The least processor time for a trial, seed and step: of the steps alone, and of all work.

    `runs` has a setting and a number of steps for each method. They take turns.
    """
    import numpy as np
    from threadpoolctl import threadpool_limits

    from nnag.convex import stopwatch
    from nnag.convex.pack import run_pack
    from nnag.methods.budget import Budget, Unit
    from nnag.methods.catalogue import METHODS

    def timed(name: str, setting: dict, steps: int) -> tuple[float, float]:
        budget, started = Budget(Unit.ITERATIONS, steps), time.process_time()
        traces = run_pack(task, METHODS[name], [setting] * 8, budget, range(seeds))
        whole = (time.process_time() - started) / (len(traces) * seeds)
        assert traces[0].diverged_at is None
        return 1e9 * traces[0].seconds[-1] / steps, 1e9 * whole / steps

    processor_clock = SimpleNamespace(perf_counter=time.process_time)
    with threadpool_limits(1), patch.object(stopwatch, "time", processor_clock):
        rounds = [{name: timed(name, *run) for name, run in runs.items()} for _ in range(3)]
    return {name: np.min([costs[name] for costs in rounds], axis=0) for name in runs}


def _network() -> Any:
    from torch import nn

    return nn.Sequential(nn.Linear(32, 64), nn.Tanh(), nn.Linear(64, 64), nn.Linear(64, 1))


def _changing_option(kind: Callable[..., Any], option: str, target: float | None) -> Row:
    """The option is set as a scheduler sets it, without the scheduler's own time."""
    import torch

    parameters = list(_network().parameters())
    for parameter in parameters:
        parameter.grad = 1e-3 * torch.randn_like(parameter)

    def steps(optimizer: Any, decay: float) -> None:
        for _ in range(_STEPS):
            optimizer.param_groups[0][option] *= decay
            optimizer.step()

    works = [partial(steps, kind(parameters, 0.01), decay) for decay in (0.9999, 1)]
    changing, constant = (1e6 * seconds / _STEPS for seconds in best_times(*works, repeats=7))
    what = f"{kind.__name__}.step with a new {option} each time, over a constant one"
    return Row(
        what, f"{changing:.0f} against {constant:.0f} µs", changing / constant, at_most=target
    )


def _svrg_step() -> Row:
    """SVRG needs two gradients, so whatever is above 2 is its own cost."""
    import torch

    import nnag

    model, batch = _network(), torch.randn(64, 32)

    def loss_of(batch: Any) -> Any:
        return model(batch).square().mean()

    def plain() -> None:
        for _ in range(_STEPS):
            model.zero_grad()
            loss_of(batch).backward()

    svrg = nnag.SVRG(model)
    svrg.snapshot(loss_of, [batch])
    times = best_times(
        lambda: [svrg.backward(loss_of, batch) for _ in range(_STEPS)], plain, repeats=5
    )
    ours, theirs = (1e6 * seconds / _STEPS for seconds in times)
    measured = f"{ours:.0f} against {theirs:.0f} µs"
    return Row("SVRG.backward on a small network, over one gradient", measured, ours / theirs)


def _half_precision() -> Iterator[Row]:
    """The distance to the minimiser of a noisy quadratic, with the same noise in each type."""
    import torch

    import nnag

    def error(dtype: Any) -> float:
        generator = torch.Generator().manual_seed(0)
        best, curvatures = torch.randn(1000, generator=generator), torch.logspace(-1, 0, 1000)
        x = torch.zeros(1000, dtype=dtype, requires_grad=True)
        optimizer = nnag.NNAG([x], c=0.1, beta=10)
        for _ in range(3000):
            noise = 0.1 * torch.randn(1000, generator=generator)
            x.grad = (curvatures * (x.detach() - best) + noise).to(dtype)
            optimizer.step()
        return float((x.detach() - best).square().mean().sqrt())

    full = error(torch.float32)
    for dtype in (torch.bfloat16, torch.float16):
        half = error(dtype)
        measured = f"{half:.4f} against {full:.4f}"
        yield Row(f"NNAG's error in {dtype}, over float32's", measured, half / full, at_most=1.2)
