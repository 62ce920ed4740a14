"""The answer of a sweep with several tasks."""

from dataclasses import dataclass
from typing import TypeAlias

from tuning.results.comparison import Comparison, compare
from tuning.results.multi_task import AnyResults, MultiTaskResults


@dataclass(frozen=True)
class MultiTaskComparison:
    """Each task's usual comparison, and the answer over all of them."""

    results: MultiTaskResults
    tasks: dict[str, Comparison]  # by label

    def as_json(self) -> dict[str, object]:
        """Return what `run --json` and ranking.json hold."""
        return {"tasks": {label: each.as_json() for label, each in self.tasks.items()}}


AnyComparison: TypeAlias = Comparison | MultiTaskComparison


def compare_sweep(results: AnyResults) -> AnyComparison:
    """Compare the methods on each of a sweep's tasks, and over them if it has several."""
    if isinstance(results, MultiTaskResults):
        return MultiTaskComparison(results, {k: compare(t) for k, t in results.tasks.items()})
    return compare(results)
