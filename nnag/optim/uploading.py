"""Send a batch's tensors to a GPU ahead of their use, so that no step waits for them."""

import functools

import torch


def uploaded(tensor: torch.Tensor, device: str) -> torch.Tensor:
    """Return a copy of a dense host tensor on a GPU, for the current stream to use.

    The copy starts from pinned memory, so the host goes on at once. It has a stream of its own,
    so it runs while the GPU is still busy with earlier steps.
    """
    if not tensor.is_pinned():
        # Unlike `pin_memory()`, this also takes a tensor that has been expanded.
        tensor = torch.empty_like(tensor, pin_memory=True).copy_(tensor)
    copying, computing = _stream_for_copies(device), torch.cuda.current_stream(device)
    with torch.cuda.stream(copying):
        copy = tensor.to(device, non_blocking=True)
    computing.wait_stream(copying)
    copy.record_stream(computing)  # or a later upload could get its memory while it is in use
    return copy


@functools.cache
def _stream_for_copies(device: str) -> "torch.cuda.Stream":
    return torch.cuda.Stream(device)
