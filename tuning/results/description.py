"""sweep.json in the summary run, and the upgrade of what earlier versions left in MLflow."""

from dataclasses import asdict, replace
from typing import Any, TypedDict, cast

from nnag.trace import ERROR, TaskFacts
from tuning.core.amendments import AmendmentRecord
from tuning.results.runs import Run
from tuning.tracking.records import Correction


class SweepDescription(TypedDict):
    """All that a report needs to know of a sweep, beside its trials."""

    file: dict[str, object]
    definition: dict[str, Any]
    facts: dict[str, Any]
    objective: dict[str, Any]
    family: str | None  # as `Workload.family` names it
    is_share: bool  # the objective is the share of wrong classes
    test_samples: int | None  # that the share is of on the test set, if each has one label
    confirm: int
    repeats: int
    trials: dict[str, int]  # of one search, by label
    sampler: str
    sizes: dict[str, float]  # the number of settings in each space
    conventions: dict[str, dict[str, Any]]  # of the user's optimizers, by label
    unequal_extras: str | None  # the warning, if the methods' recipes differ
    task_notes: list[str]  # as `nnag check` has them, such as how the data was read
    task_warnings: list[str]
    versions: dict[str, str]


class MultiTaskDescription(TypedDict):
    """The same for a sweep with `tasks`."""

    file: dict[str, object]
    tuning: str
    tasks: dict[str, SweepDescription]  # by label
    leads: dict[str, str]  # with shared searches: by method, the task on which it was proposed


class Amendments(TypedDict, total=False):
    """The keys that either has as well, once the sweep has been amended."""

    amendments: list[AmendmentRecord]
    corrections: dict[str, Correction]  # by the trial's number


def upgraded(stored: dict[str, Any], runs: list[Run]) -> tuple[SweepDescription, list[Run]]:
    """Add the keys and tags that earlier versions did not store, with the values that they meant.

    No other reader of an experiment knows of earlier versions.
    """
    facts = TaskFacts.from_json(stored["facts"])
    earlier = {
        "objective": asdict(facts.objective),
        # Any error of at most 1 was taken for a share.
        "is_share": facts.metric == ERROR and all((run.objective or 0) <= 1 for run in runs),
        "test_samples": None,
        "family": None,
        "repeats": 1,
        "trials": {},
        "sampler": "tpe",
        "conventions": {},
        "unequal_extras": None,
        "task_notes": [],
        "task_warnings": [],
    }
    runs = [
        run if "repeat" in run.tags else replace(run, tags=run.tags | {"repeat": "0"})
        for run in runs
    ]
    return cast(SweepDescription, earlier | stored), runs
