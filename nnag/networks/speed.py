"""What a sweep may ask of torch, to trade exactness or start-up time for speed."""

import inspect
from dataclasses import dataclass, replace

from nnag.methods.method import Method
from nnag.methods.parameters import Setting


@dataclass(frozen=True)
class SpeedOptions:
    """The task's keys of these names. None leaves a switch as the user's code or torch has it."""

    compile: bool = False
    tf32: bool | None = None
    deterministic: bool | None = None
    fused: bool = False

    def fuses(self, method: Method, setting: Setting) -> bool:
        """Tell whether `fused` goes to a method's optimizer. A setting's own `fused` wins."""
        if not (self.fused and method.optimizer) or "fused" in setting:
            return False
        return "fused" in inspect.signature(method.optimizer.reference.load()).parameters

    def applied_to(self, method: Method, setting: Setting) -> Method:
        """Return the method as a trial with this setting builds it."""
        if not self.fuses(method, setting):
            return method
        assert method.optimizer
        fixed = {**method.optimizer.fixed, "fused": True}
        return replace(method, optimizer=replace(method.optimizer, fixed=fixed))
