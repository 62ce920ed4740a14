"""Write a figure as an image and a table."""

import math
from pathlib import Path

import numpy as np
import pandas as pd

from tuning.core.locations import Locations
from tuning.report.charts.chart import Chart, Series
from tuning.report.pictures import load_matplotlib
from tuning.reproduce.figure import Figure


def reproduce_figure(
    name: str, folder: Path, locations: Locations, epochs: int | None, seeds: int | None
) -> tuple[Path, Path, list[str]]:
    """Compute one of the paper's figures. Returns its image, its table, and what they show."""
    from tuning.reproduce import cifar10, convex, odes

    folder.mkdir(parents=True, exist_ok=True)
    figure = {
        "figure1": convex.bounds_figure,
        "figure2": lambda: convex.logistic_figure(epochs or 100, seeds or 100),
        "figure3": lambda: cifar10.cifar10_figure(locations, epochs or 100, seeds or 20),
        "odes": odes.odes_figure,
    }[name]()
    image, table = folder / f"{name}.png", folder / f"{name}.csv"
    rows = [_rows(chart, series) for chart in figure.charts for series in chart.series]
    pd.concat(rows).to_csv(table, index=False)
    load_matplotlib(locations.workspace / "cache")
    _draw(figure, image)
    return image, table, figure.findings


def _rows(chart: Chart, series: Series) -> pd.DataFrame:
    low, high = series.band or (math.nan, math.nan)
    names = {"panel": chart.title, "series": series.name}
    spread = np.subtract(high, low) / 2
    return pd.DataFrame(names | {"x": series.x, "y": series.y, "spread": spread})


def _draw(figure: Figure, file: Path) -> None:
    from matplotlib.figure import Figure as Canvas

    from tuning.report.pictures.canvas import draw, own_style

    rows = math.ceil(len(figure.charts) / figure.columns)
    with own_style():
        canvas = Canvas(figsize=(4.8 * figure.columns, 3.6 * rows + 0.3), layout="constrained")
        canvas.suptitle(figure.title, fontweight="bold")
        for number, chart in enumerate(figure.charts, start=1):
            axes = canvas.add_subplot(rows, figure.columns, number)
            draw(axes, chart)
            axes.legend()
        canvas.savefig(file, dpi=124)
