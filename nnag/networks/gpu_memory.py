"""How much of a GPU's memory a trial may plan with."""

import torch


def memory_left(device: str) -> int:
    """Return the bytes that this process may still take: within its own share, and free now."""
    index = torch.device(device).index
    free, total = torch.cuda.mem_get_info(index)
    in_use = torch.cuda.memory_allocated(index)
    cached = torch.cuda.memory_reserved(index) - in_use  # which CUDA does not count as free
    share = int(torch.cuda.get_per_process_memory_fraction(index) * total)
    return max(min(share - in_use, free + cached), 0)
