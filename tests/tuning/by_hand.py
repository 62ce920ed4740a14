"""Results that are built by hand, with a stand-in for MLflow that keeps their files in a dict."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from nnag.theory.verdicts import verify
from nnag.trace import TaskFacts, Trace
from tuning.core.result import Result
from tuning.core.status import Status, SweepState
from tuning.core.trials import Stage, TrialState
from tuning.results.description import upgraded
from tuning.results.reading import Results
from tuning.results.runs import Run
from tuning.tracking.experiment import CONFIRMATION, TRACE
from tuning.tracking.records import verdict_tags, verdict_values

CONVEX = TaskFacts(1, 1, 1.0, 1.0, optimum=0.0, convex=True, rounding=1e-15)
NETWORK = replace(CONVEX, true_smoothness=None, optimum=None, convex=False, rounding=0.0)
SETTING = {"c": 0.5, "alpha": 0.8, "beta": 2.0, "noise": 0.0}


def nnag_trace(last, facts=CONVEX):
    """It keeps to its bounds if `last` is small. On a network its objective ends there."""
    steps = np.array([1, 2, 3, 100])
    rows = np.array([[1e-3], [1e-4], [1e-5], [last]])
    return Trace(
        method="nnag",
        setting=SETTING,
        facts=facts,
        first_seed=0,
        variance=0.0,
        period=100,
        steps=steps,
        passes=steps - 1.0,
        gaps=rows,
        energy_steps=steps[:3],
        energies=np.ones((3, 1)),
        start_distances=np.ones(1),
        curves={} if facts.convex else {facts.objective.curve: rows},
        format_version=1,  # which needs no watched steps and no tallies
    )


class FakeExperiment:
    def __init__(self):
        self.tracking, self.files, self.uploads = self, {}, []
        self.tags = {"summary": {}}

    def summary_run(self):
        info, data = SimpleNamespace(run_id="summary"), SimpleNamespace(tags=self.tags["summary"])
        return SimpleNamespace(info=info, data=data)

    def log(self, run, tags):
        self.tags[run.run_id] |= tags

    def fetch(self, run, stage):
        return self.files.get((run.info.run_id, CONFIRMATION if stage is Stage.CONFIRM else TRACE))

    def upload(self, run, name, content):
        self.files[run.run_id, name] = content
        self.uploads.append(run.run_id)

    def explain(self, error):
        return error


def results_from(sweep, runs, experiment=None):
    """`sweep` and the runs' tags need only the keys that every release has stored."""
    fetch = (experiment or FakeExperiment()).fetch
    return Results(fetch, Status("by hand", SweepState.FINISHED), *upgraded(sweep, runs))


def finished_sweep(objectives, facts=CONVEX, experiment=None):
    """A sweep of NNAG under each label, whose trials end at these values."""
    experiment, runs = experiment or FakeExperiment(), []
    for label, values in objectives.items():
        for value in values:
            trace, name = nnag_trace(value, facts), str(len(runs))
            info = SimpleNamespace(run_id=name, experiment_id="1", start_time=1000, end_time=3500)
            found = verify(trace)
            tags = verdict_tags(found, Result.of(trace), info) | {"method": label, "repeat": "0"}
            experiment.tags[name] = tags
            metrics = verdict_values(found) | {"objective": value, "passes": 99}
            metrics = {k: v for k, v in metrics.items() if v is not None and np.isfinite(v)}
            state = TrialState.DIVERGED if trace.diverged_at else TrialState.COMPLETE
            runs.append(Run(len(runs), label, state, dict(SETTING), metrics, tags, info))
            experiment.files[name, TRACE] = trace.to_bytes()
    methods = {label: {"method": "nnag", **SETTING} for label in objectives}
    sweep = {
        "facts": facts.as_json(),
        "confirm": 0,
        "sizes": dict.fromkeys(objectives, 1),
        "definition": {"seeds": 1, "methods": methods},
    }
    return results_from(sweep, runs, experiment)
