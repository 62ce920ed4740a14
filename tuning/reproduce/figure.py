"""A figure as data."""

from dataclasses import dataclass, field

from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Series:
    """One curve of a panel, and how to draw it."""

    name: str
    x: ArrayLike
    y: ArrayLike
    style: str = "-"  # in Matplotlib's notation
    spread: ArrayLike | None = None  # a band of y ± spread
    colour_of: str | None = None  # the series whose colour it shares


@dataclass(frozen=True)
class Panel:
    """One pair of axes, with the curves that share it."""

    title: str
    x_label: str
    y_label: str
    series: list[Series]
    log_x: bool = False
    log_y: bool = True


@dataclass(frozen=True)
class Figure:
    """Panels in a grid, with sentences that say what they show."""

    title: str
    columns: int
    panels: list[Panel]
    findings: list[str] = field(default_factory=list)
