"""What a linear model works out once: its smoothness and its minimiser."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, eigsh

from nnag.arrays import Floats, Matrix
from nnag.convex.loss import Loss
from nnag.errors import InputError

_DENSE_UP_TO = 1000  # features, for which a Hessian is formed
_NEWTON_STEPS = 300


def largest_gram_eigenvalue(rows: Matrix) -> float:
    """λmax(AᵀA), for the matrix A of these rows."""
    if rows.shape[0] < rows.shape[1]:
        rows = rows.T
    size = rows.shape[1]
    if size <= _DENSE_UP_TO:
        return float(np.linalg.eigvalsh(_dense(rows.T @ rows))[-1])
    gram = LinearOperator((size, size), lambda x: rows.T @ (rows @ x), dtype=float)
    start = np.random.default_rng(0).standard_normal(size)
    return float(eigsh(gram, k=1, which="LA", v0=start, return_eigenvectors=False)[0])


def minimise(
    loss: Loss, rows: Matrix, labels: Floats, l2: float, size: float
) -> tuple[Floats, float]:
    """x* and f* to the rounding of `size`, by Newton's method with a backtracking line search."""
    samples, features = rows.shape

    def f(x: Floats) -> float:
        return float(loss.value(rows @ x, labels).mean() + l2 / 2 * x @ x)

    x, steps_at_rounding = np.zeros(features), 0
    for _ in range(_NEWTON_STEPS):
        predictions = rows @ x
        gradient = l2 * x + rows.T @ loss.derivative(predictions, labels) / samples
        curvature = loss.second_derivative(predictions, labels) / samples
        # Where a loss is linear, Newton's step would miss the directions that have no curvature.
        curvature[curvature == 0] = 1e-6 * loss.curvature_bound / samples
        direction = _newton_direction(rows, curvature, l2, gradient)
        decrement, value, length = gradient @ direction, f(x), 1.0
        # The slack accepts steps whose gain is below the rounding of f.
        while f(x - length * direction) > value - length * decrement / 4 + 1e-15 * size:
            length /= 2
        x = x - length * direction
        if decrement < 1e-16 * size:
            steps_at_rounding += 1
        if steps_at_rounding == 3:
            return x, f(x)
    raise InputError(
        "Newton's method did not find this data's optimum. Raise task.l2, "
        "or set task.standardize: true."
    )


def _newton_direction(rows: Matrix, curvature: Floats, l2: float, gradient: Floats) -> Floats:
    size = len(gradient)
    diagonal = (rows * rows).T @ curvature + l2
    diagonal[diagonal == 0] = 1
    if size <= _DENSE_UP_TO:
        hessian = _dense(rows.T @ (sparse.diags_array(curvature) @ rows)) + l2 * np.eye(size)
        scale = diagonal**-0.5
        # Least squares, since one-hot columns make the Hessian singular.
        scaled = np.linalg.lstsq(hessian * np.outer(scale, scale), gradient * scale, rcond=1e-14)
        return scale * scaled[0]
    product = LinearOperator(
        (size, size), lambda x: rows.T @ (curvature * (rows @ x)) + l2 * x, dtype=float
    )
    return cg(product, gradient, rtol=1e-8, maxiter=2000, M=sparse.diags_array(1 / diagonal))[0]


def _dense(matrix: Matrix) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
