"""How the step size of a torch optimizer changes during a run."""

import math
from dataclasses import dataclass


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
        warmup = self.warmup * steps if self.warmup < 1 else self.warmup
        factor = k**-self.decay
        if k <= warmup:
            return factor * k / warmup
        if self.schedule == "constant":
            return factor
        progress = max(k - 1 - warmup, 0) / (steps - warmup)
        if self.schedule == "linear":
            return factor * (1 - progress)
        return factor * (1 + math.cos(math.pi * progress)) / 2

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
