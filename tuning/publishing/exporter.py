"""Read a stored sweep, and make the content of each file that can be written of it."""

import json
import logging
import os
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import sqlalchemy

from nnag.errors import InputError, shorten, suggest
from tuning.cluster.lookup import status_of
from tuning.core.errors import SweepError
from tuning.core.locations import Locations
from tuning.core.status import SweepState
from tuning.publishing.formats import Format, ReportFormat
from tuning.publishing.latex import latex_tables
from tuning.publishing.origin import Origin, locate, origin_of
from tuning.publishing.output import Output, require_earlier_export
from tuning.publishing.weights import best_weights
from tuning.publishing.winners_file import winners_file
from tuning.report.pictures import load_matplotlib
from tuning.results.comparison import Comparison
from tuning.results.export import as_csv, curves_frame, trial_rows, trials_frame
from tuning.results.multi_task import AnyResults, read_results
from tuning.results.overall import AnyComparison, compare_sweep
from tuning.results.runs import Run
from tuning.running.progress import logging_to_console
from tuning.sweepfile.loading import Overrides
from tuning.tracking.connection import Tracking
from tuning.tracking.experiment import Experiment

log = logging.getLogger("nnag")
_WEIGHTS = "model.pt"


class Exporter:
    """Reads a sweep from MLflow, and makes the content of each file."""

    def __init__(self, sweep: str, overrides: Overrides, locations: Locations) -> None:
        name, locations = locate(sweep, overrides, locations)
        if _lacks_database(locations.tracking_uri):
            raise InputError(f"There is no database at {locations.tracking_uri}. Check the path.")
        if _lacks_database(locations.storage):
            locations = replace(locations, storage=None)
        self._tracking = Tracking(locations)
        experiment = Experiment.find(self._tracking, name)
        try:
            status = status_of(name, locations)
        except (InputError, SweepError):  # the results need nothing but MLflow
            status = experiment.status().as_of_now()
        with self._tracking.reporting_faults():
            self.results = read_results(experiment, status)
        self._cache = locations.workspace / "cache"
        # In full, since the process may have changed its folder by the time that it is needed.
        named = os.path.abspath(sweep) if os.path.isfile(sweep) else ""  # noqa: PTH100, PTH113
        self._origin: Callable[[], Origin] = partial(origin_of, named, overrides, name, locations)

    @cached_property
    def comparison(self) -> AnyComparison:
        """The comparison over the whole sweep."""
        return compare_sweep(self.results)

    def require_replaceable(self, file: Path, form: Format) -> None:
        """Refuse to write over a file that holds someone's own work."""
        if form is Format.OPTUNA:
            from tuning.results.studies import require_replaceable

            require_replaceable(file, self.results.status.name)
        elif form in (Format.YAML, Format.LATEX):
            require_earlier_export(file)

    def export(
        self, form: Format, file: Path | None, *, curves: bool, task: str | None, method: str | None
    ) -> Output:
        """Make an export for `file`, or for standard output, and log its warnings."""
        if form.is_table:
            return Output(_table(self._results_on(task), form, curves))
        if form is Format.OPTUNA:
            from tuning.results.studies import as_studies

            return Output(as_studies(self._results_on(task)))
        comparison, doubts = self._comparison_on(task), self._doubts()
        if form is Format.YAML:
            output = winners_file(comparison, self._origin(), file, doubts)
        elif form is Format.WEIGHTS:
            output = best_weights(comparison, method, self._weights_of, doubts)
        else:
            output = latex_tables(comparison, doubts)
        with logging_to_console():
            for warning in output.warnings:
                log.warning(warning)
        return output

    def report(
        self, form: ReportFormat, task: str | None, endings: list[str]
    ) -> tuple[bytes, dict[str, bytes]]:
        """Make the report, and by their names the figures' files with each of these endings."""
        from tuning.report.page import render_report

        comparison = self._comparison_on(task)
        if form is ReportFormat.HTML and not endings:
            return render_report(comparison).encode(), {}
        load_matplotlib(self._cache)
        from tuning.publishing.figures import figures_of
        from tuning.publishing.pdf import pdf_report

        figures = figures_of(comparison)
        files = {
            f"{figure.name}.{ending}": figure.pdf if ending == "pdf" else figure.saved_as(ending)
            for of_task in figures.values()
            for figure in of_task
            for ending in endings
        }
        if form is ReportFormat.HTML:
            return render_report(comparison).encode(), files
        return pdf_report(comparison, figures), files

    def _results_on(self, task: str | None) -> AnyResults:
        tasks = self.results.tasks
        if task is None:
            return self.results
        if "" in tasks:
            raise InputError("This sweep has one task, which has no label. Remove --task.")
        if task not in tasks:
            raise InputError(f"The sweep has no task {shorten(task)!r}. {suggest(task, tasks)}")
        return tasks[task]

    def _comparison_on(self, task: str | None) -> AnyComparison:
        self._results_on(task)  # which refuses a label that it lacks
        whole = self.comparison
        return whole if task is None or isinstance(whole, Comparison) else whole.tasks[task]

    def _doubts(self) -> list[str]:
        status = self.results.status
        if status.state is SweepState.FINISHED:
            return []
        return [
            f"The sweep has not finished: it is {status.state}, with {status.done} of "
            f"{status.planned} trials. Its winners may still change."
        ]

    def _weights_of(self, run: Run) -> bytes | None:
        with self._tracking.reporting_faults():
            return self._tracking.download(run.info, _WEIGHTS)


def _lacks_database(uri: str | None) -> bool:
    """Tell whether an address names a SQLite file that is not there, which opening would create."""
    if not (uri and uri.startswith("sqlite:///")):
        return False
    return not Path(sqlalchemy.make_url(uri).database or "").is_file()


def _table(results: AnyResults, form: Format, curves: bool) -> bytes:
    frame = curves_frame(results) if curves else trials_frame(results)
    if form is Format.PARQUET:
        return frame.to_parquet(index=False)
    if form is Format.CSV:
        return as_csv(frame).encode()
    rows = (
        frame.astype(object).where(frame.notna(), None).to_dict("records")
        if curves
        else trial_rows(results)
    )
    return f"{json.dumps(rows, indent=2, allow_nan=False)}\n".encode()
