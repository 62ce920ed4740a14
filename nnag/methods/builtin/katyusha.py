"""Katyusha (Allen-Zhu, 2017): SVRG with Nesterov's momentum, and a pull towards the snapshot."""

from nnag.methods.method import DefaultSpace, Method, Routine, Source, log_range
from nnag.methods.parameters import ABOVE_ZERO, Parameter
from nnag.methods.reference import Reference

_TAU = Parameter(
    "τ1, the weight of the momentum sequence in each step's point",
    "a number above 0, and at most 0.5",
    least=ABOVE_ZERO,
    most=0.5,
)

METHODS = (
    Method(
        "katyusha",
        Source.SVRG,
        routine=Routine(
            Reference("nnag.convex.katyusha:run_katyusha"), in_kernel=True, by_epoch=True
        ),
        convex=DefaultSpace(
            {"lr": log_range("0.03/L", "10/L"), "tau": log_range(0.005, 0.5)}, {"batch": 1}
        ),
        own_parameters={"tau": _TAU},
    ),
)
