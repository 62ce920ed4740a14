"""Write a figure as an image and a table."""

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tuning.core.locations import Locations
from tuning.report import COLOURS
from tuning.reproduce.figure import Figure, Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    rows = [
        pd.DataFrame(
            {"panel": panel.title, "series": s.name, "x": s.x, "y": s.y, "spread": s.spread}
        )
        for panel in figure.panels
        for s in panel.series
    ]
    pd.concat([row.astype({"spread": float}) for row in rows]).to_csv(table, index=False)
    # Matplotlib would keep its list of fonts in the home folder.
    os.environ.setdefault("MPLCONFIGDIR", str(locations.workspace / "cache"))
    _draw(figure, image)
    return image, table, figure.findings


def _draw(figure: Figure, file: Path) -> None:
    from matplotlib.figure import Figure as Canvas

    rows = math.ceil(len(figure.panels) / figure.columns)
    canvas = Canvas(figsize=(5.4 * figure.columns, 4.1 * rows + 0.3), layout="constrained")
    canvas.suptitle(figure.title, fontweight="bold")
    colours: dict[str, str] = {}
    for number, panel in enumerate(figure.panels, start=1):
        _draw_panel(canvas.add_subplot(rows, figure.columns, number), panel, colours)
    canvas.savefig(file, dpi=110)


def _draw_panel(axes: "Axes", panel: Panel, colours: dict[str, str]) -> None:
    for series in panel.series:
        colour = colours.setdefault(
            series.colour_of or series.name, COLOURS[len(colours) % len(COLOURS)]
        )
        label = None if series.colour_of else series.name
        axes.plot(series.x, series.y, series.style, color=colour, label=label, markersize=4)
        if series.spread is not None:
            y = np.asarray(series.y)
            axes.fill_between(
                series.x, y - series.spread, y + series.spread, color=colour, alpha=0.15
            )
    axes.set(title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label)
    axes.set(xscale="log" if panel.log_x else "linear", yscale="log" if panel.log_y else "linear")
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8)
