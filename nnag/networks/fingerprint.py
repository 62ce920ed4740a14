"""A few numbers that tell whether a problem is the same on another day or in another process."""

import contextlib
import hashlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import torch
from torch.overrides import TorchFunctionMode

from nnag.networks.gradients import loss_and_gradient
from nnag.networks.probing import some_batches
from nnag.networks.replica import Recipe, Replica
from nnag.networks.trying import data_to_try, round_as_the_host
from nnag.optim.seeding import seed_everything

# Far above what another processor's rounding does.
_TOLERANCE, _TOLERANCE_IN_16_BITS = 0.002, 0.05


@dataclass(frozen=True)
class Fingerprint:
    """What seed 0's model gives before any step, on the first training batch.

    It holds nothing that depends on a GPU's random numbers, which each kind draws otherwise. So
    one from any device compares with one from any other.
    """

    layers: str  # a hash of their kinds and their weights' shapes
    masks: str  # a hash of the host's dropout mask, which another processor may draw otherwise
    tolerance: float
    sizes: dict[str, float]  # of the loss and of its gradient, in each mode

    @classmethod
    def of(cls, recipe: Recipe, device: str = "cpu", batch: int | None = None) -> "Fingerprint":
        """Take the fingerprint once, so that it may hold values that would not come again.

        `batch` is a size for a loader's batch, in place of the one that the recipe tries.
        """
        replica = Replica(replace(recipe, autocast=None), 0, data_to_try(recipe, device))
        if batch:
            feed = replica.feeds["train"]
            feed.split_size = replace(feed.split_size, asked_size=batch)
        after_building = _gpu_draws(device)
        kinds = [type(layer).__name__ for layer in replica.layers.modules()]
        shapes = [tuple(weight.shape) for weight in replica.parameters]
        with replica.active():
            round_as_the_host(device)
            batches = some_batches(replica, "train")
            seed_everything(0)
            mask = torch.empty(1000).bernoulli_().tolist()
            weights_are_drawn_on_gpu = after_building != _gpu_draws(device)
            sizes = {}
            noted = _Noting16Bits()
            with contextlib.ExitStack() as stack:
                if device != "cpu":
                    # Or each worker would compile the model once more, for these settings.
                    stack.enter_context(torch.compiler.set_stance("force_eager"))
                    stack.enter_context(noted)
                for mode in ("training", "evaluation"):
                    before = _gpu_draws(device)
                    loss, gradient = loss_and_gradient(replica, batches)
                    if before == _gpu_draws(device) and not weights_are_drawn_on_gpu:
                        sizes[f"loss in {mode} mode"] = float(loss)
                        sizes[f"gradient in {mode} mode"] = float(gradient.norm())
                    replica.layers.eval()
            in_16_bits = any(weight.element_size() < 4 for weight in replica.parameters)
            in_16_bits |= recipe.process.switches.get("matmul") != "highest"
            in_16_bits |= noted.has_seen_any
        tolerance = _TOLERANCE_IN_16_BITS if in_16_bits else _TOLERANCE
        finite = {name: size for name, size in sizes.items() if math.isfinite(size)}
        return cls(_hash((kinds, shapes)), _hash(mask), tolerance, finite)

    @classmethod
    def if_repeatable(cls, recipe: Recipe, device: str = "cpu") -> "Fingerprint":
        """Take the fingerprint twice, and keep only what comes the same."""
        first = cls.of(recipe, device)
        second = cls.of(recipe, device)
        return replace(first, sizes=dict(sorted(first.sizes.items() & second.sizes.items())))

    def difference_from(self, other: "Fingerprint") -> str | None:
        """Say how two fingerprints differ, or return None if they agree."""
        if self.layers != other.layers:
            return "the model has other layers"
        tolerance = max(self.tolerance, other.tolerance)
        for name, ours in self.sizes.items():
            comparable = self.masks == other.masks or "evaluation" in name
            theirs = other.sizes.get(name, ours) if comparable else ours
            if not math.isclose(ours, theirs, rel_tol=tolerance, abs_tol=1e-6):
                return f"the first batch's {name} has the size {ours:.4g} in place of {theirs:.4g}"
        return None


class _Noting16Bits(TorchFunctionMode):
    """Notices a model that has an autocast of its own for CUDA, and so rounds more only there."""

    has_seen_any = False

    def __torch_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: tuple[object, ...] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        result = function(*args, **kwargs or {})
        if isinstance(result, torch.Tensor) and result.dtype in (torch.float16, torch.bfloat16):
            self.has_seen_any = True
        return result


def _gpu_draws(device: str) -> list[int]:
    """Return the state of a GPU's generator, which changes with each draw."""
    return [] if device == "cpu" else torch.cuda.get_rng_state(device).tolist()


def _hash(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()
