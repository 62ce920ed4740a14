"""The charts of the search: each method's winner, and how its trials got there."""

import numpy as np

from nnag.trace import mean_over_seeds
from tuning.core.trials import TrialState
from tuning.report.charts.chart import Axis, Chart, Series, Stroke
from tuning.report.charts.looks import method_looks
from tuning.results.comparison import Comparison
from tuning.results.expected_best import expected_best
from tuning.results.reading import Results
from tuning.results.statistics import no_lower_than
from tuning.results.winners import MethodResult


def winners_chart(results: Results, methods: list[MethodResult]) -> Chart:
    """Chart each method's best winner: its mean over seeds, between their 10th and 90th percentile.

    The curves are by passes over the data, or by step where those are unknown.
    """
    looks = method_looks(results)
    winners = {method.label: method.best.result for method in methods if method.best.result}
    has_passes = all(result.passes is not None for result in winners.values())
    series = []
    for label, result in winners.items():
        x = result.passes if has_passes and result.passes is not None else result.steps_taken
        scores = no_lower_than(result.rounding, result.scores)
        with np.errstate(invalid="ignore"):
            low, high = np.quantile(scores, [0.1, 0.9], axis=1)
        means = mean_over_seeds(scores)
        series.append(Series(label, x, means, looks[label], Stroke.MARKED_LINE, (low, high)))
    y = Axis(results.objective.axis_title, results.objective.log_scale)
    return Chart(Axis("passes" if has_passes else results.step_name), y, series)


def expected_best_chart(comparison: Comparison) -> Chart:
    """Chart each method's expected best objective against the number of trials, with its band."""
    results = comparison.results
    looks = method_looks(results)
    series, settled = [], []
    for method in comparison.methods:
        if curve := expected_best(results, method.label, method.scale):
            look, band = looks[method.label], (curve.low, curve.high)
            series.append(
                Series(method.label, curve.trials, curve.mean, look, Stroke.MARKED_LINE, band)
            )
            settled += curve.mean[2:].tolist() or curve.mean[-1:].tolist()
    objective, view = results.objective, None
    if objective.log_scale and settled:  # a first trial that blew up would flatten all the rest
        low, high = np.clip([min(settled), max(settled)], 1e-300, 1e300)
        view = low / 10**0.5, high * 10
    y = Axis(f"expected best {objective.noun}", objective.log_scale, view)
    return Chart(Axis("trials"), y, series)


def progress_chart(results: Results) -> Chart:
    """Chart each method's best objective so far against the number of its trials."""
    objective = results.objective
    better, worst = (np.maximum, -np.inf) if objective.maximise else (np.minimum, np.inf)
    series = []
    for label, look in method_looks(results).items():
        values = [
            run.metrics.get("objective", worst) if run.state == TrialState.COMPLETE else worst
            for run in results.runs_of(label)
        ]
        best = better.accumulate(no_lower_than(results.facts.rounding, values))
        # A staircase needs only its two ends, and the trials that improved on all before them.
        ends = (0, len(best) - 1)
        corners = [i for i in range(len(best)) if i in ends or best[i] != best[i - 1]]
        trials = [i + 1 for i in corners]
        series.append(Series(label, trials, best[corners], look, Stroke.STAIRS))
    return Chart(Axis("trials"), Axis(f"best {objective.title}", objective.log_scale), series)
