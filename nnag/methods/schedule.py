"""How the step size of a torch optimizer changes during a run."""

import math
from dataclasses import dataclass

import numpy as np

from nnag.arrays import Floats, Integers


@dataclass(frozen=True)
class Schedule:
    """A factor on `lr`. Its fields are the sweep file's keys of the same names."""

    schedule: str = "constant"
    warmup: float = 0.0
    decay: float = 0.0

    @property
    def is_constant(self) -> bool:
        """Whether `lr` can be left alone, so that an optimizer need not have one."""
        return self == Schedule()

    def factor(self, k: int, steps: int) -> float:
        """The factor for step k, counted from 1, in a run of so many steps."""
        warmup = self._warmup_steps(steps)
        factor = k**-self.decay
        if k <= warmup:
            return factor * k / warmup
        if self.schedule == "constant":
            return factor
        progress = max(k - 1 - warmup, 0) / (steps - warmup)
        if self.schedule == "linear":
            return factor * (1 - progress)
        return factor * (1 + math.cos(math.pi * progress)) / 2

    def factors(self, k: Integers, steps: int) -> Floats:
        """Return `factor` for many steps at once, as the kernel needs it."""
        warmup, factors = self._warmup_steps(steps), np.ones(len(k))
        if self.schedule != "constant" and warmup < steps:
            progress = np.maximum(k - 1 - warmup, 0) / (steps - warmup)
            is_linear = self.schedule == "linear"
            factors = 1 - progress if is_linear else (1 + np.cos(np.pi * progress)) / 2
        rising = k <= warmup
        factors[rising] = k[rising] / warmup
        return factors / k.astype(float) ** self.decay

    def _warmup_steps(self, steps: int) -> float:
        return self.warmup * steps if self.warmup < 1 else self.warmup

    def python(self) -> str:
        """The torch scheduler that gives the same factors, for a script with `total_steps`."""
        if self == Schedule("cosine"):
            return "torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, total_steps)"
        terms = [f"(k + 1) ** -{self.decay:.9g}"] if self.decay else []
        warmup = f"{self.warmup:.9g}"
        if 0 < self.warmup < 1:
            warmup = f"({warmup} * total_steps)"
        if self.warmup:
            terms.append(f"min((k + 1) / {warmup}, 1)")
        progress = f"max(k - {warmup}, 0) / max(total_steps - {warmup}, 1e-9)"
        if self.schedule == "linear":
            terms.append(f"(1 - {progress})")
        if self.schedule == "cosine":
            terms.append(f"(1 + torch.tensor(torch.pi * {progress}).cos().item()) / 2")
        return f"torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: {' * '.join(terms)})"
