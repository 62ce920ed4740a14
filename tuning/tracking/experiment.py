"""A sweep's MLflow experiment: one run for each trial, and one for the summary."""

import json
import logging
import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from operator import attrgetter
from typing import Self

from mlflow import MlflowClient
from mlflow.entities import Experiment as MlflowExperiment
from mlflow.entities import Metric, Param, Run, RunInfo, RunTag, ViewType

from nnag.errors import InputError, suggest
from tuning.core.errors import MlflowError, redacted
from tuning.core.status import Status, SweepState
from tuning.tracking.connection import PROXY_ADVICE, Tracking, pages

log = logging.getLogger("nnag")
FORMAT_VERSION = 1
DESCRIPTION = "mlflow.note.content"
TRACE, CONFIRMATION, SWEEP = "trace.npz", "confirmation.npz", "sweep.json"
OUTPUT, CONFIRMATION_OUTPUT = "output.txt", "confirmation_output.txt"  # of a script
LONGEST_TAG = 4900  # characters, which every release of MLflow takes
_RUNS_TO_LOOK_AT = 20

Point = tuple[str, int, float | None]  # a metric's name, step and value


class Experiment:
    """Finds, creates and writes to the MLflow runs of one sweep."""

    summary: RunInfo  # the summary run, from `open_summary` on

    def __init__(self, tracking: Tracking, entity: MlflowExperiment) -> None:
        self.tracking = tracking
        self.id: str = entity.experiment_id
        self.name: str = entity.name
        if entity.lifecycle_stage != "active":
            raise InputError(deleted_experiment(entity))
        if entity.tags.get("nnag.format") != str(FORMAT_VERSION):
            raise InputError(
                f"The MLflow experiment {self.name!r} is not a sweep that this nnag reads. "
                "Upgrade nnag, or use another name."
            )

    @property
    def client(self) -> MlflowClient:
        """MLflow's client."""
        return self.tracking.client

    @classmethod
    def open(cls, tracking: Tracking, name: str, sweep_id: str) -> Self:
        """Return the sweep's experiment to its driver, and create it if need be."""
        tags = {"nnag.format": str(FORMAT_VERSION), "nnag.sweep": sweep_id}
        location = (tracking.artifact_root / sweep_id).as_uri() if tracking.embedded else None
        with tracking.reporting_faults():
            entity = find_or_create_experiment(tracking, name, tags, location)
        if entity.tags.get("nnag.sweep") != sweep_id:
            raise InputError(
                f"MLflow has an experiment named {name!r} from another workspace or store. "
                "Run it from there, or use --set name=NEW."
            )
        return cls(tracking, entity)

    @classmethod
    def find(cls, tracking: Tracking, name: str) -> Self:
        """Return an existing sweep's experiment. For an unknown name, the error suggests others."""
        with tracking.reporting_faults():
            entity = tracking.client.get_experiment_by_name(name)
        if entity is None:
            names = [experiment.name for experiment in cls.all(tracking)]
            hint = suggest(name, names) if names else "Run or submit it first."
            raise InputError(f"There is no sweep named {name!r}. {hint}")
        return cls(tracking, entity)

    @classmethod
    def all(cls, tracking: Tracking) -> list[Self]:
        """Return every sweep that this MLflow holds, in order of name."""
        query = f"tags.`nnag.format` = '{FORMAT_VERSION}'"
        with tracking.reporting_faults():
            found = pages(tracking.client.search_experiments, filter_string=query)
            return sorted((cls(tracking, entity) for entity in found), key=attrgetter("name"))

    def trial_runs(self, *, deleted_too: bool = False) -> Iterator[Run]:
        """Yield the runs of the sweep's trials, the earliest first."""
        view = ViewType.ALL if deleted_too else ViewType.ACTIVE_ONLY
        return pages(
            self.client.search_runs,
            experiment_ids=[self.id],
            filter_string="tags.kind = 'trial'",
            run_view_type=view,
            order_by=["attributes.start_time ASC"],
        )

    def summary_run(self) -> Run | None:
        """Return the summary run with its current tags, also if a user has deleted it."""
        runs = self.client.search_runs([self.id], "tags.kind = 'summary'", ViewType.ALL)
        active = [run for run in runs if run.info.lifecycle_stage == "active"]
        return next(iter(active or runs), None)

    def open_summary(self) -> None:
        """Find the summary run for the driver, and restore or create it if need be."""
        if (entity := self.client.get_experiment(self.id)).lifecycle_stage != "active":
            raise MlflowError(deleted_experiment(entity), outage=False)
        run = self.tracking.find_or_create(
            self.summary_run, lambda: self.create_run("summary", {"kind": "summary"})
        )
        if run.info.lifecycle_stage != "active":
            self.client.restore_run(run.info.run_id)
            log.info("The summary run was deleted in MLflow. It is restored, for the report.")
        self.summary = run.info

    def create_run(self, name: str, tags: dict[str, str], started: float | None = None) -> Run:
        """Add a run. If this raises, a slow server may still add it, even some seconds later."""
        return self.client.create_run(self.id, int(1000 * (started or time.time())), tags, name)

    def require_artifacts(self, runs: Sequence[RunInfo]) -> None:
        """Raise if the artifact store is out of sight from here, and so seems to be empty.

        The summary run always has a file. `runs` are looked at too, in case that one is lost.
        """
        summary = self.summary_run()
        known = [summary.info, *runs] if summary else runs
        if known and not any(self.tracking.files(run) for run in known[:_RUNS_TO_LOOK_AT]):
            place = redacted(known[0].artifact_uri).rsplit("/", 2)[0]
            advice = (
                "The MLflow server has lost them: restore or mount its --artifacts-destination."
                if place.startswith("mlflow-artifacts:")
                else f"MLflow keeps them at {place}. Mount or restore that place, or run the "
                "command on a machine that has it, as `nnag verify --submit` does. "
                f"{PROXY_ADVICE}"
            )
            raise MlflowError(
                f"The files of {self.name!r} cannot be seen from here, so nothing was read or "
                f"changed. {advice}",
                outage=False,
            )

    def status(self) -> Status:
        """Return the sweep's status as its driver last wrote it, which may be out of date."""
        with self.tracking.reporting_faults():
            run = self.summary_run()
        text = run.data.tags.get("nnag.status") if run else None
        return Status(**json.loads(text)) if text else Status(self.name, SweepState.RUNNING)

    def write_status(self, status: Status) -> None:
        """Leave the status in the summary run, for those who cannot reach the store."""
        self.tracking.require_answer()  # so an outage is noticed at once, and delays no cancel
        self.log(self.summary, tags={"nnag.status": status.to_json()})

    def log(
        self,
        run: RunInfo,
        points: Iterable[Point] = (),
        params: Mapping[str, object] | None = None,
        tags: Mapping[str, object] | None = None,
        at: float | None = None,
    ) -> None:
        """Write metrics, parameters and tags to a run in one batch.

        Only finite values are logged. MLflow drops a point repeated with the same time `at`.
        """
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
            [RunTag(name, str(value)[:LONGEST_TAG]) for name, value in (tags or {}).items()],
            synchronous=True,
        )

    def show_audit(self, run: RunInfo, *, failed: bool) -> None:
        """Have the run table mark a complete trial in red if its latest audit has failed."""
        if failed != (run.status == "FAILED"):
            self.client.set_terminated(run.run_id, "FAILED" if failed else "FINISHED", run.end_time)


def find_or_create_experiment(
    tracking: Tracking, name: str, tags: dict[str, str], location: str | None = None
) -> MlflowExperiment:
    """Return the experiment of that name, even a deleted one. The rest is for a new one."""
    client = tracking.client
    tags = tags | {"mlflow.experimentKind": "custom_model_development"}  # not the GenAI view
    return tracking.find_or_create(
        lambda: client.get_experiment_by_name(name),
        lambda: client.get_experiment(client.create_experiment(name, location, tags)),
    )


def deleted_experiment(entity: MlflowExperiment) -> str:
    """Return the message that tells a user how to get round a deleted experiment."""
    return (
        f"The MLflow experiment {entity.name!r} was deleted, which blocks its name. Restore it "
        f"with `mlflow experiments restore -x {entity.experiment_id}`, or use --set name=NEW."
    )
