"""The gradient sources, by whole-array operations. They draw what the kernel draws."""

from typing import Any, Generic

from nnag.arrays import Floats, Integers
from nnag.convex.elementwise import Array, copy_of
from nnag.convex.task import Function, SeedBatches


class GradientSource(Generic[Array]):
    """Full, minibatch or SVRG gradients, plus noise, at points[trial, seed, feature]."""

    def __init__(
        self,
        function: Function[Array],
        samples: int,
        batch: int | None,
        noise: Floats,
        seeds: Integers,
        *,
        reshuffle: bool = False,
    ) -> None:
        """`noise` has a value for each trial. Without a `batch` the gradients are full ones."""
        self._function: Function[Array] = function
        self._batch_size = batch
        self._noise: Array | None = function.array(noise[:, None, None]) if noise.any() else None
        self._snapshot: tuple[Array, Array] | None = None  # the point, and ∇f there
        self._draws: Any = function.draws(seeds, samples, reshuffle=reshuffle)
        self._latest: tuple[int, SeedBatches[Array]] | None = (
            None  # a line search asks for a draw again
        )

    @property
    def is_full(self) -> bool:
        """Whether each gradient is of all the samples."""
        return self._batch_size is None

    def take_snapshot(self, points: Array) -> None:
        """From now on, correct the minibatch gradients as SVRG does."""
        self._snapshot = copy_of(points), self.full(points)

    def gradients(self, points: Array, draw: int, full: Array | None = None) -> Array:
        """Draws count from 0, and come in turn. `full` is ∇f at the points, if that is known."""
        batch = self._batch(draw)
        if batch:
            gradients = batch.gradients(points)
        else:
            gradients = self.full(points) if full is None else full
        shift = self._shift(batch, draw, points.shape[-1])
        return gradients if shift is None else gradients + shift

    def values_and_gradients(self, points: Array, draw: int, origin: Array) -> tuple[Array, Array]:
        """For a line search, which needs the function whose gradients these are.

        That is the batch's loss plus a linear term, which is 0 at `origin`.
        """
        batch = self._batch(draw)
        if batch:
            values, gradients = batch.values(points), batch.gradients(points)
        else:
            gaps, gradients = self._function.gaps_and_gradients(as_rows(points))
            values = gaps.reshape(points.shape[:2]) + self._function.lowest
            gradients = gradients.reshape(points.shape)
        shift = self._shift(batch, draw, points.shape[-1])
        if shift is None:
            return values, gradients
        return values + (shift * (points - origin)).sum(-1), gradients + shift

    def full(self, points: Array) -> Array:
        """∇f, without any noise."""
        return self._function.gradients(as_rows(points)).reshape(points.shape)

    def _batch(self, draw: int) -> SeedBatches[Array] | None:
        if self._batch_size is None:
            return None
        if not self._latest or self._latest[0] != draw:
            self._latest = draw, self._function.batch(self._draws.rows(draw, self._batch_size))
        return self._latest[1]

    def _shift(self, batch: SeedBatches[Array] | None, draw: int, features: int) -> Array | None:
        """What is added to the gradient wherever it is taken: SVRG's correction, and the noise."""
        shift = None
        if batch and self._snapshot:
            snapshot, mean = self._snapshot
            shift = mean - batch.gradients(snapshot)
        if self._noise is not None:
            noise = self._noise * self._draws.noise(draw, features)
            shift = noise if shift is None else shift + noise
        return shift


def as_rows(points: Array) -> Array:
    """points[trial, seed, feature] as the rows that a `Function` takes."""
    return points.reshape(-1, points.shape[-1])
