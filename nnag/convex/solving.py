"""What a linear model works out once: its smoothness and its minimiser.

The data may fill most of the memory, so whatever would copy it goes by blocks of rows.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg, eigsh

from nnag.arrays import Floats, Matrix, row_blocks
from nnag.convex.loss import Loss
from nnag.errors import InputError

_DENSE_UP_TO = 1000  # features, for which a Hessian is formed
_FACTORED_UP_TO = 12_000  # features of dense data, for which one is formed if nothing else works
_NEWTON_STEPS = 300
_TIGHTEST = 1e-8  # the relative residual that conjugate gradients aim for at the end


def blocks_of(rows: Matrix) -> Iterator[tuple[slice, Matrix]]:
    """Some rows at a time, with their place."""
    samples = rows.shape[0]
    places = row_blocks(samples, rows.size // samples)
    return ((some, rows if len(places) == 1 else rows[some]) for some in places)


def squared_norms(rows: Matrix) -> Floats:
    """‖a‖², for each row a."""
    return np.concatenate([(block * block).sum(axis=1) for _, block in blocks_of(rows)])


def mean_loss(loss: Loss, rows: Matrix, labels: Floats, x: Floats) -> float:
    """f(x), without the penalty."""
    total = sum(loss.value(block @ x, labels[some]).sum() for some, block in blocks_of(rows))
    return float(total / len(labels))


def largest_gram_eigenvalue(rows: Matrix) -> float:
    """λmax(AᵀA), for the matrix A of these rows."""
    samples, features = rows.shape
    if features <= min(samples, _DENSE_UP_TO):
        gram = sum(_gram(block) for _, block in blocks_of(rows))
        return float(np.linalg.eigvalsh(gram)[-1])
    if samples < features:
        rows = rows.T
    size = rows.shape[1]
    is_costly = sparse.issparse(rows) and rows.size > 2**24  # a sparse product copies its factor
    if size <= _DENSE_UP_TO and not is_costly:
        return float(np.linalg.eigvalsh(_dense(rows.T @ rows))[-1])
    operator = LinearOperator((size, size), lambda x: rows.T @ (rows @ x), dtype=float)
    start = np.random.default_rng(0).standard_normal(size)
    return float(eigsh(operator, k=1, which="LA", v0=start, return_eigenvectors=False)[0])


def minimise(
    loss: Loss, rows: Matrix, labels: Floats, l2: float, size: float
) -> tuple[Floats, float]:
    """x* and f* to the rounding of `size`, by Newton's method with a backtracking line search."""
    samples, features = rows.shape

    def f(x: Floats) -> float:
        return mean_loss(loss, rows, labels, x) + float(l2 / 2 * x @ x)

    x, steps_at_rounding, tolerance = np.zeros(features), 0, 0.01
    lowest, slopes, curvature = f(x), np.empty(samples), np.empty(samples)
    for _ in range(_NEWTON_STEPS):
        for some, block in blocks_of(rows):
            predictions = block @ x
            slopes[some] = loss.derivative(predictions, labels[some]) / samples
            curvature[some] = loss.second_derivative(predictions, labels[some]) / samples
        # Where a loss is a sloping line, Newton's step would miss what has no curvature.
        curvature[(curvature == 0) & (slopes != 0)] = 1e-6 * loss.curvature_bound / samples
        # The careful solver is slow, so it has its say only once the quick one has converged.
        careful = steps_at_rounding > 0
        direction = newton_direction(rows, slopes, curvature, l2, x, tolerance, careful=careful)
        # The slack accepts steps whose gain is below the rounding of f.
        decrement, slack, rounding = l2 * direction @ direction, 1e-15 * size, 1e-16 * size
        for some, block in blocks_of(rows):
            decrement += curvature[some] @ (block @ direction) ** 2
            # Each prediction is rounded, and by much if it is a difference of large terms.
            error = np.finfo(float).eps * (abs(block) @ abs(x))
            slack += abs(slopes[some]) @ error
            rounding += curvature[some] @ error**2
        highest, length = lowest + slack, 1.0
        while (lowest := f(x - length * direction)) > highest - length * decrement / 4:
            length /= 2
        x = x - length * direction
        if decrement < rounding:
            steps_at_rounding += 1
        if steps_at_rounding == 3:
            return x, lowest
        # Far from the optimum, a rough direction does as well as an exact one.
        distance = 0.0 if steps_at_rounding else float(decrement / size)
        tolerance = min(max(distance, _TIGHTEST), 0.01)
        # Once x separates two classes, going on along it takes f to 0, which Newton does slowly.
        if not l2 and lowest < 0.1 * size and f(2**10 * x) < 1e-18 * size:
            while (lowest := f(x)) >= 1e-18 * size:
                x = 2 * x
            return x, lowest
    raise InputError(
        "Newton's method did not find this data's optimum. Raise task.l2, "
        "or set task.standardize: true."
    )


def newton_direction(
    rows: Matrix,
    slopes: Floats,
    curvature: Floats,
    l2: float,
    x: Floats,
    tolerance: float = _TIGHTEST,
    *,
    careful: bool,
) -> Floats:
    """The d that solves (Aᵀ diag(curvature) A + l2·I) d = Aᵀ slopes + l2·x."""
    size, gradient = len(x), l2 * x + rows.T @ slopes
    diagonal = np.full(size, float(l2))
    for some, block in blocks_of(rows):
        diagonal += (block * block).T @ curvature[some]
    diagonal[diagonal == 0] = 1
    if size <= _DENSE_UP_TO:
        hessian = l2 * np.eye(size)
        for some, block in blocks_of(rows):
            hessian += _gram(sparse.diags_array(np.sqrt(curvature[some])) @ block)
        scale = diagonal**-0.5
        values, vectors = np.linalg.eigh(hessian * np.outer(scale, scale))
        trusted = values > 1e-11 * values[-1]
        if careful and not trusted.all():
            return _direction_by_qr(rows, slopes, curvature, l2, x, scale)
        values, vectors = values[trusted], vectors[:, trusted]
        return scale * (vectors @ (vectors.T @ (gradient * scale) / values))
    # Where columns are collinear, undamped steps would follow rounding errors without end.
    damped = l2 + 1e-14 * diagonal
    product = LinearOperator(
        (size, size), lambda x: rows.T @ (curvature * (rows @ x)) + damped * x, dtype=float
    )
    scaling = LinearOperator((size, size), lambda x: x / diagonal, dtype=float)
    can_factor = isinstance(rows, np.ndarray) and size <= _FACTORED_UP_TO
    most = 100 if can_factor else 2000
    direction, is_unfinished = cg(product, gradient, rtol=tolerance, maxiter=most, M=scaling)
    if is_unfinished and can_factor:
        inverse = _inverse_hessian(rows, curvature, l2 + 1e-11 * diagonal)
        return cg(product, gradient, direction, rtol=tolerance, maxiter=most, M=inverse)[0]
    return direction


def _inverse_hessian(rows: Floats, curvature: Floats, damping: Floats) -> LinearOperator:
    """By Cholesky's method, in place, since the Hessian can take a gigabyte."""
    hessian = np.diag(damping).T  # in the column order that LAPACK works in
    for some in row_blocks(len(rows), len(damping), least=1024):
        weighted = rows[some] * np.sqrt(curvature[some, None])
        hessian = linalg.blas.dsyrk(1.0, weighted.T, beta=1.0, c=hessian, overwrite_c=True)
    factor = linalg.cho_factor(hessian, overwrite_a=True, check_finite=False)
    return LinearOperator(
        hessian.shape, lambda x: linalg.cho_solve(factor, x, check_finite=False), dtype=float
    )


def _direction_by_qr(
    rows: Matrix, slopes: Floats, curvature: Floats, l2: float, x: Floats, scale: Floats
) -> Floats:
    """For columns that are collinear, or nearly so, as two columns of Unix times are.

    Forming the Hessian BᵀB squares the condition number, and would lose a real direction. So this
    solves min ‖B d − c‖, where Bᵀc is the gradient, taking some of B's rows at a time.
    """
    triangle = np.sqrt(l2) * np.column_stack([np.diag(scale), x])
    for some in row_blocks(len(slopes), len(x), least=8192):
        roots = np.sqrt(curvature[some])
        targets = np.divide(slopes[some], roots, out=np.zeros_like(roots), where=roots > 0)
        block = np.column_stack([roots[:, None] * _dense(rows[some]) * scale, targets])
        triangle = np.linalg.qr(np.vstack([triangle, block]), mode="r")
    # What is collinear to rounding, as one-hot columns are, is left out.
    return scale * np.linalg.lstsq(triangle[:, :-1], triangle[:, -1], rcond=1e-13)[0]


def _gram(block: Matrix) -> Floats:
    if 20 * block.size > math.prod(block.shape):  # then BLAS beats a sparse product
        block = _dense(block)
    return _dense(block.T @ block)


def _dense(matrix: Matrix) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
