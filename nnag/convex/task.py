"""What running a trial asks of a convex task."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic

import numpy as np
from typing_extensions import override

from nnag.arrays import Floats, Integers
from nnag.convex.elementwise import Array, library_of
from nnag.convex.landscape import Landscape
from nnag.convex.loss import Loss
from nnag.convex.randomness import START, HostDraws, normals
from nnag.errors import InputError
from nnag.methods.method import Source
from nnag.trace import TaskFacts

if TYPE_CHECKING:
    import torch

    from nnag.convex.randomness_torch import DeviceDraws

ROUNDING = 1e-14  # of a sum of many terms in float64, relative to its size


@dataclass(frozen=True)
class SeedBatches(Generic[Array]):
    """A minibatch for each seed. Its methods take points[trial, seed, feature]."""

    features: Array  # by seed, member and feature
    labels: Array  # by seed and member
    loss: Loss
    l2: float

    def values(self, points: Array) -> Array:
        """The batch's mean loss, with the penalty."""
        losses = self.loss.value(self._predictions(points), self.labels)
        return losses.mean(-1) + self.l2 / 2 * (points * points).sum(-1)

    def gradients(self, points: Array) -> Array:
        """The gradients of `values`."""
        slopes = self.loss.derivative(self._predictions(points), self.labels)
        sums = library_of(points).einsum("tsm,smf->tsf", slopes, self.features)
        return sums / self.labels.shape[1] + self.l2 * points

    def _predictions(self, points: Array) -> Array:
        return library_of(points).einsum("tsf,smf->tsm", points, self.features)


class Function(ABC, Generic[Array]):
    """f, for points that are the rows of a NumPy array, or of a tensor on one device."""

    minimiser: Array
    lowest: float  # f*, or the infimum where there is no minimiser

    @abstractmethod
    def gaps_and_gradients(self, points: Array) -> tuple[Array, Array]:
        """f − f* and ∇f, which share most of their work."""

    def gaps(self, points: Array) -> Array:
        """f − f*."""
        return self.gaps_and_gradients(points)[0]

    def gradients(self, points: Array) -> Array:
        """∇f."""
        return self.gaps_and_gradients(points)[1]

    def gradients_and_moments(self, points: Array) -> tuple[Array, Array]:
        """∇f, and the mean square of one sample's gradient without the penalty's part."""
        return self.gradients(points), library_of(points).zeros_like(points[:, 0])

    def draws(self, seeds: Integers, samples: int, *, reshuffle: bool) -> "HostDraws | DeviceDraws":
        """The seeds' random numbers, drawn where this function takes its points."""
        if isinstance(self.minimiser, np.ndarray):
            return HostDraws(seeds, samples, reshuffle=reshuffle)
        from nnag.convex.randomness_torch import DeviceDraws

        return DeviceDraws(seeds, samples, str(self.minimiser.device), reshuffle=reshuffle)

    def batch(self, rows: Any) -> SeedBatches[Array]:
        """The samples whose numbers are rows[seed, member], as `draws` gives them."""
        raise InputError("This task has no samples, so it serves full gradients alone.")

    @abstractmethod
    def array(self, values: Floats) -> Array:
        """The values as this function takes its points."""

    def numpy(self, values: Array) -> Floats:
        """The reverse of `array`."""
        return values if isinstance(values, np.ndarray) else values.cpu().numpy()

    def wait(self) -> None:
        """Return once the device has done its work. Only a GPU runs behind the program."""
        if not isinstance(self.minimiser, np.ndarray) and self.minimiser.is_cuda:
            import torch

            torch.cuda.synchronize(self.minimiser.device)


class ConvexTask(Function[Floats]):
    """A convex function in NumPy, with what the theory needs to know of it."""

    facts: TaskFacts

    @abstractmethod
    def on(self, device: str) -> Function["torch.Tensor"]:
        """The same function for torch tensors on a device."""

    @abstractmethod
    def landscape(self) -> Landscape:
        """The numbers from which a search guesses a good step."""

    @override
    def array(self, values: Floats) -> Floats:
        return values

    def starts(self, seeds: Integers) -> Floats:
        """Each seed's starting point."""
        return normals(seeds, START, 0, self.facts.features)

    def sample_variance(self, source: Source, mean_gaps: Floats) -> float:
        """σ² for batches of one sample, on a run with these gaps. Infinite if there is none."""
        return 0.0

    @property
    def row_entries(self) -> float | None:
        """The mean number of entries in a sample, if the data is sparse."""
        return None
