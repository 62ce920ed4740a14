"""Figure 3: CIFAR-10 at the authors' settings, as a sweep that can be resumed."""

import numpy as np

from nnag.errors import counted
from tuning.core.errors import SweepError
from tuning.core.locations import Locations
from tuning.core.status import SweepState
from tuning.report.charts.chart import Axis, Chart, Series, Stroke
from tuning.report.charts.looks import looks_as_needed
from tuning.reproduce.figure import Figure
from tuning.sweepfile.loading import load_sweep

# The means of the authors' 20 runs, as (training loss, test accuracy) by epoch.
_AUTHORS_EPOCHS = (1, 5, 10, 20, 50, 100)
_AUTHORS = {
    "sgd": ((2.296, 1.618, 1.341, 1.072, 0.669, 0.283), (0.166, 0.405, 0.487, 0.573, 0.623, 0.601)),
    "svrg": (
        (2.296, 1.578, 1.285, 1.006, 0.624, 0.342),
        (0.167, 0.438, 0.528, 0.591, 0.611, 0.574),
    ),
    "nnag": (
        (1.914, 1.343, 1.192, 1.053, 0.873, 0.730),
        (0.350, 0.500, 0.542, 0.578, 0.604, 0.606),
    ),
    "nnag+svrg": (
        (2.157, 1.233, 0.967, 0.679, 0.406, 0.290),
        (0.296, 0.523, 0.579, 0.607, 0.575, 0.556),
    ),
}
_AS_IN_THE_TEXT = "{method: nnag+svrg, c: 0.001, alpha: 0.75, beta: 10*sqrt(L), restart: epoch}"


def cifar10_figure(locations: Locations, epochs: int, seeds: int) -> Figure:
    """Run or resume the figure's sweep, and set its curves beside the authors' means."""
    from tuning.running.session import run

    overrides = [
        ("name", f"figure3-epochs{epochs}-seeds{seeds}"),
        ("budget.epochs", epochs),
        ("seeds", seeds),
        ("methods.nnag+svrg as the text says", _AS_IN_THE_TEXT),
    ]
    ending = run(load_sweep("cifar10-paper", locations, overrides), locations)
    if ending.status.state is not SweepState.FINISHED or not ending.results:
        raise SweepError(f"The figure's sweep has not finished. {ending.status.message}")
    [results] = ending.results.tasks.values()
    losses: list[Series] = []
    accuracies: list[Series] = []
    findings = []
    looks = looks_as_needed()
    known = [epoch for epoch in _AUTHORS_EPOCHS if epoch <= epochs]
    for trial in results.runs:
        if not (result := results.result(trial)):
            findings.append(f"{trial.method}: {trial.state}, with no curve.")
            continue
        x = np.arange(1, len(result.steps) + 1)
        loss, accuracy = result.curves[result.objective.bounded_curve], 1 - result.scores
        look = looks[trial.method]
        for panel, (series, values) in enumerate(((losses, loss), (accuracies, accuracy))):
            mean, spread = values.mean(axis=1), values.std(axis=1)
            series.append(Series(trial.method, x, mean, look, band=(mean - spread, mean + spread)))
            if theirs := _AUTHORS.get(trial.method):
                name, means = f"{trial.method}, the authors'", theirs[panel][: len(known)]
                series.append(Series(name, known, means, look, Stroke.DOTS, in_legend=False))
        findings.append(
            f"{trial.method}, epoch {x[-1]}: loss {loss[-1].mean():.3f}, "
            f"accuracy {accuracy[-1].mean():.3f}."
        )
    charts = [
        Chart(Axis("epoch"), Axis("mean minibatch loss"), losses, title="Training"),
        Chart(Axis("epoch"), Axis("accuracy"), accuracies, title="Test set"),
    ]
    title = (
        f"Figure 3: CIFAR-10 on {results.facts.samples:,} images, mean ± deviation of "
        f"{counted(seeds, 'seed')}. Dots: the authors' means, on 50,000"
    )
    return Figure(title, 2, charts, findings)
