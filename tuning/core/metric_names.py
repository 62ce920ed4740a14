"""The names under which MLflow gets the numbers that a script reports."""

import functools
import re
from collections.abc import Iterable

from nnag.theory.catalogue import field_names, first_step_names, headings
from nnag.trace import Objective

_LONGEST = 200
FINAL = "final:"  # before the name of a curve, for its last value. No curve's name has a colon.


def script_objective(name: str, *, maximise: bool) -> Objective:
    """Return the objective of a script that reports it under this name."""
    curve = _usable(name)
    return Objective(curve, curve, name, name, name, curve, False, by_epoch=True, maximise=maximise)


def curve_names(reported: Iterable[str], objective: Objective) -> dict[str, str]:
    """Give each reported name one that MLflow takes, and that no other metric has."""
    taken = {objective.curve, f"final_{objective.curve}", f"best_{objective.curve}"}
    names = {objective.title: objective.curve}
    for name in reported:
        if name not in names:
            usable = _usable(name)
            while usable in taken:
                usable = f"reported_{usable}"
            names[name] = usable
            taken.add(usable)
    return names


def is_nnags(name: str) -> bool:
    """Tell whether nnag itself gives a run a metric of this name."""
    return name in _nnags_names() or name.startswith("confirmed_")


def _usable(name: str) -> str:
    name = re.sub(r"[^\w./-]", "_", name[:_LONGEST])
    # MLflow wants a name that could be a plain path.
    name = "/".join(part if part.strip(".") else "_" for part in name.lstrip(".").split("/"))
    return f"reported_{name}" if is_nnags(name) else name


@functools.cache
def _nnags_names() -> frozenset[str]:
    return frozenset(
        {
            *("objective", "log10_objective", "diverged_at", "passes", "seconds"),
            *("passes_to_target", "seconds_to_target", "steps_to_target"),
            *("passes_to_rounding_target", "measured_variance", "assumed_variance"),
            *("worst_k", "final_slack", "slack"),  # the last would give a second `final_slack`
            *field_names("worst_ratio"),
            *first_step_names(),
            *(f"{key}_bound" for key in headings()),
        }
    )
