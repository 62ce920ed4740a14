"""A sweep's MLflow experiment: one run for each trial, and one for the summary."""

import json
import math
import time
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any, Self

from mlflow.entities import Metric, Param, RunTag, ViewType

from nnag.errors import InputError, suggest
from tuning.status import Status
from tuning.tracking.connection import Tracking

FORMAT_VERSION = 1
DESCRIPTION = "mlflow.note.content"
TRACE, CONFIRMATION, SWEEP = "trace.npz", "confirmation.npz", "sweep.json"

Point = tuple[str, int, float | None]  # a metric's name, step and value


class Experiment:
    def __init__(self, tracking: Tracking, entity: Any) -> None:
        self.tracking, self.client = tracking, tracking.client
        self.id: str = entity.experiment_id
        self.name: str = entity.name
        if entity.lifecycle_stage != "active":
            raise InputError(
                f"The MLflow experiment {self.name!r} was deleted, which blocks its name. Restore "
                f"it with `mlflow experiments restore -x {self.id}`, or use --set name=NEW."
            )
        if entity.tags.get("nnag.format") != str(FORMAT_VERSION):
            raise InputError(
                f"The MLflow experiment {self.name!r} is not a sweep that this nnag reads. "
                "Upgrade nnag, or use another name."
            )

    @classmethod
    def open(cls, tracking: Tracking, name: str, sweep_id: str) -> Self:
        """For the driver, which creates it if need be."""
        client = tracking.client
        with tracking.reporting_faults():
            if (entity := client.get_experiment_by_name(name)) is None:
                tags = {
                    "nnag.format": str(FORMAT_VERSION),
                    "nnag.sweep": sweep_id,
                    "mlflow.experimentKind": "custom_model_development",  # not the GenAI view
                }
                location = (
                    (tracking.artifact_root / sweep_id).as_uri() if tracking.embedded else None
                )
                entity = client.get_experiment(client.create_experiment(name, location, tags))
        if entity.tags.get("nnag.sweep") != sweep_id:
            raise InputError(
                f"MLflow has an experiment named {name!r} from another workspace or store. "
                "Run it from there, or use --set name=NEW."
            )
        return cls(tracking, entity)

    @classmethod
    def find(cls, tracking: Tracking, name: str) -> Self:
        with tracking.reporting_faults():
            entity = tracking.client.get_experiment_by_name(name)
        if entity is None:
            names = [each.name for each in cls.all(tracking)]
            hint = suggest(name, names) if names else "Run or submit it first."
            raise InputError(f"There is no sweep named {name!r}. {hint}")
        return cls(tracking, entity)

    @classmethod
    def all(cls, tracking: Tracking) -> list[Self]:
        query = f"tags.`nnag.format` = '{FORMAT_VERSION}'"
        with tracking.reporting_faults():
            found = _pages(tracking.client.search_experiments, filter_string=query)
            return sorted((cls(tracking, entity) for entity in found), key=lambda each: each.name)

    def trial_runs(self, *, deleted_too: bool = False) -> Iterator[Any]:
        view = ViewType.ALL if deleted_too else ViewType.ACTIVE_ONLY
        return _pages(
            self.client.search_runs,
            experiment_ids=[self.id],
            filter_string="tags.kind = 'trial'",
            run_view_type=view,
            order_by=["attributes.start_time ASC"],
        )

    def summary_run(self) -> Any:
        """The run with its current tags, or None."""
        runs = self.client.search_runs([self.id], "tags.kind = 'summary'", max_results=1)
        return runs[0] if runs else None

    @cached_property
    def summary(self) -> Any:
        """The summary run's handle, for the driver."""
        tags = {"kind": "summary"}
        return (self.summary_run() or self.client.create_run(self.id, None, tags, "summary")).info

    def status(self) -> Status:
        """As its driver last wrote it."""
        with self.tracking.reporting_faults():
            run = self.summary_run()
        text = run.data.tags.get("nnag.status") if run else None
        return Status(**json.loads(text)) if text else Status(self.name, "running")

    def write_status(self, status: Status) -> None:
        self.log(self.summary, tags={"nnag.status": status.to_json()})

    def log(
        self,
        run: Any,
        points: Iterable[Point] = (),
        params: Mapping[str, Any] | None = None,
        tags: Mapping[str, Any] | None = None,
        at: float | None = None,
    ) -> None:
        """Only finite values are logged. MLflow drops a point repeated with the same time `at`."""
        stamp = int(1000 * (at or time.time()))
        metrics = [
            Metric(name, float(value), stamp, step)
            for name, step, value in points
            if value is not None and math.isfinite(value)
        ]
        self.client.log_batch(
            run.run_id,
            metrics,
            [Param(name, str(value)) for name, value in (params or {}).items()],
            [RunTag(name, str(value)[:4900]) for name, value in (tags or {}).items()],
            synchronous=True,
        )


def _pages(search: Any, **arguments: Any) -> Iterator[Any]:
    token = None
    while True:
        page = search(**arguments, max_results=1000, page_token=token)
        yield from page
        if not (token := page.token):
            return
