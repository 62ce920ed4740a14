"""The report's charts, as Plotly's JSON."""

import html
import itertools
import math
import warnings
from typing import Any

import numpy as np
import optuna

from nnag.theory.verdicts import verify
from nnag.trace import Trace, mean_over_seeds
from tuning.core.trials import TrialState
from tuning.report import COLOURS
from tuning.results.comparison import Comparison
from tuning.results.reading import Results, Run
from tuning.search.proposer import distribution, nearest
from tuning.sweepfile.space import Range
from tuning.tracking.records import describe_setting

Chart = dict[str, Any]
_VERDICT_MARKS = {
    "holds": ("#009e73", "circle"),
    "violated": ("#d55e00", "x"),
    "inconclusive": ("#e69f00", "diamond"),
    "k0-not-reached": ("#56b4e9", "square"),
    "outside-hypotheses": ("#999999", "triangle-up"),
    "unverifiable": ("#000000", "cross"),
}
_SYMBOLS = {"c": "c", "alpha": "α", "beta": "β"}
_MOST_MAPPED = 1500  # trials of one method; with them the page stays small and quick
_MAPPED_IN_ALL = 5000
_FEWEST_FOR_IMPORTANCES = 10


def winners_chart(comparison: Comparison) -> Chart:
    facts, data = comparison.results.facts, []
    for each in comparison.winners:
        if not each.trace:
            continue
        colour, x = _colour(comparison.results, each.label), _numbers(each.trace.passes)
        values = np.maximum(each.trace.objectives, facts.rounding or -np.inf)
        with np.errstate(invalid="ignore"):
            low, high = np.quantile(values, [0.1, 0.9], axis=1)
        band: Chart = {"x": x, "mode": "lines", "line": {"width": 0}, "hoverinfo": "skip"}
        band |= {"showlegend": False, "legendgroup": _text(each.label)}
        data += [
            band | {"y": _numbers(low)},
            band | {"y": _numbers(high), "fill": "tonexty", "fillcolor": colour + "30"},
            _line(each.label, x, _numbers(mean_over_seeds(values)), colour),
        ]
    y_title = "gap f − f*" if facts.convex else "validation error"
    return _chart(data, _axis("gradient evaluations / samples"), _axis(y_title, log=facts.convex))


def progress_chart(comparison: Comparison) -> Chart:
    results, data = comparison.results, []
    for label in results.spaces:
        runs = [run for run in results.runs if run.method == label]
        values = [
            _shown(results, run) if run.state == TrialState.COMPLETE else np.inf for run in runs
        ]
        best = np.minimum.accumulate(values)
        turns = [i for i in range(len(runs)) if i in (0, len(runs) - 1) or best[i] < best[i - 1]]
        line = _line(label, [i + 1 for i in turns], _numbers(best[turns]), _colour(results, label))
        line["line"]["shape"] = "hv"
        data.append(line | {"mode": "lines+markers"})
    y_axis = _axis(f"best {comparison.objective_name}", log=results.facts.convex)
    return _chart(data, _axis("trials"), y_axis)


def map_charts(results: Results, label: str) -> list[Chart]:
    """Three faces of the (c, α, β) box: once coloured by objective, and once by verdict."""
    runs = [run for run in results.runs if run.method == label and "verdict" in run.tags]
    most = min(_MOST_MAPPED, _MAPPED_IN_ALL // len(results.spaces))
    if len(runs) > most:
        notable = results.completed(label)[: most // 10]
        notable += [run for run in runs if run.tags["verdict"] == "violated"][: most // 5]
        runs = list({run.trial: run for run in notable + runs[:: len(runs) // most + 1]}.values())
    if not runs:
        return []
    scored = sorted(
        (r for r in runs if r.objective is not None), key=lambda r: r.rank_key, reverse=True
    )
    values = np.array([_shown(results, run) for run in scored])
    values = np.log10(np.maximum(values, 1e-300)) if results.facts.convex else values
    colouring = {"color": _numbers(values), "coloraxis": "coloraxis", "size": 8}
    by_objective: list[tuple[str, list[Run], Chart]] = [
        (
            "no result",
            [r for r in runs if r.objective is None],
            {"color": "#d55e00", "symbol": "x"},
        ),
        ("", scored, colouring),
        (
            "winner",
            results.completed(label)[:1],
            {"symbol": "circle-open", "size": 17, "color": "#d55e00", "line": {"width": 2}},
        ),
    ]
    by_verdict = [
        (
            verdict,
            [r for r in runs if r.tags["verdict"] == verdict],
            {"color": colour, "symbol": symbol, "size": 8},
        )
        for verdict, (colour, symbol) in _VERDICT_MARKS.items()
    ]
    charts = [_faces(results, runs, by_objective), _faces(results, runs, by_verdict)]
    title = "log₁₀ gap" if results.facts.convex else "error"
    scale: Chart = {
        "colorscale": "Viridis",
        "colorbar": {"title": {"text": title}, "thickness": 12},
    }
    if len(values) > 4:  # or one exploding trial would leave all others the same colour
        scale |= {"cmin": float(values.min()), "cmax": float(np.quantile(values, 0.9))}
    charts[0]["layout"]["coloraxis"] = scale
    for chart in charts:
        chart["layout"]["margin"]["r"] = 110
    return charts


def _faces(results: Results, runs: list[Run], groups: list[tuple[str, list[Run], Chart]]) -> Chart:
    allowed = {"c": (0, results.facts.smoothness**-0.5), "alpha": (0.75, 1), "beta": (2, math.inf)}
    chart = _chart([], {}, {}, height=300)
    layout = chart["layout"] | {"shapes": []}
    for face, names in enumerate(itertools.combinations(_SYMBOLS, 2)):
        suffix = str(face + 1) if face else ""
        region: Chart = {
            "type": "rect",
            "xref": f"x{suffix}",
            "yref": f"y{suffix}",
            "layer": "below",
        }
        for side, other, name in zip("xy", "yx", names, strict=True):
            # The region's nearest edges stay in view, and its far ones out of it.
            edges = [edge for edge in allowed[name] if 0 < edge < math.inf]
            low, high = _extent(name, [float(run.params[name]) for run in runs] + edges)
            log = name != "alpha"
            layout[f"{side}axis{suffix}"] = _axis(_SYMBOLS[name], log=log) | {
                "anchor": f"{other}{suffix}",
                **({"dtick": max(round(math.log10(high / low) / 4), 1)} if log else {}),
                "range": [math.log10(low), math.log10(high)] if log else [low, high],
            }
            region[f"{side}0"], region[f"{side}1"] = np.clip(
                allowed[name], low / 10, high * 10
            ).tolist()
        layout[f"xaxis{suffix}"]["domain"] = [0.36 * face, 0.36 * face + 0.28]
        layout["shapes"].append(
            region
            | {"fillcolor": "#0072b214", "line": {"width": 1, "dash": "dot", "color": "#0072b2"}}
        )
        for name, members, marker in (group for group in groups if group[1]):
            x, y = (_numbers([run.params[each] for run in members]) for each in names)
            hover = [f"#{run.trial}: {run.objective or math.nan:.3g}" for run in members]
            chart["data"].append(
                {"x": x, "y": y, "xaxis": f"x{suffix}", "yaxis": f"y{suffix}", "mode": "markers"}
                | {"marker": marker, "name": name, "legendgroup": name, "text": hover}
                | {"showlegend": bool(name) and not face}
            )
    return chart | {"layout": layout}


def _extent(name: str, values: list[float]) -> tuple[float, float]:
    low, high = min(values), max(values)
    return (low - 0.02, high + 0.02) if name == "alpha" else (low / 1.6, high * 1.6)


def importances_chart(results: Results) -> Chart | None:
    shares = {label: found for label in results.spaces if (found := _importances(results, label))}
    if not shares:
        return None
    data = [
        {
            "type": "bar",
            "name": _text(label),
            "x": [[_text(label)] * len(found), [_SYMBOLS.get(name, name) for name in found]],
            "y": _numbers(list(found.values())),
            "marker": {"color": _colour(results, label)},
            "showlegend": False,
        }
        for label, found in shares.items()
    ]
    return _chart(data, {"automargin": True}, _axis("share of importance"), height=300)


def _importances(results: Results, label: str) -> dict[str, float]:
    spaces = {
        name: Range(**space) if isinstance(space, dict) else tuple(space)
        for name, space in results.spaces[label].items()
        if isinstance(space, dict | list)
    }
    runs = [run for run in results.runs if run.method == label and run.objective is not None]
    if len(spaces) < 2 or len(runs) < _FEWEST_FOR_IMPORTANCES:
        return {}
    study = optuna.create_study()
    distributions = {name: distribution(space) for name, space in spaces.items()}
    for rank, run in enumerate(sorted(runs, key=lambda run: run.rank_key)):
        params = {name: nearest(space, run.params[name]) for name, space in spaces.items()}
        study.add_trial(optuna.create_trial(params=params, distributions=distributions, value=rank))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        evaluator = optuna.importance.PedAnovaImportanceEvaluator(target_quantile=0.25)
        found = optuna.importance.get_param_importances(study, evaluator=evaluator)
    return {name: found[name] for name in spaces}


def bounds_chart(trace: Trace) -> Chart:
    result = verify(trace)
    name = "mean gap" if trace.facts.convex else "training loss"
    means = np.maximum(mean_over_seeds(trace.gaps), trace.facts.rounding)
    data = [_line(name, trace.steps.tolist(), _numbers(means), "#000000")]
    for title, finding, colour in (
        ("printed bound", result.printed, COLOURS[1]),
        ("repaired bound", result.repaired, COLOURS[0]),
        (str(result.own_bound), result.own, COLOURS[2]),
    ):
        if finding and finding.curve:
            line = _line(title, list(finding.curve), _numbers(list(finding.curve.values())), colour)
            restarts = trace.period < trace.steps[-1] - 1  # each period has a bound of its own
            apart = restarts or len(finding.curve) == 1
            data.append(
                line
                | ({"mode": "markers", "marker": {"size": 5, "color": colour}} if apart else {})
            )
    chart = _chart(data, _axis("step k", log=True) | {"dtick": 1}, _axis(name, log=True))
    marks = [
        (f"k0 = {result.k0}", result.k0, COLOURS[1]),
        (f"k1 = {result.k1}", result.k1, COLOURS[0]),
    ]
    marks = [mark for mark in marks if mark[1] and mark[1] <= trace.steps[-1]]
    chart["layout"]["shapes"] = [
        {"type": "line", "x0": k, "x1": k, "yref": "paper", "y0": 0, "y1": 1}
        | {"line": {"color": colour, "dash": "dash", "width": 1}}
        for _, k, colour in marks
    ]
    chart["layout"]["annotations"] = [
        {
            "text": text,
            "x": math.log10(k or 1),
            "yref": "paper",
            "y": 0.02 + 0.07 * row,
            "xanchor": "left",
        }
        | {"showarrow": False, "font": {"color": colour}, "bgcolor": "#ffffffcc"}
        for row, (text, k, colour) in enumerate(marks)
    ]
    return chart


def run_title(run: Run) -> str:
    return f"{run.method} #{run.trial} ({describe_setting(run.params)})"


def _shown(results: Results, run: Run) -> float:
    return max(run.metrics["objective"], results.facts.rounding or -math.inf)


def _text(label: str) -> str:
    """Plotly reads tags in its strings."""
    return html.escape(label, quote=False)


def _numbers(values: Any) -> list[float | None]:
    return [float(f"{value:.4g}") if math.isfinite(value) else None for value in values]


def _colour(results: Results, label: str) -> str:
    return COLOURS[list(results.spaces).index(label) % len(COLOURS)]


def _line(name: str, x: list[Any], y: list[Any], colour: str) -> Chart:
    names = {"name": _text(name), "legendgroup": _text(name)}
    return {"x": x, "y": y, "mode": "lines", "line": {"color": colour, "width": 2}, **names}


def _axis(title: str, *, log: bool = False) -> Chart:
    axis = {"title": {"text": title, "standoff": 6}, "gridcolor": "#e6e6e6", "zeroline": False}
    return axis | {
        "type": "log" if log else "linear",
        "exponentformat": "power",
        "automargin": True,
    }


def _chart(data: list[Chart], x_axis: Chart, y_axis: Chart, height: int = 380) -> Chart:
    legend = {"orientation": "h", "y": 1.02, "yanchor": "bottom"}
    margin = {"l": 60, "r": 20, "t": 35, "b": 45}
    layout = {"xaxis": x_axis, "yaxis": y_axis, "legend": legend, "margin": margin}
    return {"data": data, "layout": layout | {"height": height, "showlegend": True}}
