"""The verifier job: judge every run again from its trace in MLflow, and write the verdicts back."""

import logging
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from nnag.theory.verdicts import Verification, unverifiable, verify
from nnag.trace import Trace, UnreadableTraceError
from tuning.errors import SweepError
from tuning.results.reading import Run, read_runs
from tuning.status import Status
from tuning.tracking import records
from tuning.tracking.connection import Tracking
from tuning.tracking.experiment import TRACE, Experiment

log = logging.getLogger("nnag")
_WATCH_SECONDS = 3


@dataclass(frozen=True)
class Verified:
    run: Run
    verification: Verification

    def as_json(self) -> dict[str, Any]:
        run, result = self.run, self.verification
        values = records.verdict_values(result)
        return {
            "trial": run.trial,
            "run_id": run.info.run_id,
            "method": run.method,
            "params": run.params,
            "verdict": result.printed.verdict.value,
            "reasons": result.printed.reasons,
            "repaired_verdict": result.repaired.verdict.value,
            "repaired_reasons": result.repaired.reasons,
            "own_bound": result.own_bound,
            "own_verdict": result.own.verdict.value if result.own else None,
            "explanation": result.sentence,
        } | {name: None if value == math.inf else value for name, value in values.items()}


def verify_sweep(experiment: Experiment, seen: set[str] | None = None) -> Iterator[Verified]:
    """Runs in `seen` are passed over, and finished ones are added to it."""
    with experiment.tracking.reporting_faults():
        for run in read_runs(experiment):
            live = run.info.status == "RUNNING"
            # A run with no verdict yet is being logged right now, or will be by a resume.
            if (live and "verdict" not in run.tags) or (seen is not None and live):
                continue
            mark = f"{run.info.run_id} {run.info.end_time}"
            if seen is not None and mark in seen:
                continue
            trace, verification = _judge(experiment, run)
            if not live:  # its driver keeps a live run's verdict up to date
                _write_back(experiment, run, trace, verification)
            if seen is not None:
                seen.add(mark)  # only now, or a fault above would lose the run
            yield Verified(run, verification)


def watch(tracking: Tracking, name: str | None) -> Iterator[tuple[str, Verified]]:
    """Verify runs as they arrive: of one sweep until it ends, or of all for ever."""
    seen: set[str] = set()
    statuses: dict[str, Status] = {}
    complaint = None
    while True:
        try:
            for experiment in (
                [Experiment.find(tracking, name)] if name else Experiment.all(tracking)
            ):
                status = experiment.status()
                if status != statuses.get(experiment.id):
                    yield from ((experiment.name, each) for each in verify_sweep(experiment, seen))
                    statuses[experiment.id] = status
                if name and not status.as_of_now().is_active:
                    return
            complaint = None
        except SweepError as error:
            if str(error) != complaint:
                log.warning(f"{error} Trying again.")
            complaint = str(error)
        time.sleep(_WATCH_SECONDS)


def _judge(experiment: Experiment, run: Run) -> tuple[Trace | None, Verification]:
    content = experiment.tracking.download(run.info, TRACE)
    if content is None:
        error = run.tags.get("error")
        return None, unverifiable(
            f"the trial failed ({error})" if error else "its trace is missing"
        )
    try:
        trace = Trace.from_bytes(content)
        if trace.setting != run.params:
            return None, unverifiable("its trace is that of another setting")
        return trace, verify(trace)
    except (UnreadableTraceError, ArithmeticError, LookupError, TypeError, ValueError) as error:
        return None, unverifiable(f"its trace is damaged: {error}")


def _write_back(
    experiment: Experiment, run: Run, trace: Trace | None, verification: Verification
) -> None:
    tags = records.verdict_tags(verification, trace, run.info)
    values = records.verdict_values(verification)
    stale = [
        (name, 0, value)
        for name, value in values.items()
        if value is not None
        and math.isfinite(value)
        and not math.isclose(value, run.metrics.get(name, math.nan), rel_tol=1e-9)
    ]
    # The description is left out of the comparison, since users may edit it.
    changed = any(
        run.tags.get(key) != tag for key, tag in tags.items() if not key.startswith("mlflow.")
    )
    if stale or changed:
        curves = list(records.bound_points(trace, verification)) if trace and stale else []
        experiment.log(run.info, stale + curves, tags=tags)
