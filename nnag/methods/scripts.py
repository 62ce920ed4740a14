"""Methods in a sweep of the user's script, which has its own loop and its own budget."""

from collections.abc import Mapping
from dataclasses import dataclass

from typing_extensions import override

from nnag.methods.budget import Budget, StepPlan, Unit, restart_period
from nnag.methods.extras import Extras
from nnag.methods.method import Method, Source
from nnag.methods.parameters import Parameter, Setting
from nnag.methods.step_size import StepSize

# The search weighs a method's parameters by its mean step, which depends a little on the length of
# the run. A script's is unknown, so this stands in for it. No trial is run by it.
NOMINAL_BUDGET = Budget(Unit.STEPS, 1000)
_NOMINAL_EPOCH = 100


@dataclass(frozen=True)
class _Plain(Method):
    """Stands for whatever a script does. Each key is the script's own, and means nothing here."""

    @override
    def __post_init__(self) -> None:
        pass

    @property
    @override
    def parameters(self) -> Mapping[str, Parameter]:
        return {}

    @override
    def extras(self, setting: Setting) -> Extras:
        return Extras()


# The method of an entry that names none.
PLAIN = _Plain("script", Source.MINIBATCH, step_size=StepSize(parameter=""), extra_keys=())


def nominal_step_plan(method: Method, setting: Setting) -> StepPlan:
    """Return the steps that the search supposes a script to take."""
    steps = int(NOMINAL_BUDGET.amount)
    period = restart_period(method, setting, steps, _NOMINAL_EPOCH)
    return StepPlan(steps, _NOMINAL_EPOCH, period, 1 / _NOMINAL_EPOCH, 0, counts_evaluations=False)
