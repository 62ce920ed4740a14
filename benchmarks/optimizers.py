"""The torch optimizers in a user's own loop, on one core."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from benchmarks.measuring import Row, best_times

_STEPS = 1000


def measure() -> Iterator[Row]:
    import torch

    import nnag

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
