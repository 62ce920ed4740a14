"""L-BFGS (Liu and Nocedal, 1989) on full gradients, as SciPy implements it."""

from nnag.methods.method import DefaultSpace, Method, Routine, Source
from nnag.methods.parameters import Parameter
from nnag.methods.reference import Reference

_HISTORY = Parameter(
    "the past steps that its model of the curvature keeps",
    "a whole number from 1 to 1,000",
    least=1,
    most=1000,
    whole=True,
)

METHODS = (
    Method(
        "lbfgs",
        Source.FULL,
        routine=Routine(Reference("nnag.convex.lbfgs:run_lbfgs")),
        convex=DefaultSpace({"history": [5, 10, 20, 40]}),
        own_parameters={"history": _HISTORY},
    ),
)
