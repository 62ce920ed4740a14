"""Random runs without a bug, on which the verifier should raise no alarm."""

import functools
from collections.abc import Iterator

import numpy as np
import torch
from scipy import sparse
from torch import nn

import nnag
from benchmarks.one_trial import train
from nnag.arrays import Floats
from nnag.convex.linear_model import LinearModel, synthetic_data
from nnag.convex.losses.least_squares import LeastSquares
from nnag.convex.losses.logistic import Logistic
from nnag.convex.pack import run_pack
from nnag.convex.quadratic import Quadratic
from nnag.convex.task import ConvexTask
from nnag.methods.budget import Budget, Unit
from nnag.methods.catalogue import METHODS
from nnag.methods.method import Method, TaskFamily
from nnag.methods.own import OWN_SOURCES, CodeKind, own_method
from nnag.methods.parameters import Setting
from nnag.methods.reference import Reference
from nnag.networks.task import NetworkTask, TaskOptions
from nnag.trace import Trace

_NETWORK_SHARE = 0.15
_TYPES = [torch.float32, torch.float32, torch.float64, torch.bfloat16, torch.float16]


def heavy_ball(k: Floats, smoothness: float, lr: float) -> tuple[float, float, Floats]:
    """A user's rule, whose w depends on the length of the run."""
    return 0.2, lr / 2, 5 * lr * (1 - k / (1 + k.max()))


@functools.cache
def convex_tasks() -> list[ConvexTask]:
    """The paper's kind of data, and kinds on which a statistical test is easily misled."""
    rng = np.random.default_rng(0)
    rows, labels = synthetic_data(Logistic(), 200, 6, seed=0)
    _, values = synthetic_data(LeastSquares(), 200, 6, seed=0)
    rare = sparse.random_array((300, 80), density=0.02, rng=rng, format="csr")
    one_far_out = np.vstack([rows[:-1], 300 * rows[-1]])
    return [
        LinearModel(Logistic(), rows, labels),
        LinearModel(Logistic(), rows, labels, l2=0.1, smoothness="paper"),
        LinearModel(Logistic(), rows, np.sign(rows[:, 0] - rows[:, 1])),  # separable
        LinearModel(Logistic(), rare, rng.choice([-1.0, 1.0], 300), l2=1e-3),
        LinearModel(LeastSquares(), rows, values),
        LinearModel(LeastSquares(), rows, rows.sum(axis=1)),  # f* is 0
        LinearModel(LeastSquares(), one_far_out, values, l2=0.01),
        Quadratic([1.0], [1.0]),
        Quadratic([50, 3, 1e-3]),
    ]


@functools.cache
def network_task(dtype: torch.dtype = torch.float32) -> NetworkTask:
    """A small classifier, with its weights in this type."""
    inputs = torch.randn(200, 6, generator=torch.Generator().manual_seed(0))
    data = inputs.to(dtype), (inputs[:, 0] * inputs[:, 1] > 0).long()

    def model() -> nn.Module:
        return nn.Sequential(nn.Linear(6, 24), nn.ReLU(), nn.Linear(24, 2)).to(dtype)

    problem = nnag.Problem(model, nn.functional.cross_entropy, data)
    return NetworkTask(problem, TaskOptions(0.2, smoothness=1.0))


def resumed_trace(task: NetworkTask, method: Method, setting: Setting, epochs: int = 4) -> Trace:
    """Of a trial that is stopped after its first epoch, and goes on from its checkpoint."""
    arguments = task, method, setting, Budget(Unit.EPOCHS, epochs), range(2), "cpu"
    last = next(
        each for each in train(*arguments) if each.last or each.trace.shares[-1] >= 1 / epochs
    )
    if not last.last:
        *_, last = train(*arguments, last.checkpoint)
    return last.trace


def honest_traces(count: int, seed: int = 0) -> Iterator[Trace]:
    """Over every rule, source and path. Many settings lie far outside the default spaces."""
    rng = np.random.default_rng(seed)
    methods = [each for each in METHODS.values() if each.rule]
    methods += [own_method(CodeKind.RULE, Reference.to(heavy_ball), each) for each in OWN_SOURCES]
    for _ in range(count):
        if rng.random() < _NETWORK_SHARE:
            task = network_task(_pick(rng, _TYPES))
            method = _pick(rng, [each for each in methods if each.network])
            setting = _setting(rng, method, TaskFamily.NETWORK, task.facts.smoothness)
            yield resumed_trace(task, method, setting)
            continue
        convex = _pick(rng, convex_tasks())
        has_samples = isinstance(convex, LinearModel)
        family = TaskFamily.CONVEX_SUM if has_samples else TaskFamily.CONVEX_FUNCTION
        method = _pick(rng, [each for each in methods if each.space_on(family)])
        setting = _setting(rng, method, family, convex.facts.smoothness)
        device = "cpu" if rng.random() < 0.15 else None
        in_kernel = "batch" in setting and not (device or setting.get("noise"))
        budget = Budget(Unit.ITERATIONS, round(_spread(rng, 1, 30_000 if in_kernel else 1000)))
        first = int(rng.integers(1_000_000))  # or every run would draw the same noise
        seeds = range(first, first + _pick(rng, [1, 2, 5, 20, 100]))
        yield from run_pack(convex, method, [setting], budget, seeds, device)


def _setting(
    rng: np.random.Generator, method: Method, family: TaskFamily, smoothness: float
) -> Setting:
    wildness = _pick(rng, [1, 1, 1, 1, 100, 10_000])
    values = {
        "c": _spread(rng, 0.01, wildness) / smoothness**0.5,
        "alpha": _pick(
            rng, [0.75, rng.uniform(0.75, 1), rng.uniform(0.75, 1), rng.uniform(0, 1.5)]
        ),
        "beta": _spread(rng, 2, 300 * wildness),
        "lr": _spread(rng, 0.001, wildness**2) / smoothness,
        "decay": _pick(rng, [0.0, rng.random()]),
        "noise": _pick(rng, [0.0, 0.0, 0.01, 3.0]),
        "batch": _pick(rng, [8, 50] if family is TaskFamily.NETWORK else [1, 1, 7]),
        "restart": _pick(rng, ["epoch", "epoch", "never", 1, 3, 150]),
        "sampling": _pick(rng, ["replacement", "replacement", "reshuffle"]),
        "power": _pick(rng, [0, 1, 10]),
        "weight_decay": _pick(rng, [0.0, 0.01]),
    }
    if family is TaskFamily.NETWORK:
        values["lr"] = min(values["lr"], 6e4)  # torch refuses a step size that float16 cannot hold
    space = method.space_on(family)
    assert space
    own = [] if method.name in METHODS else ["lr"]
    names = [*space.names, *space.optional, *own]
    setting = {name: values[name] for name in names if name in values}
    if family is TaskFamily.NETWORK and rng.random() < 0.5:
        extras = {
            "schedule": _pick(rng, ["constant", "cosine", "linear"]),
            "warmup": _pick(rng, [0.0, 0.3, 5.0]),
            "no_decay": _pick(rng, [(), ("bias",)]),
            "clip": _pick(rng, ["none", 0.01, 1.0]),
            "accumulate": _pick(rng, [1, 3]),
        }
        setting |= {f"training.{name}": value for name, value in extras.items()}
    return setting


def _pick(rng: np.random.Generator, choices: list) -> object:
    return choices[rng.integers(len(choices))]


def _spread(rng: np.random.Generator, low: float, high: float) -> float:
    """Uniform on a log scale."""
    return float(low * (high / low) ** rng.random())
