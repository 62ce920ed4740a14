"""Give the summary run, the winners, the violations and the failed audits their pictures.

This comes last in a sweep, so it holds up no trial, and whatever goes wrong costs only pictures.
"""

import hashlib
import itertools
import json
import logging
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from mlflow.entities import RunInfo

from tuning.core.errors import MlflowError, first_line
from tuning.report import featured
from tuning.report.charts.bounds import bounds_charts
from tuning.report.pictures import load_matplotlib
from tuning.results.overall import AnyComparison, MultiTaskComparison
from tuning.results.reading import Results
from tuning.results.runs import Run
from tuning.results.verdicts import is_alarming
from tuning.tracking.connection import FAULTS
from tuning.tracking.experiment import DESCRIPTION, LONGEST_TAG, Experiment

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger("nnag")
BOUNDS, COMPARISON = "bounds.png", "comparison.png"
MOST_OF_A_KIND = 100
_MOST_FAILURES = 3
_SHOWN = re.compile(r"\s*!\[[^\]]*\]\(get-artifact\?path=(?:bounds|comparison)\.png&[^)]*\)")


@dataclass(frozen=True)
class _Picture:
    run: RunInfo
    note: str  # the run's description so far
    file: str
    shows: str  # when this changes, the picture is out of date
    draw: Callable[[], "Figure | None"]

    @property
    def markdown(self) -> str:
        """What shows it in the description. That is also the record that it has been drawn."""
        version = hashlib.sha256(self.shows.encode()).hexdigest()[:8]
        address = f"get-artifact?path={self.file}&run_uuid={self.run.run_id}&v={version}"
        return f"![{self.file}]({address})"


def attach_pictures(
    comparison: AnyComparison,
    cache: Path,
    go_on: Callable[[], bool],
    experiment: Experiment,
) -> None:
    """Draw the pictures that are missing or stale, while `go_on`. A fault is only a warning."""
    failures: list[str] = []
    try:
        for picture in _pictures(experiment, comparison):
            if not go_on() or len(failures) == _MOST_FAILURES:
                break
            if picture.markdown in picture.note:
                continue
            try:
                load_matplotlib(cache)
                _attach(experiment, picture)
            except FAULTS as error:
                fault = experiment.tracking.explain(error)
                if not isinstance(fault, MlflowError) or fault.outage:
                    raise  # each further one would wait as long
                failures.append(str(fault))
            except Exception as error:  # an altered trace may hold anything
                failures.append(f"One could not be drawn ({first_line(error)}).")
    except FAULTS as error:
        failures.append(str(experiment.tracking.explain(error)))
    if failures:
        log.warning(
            f"Some pictures are missing in MLflow. {failures[0]} The results and the report are "
            "whole, and the same command adds the pictures."
        )


def _pictures(experiment: Experiment, comparison: AnyComparison) -> Iterator[_Picture]:
    tasks = comparison.results.tasks
    has_ranking = len(comparison.table()) > 1
    if has_ranking and (summary := experiment.summary_run()):
        note, shows = summary.data.tags.get(DESCRIPTION, ""), json.dumps(comparison.as_json())
        yield _Picture(summary.info, note, COMPARISON, shows, partial(_draw_all, comparison))
    chosen: dict[int, Run] = {}
    for kind, find in (
        ("earliest failed audits", featured.failed_audits),
        ("best winners", featured.winners),
        ("worst violations", featured.violations),
    ):
        in_turns = itertools.zip_longest(*map(find, tasks.values()))
        runs = [run for turn in in_turns for run in turn if run]
        if len(runs) > MOST_OF_A_KIND:
            log.info(
                f"Only the {MOST_OF_A_KIND} {kind} of {len(runs):,} get a picture in MLflow. "
                "The others have their curves there."
            )
        chosen |= {run.number: run for run in runs[:MOST_OF_A_KIND]}
    for run in chosen.values():
        note, shows = run.tags.get(DESCRIPTION, ""), run.tags.get("explanation", "")
        yield _Picture(run.info, note, BOUNDS, shows, partial(_draw_run, tasks[run.task], run))


def _draw_all(comparison: AnyComparison) -> "Figure":
    from tuning.report.pictures.layouts import comparison_picture, overall_picture

    if isinstance(comparison, MultiTaskComparison):
        return overall_picture(comparison)
    return comparison_picture(comparison)


def _draw_run(results: Results, run: Run) -> "Figure | None":
    from tuning.report.pictures.layouts import run_picture

    verified = results.verified(run)
    if not (verified and (charts := bounds_charts(*verified))):
        return None
    title, caption = featured.run_title(run), run.tags.get("explanation", "")
    return run_picture(charts, title, caption, alarming=is_alarming(run.verdict_row))


def _attach(experiment: Experiment, picture: _Picture) -> None:
    from tuning.report.pictures.canvas import as_png, own_style

    with own_style():
        if not (canvas := picture.draw()):
            return
        content = as_png(canvas)
    experiment.tracking.upload(picture.run, picture.file, content)
    note = f"{_SHOWN.sub('', picture.note)}\n\n{picture.markdown}"
    if len(note) <= LONGEST_TAG:  # or what a user has written there would be cut
        experiment.log(picture.run, tags={DESCRIPTION: note})
