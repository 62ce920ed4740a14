"""The report's chart of which parameters matter."""

import textwrap
import warnings

import optuna
import plotly.graph_objects as go

from tuning.report.charts.chart import Axis
from tuning.report.charts.interactive import SYMBOLS, compact, new_figure, plain_text, style_axis
from tuning.report.charts.looks import method_looks
from tuning.results.reading import Results
from tuning.search.distributions import distributions_of, to_optuna

_FEWEST_FOR_IMPORTANCES = 10


def importances_chart(results: Results) -> go.Figure | None:
    """Draw a bar for each searched parameter of each method, if any search is large enough."""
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
    style_axis(figure.layout.yaxis, Axis("share of importance"))
    return figure


def _importances(results: Results, label: str) -> dict[str, float]:
    """Return each searched parameter's share in setting the best quarter of the trials apart."""
    space = results.spaces[label]
    runs = [run for run in results.runs_of(label) if run.objective is not None]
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
