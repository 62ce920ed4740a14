"""Read off an optimizer what its steps in a rehearsal have shown."""

from dataclasses import replace

from nnag.methods.rehearsal import Rehearsal
from nnag.methods.torch_optimizer import Closure
from nnag.optim.loop import OptimizerLoop


def observed(loop: OptimizerLoop, gradients: int) -> Rehearsal:
    """Describe a loop whose first step took so many gradients. It cannot go on afterwards."""
    groups = loop.optimizer.param_groups
    rates = [group.get("lr") for group in groups]
    loop.set_lr(max(loop.steps - 1, 0))
    has_lr_overwritten = loop.follows_schedule and rates != [group["lr"] for group in groups]
    decays = {group.get("weight_decay") for group in groups} - {0}
    conventions = replace(
        loop.conventions,
        gradients=gradients,
        fails_without_closure=loop.conventions.closure is Closure.OPTIONAL and _fails_alone(loop),
        weight_decays=tuple(sorted(each for each in decays if isinstance(each, int | float))),
    )
    return Rehearsal(
        conventions=conventions,
        moves_before_torchs_step=loop.has_skipped_closure and not conventions.fails_without_closure,
        has_lr_overwritten=has_lr_overwritten,
    )


def _fails_alone(loop: OptimizerLoop) -> bool:
    """Tell whether `step()` raises when it gets no closure."""
    loop.train()
    try:
        loop.optimizer.step()
    except Exception:
        return True
    return False
