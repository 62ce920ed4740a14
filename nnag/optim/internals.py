"""The private parts of torch that training uses, where it has no public way.

Each function raises if its target is gone, unless it says otherwise. `test_internals.py` checks
that each target still means what it did. Only `loss_scale.py` and `isolation/` use more.
"""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import timedelta
from typing import Any

import torch
from torch import nn
from torch.amp import GradScaler
from torch.nn.parallel import DistributedDataParallel
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import dataloader


def count_changes(tensor: torch.Tensor) -> int:
    """Return how often a tensor has been changed in place. Inference mode keeps no count."""
    return 0 if tensor.is_inference() else tensor._version


def sparse_terms(tensor: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Return a sparse tensor's indices and values, without adding up those of one index."""
    return tensor._indices(), tensor._values()


def buffer_slots(layer: nn.Module) -> dict[str, torch.Tensor | None]:
    """Return a layer's own buffers by name, also those that are still None."""
    return layer._buffers


def unsaved_buffers(layer: nn.Module) -> dict[str, torch.Tensor | None]:
    """Return those of a layer's own buffers that its `state_dict` leaves out."""
    return {name: layer._buffers[name] for name in layer._non_persistent_buffers_set}


def has_gradient_hook(weight: torch.Tensor) -> bool:
    """Tell whether a hook gets to see or change a weight's gradient."""
    return bool(weight._backward_hooks or weight._post_accumulate_grad_hooks)


def has_backward_hook(layer: nn.Module) -> bool:
    """Tell whether a hook runs in a layer's backward pass."""
    return any((*layer._get_backward_hooks(), layer._get_backward_pre_hooks()))


def is_compiled(layer: nn.Module) -> bool:
    """Tell whether a layer is scripted or compiled. Only the test guards `_orig_mod`."""
    is_wrapped = isinstance(layer, torch.jit.ScriptModule) or hasattr(layer, "_orig_mod")
    return is_wrapped or layer._compiled_call_impl is not None


def wrap_calls(layer: nn.Module, wrap: Callable[[Callable[..., Any]], Callable[..., Any]]) -> None:
    """Send a layer's calls through a wrapper, in the place that `Module.compile` uses.

    So the layer keeps its class and its weights' names, and a copy of it is a plain one.
    """
    layer._compiled_call_impl = wrap(layer._call_impl)


def compiler_errors() -> tuple[type[Exception], ...]:
    """Return what `torch.compile` raises if it has traced a model, but cannot build its kernels."""
    from torch._dynamo.exc import BackendCompilerFailed
    from torch._inductor.exc import GPUTooOldForTriton, TritonMissing

    return BackendCompilerFailed, GPUTooOldForTriton, TritonMissing


def seconds_compiling() -> float:
    """Return how long this process has spent in `torch.compile`, without loading that."""
    utils = sys.modules.get("torch._dynamo.utils")
    return utils.calculate_time_spent()["total_wall_time"] if utils else 0.0


def stop_workers(batches: Iterator[object]) -> None:
    """End the processes of a loader's pass, if it has any."""
    if isinstance(batches, dataloader._MultiProcessingDataLoaderIter):
        batches._shutdown_workers()


def own_scale(scaler: GradScaler) -> torch.Tensor | None:
    """Return the very tensor that a scaler multiplies by, or None before its first `scale`."""
    return scaler._scale


def assert_on_device(condition: torch.Tensor, message: str) -> None:
    """Raise RuntimeError unless a condition holds, without waiting for the device."""
    torch._assert_async(condition, message)


def is_in_join(wrapper: DistributedDataParallel) -> bool:
    """Tell whether a wrapper's `join()` has been entered."""
    return wrapper._join_config.enable


def broadcast_buffers(wrapper: DistributedDataParallel) -> None:
    """Send the first process's buffers to the others, if the wrapper is set to do so."""
    if wrapper.will_sync_module_buffers():
        wrapper._sync_buffers()


def is_flattened_by_fsdp(weight: torch.Tensor) -> bool:
    """Tell whether FSDP has made a weight part of a shard. Only the test guards the mark."""
    return getattr(weight, "_fsdp_flattened", False)


class DispatchMode(TorchDispatchMode):
    """Sees each operator that runs, also within torch's own functions and in TorchScript."""


def arguments_by_name(
    operator: Any, args: Sequence[object], kwargs: Mapping[str, object]
) -> dict[str, Any]:
    """Return all of an operator's arguments in their order, with the defaults of those left out."""
    declared = {each.name: each.default_value for each in operator._schema.arguments}
    return declared | dict(zip(declared, args, strict=False)) | dict(kwargs)


def set_timeout(options: Any, timeout: timedelta) -> None:
    """Say how long NCCL waits for the other ranks."""
    options._timeout = timeout
