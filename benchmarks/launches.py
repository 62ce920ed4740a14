"""Count what a step would ask of a GPU, without one. The tests count it too."""

from collections import Counter
from typing import Any, NamedTuple

from torch.utils._python_dispatch import TorchDispatchMode

from nnag.methods.budget import Budget, Unit
from nnag.networks.stacking.stack import Stack
from nnag.networks.training import Training

# They bring a value to the host, or give a result whose size the host must learn.
_WAITS = {"_local_scalar_dense", "nonzero", "equal", "is_nonzero", "masked_select", "unique"}
_NO_WORK = {"detach", "_unsafe_view", "lift_fresh", "empty", "empty_like", "new_empty", "set_"}


class StepCost(NamedTuple):
    launches: float
    waits: float


class _Counting(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.counts = Counter[str]()

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = function.overloadpacket.__name__
        if name in _WAITS:
            self.counts["waits"] += 1
        elif not (function.is_view or name in _NO_WORK or function.namespace == "profiler"):
            self.counts["launches"] += 1
        return function(*args, **kwargs or {})


def launches_in_a_step(task: Any, method: Any, setting: Any, models: int) -> StepCost:
    """For all the models together, each of another seed.

    It is the difference between 30 steps and 10, so what an epoch costs only once is left out. So
    are the audit's dozen steps.
    """
    few, many = (_counted(task, method, setting, models, steps) for steps in (10, 30))
    return StepCost(*((many[name] - few[name]) / 20 for name in StepCost._fields))


def _counted(task: Any, method: Any, setting: Any, models: int, steps: int) -> Counter[str]:
    budget, device_data = Budget(Unit.STEPS, steps), task.recipe.device_data("cpu")
    setting = setting | {"evaluate_every": steps}
    learners = Training(task, method, setting, budget, range(models), device_data).learners
    for learner in learners:
        learner.watch, learner.energy_steps = None, []
        for group in learner.loop.optimizer.param_groups:
            group["foreach"] = True  # torch's choice on a GPU, with one launch for all weights
    with _Counting() as counting:
        if models > 1:
            Stack(learners).train_to(1)
        else:
            learners[0].train_to(1)
    return counting.counts
