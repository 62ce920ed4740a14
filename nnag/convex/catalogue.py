"""The losses, by `task.kind`. A new one needs its file in `losses/`, and a line here."""

from nnag.convex.loss import Loss
from nnag.convex.losses import least_squares, logistic

LOSSES: dict[str, Loss] = {
    "logistic": logistic.Logistic(),
    "least-squares": least_squares.LeastSquares(),
}
