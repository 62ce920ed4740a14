"""What it takes to try a problem on a GPU, and to learn the same there as on the host."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from typing_extensions import override

from nnag.networks.feeding.feed import DeviceData
from nnag.networks.replica import Recipe
from nnag.optim.nested import map_leaves
from nnag.optim.seeding import GeneratorStates, seeded_apart


def data_to_try(recipe: Recipe, device: str) -> DeviceData:
    """Return data whose batches come on the device, while its whole tensors stay on the host."""
    return _FewBatches(recipe.tables, device, recipe.cpus)


class _FewBatches(DeviceData):
    @override
    def columns(self, table: int) -> list[torch.Tensor]:
        return self.tables[table].columns("cpu")


def repeat_exactly(device: str) -> None:
    """Have a GPU give the same bits twice, where it can, until the settings are put back."""
    if device != "cpu":
        torch.backends.cudnn.benchmark = False
        torch.set_deterministic_debug_mode(torch.get_deterministic_debug_mode() or "warn")


def round_as_the_host(device: str) -> None:
    """Have a GPU compute in full float32, until the replica's `active` ends.

    TF32 would pass for a difference between two batchings, or two problems. cuDNN uses it, and its
    recurrent layers also have no gradient in evaluation mode.
    """
    if device != "cpu":
        repeat_exactly(device)
        torch.backends.cudnn.enabled = torch.backends.cudnn.allow_tf32 = False
        torch.set_float32_matmul_precision("highest")


@contextlib.contextmanager
def seeded_on(device: str, seed: int) -> Iterator[None]:
    """Do as `seeded_apart` does, and for the device's own generator too."""
    with GeneratorStates([device], numpy=False), seeded_apart(seed):
        if device != "cpu":
            torch.cuda.manual_seed(seed)
        yield


def computed_on_host(device: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a loss or a metric that computes on the host, wherever its tensors are.

    That is for arguments that it may refuse, such as a label of −1. The host raises an exception
    there. A GPU fails an assert, after which the whole process cannot use it.
    """
    if device == "cpu":
        return function

    def call(*arguments: object) -> Any:
        with torch.compiler.set_stance("force_eager"), _OnHost():
            return function(*arguments)

    return call


class _OnHost(TorchFunctionMode):
    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: object,
        args: tuple[object, ...] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        args, options = map_leaves(_to_host, (args, dict(kwargs or {})))
        if function is torch.Tensor.cuda:
            return args[0]
        if "device" in options:
            options["device"] = "cpu"
        elif function is torch.Tensor.to and len(args) > 1 and isinstance(args[1], str | int):
            args = args[0], "cpu", *args[2:]
        return function(*args, **options)


def _to_host(value: object) -> object:
    if isinstance(value, torch.Tensor):
        return value.cpu()
    return torch.device("cpu") if isinstance(value, torch.device) else value
