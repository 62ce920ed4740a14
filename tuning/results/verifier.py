"""The verifier job: judge every run again from its trace in MLflow, and write the verdicts back."""

import contextlib
import logging
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from nnag.methods.parameters import as_setting
from nnag.theory.audit import audit
from nnag.theory.bound import Bound
from nnag.theory.catalogue import field_name, headings
from nnag.theory.verdicts import Verification, unverifiable
from nnag.trace import UnreadableTraceError
from tuning.core.errors import MlflowError, SweepError
from tuning.core.result import Result
from tuning.core.status import Status
from tuning.core.trials import TrialState
from tuning.results.reading import read_runs, readable
from tuning.results.runs import Run
from tuning.tracking import records
from tuning.tracking.connection import Tracking
from tuning.tracking.experiment import CONFIRMATION, TRACE, Experiment
from tuning.tracking.writer import fill_in

log = logging.getLogger("nnag")
_WATCH_SECONDS = 3


@dataclass(frozen=True)
class Verified:
    """A run with its fresh verdicts."""

    run: Run
    verification: Verification

    def as_json(self) -> dict[str, object]:
        """Return its entry in `nnag verify --json`. Every run has each field, if only as null."""
        run, verification = self.run, self.verification
        row: dict[str, object] = {
            "trial": run.number,
            "run_id": run.info.run_id,
            "method": run.method,
            "task": run.task or None,
            "params": run.params,
        }
        for key in headings():
            finding = verification.findings.get(key)
            row[field_name(key, "verdict")] = finding.verdict.value if finding else None
            row[field_name(key, "reasons")] = finding.reasons if finding else None
        own = verification.bounds.get(Bound.key)
        row |= {"own_bound": own.source if own else None, "explanation": verification.sentence}
        audited, noise = verification.audit, verification.noise
        row |= {
            "audit": audited.result.value,
            "audit_reason": audited.reason,
            "audit_step": audited.step,
            "audit_equation": audited.equation,
            "noise_check": noise.result.value if noise else None,
            "informative": verification.informative,
        }
        values = records.verdict_values(verification)
        row |= {name: None if value == math.inf else value for name, value in values.items()}
        return row | {"retired": bool(run.retired)}


def verify_sweep(experiment: Experiment, seen: set[str] | None = None) -> Iterator[Verified]:
    """Verify a sweep's runs. Those in `seen` are passed over, and finished ones are added to it."""
    tracking = experiment.tracking
    with tracking.reporting_faults():
        if runs := read_runs(experiment):
            experiment.require_artifacts([run.info for run in runs])
        for run in runs:
            live = run.info.status == "RUNNING"
            # A run with no verdict yet is being logged right now, or will be by a resume.
            if (live and "verdict" not in run.tags) or (seen is not None and live):
                continue
            # A confirmation that fails its audit changes the state of a run that has ended.
            mark = f"{run.info.run_id} {run.info.end_time} {run.state}"
            if seen is not None and mark in seen:
                continue
            content = tracking.download(run.info, TRACE)
            if content is None and (folder := _unseen_folder(tracking, run)):
                # Another machine logged it to its own disk, and its verdict there may be right.
                verification = unverifiable(f"its folder {folder} is not on this machine")
            else:
                confirmed = "confirmed_seeds" in run.tags
                confirmation = tracking.download(run.info, CONFIRMATION) if confirmed else None
                result, verification = _judge(run, content, confirmation)
                if not live:  # its driver keeps a live run's verdict up to date
                    _write_back(experiment, run, result, verification)
            if seen is not None:
                seen.add(mark)  # only now, or a fault above would lose the run
            yield Verified(run, verification)


def watch(tracking: Tracking, name: str | None) -> Iterator[tuple[str, Verified]]:
    """Verify runs as they arrive: of one sweep until it ends, or of all for ever."""
    seen: set[str] = set()
    statuses: dict[str, Status] = {}
    earlier_faults: set[str] = set()
    while True:
        faults: set[str] = set()
        experiments = []
        with _noting(faults, refusals_too=not name):
            experiments = [Experiment.find(tracking, name)] if name else Experiment.all(tracking)
        for experiment in experiments:
            with _noting(faults, refusals_too=not name):  # one sweep must not hold up the others
                status = experiment.status()
                if status != statuses.get(experiment.id):
                    yield from ((experiment.name, each) for each in verify_sweep(experiment, seen))
                    statuses[experiment.id] = status
                if name and not status.as_of_now().is_active:
                    return
        for fault in faults - earlier_faults:
            log.warning(f"{fault} Trying again.")
        earlier_faults = faults
        time.sleep(_WATCH_SECONDS)


@contextlib.contextmanager
def _noting(faults: set[str], *, refusals_too: bool) -> Iterator[None]:
    """Add a fault's message to `faults`, where it would have been raised."""
    try:
        yield
    except SweepError as error:
        if isinstance(error, MlflowError) and not (error.outage or refusals_too):
            raise
        faults.add(str(error))


def _unseen_folder(tracking: Tracking, run: Run) -> Path | None:
    folder = tracking.local_folder(run.info)
    return folder if folder and not folder.is_dir() and not run.failure else None


def _judge(
    run: Run, content: bytes | None, confirmation: bytes | None
) -> tuple[Result | None, Verification]:
    if content is None:
        return None, unverifiable(
            f"the trial failed ({run.failure})" if run.failure else "its trace is missing"
        )
    try:
        result = Result.from_bytes(content)
        trace = result.evidence
        if trace and not as_setting(trace.setting).items() <= run.params.items():
            stranger, audited = unverifiable("its trace is that of another setting"), audit(trace)
            # If it fails, it is not even a trace of the setting that it claims.
            return None, replace(stranger, audit=audited) if audited.failed else stranger
        return result, records.verification_of(result, readable(confirmation))
    except (UnreadableTraceError, ArithmeticError, LookupError, TypeError, ValueError) as error:
        return None, unverifiable(f"its trace is damaged: {error}")


def _write_back(
    experiment: Experiment, run: Run, result: Result | None, verification: Verification
) -> None:
    tags = records.verdict_tags(verification, result, run.info)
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
    is_thinned = run.tags.get(records.CURVES) == records.THINNED
    if result and is_thinned and records.is_drawn_in_full(result, verification):
        fill_in(experiment, run.info, result, verification)
    if stale or changed:
        curves = list(records.bound_points(result, verification)) if result and stale else []
        experiment.log(run.info, stale + curves, tags=tags)
    if run.tags.get("state") == TrialState.COMPLETE:
        experiment.show_audit(run.info, failed=verification.audit.failed)
