"""What a linear model works out once: its smoothness and its minimiser."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, eigsh

from nnag.arrays import Floats, Matrix
from nnag.convex.loss import Loss
from nnag.errors import InputError

_DENSE_UP_TO = 1000  # features, for which a Hessian is formed
_NEWTON_STEPS = 300
_ROWS_AT_ONCE = 8192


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

    x, sizes, steps_at_rounding = np.zeros(features), abs(rows), 0
    for _ in range(_NEWTON_STEPS):
        predictions = rows @ x
        slopes = loss.derivative(predictions, labels) / samples
        curvature = loss.second_derivative(predictions, labels) / samples
        # Where a loss is a sloping line, Newton's step would miss what has no curvature.
        curvature[(curvature == 0) & (slopes != 0)] = 1e-6 * loss.curvature_bound / samples
        # The careful solver is slow, so it has its say only once the quick one has converged.
        direction = _newton_direction(rows, slopes, curvature, l2, x, careful=steps_at_rounding > 0)
        decrement = curvature @ (rows @ direction) ** 2 + l2 * direction @ direction
        # Each prediction is rounded, and by much if it is a difference of large terms.
        error = np.finfo(float).eps * (sizes @ abs(x))
        # The slack accepts steps whose gain is below the rounding of f.
        highest, length = f(x) + 1e-15 * size + abs(slopes) @ error, 1.0
        while f(x - length * direction) > highest - length * decrement / 4:
            length /= 2
        x = x - length * direction
        if decrement < 1e-16 * size + curvature @ error**2:
            steps_at_rounding += 1
        if steps_at_rounding == 3:
            return x, f(x)
    raise InputError(
        "Newton's method did not find this data's optimum. Raise task.l2, "
        "or set task.standardize: true."
    )


def _newton_direction(
    rows: Matrix, slopes: Floats, curvature: Floats, l2: float, x: Floats, *, careful: bool
) -> Floats:
    size, gradient = len(x), l2 * x + rows.T @ slopes
    diagonal = (rows * rows).T @ curvature + l2
    diagonal[diagonal == 0] = 1
    if size <= _DENSE_UP_TO:
        hessian = _dense(rows.T @ (sparse.diags_array(curvature) @ rows)) + l2 * np.eye(size)
        scale = diagonal**-0.5
        values, vectors = np.linalg.eigh(hessian * np.outer(scale, scale))
        trusted = values > 1e-11 * values[-1]
        if careful and not trusted.all():
            return _direction_by_qr(rows, slopes, curvature, l2, x, scale)
        values, vectors = values[trusted], vectors[:, trusted]
        return scale * (vectors @ (vectors.T @ (gradient * scale) / values))
    product = LinearOperator(
        (size, size), lambda x: rows.T @ (curvature * (rows @ x)) + l2 * x, dtype=float
    )
    return cg(product, gradient, rtol=1e-8, maxiter=2000, M=sparse.diags_array(1 / diagonal))[0]


def _direction_by_qr(
    rows: Matrix, slopes: Floats, curvature: Floats, l2: float, x: Floats, scale: Floats
) -> Floats:
    """For columns that are collinear, or nearly so, as two columns of Unix times are.

    Forming the Hessian BᵀB squares the condition number, and would lose a real direction. So this
    solves min ‖B d − c‖, where Bᵀc is the gradient, taking some of B's rows at a time.
    """
    roots = np.sqrt(curvature)
    targets = np.divide(slopes, roots, out=np.zeros_like(slopes), where=roots > 0)
    triangle = np.sqrt(l2) * np.column_stack([np.diag(scale), x])
    for start in range(0, len(roots), _ROWS_AT_ONCE):
        some = slice(start, start + _ROWS_AT_ONCE)
        block = np.column_stack([roots[some, None] * _dense(rows[some]) * scale, targets[some]])
        triangle = np.linalg.qr(np.vstack([triangle, block]), mode="r")
    # What is collinear to rounding, as one-hot columns are, is left out.
    return scale * np.linalg.lstsq(triangle[:, :-1], triangle[:, -1], rcond=1e-13)[0]


def _dense(matrix: Matrix) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
