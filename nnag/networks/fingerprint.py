"""A few numbers that tell whether a problem is the same on another day or in another process."""

import hashlib
import math
from dataclasses import dataclass, replace

from nnag.networks.gradients import flat
from nnag.networks.probing import some_batches
from nnag.networks.replica import Recipe, Replica

# Far above what another processor's rounding does, also in bfloat16.
_TOLERANCE = 0.02


@dataclass(frozen=True)
class Fingerprint:
    """Of seed 0's model before any step, on the host and on the first batch of training data."""

    layers: str  # a hash of their kinds and their weights' shapes
    loss: float | None  # None where it is not finite, or no seed makes it the same twice
    gradient: float | None  # its norm

    @classmethod
    def of(cls, recipe: Recipe) -> "Fingerprint":
        """Taken once, so it may hold values that would not come again."""
        replica = Replica(replace(recipe, autocast=None), 0, recipe.site("cpu"))
        kinds = [type(each).__name__ for each in replica.layers.modules()]
        shapes = [tuple(each.shape) for each in replica.parameters]
        layers = hashlib.sha256(repr((kinds, shapes)).encode()).hexdigest()
        with replica.active():
            replica.layers.eval()  # processors differ in their dropout masks
            loss = replica.loss_of(some_batches(replica, "train")[0])
            if not loss.requires_grad:
                return cls(layers, None, None)
            loss.backward()
        gradients = [each.grad.to_dense() for each in replica.parameters if each.grad is not None]
        values = loss.item(), float(flat(gradients).norm()) if gradients else 0.0
        return cls(layers, *values) if all(map(math.isfinite, values)) else cls(layers, None, None)

    @classmethod
    def if_repeatable(cls, recipe: Recipe) -> "Fingerprint":
        """With only what comes the same twice."""
        first = cls.of(recipe)
        return first if first == cls.of(recipe) else cls(first.layers, None, None)

    def difference_from(self, other: "Fingerprint") -> str | None:
        """In words, or None if the two agree."""
        if self.layers != other.layers:
            return "the model has other layers"
        pairs = {"loss": (self.loss, other.loss), "gradient": (self.gradient, other.gradient)}
        for name, (ours, theirs) in pairs.items():
            known = ours is not None and theirs is not None
            if known and not math.isclose(ours or 0, theirs or 0, rel_tol=_TOLERANCE, abs_tol=1e-6):
                return f"the first batch's {name} has the size {ours:.3g} in place of {theirs:.3g}"
        return None
