"""A few numbers that tell whether a problem is the same on another day or in another process."""

import hashlib
import math
from dataclasses import dataclass, replace

import torch

from nnag.networks.gradients import loss_and_gradient
from nnag.networks.probing import some_batches
from nnag.networks.replica import Recipe, Replica
from nnag.optim.seeding import seed_everything

# Far above what another processor's rounding does.
_TOLERANCE, _TOLERANCE_IN_16_BITS = 0.002, 0.05


@dataclass(frozen=True)
class Fingerprint:
    """What seed 0's model gives before any step, on the host and on the first training batch."""

    layers: str  # a hash of their kinds and their weights' shapes
    masks: str  # a hash of a dropout mask, which another kind of processor draws otherwise
    tolerance: float
    sizes: dict[str, float]  # of the loss and of its gradient, in each mode

    @classmethod
    def of(cls, recipe: Recipe) -> "Fingerprint":
        """Take the fingerprint once, so that it may hold values that would not come again."""
        replica = Replica(replace(recipe, autocast=None), 0, recipe.device_data("cpu"))
        kinds = [type(layer).__name__ for layer in replica.layers.modules()]
        shapes = [tuple(weight.shape) for weight in replica.parameters]
        with replica.active():
            batches = some_batches(replica, "train")
            seed_everything(0)
            mask = torch.empty(1000).bernoulli_().tolist()
            sizes = {}
            for mode in ("training", "evaluation"):
                loss, gradient = loss_and_gradient(replica, batches)
                sizes[f"loss in {mode} mode"] = float(loss)
                sizes[f"gradient in {mode} mode"] = float(gradient.norm())
                replica.layers.eval()
            in_16_bits = any(weight.element_size() < 4 for weight in replica.parameters)
            in_16_bits |= recipe.process.switches.get("matmul") != "highest"
        tolerance = _TOLERANCE_IN_16_BITS if in_16_bits else _TOLERANCE
        finite = {name: size for name, size in sizes.items() if math.isfinite(size)}
        return cls(_hash((kinds, shapes)), _hash(mask), tolerance, finite)

    @classmethod
    def if_repeatable(cls, recipe: Recipe) -> "Fingerprint":
        """Take the fingerprint twice, and keep only what comes the same."""
        first = cls.of(recipe)
        second = cls.of(recipe)
        return replace(first, sizes=dict(sorted(first.sizes.items() & second.sizes.items())))

    def difference_from(self, other: "Fingerprint") -> str | None:
        """Say how two fingerprints differ, or return None if they agree."""
        if self.layers != other.layers:
            return "the model has other layers"
        for name, ours in self.sizes.items():
            comparable = self.masks == other.masks or "evaluation" in name
            theirs = other.sizes.get(name, ours) if comparable else ours
            if not math.isclose(ours, theirs, rel_tol=self.tolerance, abs_tol=1e-6):
                return f"the first batch's {name} has the size {ours:.4g} in place of {theirs:.4g}"
        return None


def _hash(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()
