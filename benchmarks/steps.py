"""The inner loops, on one core."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.measuring import Row, best_times


def measure() -> Iterator[Row]:
    import torch
    from threadpoolctl import threadpool_limits
    from torchvision.models import resnet18

    from nnag.networks.cifar10 import network

    torch.set_num_threads(1)
    with threadpool_limits(1):
        yield _minibatch_step()
        yield from _sparse_steps()
        yield from _own_methods()
        yield _cifar10_epoch()
        yield _optimizer_step("the paper's network", network, 2000)
        yield _optimizer_step("ResNet-18", resnet18, 20)


def _minibatch_step() -> Row:
    from sklearn.linear_model import SGDClassifier

    from nnag.convex.linear_model import LinearModel, synthetic_data
    from nnag.convex.losses.logistic import Logistic
    from nnag.convex.pack import run_pack
    from nnag.methods.budget import Budget
    from nnag.methods.catalogue import METHODS

    features, labels = synthetic_data(Logistic(), 1000, 10, seed=0)
    task, trials, seeds, epochs = LinearModel(Logistic(), features, labels), 8, 100, 100
    settings = [{"c": 0.2, "alpha": 0.75, "beta": 2.0 + n, "batch": 1} for n in range(trials)]
    rival = SGDClassifier(
        "log_loss",
        penalty=None,
        fit_intercept=False,
        learning_rate="constant",
        eta0=0.02,
        max_iter=10_000,
        tol=None,
    )
    ours, theirs = best_times(
        lambda: run_pack(
            task, METHODS["nnag+sgd"], settings, Budget("epochs", epochs), range(seeds)
        ),
        lambda: rival.fit(features, labels),
        repeats=10,
    )
    ours, theirs = 1e6 * ours / (trials * seeds * epochs), 1e6 * theirs / rival.n_iter_
    measured = f"{ours:.1f} ns, with its curves, against {theirs:.1f} ns"
    return Row("a dense step, against SGDClassifier", measured, theirs / ours, at_least=6)


def _sparse_steps() -> Iterator[Row]:
    """100 epochs over 20,000 rows of 70 entries, with the penalty that scikit-learn has too."""
    from scipy import sparse
    from sklearn.linear_model import SGDClassifier

    from nnag.convex.linear_model import LinearModel
    from nnag.convex.losses.logistic import Logistic
    from nnag.convex.pack import run_pack
    from nnag.methods.budget import Budget, Unit
    from nnag.methods.catalogue import METHODS

    samples, epochs, seeds, rng = 20_000, 100, 3, np.random.default_rng(0)
    settings = [{"c": 0.2, "alpha": 0.75, "beta": 2.0 + n, "batch": 1} for n in range(8)]
    for width, target in ((5000, None), (50_000, 1)):
        rows = sparse.random(samples, width, density=70 / width, format="csr", rng=rng)
        labels = rng.choice([-1.0, 1.0], samples)
        task = LinearModel(Logistic(), rows, labels, 1 / samples)
        rival = SGDClassifier(
            "log_loss",
            alpha=1 / samples,
            fit_intercept=False,
            learning_rate="constant",
            eta0=0.02,
            max_iter=epochs,
            tol=None,
        )
        run = partial(run_pack, task, METHODS["nnag+sgd"], settings)
        run(Budget(Unit.ITERATIONS, 1), range(1))  # compiles the kernel
        ours, theirs = best_times(
            partial(run, Budget(Unit.EPOCHS, epochs), range(seeds)),
            partial(rival.fit, rows, labels),
            repeats=2,
        )
        ours, theirs = (1e9 * each / (samples * epochs) for each in (ours / (8 * seeds), theirs))
        measured = f"{ours:.0f} ns, with its curves, against {theirs:.0f} ns"
        what = f"a sparse step on {width:,} features, against SGDClassifier"
        yield Row(what, measured, theirs / ours, at_least=target)


def _like_nnag(k: Any, smoothness: float, c: float, alpha: float, beta: float) -> Any:
    s = c / k**alpha
    t, b = np.cumsum(s), beta / np.sqrt(smoothness)
    return 2 * s / t, b * s, s * (t + 2 * b) / 2


def _own_methods() -> Iterator[Row]:
    """A user's rule and optimizers against the built-in rule, for each trial, seed and step."""
    import torch

    from nnag.convex.catalogue import LOSSES
    from nnag.convex.linear_model import LinearModel, synthetic_data
    from nnag.convex.pack import run_pack
    from nnag.methods.budget import Budget, Unit
    from nnag.methods.catalogue import METHODS
    from nnag.methods.method import Source
    from nnag.methods.own import CodeKind, own_method
    from nnag.methods.reference import Reference

    class OwnSGD(torch.optim.SGD):
        """Not known to be coordinatewise, so each seed gets its own."""

    rule = own_method(CodeKind.RULE, Reference.to(_like_nnag), Source.MINIBATCH)
    optimizer = own_method(CodeKind.OPTIMIZER, Reference.to(OwnSGD), Source.MINIBATCH)
    torchs = own_method(CodeKind.OPTIMIZER, Reference("torch.optim:Adam"), Source.MINIBATCH)
    settings = [{"c": 0.05, "alpha": 0.75, "beta": 2.0 + n, "batch": 1} for n in range(8)]

    def nanoseconds(task: Any, *runs: tuple[Any, list[Any], int, int]) -> list[float]:
        works = [
            partial(run_pack, task, method, some, Budget(Unit.ITERATIONS, steps), range(seeds))
            for method, some, steps, seeds in runs
        ]
        counts = [len(some) * steps * seeds for _, some, steps, seeds in runs]
        times = best_times(*works, repeats=5)
        return [1e9 * seconds / count for seconds, count in zip(times, counts, strict=True)]

    for kind, loss in LOSSES.items():
        task = LinearModel(loss, *synthetic_data(loss, 1000, 10, seed=0))
        built_in, own, adam, slowest = nanoseconds(
            task,
            (METHODS["nnag+sgd"], settings, 100_000, 100),
            (rule, settings, 100_000, 100),
            (torchs, [{"lr": 0.01, "batch": 1}], 2000, 100),
            (optimizer, [{"lr": 0.01, "batch": 1}], 2000, 2),
        )
        for what, cost, target in (
            ("a user's rule", own, 1.1),
            ("a user's coordinatewise optimizer", adam, None),
            ("a user's optimizer", slowest, None),
        ):
            measured = f"{cost:,.1f} against {built_in:.1f} ns"
            yield Row(f"{kind}: {what}, over nnag+sgd", measured, cost / built_in, at_most=target)


def _cifar10_epoch() -> Row:
    """Random pixels of CIFAR-10's shape, which cost what real ones do."""
    import torch
    from torch import nn
    from torchvision import datasets, transforms

    from benchmarks.one_trial import train
    from nnag.methods.budget import Budget
    from nnag.methods.catalogue import METHODS
    from nnag.networks import cifar10
    from nnag.networks.task import NetworkTask, TaskOptions

    rng = np.random.default_rng(0)
    images, labels = (
        rng.integers(256, size=(50_000, 32, 32, 3), dtype=np.uint8),
        rng.integers(10, size=50_000),
    )
    problem = cifar10.Problem(
        cifar10.network, nn.functional.cross_entropy, (images, labels), (images[:64], labels[:64])
    )
    task = NetworkTask(problem, TaskOptions(smoothness=1.0))
    setting = {"lr": 0.01, "batch": 64, "weight_decay": 0.0}

    class InMemory(datasets.CIFAR10):
        def __init__(self) -> None:
            self.data, self.targets, self.target_transform = images, labels.tolist(), None
            self.transform = transforms.Compose(
                [transforms.ToTensor(), transforms.Normalize([0.5] * 3, [0.5] * 3)]
            )

    def usual_epoch() -> None:
        model = cifar10.network()[1:]  # the transforms have scaled the pixels
        optimizer = torch.optim.SGD(model.parameters(), lr=0.01)
        for inputs, targets in torch.utils.data.DataLoader(InMemory(), 64, shuffle=True):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(inputs), targets).backward()
            optimizer.step()

    ours, theirs = best_times(
        lambda: list(train(task, METHODS["sgd"], setting, Budget("epochs", 1), range(1))),
        usual_epoch,
        repeats=2,
    )
    return Row(
        "a CIFAR-10 epoch, against a DataLoader",
        f"{ours:.1f} against {theirs:.1f} s",
        theirs / ours,
        at_least=1.8,
    )


def _optimizer_step(name: str, build: Callable[[], Any], steps: int) -> Row:
    import torch

    import nnag

    parameters = list(build().parameters())
    for parameter in parameters:
        parameter.grad = 1e-3 * torch.randn_like(parameter)
    optimizers = (
        nnag.NNAG(parameters, c=0.01, alpha=0.75, beta=10, smoothness=1),
        torch.optim.SGD(parameters, lr=0.01, momentum=0.9, nesterov=True, foreach=True),
    )
    works = [lambda each=each: [each.step() for _ in range(steps)] for each in optimizers]
    ours, theirs = (1e6 * seconds / steps for seconds in best_times(*works, repeats=5))
    measured = f"{ours:,.0f} against {theirs:,.0f} µs"
    return Row(f"NNAG.step on {name}, over Nesterov SGD's", measured, ours / theirs, at_most=1.3)
