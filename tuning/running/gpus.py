"""Try the GPU that Ray gave a worker, before any trial depends on it."""

import os
import socket
import time
import warnings
from dataclasses import dataclass

import ray

from tuning.core.errors import first_sentence
from tuning.running.gpu_memory import OUT_OF_MEMORY

LOGICAL_GPUS = "NNAG_LOGICAL_GPUS"  # set to 1 on a node that offers Ray GPUs it does not have
_FIRST_DRIVERS = {"12": 525, "13": 580}  # by CUDA's major version
_BUSY = "Other processes hold the GPU: find them with nvidia-smi, or raise resources.gpus."
_BUSY_SECONDS = 10
_DEVICES_UNAVAILABLE, _NO_KERNEL_IMAGE = 46, 209  # values of `cudaError_t`


@dataclass(frozen=True)
class UnusableGpu:
    """What a worker sends in place of results when torch cannot use the GPU that it was given."""

    node_id: str
    message: str
    busy: bool  # other processes hold the GPU, which may pass


def assigned_devices(*, tries_them: bool) -> tuple[str, ...] | UnusableGpu:
    """Return torch's names for this worker's GPUs, or why they are of no use.

    A fresh process sees its own GPUs first, so those are always numbered from 0.
    """
    if not (count := len(ray.get_gpu_ids())):
        # Ray hides nothing from a task without GPUs, and Adam starts CUDA even on a CPU's tensors.
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
    if not count or os.environ.get(LOGICAL_GPUS) == "1":
        return ()
    if tries_them and (problem := cuda_problem()):
        node = f"{socket.gethostname()} ({ray.util.get_node_ip_address()})"
        message = (
            f"Ray gave a trial a GPU on the node {node}, but torch cannot use CUDA there: "
            f"{problem} To train on CPUs, add --set resources.gpus=0."
        )
        busy = _BUSY in problem
        if busy:
            time.sleep(_BUSY_SECONDS)  # holding the slot, or the next trial would be sent at once
        return UnusableGpu(ray.get_runtime_context().get_node_id(), message, busy)
    return tuple(f"cuda:{number}" for number in range(count))


def cuda_problem() -> str | None:
    """The cause and the likely fix, if a kernel cannot run on GPU 0."""
    import torch

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # `is_available` is also true for a GPU that this build has no kernels for.
            torch.ones(1, device="cuda:0").add(1).item()
    except Exception as error:
        code = getattr(error, "error_code", None)  # CUDA's own, on a `torch.AcceleratorError`
        if isinstance(error, torch.OutOfMemoryError):
            code = OUT_OF_MEMORY
        fix = _likely_fix(code, torch.__version__, torch.version.cuda)
        return f"{first_sentence(error)}. {fix}"
    return None


def _likely_fix(code: int | None, torch_version: str, cuda: str | None) -> str:
    if not cuda:
        return f"torch {torch_version} is a build without CUDA: install one with it on that node."
    if code == _NO_KERNEL_IMAGE:
        return (
            f"torch {torch_version} has no kernels for this GPU: install a build for an older "
            "CUDA, or for a newer one if the GPU is new."
        )
    if code in (OUT_OF_MEMORY, _DEVICES_UNAVAILABLE):
        return _BUSY
    driver = _FIRST_DRIVERS.get(cuda.split(".")[0])
    needed = f"NVIDIA's driver {driver} or newer" if driver else "a recent NVIDIA driver"
    return (
        f"torch {torch_version} needs {needed}: check it with nvidia-smi, inside the container if "
        "there is one, and update it or install a torch for an older CUDA. If the node's GPUs "
        f"are only logical, start Ray there with {LOGICAL_GPUS}=1."
    )
