"""Keep a worker to its share of a GPU's memory, and tell when others have taken that share.

Ray only counts the shares. This module loads torch only in a worker that uses it on a GPU.
"""

import time
from typing import Any

from tuning.runners.runner import Runner

GPU_TYPE = "ray.io/accelerator-type"  # a label of Ray's nodes
# CUDA's own memory in each process, which torch's limit does not count. It is an allowance.
_CONTEXT_BYTES = 2**29
_FAIR_PART = 0.9  # NCCL's buffers and CUDA's libraries may hold the rest for this very process
_NEARLY_NONE = 2**28
OUT_OF_MEMORY = 2  # a value of `cudaError_t`
_PAUSE_SECONDS = 10


class CrowdedOutError(Exception):
    """A pack ran out of a GPU's memory within its own share, so it deserves another try."""


def keep_to_share(share: float) -> None:
    """Make torch refuse this process more memory than its share, before a neighbour suffers."""
    import torch

    if share < 1:
        _, total = torch.cuda.mem_get_info()
        torch.cuda.set_per_process_memory_fraction(_allowed(share, total) / total)


def raise_if_crowded_out(error: Exception, share: float) -> None:
    """Raise CrowdedOutError if an error came of other processes' holding this one's share."""
    import torch

    try:
        free, total = torch.cuda.mem_get_info()
    except RuntimeError:  # the error has broken CUDA for this process, so it was another
        return
    is_torchs = isinstance(error, torch.OutOfMemoryError)
    # cuBLAS and cuDNN take memory apart from torch, and have no type for lacking it.
    is_likely = isinstance(error, RuntimeError) and free < _NEARLY_NONE
    if not (is_torchs or is_likely or getattr(error, "error_code", None) == OUT_OF_MEMORY):
        return
    within_reach = free + torch.cuda.memory_reserved()
    if within_reach < _FAIR_PART * _allowed(share, total) - _CONTEXT_BYTES:
        time.sleep(_PAUSE_SECONDS)  # holding the slot, or the retry would meet the same at once
        raise CrowdedOutError(
            f"other processes left it {within_reach / 1e9:.1f} GB of its share of "
            f"{share * total / 1e9:.1f} GB; find them with nvidia-smi, or lower `batch`"
        )


def name_and_peak(runner: Runner) -> tuple[str | None, int | None]:
    """Return the GPU's name, and the most that this process's tensors have taken of it."""
    if not runner.uses_gpu_itself:  # to ask torch would take memory from the process that does
        import ray

        labels: Any = ray.get_runtime_context().get_node_labels() if ray.is_initialized() else {}
        return labels.get(GPU_TYPE), None
    import torch

    return torch.cuda.get_device_name(), torch.cuda.max_memory_allocated()


def _allowed(share: float, total: int) -> float:
    return max(share * total - _CONTEXT_BYTES, share * total / 2)
