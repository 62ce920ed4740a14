"""Tell whether a `GradScaler` has multiplied a loss, and by what.

Autograd keeps the constant of each product. `scaler.scale(loss)` multiplies by the scaler's own
tensor, or by a copy of it if given several losses. Any other constant is part of the loss.
"""

from collections.abc import Iterator

import torch
from torch.amp import GradScaler

from nnag.optim.graph import LossGraph
from nnag.optim.instances import live_instances


class ScaleFinder:
    """Remembers the scalers that it has met, since searching for them is slow."""

    def __init__(self) -> None:
        self._scalers: list[GradScaler] = []
        self._searched = False

    def allow_search(self) -> None:
        """Let the next constant of unknown origin start one more search."""
        self._searched = False

    def on_device(self, graph: LossGraph) -> torch.Tensor | None:
        """The scale in this loss, without waiting for the device. None and 1 both mean none."""
        constants = list(filter(_looks_like_a_scale, _constants(graph)))
        hidden = _ends_in_a_hidden_product(graph)
        if not constants and not hidden:
            return None
        if not self._searched and self._own_among(constants) is None:
            self._scalers = [each for each in live_instances(GradScaler) if each.is_enabled()]
            self._searched = True
        if (own := self._own_among(constants)) is not None:
            return own
        scales = [each for each in self._scales() if each.device.type == graph.loss.device.type]
        if not scales:
            return None
        if hidden:
            raise RuntimeError(
                "SVRG cannot see the loss's scale, because hooks on saved tensors hide it. Call "
                "scaler.scale() outside save_on_cpu() or checkpoint()."
            )
        # A copy is known only by its value.
        values = torch.stack([each.to(graph.loss.device) for each in constants])
        found = values.new_ones(())
        for scale in (each.to(values.device) for each in scales):
            found = torch.where((values == scale).any(), scale, found)
        return found

    def on_host(self, graph: LossGraph) -> float | None:
        """The scale in this loss, if it has one. This may wait for the device."""
        found = self.on_device(graph)
        if found is None or found.is_meta:
            return None
        is_own = self._own_among([found]) is not None
        return float(found) if is_own or found != 1 else None

    def _scales(self) -> list[torch.Tensor]:
        return [scaler._scale for scaler in self._scalers if scaler._scale is not None]

    def _own_among(self, constants: list[torch.Tensor]) -> torch.Tensor | None:
        return next((own for own in self._scales() for each in constants if each is own), None)


def _constants(graph: LossGraph) -> Iterator[torch.Tensor]:
    for node in graph.nodes:
        kind = type(node).__name__
        # Unpacking through a hook may run a checkpointed part of the model again.
        if kind == "MulBackward0" and node._raw_saved_other.unpack_hook is None:
            yield node._saved_other
        elif kind == "CompiledFunctionBackward" and node is graph.nodes[0]:
            yield from node.saved_tensors


def _looks_like_a_scale(constant: torch.Tensor | None) -> bool:
    if constant is None or constant.requires_grad:
        return False
    return constant.ndim == 0 and constant.dtype == torch.float32


def _ends_in_a_hidden_product(graph: LossGraph) -> bool:
    if not graph.nodes or type(last := graph.nodes[0]).__name__ != "MulBackward0":
        return False
    return last.next_functions[1][0] is None and last._raw_saved_other.unpack_hook is not None
