"""Open MLflow for a sweep. The workspace's own is opened while the first trials run.

Loading MLflow and making its tables takes longer than all the rest of a local start. Until then,
results wait in the store.
"""

import contextlib
import logging
import os
import time
from concurrent.futures import Future, wait
from typing import TYPE_CHECKING, Self

from nnag.errors import InputError
from tuning.core.imports import importing
from tuning.core.locations import Locations
from tuning.planning.plan import AnyPlan, Plan
from tuning.running.control import Control
from tuning.running.side_processes import in_background
from tuning.search import fitting
from tuning.search.pace import MANY_RUNNING
from tuning.storage.store import Store
from tuning.sweepfile.space import distinct

if TYPE_CHECKING:
    from tuning.running.publisher import Publisher

log = logging.getLogger("nnag")
_HEAD_START_SECONDS = 3.0  # for the workers, who are loading their own libraries on the same cores
_MOST_WRITERS = 64


class LazyPublisher:
    """Gives the sweep's publisher, which runs from then until the end of the `with` block."""

    def __init__(
        self, plan: AnyPlan, locations: Locations, store: Store, control: Control, owner: str
    ) -> None:
        self._plan, self._locations, self._store = plan, locations, store
        self._control, self._owner = control, owner
        self._writers = writers_asked_for()
        self._stack = contextlib.ExitStack()
        self._publisher: Publisher | None = None
        self._loading: Future[None] | None = None
        self._first_asked: tuple[float, int] | None = None  # when, and the results by then

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._loading:
            wait([self._loading])
        self._stack.close()

    def begin_when_due(self, results: int) -> None:
        """Begin to open MLflow in the background, if there is a new result or time has passed."""
        if self._loading:
            return
        since, before = self._first_asked = self._first_asked or (time.monotonic(), results)
        if results > before or time.monotonic() - since > _HEAD_START_SECONDS:
            self._loading = in_background(self._load)

    def publisher(self) -> "Publisher":
        """Wait for the publisher, and raise if MLflow cannot be used."""
        if not self._publisher:
            log.info("Opening MLflow.")
            if self._loading:
                self._loading.result()
        return self._publisher or self._open()

    def _load(self) -> None:
        try:
            if any(map(_will_fit, self._plan.tasks.values())):  # first, since workers will need it
                fitting.prepare()
            if not self._publisher:
                self._open()
        except Exception as error:
            self._control.fail(error)
            raise

    def _open(self) -> "Publisher":
        plan, locations, control = self._plan, self._locations, self._control
        with importing:
            from tuning.report.summary import describe_sweep
            from tuning.running.publisher import MANY_TRIALS, Publisher, writers_for
            from tuning.tracking.connection import PROXY_ADVICE, Tracking
            from tuning.tracking.experiment import Experiment
            from tuning.tracking.journal import writing_ahead
            from tuning.tracking.retries import restoring_client

        self._stack.enter_context(restoring_client())
        name = plan.name
        tracking = Tracking(locations, create=True, before_use=control.raise_if_abandoned)
        experiment = Experiment.open(tracking, name, self._store.sweep(name).id)
        with tracking.reporting_faults():
            describe_sweep(experiment, plan, self._store)
        control.raise_if_abandoned()  # since nobody would close the writers
        if tracking.is_server and (folder := tracking.local_folder(experiment.summary)):
            log.warning(
                f"MLflow has the traces written to {folder.parents[1]} on this machine. Its "
                f"dashboard and `nnag verify` see them only if they share that path. {PROXY_ADVICE}"
            )
        status = self._store.status(name)
        assert status
        waiting = sum(trial.state.finished for trial in self._store.unlogged(name, MANY_TRIALS))
        trials = status.planned - status.done + waiting
        if tracking.embedded:
            database = locations.workspace / "mlflow.db"
            journal = writing_ahead(database, tracking.client, wanted=trials >= MANY_TRIALS)
            self._stack.enter_context(journal)
        writers = writers_for(experiment, locations, trials, self._writers)
        publisher = Publisher(self._store, experiment, writers, plan, control, self._owner)
        self._publisher = self._stack.enter_context(publisher)
        return publisher


def writers_asked_for() -> int | None:
    """Read NNAG_WRITERS, the number of processes that write to MLflow."""
    text = os.environ.get("NNAG_WRITERS", "").strip()
    if not text:
        return None
    if text not in map(str, range(_MOST_WRITERS + 1)):
        raise InputError(
            f"NNAG_WRITERS is {text!r}, but it counts the processes that write to MLflow. Set it "
            f"to a whole number from 0 to {_MOST_WRITERS}, or unset it."
        )
    return int(text)


def _will_fit(plan: Plan) -> bool:
    """Tell whether a Gaussian process is sure to propose, and not to leave every batch to TPE."""
    return plan.spec.search.sampler.fits_model and any(
        plan.adapts(space) and plan.most_at_once(space) < min(MANY_RUNNING, plan.trials_for(space))
        for space in distinct(plan.spaces)
    )
