"""Per-FE-C of Laborde and Oberman (2020), as a recurrence in its look-ahead point."""

from nnag.arrays import Floats
from nnag.methods.builtin.nnag import C_RANGE, decaying_steps
from nnag.methods.method import DefaultSpace, Method, Source
from nnag.methods.rule import Coefficients, Rule
from nnag.methods.step_size import StepSize

ALPHA = 0.75


def _per_fe_c(k: Floats, smoothness: float, c: float) -> Coefficients:
    s, _ = decaying_steps(k, c, ALPHA)
    s_next, t_next = decaying_steps(k + 1, c, ALPHA)
    return Coefficients(
        r=2 * s_next / (t_next - 2 * s_next), h=s / smoothness**0.5, w=s_next * t_next / 2
    )


RULE = Rule(_per_fe_c, pointwise=True, has_w0=True, looks_ahead=True)

METHODS = (
    Method(
        "per-fe-c",
        Source.FULL,
        rule=RULE,
        convex=DefaultSpace({"c": C_RANGE}, {"noise": 0.0}),
        step_size=StepSize("c"),
    ),
)
