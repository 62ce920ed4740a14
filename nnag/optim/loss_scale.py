"""Tell SVRG the factor by which a `GradScaler` has multiplied a loss.

`GivenScale` asks the scaler that the user has named. `ScaleFinder` is the fallback without one, and
reads private parts of autograd, which keeps the constant of each product. `scaler.scale(loss)`
multiplies by the scaler's own tensor, or by a copy of it if given several losses. Any other
constant is part of the loss.
"""

import functools
import gc
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch.amp import GradScaler
from torch.autograd.function import BackwardCFunction

from nnag.optim.graph import LossGraph
from nnag.optim.instances import live_instances
from nnag.optim.internals import own_scale

_NAME_THE_SCALER = "Name the scaler, as in SVRG(model, scaler=scaler)."


class GivenScale:
    """Reads the scale from a scaler. One that is disabled stands for none."""

    def __init__(self, scaler: GradScaler) -> None:
        if not isinstance(scaler, GradScaler):
            raise TypeError(
                f"scaler is a {type(scaler).__name__}, but it must be a torch.amp.GradScaler."
            )
        self._scaler = scaler

    def allow_search(self) -> None:
        """Do nothing, since the scaler is known."""

    def on_device(self, graph: LossGraph) -> torch.Tensor | None:
        """Return the scale in this loss, if it has one, without waiting for the device."""
        if not self._scaler.is_enabled():
            return None
        self._require_scaled(graph, may_wait=False)
        return self._scaler.scale(graph.loss.new_ones((), dtype=torch.float32))

    def on_host(self, graph: LossGraph) -> float | None:
        """Return the scale in this loss, if it has one. This may wait for the device."""
        if not self._scaler.is_enabled():
            return None
        self._require_scaled(graph, may_wait=not graph.loss.is_meta)
        return None if graph.loss.is_meta else self._scaler.get_scale()

    def _require_scaled(self, graph: LossGraph, *, may_wait: bool) -> None:
        if own_scale(self._scaler) is None or self._is_unscaled(graph, may_wait):
            raise ValueError(
                "SVRG's scaler has not scaled the loss. Let loss_of return scaler.scale(loss)."
            )

    def _is_unscaled(self, graph: LossGraph, may_wait: bool) -> bool:
        """Tell whether a loss surely lacks the scale. Reading a factor waits for the device."""
        factors = _visible_factors(graph)
        if factors is None or (not may_wait and any(map(_looks_like_a_scale, factors))):
            return False
        return not any(float(factor) == self._scaler.get_scale() for factor in factors)


class ScaleFinder:
    """Looks for a live scaler's scale in a loss. It remembers them, since the search is slow."""

    def __init__(self) -> None:
        self._scalers: list[GradScaler] = []
        self._searched = False

    def allow_search(self) -> None:
        """Let the next loss that may have an unknown scale start one more search."""
        self._searched = False

    def on_device(self, graph: LossGraph) -> torch.Tensor | None:
        """Return the scale in this loss, without waiting for the device. None and 1 mean none."""
        constants = list(filter(_looks_like_a_scale, _constants(graph)))
        own = self._own_among(constants)
        if own is None and not self._searched:
            self._search(graph, constants)
            own = self._own_among(constants)
        if own is not None:
            self.allow_search()  # should the user change to another scaler
            return own
        scales = self._scales_for(graph)
        if scales and _ends_in_a_hidden_product(graph):
            raise RuntimeError(
                "SVRG cannot see the loss's scale, because hooks on saved tensors hide it. "
                + _NAME_THE_SCALER
            )
        if not scales or not constants:
            return None
        # A copy is known only by its value.
        values = torch.stack([constant.to(graph.loss.device) for constant in constants])
        found = values.new_ones(())
        for scale in (scale.to(values.device) for scale in scales):
            found = torch.where((values == scale).any(), scale, found)
        return found

    def on_host(self, graph: LossGraph) -> float | None:
        """Return the scale in this loss, if it has one. This may wait for the device."""
        found = self.on_device(graph)
        if found is None or found.is_meta:
            return None
        is_own = self._own_among([found]) is not None
        return float(found) if is_own or found != 1 else None

    def _search(self, graph: LossGraph, constants: list[torch.Tensor]) -> None:
        """Find the live scalers if the loss may have a scale, and warn if that could be hidden."""
        _check_autograd()
        is_opaque = any(_is_opaque(node, graph) for node in graph.nodes)
        if not constants and not is_opaque:
            return
        self._find_scalers()
        if not is_opaque or self._shows_a_scale(graph, constants) or not self._scales_for(graph):
            return
        self._scalers = []
        gc.collect()  # a scaler that is only garbage deserves no warning
        self._find_scalers()
        if self._scales_for(graph) and not _ends_in_a_hidden_product(graph):
            warnings.warn(
                "A GradScaler is in use, and SVRG cannot see into all of the loss's graph. It "
                "takes the loss as unscaled, which gives wrong gradients if it is not. "
                f"{_NAME_THE_SCALER} For a loss without a scale, give one that is disabled.",
                RuntimeWarning,
                stacklevel=1,
            )

    def _find_scalers(self) -> None:
        self._scalers = [scaler for scaler in live_instances(GradScaler) if scaler.is_enabled()]
        self._searched = True

    def _shows_a_scale(self, graph: LossGraph, constants: list[torch.Tensor]) -> bool:
        values = {float(constant) for constant in constants if not constant.is_meta}
        return any(float(scale) in values for scale in self._scales_for(graph))

    def _scales(self) -> list[torch.Tensor]:
        return [scale for scale in map(own_scale, self._scalers) if scale is not None]

    def _scales_for(self, graph: LossGraph) -> list[torch.Tensor]:
        return [scale for scale in self._scales() if scale.device.type == graph.loss.device.type]

    def _own_among(self, constants: list[torch.Tensor]) -> torch.Tensor | None:
        return next((own for own in self._scales() for other in constants if other is own), None)


@functools.cache
def _check_autograd() -> None:
    """Raise unless a product's constant is still found where `_constants` looks for it."""
    scale = torch.tensor(2.0, device="cpu")
    with torch.enable_grad():
        graph = LossGraph(torch.ones((), device="cpu", requires_grad=True) * scale)
    # The caller's hooks on saved tensors, if there are any, make the product opaque instead.
    if not _ends_in_a_hidden_product(graph) and not any(c is scale for c in _constants(graph)):
        raise RuntimeError(
            f"With torch {torch.__version__}, SVRG cannot tell whether a loss is scaled. "
            f"{_NAME_THE_SCALER} For a loss without a scale, give one that is disabled."
        )


def _visible_factors(graph: LossGraph) -> list[torch.Tensor] | None:
    """Return the constant numbers that a loss's graph multiplies by, or None if some are hidden."""
    try:
        _check_autograd()
    except (AttributeError, RuntimeError):
        return None
    if not graph.nodes or any(isinstance(node, BackwardCFunction) for node in graph.nodes):
        return None
    constants = []
    for product in filter(_is_product, graph.nodes):
        for side, (source, _) in zip(("self", "other"), product.next_functions, strict=True):
            if source is None:
                if _is_hooked(product, side):
                    return None
                constants.append(getattr(product, f"_saved_{side}"))
    return [each for each in constants if each.numel() == 1 and not each.is_complex()]


def _constants(graph: LossGraph) -> Iterator[torch.Tensor]:
    for node in graph.nodes:
        if _is_product(node) and not _is_hooked(node):
            yield node._saved_other
        elif _is_compiled_end(node, graph):
            yield from node.saved_tensors


def _looks_like_a_scale(constant: torch.Tensor | None) -> bool:
    if constant is None or constant.requires_grad:
        return False
    return constant.ndim == 0 and constant.dtype == torch.float32


def _is_product(node: Any) -> bool:
    return type(node).__name__ == "MulBackward0"


def _is_hooked(product: Any, side: str = "other") -> bool:
    """Tell whether reading its constant would run a hook, which may repeat a checkpointed part."""
    return getattr(product, f"_raw_saved_{side}").unpack_hook is not None


def _is_compiled_end(node: Any, graph: LossGraph) -> bool:
    return type(node).__name__ == "CompiledFunctionBackward" and node is graph.nodes[0]


def _is_opaque(node: Any, graph: LossGraph) -> bool:
    """Tell whether a node may multiply by a constant that `_constants` does not see."""
    if _is_product(node):
        return node.next_functions[1][0] is None and _is_hooked(node)
    return isinstance(node, BackwardCFunction) and not _is_compiled_end(node, graph)


def _ends_in_a_hidden_product(graph: LossGraph) -> bool:
    return bool(graph.nodes) and _is_product(graph.nodes[0]) and _is_opaque(graph.nodes[0], graph)
