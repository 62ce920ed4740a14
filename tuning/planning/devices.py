"""Tell from a sweep file whether it matters which devices its planning sees."""

from nnag.methods.method import TaskFamily
from nnag.methods.own import CodeKind
from tuning.sweepfile.kinds import NetworkSpec
from tuning.sweepfile.loading import SweepFile


def runs_torch(sweep: SweepFile) -> bool:
    """Tell whether planning runs code that may look for a GPU: the user's, or torch's compiler."""
    task = sweep.spec.task
    if isinstance(task, NetworkSpec):
        return bool(sweep.code) or task.compile
    has_optimizer = any(key[-1] == CodeKind.OPTIMIZER for key in sweep.code)
    return has_optimizer and task.family is not TaskFamily.SCRIPT


def may_try_on_gpu(sweep: SweepFile) -> bool:
    """Tell whether a sweep's code is tried on a GPU, if there is one."""
    is_network = isinstance(sweep.spec.task, NetworkSpec)
    return is_network and runs_torch(sweep) and sweep.spec.resources.gpus != 0
