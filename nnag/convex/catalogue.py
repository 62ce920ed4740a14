"""The losses, by `task.kind`. A new one needs its file in `losses/`, and a line here."""

from nnag.convex.loss import Loss
from nnag.convex.losses.least_squares import LeastSquares
from nnag.convex.losses.logistic import Logistic

LOSSES: dict[str, Loss] = {
    "logistic": Logistic(),
    "least-squares": LeastSquares(),
}
