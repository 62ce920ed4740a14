"""Charts of the search: each method's winner, its progress, and which parameters matter."""

import textwrap
import warnings

import numpy as np
import optuna
import plotly.graph_objects as go

from nnag.trace import mean_over_seeds
from tuning.core.trials import TrialState
from tuning.report.charts.style import (
    SYMBOLS,
    band,
    compact,
    method_line,
    new_figure,
    no_lower_than_rounding,
    plain_text,
    style_axis,
)
from tuning.report.looks import method_looks
from tuning.results.comparison import Comparison
from tuning.results.expected_best import expected_best
from tuning.results.reading import Results
from tuning.search.distributions import distributions_of, to_optuna

_FEWEST_FOR_IMPORTANCES = 10


def winners_chart(comparison: Comparison) -> go.Figure:
    """Each method's best winner: its mean over seeds, between their 10th and 90th percentile."""
    results, figure = comparison.results, new_figure(height=440)
    looks, cost = method_looks(results), "passes"
    for method in comparison.methods:
        if not (result := method.best.result):
            continue
        look = looks[method.label]
        x, cost = (result.steps, "step") if result.passes is None else (result.passes, "passes")
        values = no_lower_than_rounding(result.scores, results.facts)
        with np.errstate(invalid="ignore"):
            low, high = np.quantile(values, [0.1, 0.9], axis=1)
        figure.add_traces(band(method.label, x, low, high, look.colour, len(looks)))
        figure.add_trace(method_line(method.label, x, mean_over_seeds(values), look))
    objective = results.objective
    style_axis(figure.layout.xaxis, cost)
    style_axis(figure.layout.yaxis, objective.axis_title, log=objective.log_scale)
    return figure


def expected_best_chart(comparison: Comparison) -> go.Figure:
    """Each method's expected best objective against the number of trials, with its band."""
    results, figure = comparison.results, new_figure(height=440)
    objective, looks, means = results.objective, method_looks(results), []
    for method in comparison.methods:
        if curve := expected_best(results, method.label, method.scale):
            label, look = method.label, looks[method.label]
            figure.add_traces(
                band(label, curve.trials, curve.low, curve.high, look.colour, len(looks))
            )
            figure.add_trace(method_line(label, curve.trials, curve.mean, look))
            means.append(curve.mean)
    style_axis(figure.layout.xaxis, "trials")
    style_axis(figure.layout.yaxis, f"expected best {objective.noun}", log=objective.log_scale)
    if objective.log_scale and means:  # a first trial that blew up would flatten all the rest
        shown = np.log10(
            np.maximum(np.concatenate([each[-max(len(each) - 2, 1) :] for each in means]), 1e-300)
        )
        figure.layout.yaxis.range = [shown.min() - 0.5, shown.max() + 1]
    return figure


def progress_chart(results: Results) -> go.Figure:
    """Each method's best objective so far, against the number of its trials."""
    figure, objective = new_figure(), results.objective
    better, worst = (np.maximum, -np.inf) if objective.maximise else (np.minimum, np.inf)
    for label, look in method_looks(results).items():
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
        staircase = method_line(label, trials, best[corners], look)
        figure.add_trace(staircase.update(line_shape="hv", marker_maxdisplayed=0))
    style_axis(figure.layout.xaxis, "trials")
    style_axis(figure.layout.yaxis, f"best {objective.title}", log=objective.log_scale)
    return figure


def importances_chart(results: Results) -> go.Figure | None:
    """A bar for each searched parameter of each method, or None if no search is large enough."""
    figure = new_figure(height=300)
    for label, look in method_looks(results).items():
        if shares := _importances(results, label):
            lines = textwrap.wrap(label, 16)
            groups = ["<br>".join(map(plain_text, lines))] * len(shares)
            names = [plain_text(SYMBOLS.get(name, name)) for name in shares]
            figure.add_bar(
                name=plain_text(label),
                x=[groups, names],
                y=compact(list(shares.values())),
                marker_color=look.colour,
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
    space = space.covering([run.params for run in runs])
    distributions = distributions_of(space)
    for rank, run in enumerate(sorted(runs, key=lambda run: run.outcome.rank_key)):
        params = to_optuna(space, run.params)
        study.add_trial(optuna.create_trial(params=params, distributions=distributions, value=rank))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        evaluator = optuna.importance.PedAnovaImportanceEvaluator(target_quantile=0.25)
        found = optuna.importance.get_param_importances(study, evaluator=evaluator)
    return {name: found[name] for name in space.searched}
