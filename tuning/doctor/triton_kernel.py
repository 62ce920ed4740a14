"""A kernel for Triton to compile. Only a build of torch for CUDA can import this."""

import torch
import triton
import triton.language as tl

_SIZE = 128


@triton.jit
def _double(source: "tl.tensor", target: "tl.tensor", size: tl.constexpr) -> None:
    places = tl.arange(0, size)
    tl.store(target + places, 2 * tl.load(source + places))


def doubles_rightly(device: str) -> bool:
    """Compile and run the kernel, and tell whether its result is right."""
    source = torch.arange(_SIZE, dtype=torch.float32)
    target = torch.zeros(_SIZE, device=device)
    _double[(1,)](source.to(device), target, _SIZE)
    return torch.equal(target.cpu(), 2 * source)
