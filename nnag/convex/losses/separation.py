"""Whether a hyperplane separates two classes, at least in part.

That is so if some direction raises a sample's margin and lowers none. The logistic loss then falls
for ever along it, and has no minimiser. A linear program decides this, but only for small data. So
the answer is first sought in the point where Newton's method stopped, which mostly gives it away.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from nnag.arrays import Floats, Matrix
from nnag.convex.solving import blocks_of, newton_direction
from nnag.errors import InputError

# Newton's method goes on until a separated sample's loss is below rounding, far past this margin.
_FAR = 10.0
_NO_MOVE = 1e-7  # of a margin, as a share of the terms that it sums
_MOST_ENTRIES, _MOST_SECONDS = 2_000_000, 60  # for the linear program


def is_separable(rows: Matrix, labels: Floats, x: Floats) -> bool:
    """`x` is where Newton's method stopped, at the loss's infimum to rounding."""
    margins = rows @ x
    margins *= labels
    near = margins < _FAR
    del margins
    if near.all():
        return False
    if not near.any() or _has_one_sided_feature(rows, labels):
        return True

    # A separating direction moves no near sample. The part of x that moves none is likely one.
    rises, falls = _moves(rows, labels, near, x)
    if rises and not falls:
        return True
    # If that part of a random direction moves no far sample either, then that of none does.
    sizes = sum((block * block).sum(axis=0) for _, block in blocks_of(rows)) ** 0.5
    probe = np.random.default_rng(0).standard_normal(len(x)) / np.where(sizes > 0, sizes, 1)
    if not any(_moves(rows, labels, near, probe)):
        return False
    return by_linear_program(rows, labels)


def by_linear_program(rows: Matrix, labels: Floats) -> bool:
    """By Stiemke's lemma, nothing separates just when positive weights sum the signed rows to 0."""
    solved, infeasible, status = 0, 2, None
    if rows.size <= _MOST_ENTRIES:
        signed = sparse.csr_array(sparse.diags_array(labels) @ rows)
        largest = abs(signed).max(axis=0).toarray()
        scaled = sparse.diags_array(1 / np.where(largest > 0, largest, 1)) @ signed.T
        status = linprog(
            np.zeros(len(labels)),
            A_eq=scaled,
            b_eq=np.zeros(len(largest)),
            bounds=(1, None),
            options={"time_limit": _MOST_SECONDS},
        ).status
    if status not in (solved, infeasible):
        raise InputError("Cannot tell whether this data has a minimiser. Set task.l2 above 0.")
    return status == infeasible


def _has_one_sided_feature(rows: Matrix, labels: Floats) -> bool:
    """As a rare category is, whose few samples are all of one class."""
    raises, lowers = np.zeros((2, rows.shape[1]), bool)
    for some, block in blocks_of(rows):
        signed = block * labels[some, None]
        raises |= (signed > 0).sum(axis=0) > 0
        lowers |= (signed < 0).sum(axis=0) > 0
    return bool((raises != lowers).any())


def _moves(rows: Matrix, labels: Floats, near: np.ndarray, direction: Floats) -> tuple[bool, bool]:
    """Whether the part of a direction that moves no near sample raises a margin, and lowers one."""
    free, weights = direction, near.astype(float)
    for _ in range(2):  # the second round removes what the solver's tolerance left
        shifts = rows @ free
        shifts *= weights
        free = free - newton_direction(rows, shifts, weights, 0, free, careful=True)
        del shifts
    rises = falls = False
    for some, block in blocks_of(rows):
        moves, least = labels[some] * (block @ free), _NO_MOVE * (abs(block) @ abs(direction))
        rises, falls = rises or (moves > least).any(), falls or (moves < -least).any()
    return bool(rises), bool(falls)
