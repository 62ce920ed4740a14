"""Take a loss's gradients without leaving a trace in any `.grad`."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import torch

PerParameter: TypeAlias = dict[torch.Tensor, torch.Tensor]


class LossGraph:
    """A loss, and the autograd nodes that lead to it."""

    def __init__(self, loss: torch.Tensor) -> None:
        if not isinstance(loss, torch.Tensor) or loss.numel() != 1:
            found = f"shape {tuple(loss.shape)}" if torch.is_tensor(loss) else type(loss).__name__
            raise ValueError(
                f"loss_of must return the batch's mean loss as a tensor of one number, not {found}."
            )
        self.loss = loss
        self.nodes: list[Any] = [loss.grad_fn] if loss.grad_fn else []
        seen = {None, *self.nodes}
        for node in self.nodes:
            for earlier, _ in node.next_functions:
                if earlier not in seen:
                    seen.add(earlier)
                    self.nodes.append(earlier)

    def gradients(self, parameters: Sequence[torch.Tensor], factor: float = 1.0) -> PerParameter:
        """Return the gradients of factor · loss, dense or sparse, for the parameters it reaches."""
        if not parameters:
            return {}
        loss = self.loss if factor == 1 else self.loss * factor
        # Reentrant checkpointing hides its parameters from `grad`, which may not even raise.
        if any("CheckpointFunction" in kind.__name__ for kind in set(map(type, self.nodes))):
            found = self._through_backward(loss, parameters)
        else:
            found = torch.autograd.grad(loss, parameters, allow_unused=True)
        pairs = zip(parameters, found, strict=True)
        return {parameter: gradient for parameter, gradient in pairs if gradient is not None}

    def _through_backward(
        self, loss: torch.Tensor, parameters: Sequence[torch.Tensor]
    ) -> Sequence[torch.Tensor | None]:
        leaves = [node.variable for node in self.nodes if hasattr(node, "variable")]
        kept = {leaf: leaf.grad for leaf in (*parameters, *leaves)}
        try:
            for leaf in kept:
                leaf.grad = None
            loss.backward()
            return [parameter.grad for parameter in parameters]
        finally:
            for leaf, gradient in kept.items():
                leaf.grad = gradient
