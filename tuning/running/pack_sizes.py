"""How many trials to put in a pack: what the task expects, corrected by what workers find."""

import logging
import math

from tuning.planning.plan import Plan
from tuning.runners.runner import PackAdvice

log = logging.getLogger("nnag")


def adaptive_pack_limit(trials: int) -> int:
    """A sampler learns nothing from a pack until it returns, so a search needs several rounds."""
    return max(trials // 8, min(trials // 4, 4), 1)


class PackSizes:
    """By the label of a method."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._spaces = plan, {space.label: space for space in plan.spaces}
        self._measured: dict[str, int] = {}
        self._latest: int | None = None  # of any method, which is a fair guess for another
        self._limits: dict[str, int] = {}
        self.findings: dict[object, object] = {}  # of all workers, for the next packs to take along

    def size(self, label: str, waiting: int, slots: int, on_gpu: bool) -> int:
        """The quickest, unless that would leave workers without any of the `waiting` trials."""
        plan, space = self._plan, self._spaces[label]
        if plan.spec.resources.rank_count > 1:
            return 1
        quick = self._measured.get(label, self._latest)
        quick = quick or plan.workload.pack_size(space, plan.budget, plan.spec.seeds, on_gpu)
        return min(quick, self._limits.get(label, quick), math.ceil(waiting / slots))

    def is_measured(self, label: str) -> bool:
        """Whether a worker has said what suits it."""
        return label in self._measured

    def measured(self, label: str, advice: PackAdvice) -> None:
        """Take a worker's word."""
        if label not in self._measured:
            log.info(self._plan.about(f"{label}: {advice.sentence}"))
        self._measured[label] = self._latest = advice.size
        self.findings = {**advice.findings, **self.findings}

    def failed(self, label: str, size: int) -> None:
        """After a pack of this size has run out of memory, say, the next ones are half as large."""
        self._limits[label] = min(self._limits.get(label, size), max(size // 2, 1))
