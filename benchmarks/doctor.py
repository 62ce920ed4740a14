"""How far rounding, and wrong arithmetic, move the trials that `nnag doctor` compares."""

from collections.abc import Callable
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from nnag.optim.nested import map_tensors
from tuning.doctor import trials

aten = torch.ops.aten
CONVOLUTIONS = {aten.convolution, aten.convolution_backward}
PRODUCTS = {aten.mm, aten.addmm, aten.bmm}
Change = Callable[[torch.Tensor], torch.Tensor]


class Changed(TorchDispatchMode):
    """Changes the factors and the results of some operations."""

    def __init__(
        self, operations: set[Any], factor: Change = torch.clone, result: Change = torch.clone
    ) -> None:
        super().__init__()
        self._operations, self._factor, self._result = operations, factor, result

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function.overloadpacket not in self._operations:
            return function(*args, **kwargs or {})
        return map_tensors(self._result, function(*map_tensors(self._factor, args), **kwargs or {}))


def cut_to_tf32(tensor: torch.Tensor, added: int = 0) -> torch.Tensor:
    return ((tensor.contiguous().view(torch.int32) + added) & -(2**13)).view(torch.float32)


def main() -> None:
    torch.set_num_threads(1)
    task = trials.make_task(tf32=False)
    reference = trials.train(task, "cpu")
    distance = trials.train(task, "cpu", stacked=True).distance_from(reference)
    print(f"{distance:.1e}  float32, with the sums in another order")
    causes = {
        "TF32 in the convolution": Changed(CONVOLUTIONS, lambda each: cut_to_tf32(each, 2**12)),
        "TF32 in every product, cut off": Changed(CONVOLUTIONS | PRODUCTS, cut_to_tf32),
        "products 0.1% too large": Changed(PRODUCTS, result=lambda each: 1.001 * each),
        "products 1% too large": Changed(PRODUCTS, result=lambda each: 1.01 * each),
    }
    for name, mode in causes.items():
        with mode:
            print(f"{trials.train(task, 'cpu').distance_from(reference):.1e}  {name}")


if __name__ == "__main__":
    main()
