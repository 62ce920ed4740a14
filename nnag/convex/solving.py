"""What a logistic task works out once: its smoothness, its minimiser, and whether it has one."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.linalg import LinearOperator, cg, eigsh
from scipy.special import expit

from nnag.arrays import Floats
from nnag.errors import InputError

_DENSE_UP_TO = 1000  # features, for which a Hessian is formed
_NEWTON_STEPS = 300


def largest_gram_eigenvalue(rows: Any) -> float:
    if rows.shape[0] < rows.shape[1]:
        rows = rows.T
    size = rows.shape[1]
    if size <= _DENSE_UP_TO:
        return float(np.linalg.eigvalsh(_dense(rows.T @ rows))[-1])
    gram = LinearOperator((size, size), lambda x: rows.T @ (rows @ x), dtype=float)
    start = np.random.default_rng(0).standard_normal(size)
    return float(eigsh(gram, k=1, which="LA", v0=start, return_eigenvectors=False)[0])


def is_separable(rows: Any) -> bool:
    """Whether a hyperplane separates the labels, even in part, so that the loss has no minimiser.

    By Stiemke's lemma there is none just when some positive weights on the rows sum them to 0.
    """
    rows = sparse.csr_array(rows)
    largest = abs(rows).max(axis=0).toarray()
    scaled = sparse.diags_array(1 / np.where(largest > 0, largest, 1)) @ rows.T
    samples, features = rows.shape
    result = linprog(np.zeros(samples), A_eq=scaled, b_eq=np.zeros(features), bounds=(1, None))
    if result.status not in (0, 2):
        raise InputError("Cannot tell whether this data has a minimiser. Set task.l2 above 0.")
    return bool(result.status == 2)


def minimise(rows: Any, l2: float) -> tuple[Floats, float]:
    """x* and f* to rounding, by Newton's method with a backtracking line search."""
    samples, features = rows.shape

    def loss(x: Floats) -> float:
        return float(np.logaddexp(0, -(rows @ x)).mean() + l2 / 2 * x @ x)

    x, polished = np.zeros(features), 0
    for _ in range(_NEWTON_STEPS):
        margins = rows @ x
        gradient = l2 * x - rows.T @ expit(-margins) / samples
        curvature = expit(margins) * expit(-margins) / samples
        direction = _newton_direction(rows, curvature, l2, gradient)
        decrement, value, length = gradient @ direction, loss(x), 1.0
        # The slack accepts steps whose gain is below the rounding of f.
        while loss(x - length * direction) > value - length * decrement / 4 + 1e-15:
            length /= 2
        x = x - length * direction
        polished += decrement < 1e-16
        if polished == 3:
            return x, loss(x)
    raise InputError(
        "Newton's method did not find this data's optimum. Raise task.l2, "
        "or set task.standardize: true."
    )


def _newton_direction(rows: Any, curvature: Floats, l2: float, gradient: Floats) -> Floats:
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


def _dense(matrix: Any) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
