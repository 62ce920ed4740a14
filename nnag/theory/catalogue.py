"""The bounds that runs are judged by. A new one needs its file in `bounds/`, and a line here."""

from functools import partial

from nnag.methods.method import Method
from nnag.methods.parameters import Setting
from nnag.theory.bound import Bound, BoundFromEnergy, Energy, TallyRequest
from nnag.theory.bounds.laborde_oberman import LabordeObermanBound
from nnag.theory.bounds.theorem_3_1 import NagBound, NagGradientBound
from nnag.theory.bounds.theorem_5_1 import Observed, Printed, Repaired
from nnag.theory.bounds.theorem_5_2 import ModifiedNnagBound, ModifiedNnagGradientBound

# Every run gets a verdict on these, if only `not-applicable`.
PRINTED, REPAIRED, OBSERVED = Printed(), Repaired(), Observed()

BOUNDS: list[Bound] = [
    PRINTED,
    REPAIRED,
    OBSERVED,
    NagBound(),
    ModifiedNnagBound(),
    LabordeObermanBound(),
    NagGradientBound(),
    ModifiedNnagGradientBound(),
]


def bounds_on(method: Method) -> dict[str, Bound]:
    """Return the bounds that speak of a method, by key."""
    bounds = [bound for bound in BOUNDS if bound.applies_to(method)]
    by_key = {bound.key: bound for bound in bounds}
    if len(by_key) < len(bounds):
        raise ValueError(f"Two bounds on {method.name} have the same key. Give one another.")
    return by_key


def theorem_covers(method: Method) -> bool:
    """Whether Theorem 5.1 speaks of the method, so that it has c, α and β, and a k0."""
    return PRINTED.key in bounds_on(method)


def headings() -> dict[str, str]:
    """The key of each verdict that a run can get, with its heading."""
    return {bound.key: bound.heading for bound in BOUNDS}


def first_step_names() -> list[str]:
    """The names of the steps from which bounds start, such as k0."""
    names = (bound.first_step_name for bound in BOUNDS if isinstance(bound, BoundFromEnergy))
    return list(dict.fromkeys(names))


def field_name(key: str, quantity: str) -> str:
    """The name of a bound's result in MLflow and in JSON, such as `repaired_verdict`."""
    return quantity if key == PRINTED.key else f"{key}_{quantity}"


def field_names(quantity: str) -> list[str]:
    """The `field_name` of each key."""
    return [field_name(key, quantity) for key in headings()]


def energy_for(method: Method, setting: Setting, smoothness: float, period: int) -> Energy | None:
    """What a run has to record for its bounds, beside its gaps. None if they need nothing."""
    bounds = [bound for bound in bounds_on(method).values() if isinstance(bound, BoundFromEnergy)]
    if not bounds:
        return None
    firsts = {bound.first_step(setting, smoothness) for bound in bounds}
    reached = sorted(k for k in firsts if k and k <= period)
    return Energy(reached, partial(bounds[0].gap_weight, setting=setting, smoothness=smoothness))


def tally_for(method: Method, setting: Setting, smoothness: float) -> TallyRequest | None:
    """What a convex run has to keep count of at every step, if one of its bounds needs that."""
    requests = (bound.tally(setting, smoothness) for bound in bounds_on(method).values())
    return next(filter(None, requests), None)
