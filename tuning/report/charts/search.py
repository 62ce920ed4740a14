"""Charts of the search: each method's winner, its progress, and which parameters matter."""

import warnings

import numpy as np
import optuna
import plotly.graph_objects as go

from nnag.trace import mean_over_seeds
from tuning.core.trials import TrialState
from tuning.report.charts.style import (
    SYMBOLS,
    compact,
    line,
    method_colour,
    new_figure,
    no_lower_than_rounding,
    plain_text,
    style_axis,
    translucent,
)
from tuning.results.comparison import Comparison
from tuning.results.reading import Results
from tuning.search.distributions import distributions_of, to_optuna

_FEWEST_FOR_IMPORTANCES = 10


def winners_chart(comparison: Comparison) -> go.Figure:
    """Each winner's mean over seeds, in a band from their 10th to their 90th percentile."""
    results, figure = comparison.results, new_figure()
    for winner in comparison.winners:
        if not winner.trace:
            continue
        colour, passes = method_colour(results, winner.label), winner.trace.passes
        values = no_lower_than_rounding(winner.trace.objectives, results.facts)
        with np.errstate(invalid="ignore"):
            low, high = np.quantile(values, [0.1, 0.9], axis=1)
        lower_edge = go.Scatter(
            x=compact(passes),
            y=compact(low),
            mode="lines",
            line_width=0,
            hoverinfo="skip",
            showlegend=False,
            legendgroup=plain_text(winner.label),
        )
        upper_edge = go.Scatter(
            lower_edge, y=compact(high), fill="tonexty", fillcolor=translucent(colour, 0.19)
        )
        mean = line(winner.label, passes, mean_over_seeds(values), colour)
        figure.add_traces([lower_edge, upper_edge, mean])
    objective = results.facts.objective
    style_axis(figure.layout.xaxis, "gradient evaluations / samples")
    style_axis(figure.layout.yaxis, objective.axis_title, log=objective.log_scale)
    return figure


def progress_chart(results: Results) -> go.Figure:
    """Each method's best objective so far, against the number of its trials."""
    figure, objective = new_figure(), results.facts.objective
    better, worst = (np.maximum, -np.inf) if objective.maximise else (np.minimum, np.inf)
    for label in results.spaces:
        values = [
            run.metrics["objective"] if run.state == TrialState.COMPLETE else worst
            for run in results.runs
            if run.method == label
        ]
        best = better.accumulate(no_lower_than_rounding(values, results.facts))
        # A staircase needs only its two ends, and the trials that improved on all before them.
        ends = (0, len(best) - 1)
        corners = [i for i in range(len(best)) if i in ends or best[i] != best[i - 1]]
        trials = [i + 1 for i in corners]
        staircase = line(label, trials, best[corners], method_colour(results, label))
        figure.add_trace(staircase.update(mode="lines+markers", line_shape="hv"))
    style_axis(figure.layout.xaxis, "trials")
    style_axis(figure.layout.yaxis, f"best {objective.title}", log=objective.log_scale)
    return figure


def importances_chart(results: Results) -> go.Figure | None:
    """A bar for each searched parameter of each method, or None if no search is large enough."""
    figure = new_figure(height=300)
    for label in results.spaces:
        if shares := _importances(results, label):
            groups = [plain_text(label)] * len(shares)
            names = [plain_text(SYMBOLS.get(name, name)) for name in shares]
            figure.add_bar(
                name=plain_text(label),
                x=[groups, names],
                y=compact(list(shares.values())),
                marker_color=method_colour(results, label),
                showlegend=False,
            )
    if not figure.data:
        return None
    figure.update_xaxes(automargin=True)
    style_axis(figure.layout.yaxis, "share of importance")
    return figure


def _importances(results: Results, label: str) -> dict[str, float]:
    """Each searched parameter's share in setting the best quarter of the trials apart."""
    space = results.spaces[label]
    runs = [run for run in results.runs if run.method == label and run.objective is not None]
    if len(space.searched) < 2 or len(runs) < _FEWEST_FOR_IMPORTANCES:
        return {}
    study = optuna.create_study()
    distributions = distributions_of(space)
    for rank, run in enumerate(sorted(runs, key=lambda run: run.rank_key)):
        params = to_optuna(space, run.params)
        study.add_trial(optuna.create_trial(params=params, distributions=distributions, value=rank))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        evaluator = optuna.importance.PedAnovaImportanceEvaluator(target_quantile=0.25)
        found = optuna.importance.get_param_importances(study, evaluator=evaluator)
    return {name: found[name] for name in space.searched}
