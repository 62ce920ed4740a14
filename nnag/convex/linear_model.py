"""f(x) = the mean of a loss ℓ(a_i·x, y_i) over the samples, plus (l2/2)‖x‖²."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from typing_extensions import override

from nnag.arrays import Floats, Integers, Matrix, row_blocks
from nnag.convex.landscape import STARTS, Landscape, spectrum
from nnag.convex.lanes import WIDTH, aligned_zeros
from nnag.convex.loss import Loss
from nnag.convex.task import ROUNDING, ConvexTask, Function, SeedBatches
from nnag.data.options import LabelKind
from nnag.errors import InputError
from nnag.methods.method import Source
from nnag.trace import TaskFacts

if TYPE_CHECKING:
    import torch

_NEAR_OPTIMUM = 1e-5  # of f's size. Below it, f − f* has lost too many digits to subtraction
_MOST_GROWTH = 10  # of the mean gap over its start, on a run whose noise counts as bounded
_PREDICTIONS_IN_CACHE = 65_536
_NARROW = 128  # features, up to which a compiled pass is quicker than BLAS
_ENTRIES_IN_A_LANDSCAPE = 1_000_000  # of larger data, only some rows are looked at


def synthetic_data(
    loss: Loss, samples: int, features: int, seed: int, condition: float | None = None
) -> tuple[Floats, Floats]:
    """Draw features, and labels from a planted model.

    The features are the paper's, from N(1, 1), unless a `condition` number is asked for. That
    needs at least as many samples as features.
    """
    rng = np.random.default_rng(seed)
    planted = rng.standard_normal(features)
    rows = rng.standard_normal((samples, features))
    if condition is None:
        rows += 1
    else:
        _set_condition(rows, condition, rng)
    labels = rows @ planted
    for some in row_blocks(samples, 1):
        labels[some] = loss.draw_labels(labels[some], rng)
    return rows, labels


def _set_condition(rows: Floats, condition: float, rng: np.random.Generator) -> None:
    """Mix the columns, so that the eigenvalues of AᵀA/samples fall from 1 to 1/condition.

    The eigenvectors are random. Along the axes, a method that scales each coordinate by itself
    could undo the conditioning.
    """
    samples, features = rows.shape
    whitening = np.linalg.inv(np.linalg.cholesky(rows.T @ rows / samples)).T
    rotation, triangle = np.linalg.qr(rng.standard_normal((features, features)))
    rotation *= np.sign(triangle.diagonal())  # so that the signs do not depend on the library
    mixing = whitening * np.geomspace(1, condition**-0.5, features) @ rotation.T
    for some in row_blocks(samples, features):
        rows[some] = rows[some] @ mixing


class LinearModel(ConvexTask):
    """A loss on dense or sparse data. Building it finds L and the minimiser."""

    def __init__(
        self,
        loss: Loss,
        features: Matrix,
        labels: Floats,
        l2: float = 0.0,
        smoothness: Literal["tight", "paper"] | float = "tight",
    ) -> None:
        # Workers get a finished task, and need not load SciPy's solvers.
        from nnag.convex import solving

        self.loss, self.l2 = loss, l2
        self.rows = sparse.csr_array(features) if sparse.issparse(features) else features
        self.labels = np.asarray(labels, dtype=float)
        samples, width = self.rows.shape
        with np.errstate(over="ignore"):
            squared_norms = solving.squared_norms(self.rows)
            at_zero = solving.mean_loss(loss, self.rows, self.labels, np.zeros(width))
        if not 0 < squared_norms.max() < 1e200:
            raise InputError(
                "The features are all zero, or too large to square. Check the data, "
                "or set task.standardize: true."
            )
        if not 1e-200 < at_zero < 1e200:
            raise InputError("The labels are too small or too large for this loss. Rescale them.")
        size = _power_of_ten(at_zero)  # a loss may have the labels' units
        self.near_optimum = _NEAR_OPTIMUM * size
        tight = loss.curvature_bound * solving.largest_gram_eigenvalue(self.rows) / samples + l2
        named = {"tight": tight, "paper": float(squared_norms.max())}
        # Without a minimiser this is a point whose loss is the infimum, to rounding.
        self.minimiser, self.lowest = solving.minimise(loss, self.rows, self.labels, l2, size)
        self.why_no_minimiser = (
            None if l2 > 0 else loss.why_no_minimiser(self.rows, self.labels, self.minimiser)
        )
        self.best_predictions = self.rows @ self.minimiser
        self.squared_norms = squared_norms
        self.facts = TaskFacts(
            samples=samples,
            features=width,
            smoothness=named[smoothness] if isinstance(smoothness, str) else smoothness,
            true_smoothness=tight,
            optimum=None if self.why_no_minimiser else self.lowest,
            convex=True,
            rounding=ROUNDING,
        )
        if loss.label_kind is LabelKind.NUMERIC:
            self.facts = replace(self.facts, rounding=self._rounding_level())

    @cached_property
    def compressed_rows(self) -> tuple[Integers, NDArray[np.uint32], Floats, Floats]:
        """Row starts, columns, values and labels, in the types that the kernel is built for."""
        rows = sparse.csr_array(self.rows, copy=True)
        rows.sum_duplicates()  # the kernel counts on each column coming once, and in order
        # Copies, since Ray's shared arrays are read-only, which to Numba is another type.
        starts, columns = rows.indptr.astype(np.int64), rows.indices.astype(np.uint32)
        return starts, columns, rows.data.astype(float), self.labels.copy()

    @property
    @override
    def row_entries(self) -> float | None:
        return None if isinstance(self.rows, np.ndarray) else self.rows.nnz / self.facts.samples

    @property
    def has_bounded_variance(self) -> bool:
        """Whether one σ² holds for a minibatch's gradient at every x."""
        return math.isfinite(self.loss.derivative_span)

    def sample_variance(self, source: Source, mean_gaps: Floats) -> float:
        """docs/theory.md derives both cases."""
        if self.has_bounded_variance:
            return float(self.squared_norms.mean()) * self.loss.derivative_span**2
        largest_gap = float(mean_gaps.max())
        # A σ² that followed any growth would make every bound hold, however far a run blew up.
        if not largest_gap <= _MOST_GROWTH * mean_gaps[0]:
            return math.inf
        growth = 4 * self.loss.curvature_bound * float(self.squared_norms.max()) * largest_gap
        if source in (Source.SVRG, Source.SAGA):
            return 2 * growth
        slopes = self.loss.derivative(self.best_predictions, self.labels)
        return 2 * float((self.squared_norms * slopes**2).mean()) + growth

    @override
    def gaps(self, points: Floats) -> Floats:
        return self._gaps(points, self._mean_losses(points))

    @override
    def gradients(self, points: Floats) -> Floats:
        gradients = self.l2 * points
        self._mean_losses(points, gradients)
        return gradients

    @override
    def gaps_and_gradients(self, points: Floats) -> tuple[Floats, Floats]:
        gradients = self.l2 * points
        return self._gaps(points, self._mean_losses(points, gradients)), gradients

    @override
    def gradients_and_moments(self, points: Floats) -> tuple[Floats, Floats]:
        gradients, moments = self.l2 * points, np.empty(len(points))
        self._mean_losses(points, gradients, moments)
        return gradients, moments

    @override
    def batch(self, rows: Integers) -> SeedBatches[Floats]:
        if isinstance(self.rows, np.ndarray):
            features = self.rows[rows]
        else:
            features = self.rows[rows.ravel()].toarray().reshape(*rows.shape, -1)
        return SeedBatches(features, self.labels[rows], self.loss, self.l2)

    @override
    def landscape(self) -> Landscape:
        some = slice(None, None, math.ceil(self.rows.size / _ENTRIES_IN_A_LANDSCAPE))
        rows, labels, norms = self.rows[some], self.labels[some], self.squared_norms[some]
        bends = self.loss.second_derivative(self.best_predictions[some], labels)
        slopes = self.loss.derivative(self.best_predictions[some], labels)

        def hessian_times(vectors: Floats) -> Floats:
            return rows.T @ (bends[:, None] * (rows @ vectors)) / len(labels) + self.l2 * vectors

        starts = self.starts(np.arange(STARTS)).T
        first_slopes = self.loss.derivative(rows @ starts, labels[:, None])
        gradients = rows.T @ first_slopes / len(labels) + self.l2 * starts
        curvatures = bends * norms  # each sample's. The largest ones decide what is stable.
        shares = curvatures / max(curvatures.sum(), 1e-300)
        assert self.facts.true_smoothness
        return Landscape(
            self.facts.true_smoothness,
            self.loss.curvature_bound * float(self.squared_norms.mean()) + self.l2,
            float(shares @ curvatures),
            float((slopes**2 * norms).mean()),
            *spectrum(hessian_times, starts - self.minimiser[:, None]),
            slope=float(np.linalg.norm(gradients) / STARTS**0.5),
        )

    @override
    def on(self, device: str) -> Function["torch.Tensor"]:
        from nnag.convex.linear_model_torch import TorchLinearModel

        return TorchLinearModel(self, device)

    def _rounding_level(self) -> float:
        """In the labels' units: the rounding of f*, but always far below where runs start."""
        from nnag.convex.solving import blocks_of

        starting_gap = 0.0
        for seed in range(WIDTH):  # one at a time and by blocks, since the data may be huge
            offset = self.starts(np.array([seed]))[0] - self.minimiser
            above = sum(
                self.loss.sums_above_tangents(
                    (block @ offset)[:, None],
                    self.best_predictions[some, None],
                    self.labels[some, None],
                )[0]
                for some, block in blocks_of(self.rows)
            )
            starting_gap += (
                float(above / self.facts.samples + self.l2 / 2 * offset @ offset) / WIDTH
            )
        # Where f* is 0, what is left is the square of the predictions' own rounding.
        terms = (abs(block) @ abs(self.minimiser) for _, block in blocks_of(self.rows))
        floor = 1e-26 * float(sum(each @ each for each in terms)) / self.facts.samples
        return _power_of_ten(max(ROUNDING * min(self.lowest, starting_gap), floor))

    def _mean_losses(
        self, points: Floats, gradients: Floats | None = None, moments: Floats | None = None
    ) -> Floats:
        """Return the losses without the penalty. Add to `gradients` and fill `moments`, if any."""
        if self._is_narrow() and (narrow_sums := self.loss.narrow_sums()):
            return self._narrow_means(narrow_sums, points, gradients, moments)
        samples, losses = self.facts.samples, np.empty(len(points))
        features, columns, labels = self.facts.features, np.empty((0, 0)), self.labels[:, None]
        for chunk in self._chunks(len(points)):
            count = len(points[chunk])
            if count != columns.shape[1]:  # whole lanes, for a loss whose sums are compiled
                columns = aligned_zeros(features, math.ceil(count / WIDTH)).reshape(features, -1)
            columns[:, :count] = points[chunk].T
            predictions = np.ascontiguousarray(self.rows @ columns)
            if gradients is None:
                losses[chunk] = self.loss.sums(predictions, labels)[:count] / samples
                continue
            sums, slopes = self.loss.sums_and_derivatives(predictions, labels)
            losses[chunk] = sums[:count] / samples
            gradients[chunk] += (self.rows.T @ slopes).T[:count] / samples
            if moments is not None:
                squares = np.square(slopes, out=slopes)
                moments[chunk] = (self.squared_norms @ squares)[:count] / samples
        return losses

    def _is_narrow(self) -> bool:
        rows = self.rows
        is_plain = isinstance(rows, np.ndarray) and rows.flags.c_contiguous and rows.dtype == float
        return is_plain and self.facts.features <= _NARROW

    def _narrow_means(
        self,
        narrow_sums: Callable[..., Floats],
        points: Floats,
        gradients: Floats | None,
        moments: Floats | None,
    ) -> Floats:
        """Do the work of `_mean_losses` with one point in each lane."""
        count, features = points.shape
        samples = self.facts.samples
        blocks = math.ceil(count / WIDTH)
        padded = np.zeros((blocks * WIDTH, features))
        padded[:count] = points
        lanes = aligned_zeros(blocks, features)
        lanes[:] = padded.reshape(blocks, WIDTH, features).transpose(0, 2, 1)
        gradient_sums = aligned_zeros(0 if gradients is None else blocks, features)
        moment_sums = np.zeros((0 if moments is None else blocks, WIDTH))
        data = map(_read_only, (self.rows, self.labels, self.squared_norms))
        sums = narrow_sums(*data, lanes, gradient_sums, moment_sums)
        if gradients is not None:
            gradients += gradient_sums.transpose(0, 2, 1).reshape(-1, features)[:count] / samples
        if moments is not None:
            moments[:] = moment_sums.ravel()[:count] / samples
        return sums[:count] / samples

    def _gaps(self, points: Floats, losses: Floats) -> Floats:
        gaps = losses - self.lowest
        if self.l2:
            gaps += self.l2 / 2 * np.einsum("ij,ij->i", points, points)
        near = np.flatnonzero(gaps < self.near_optimum)
        best, labels = self.best_predictions[:, None], self.labels[:, None]
        for chunk in self._chunks(len(near)):
            offsets = points[near[chunk]] - self.minimiser
            shifts = np.ascontiguousarray(self.rows @ offsets.T)
            above = self.loss.sums_above_tangents(shifts, best, labels) / self.facts.samples
            gaps[near[chunk]] = above + self.l2 / 2 * (offsets**2).sum(axis=1)
        return gaps

    def _chunks(self, points: int) -> list[slice]:
        size = max(_PREDICTIONS_IN_CACHE // self.facts.samples // WIDTH, 1) * WIDTH
        return [slice(start, start + size) for start in range(0, points, size)]


def _read_only(values: Floats) -> Floats:
    """Return a view like Ray's shared arrays, so that Numba need not compile for two types."""
    view = np.ascontiguousarray(values).view()
    view.flags.writeable = False
    return view


def _power_of_ten(value: float) -> float:
    """The next one up, which unlike the value is the same on every machine."""
    return 10.0 ** math.ceil(math.log10(value))
