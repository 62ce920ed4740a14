"""A chart as plain data. `interactive.py` draws it with Plotly, and `canvas.py` with Matplotlib."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from numpy.typing import ArrayLike

from tuning.report.charts.looks import Look


class Stroke(Enum):
    """How the points of a series are drawn."""

    LINE = auto()
    MARKED_LINE = auto()  # with a few of its markers, to tell it from many others
    STAIRS = auto()  # each value holds until the next
    DOTS = auto()
    RINGS = auto()  # around points of another series


@dataclass(frozen=True)
class Series:
    """One curve."""

    name: str
    x: ArrayLike
    y: ArrayLike
    look: Look
    stroke: Stroke = Stroke.LINE
    band: tuple[ArrayLike, ArrayLike] | None = None  # its lower and its upper edge
    in_legend: bool = True


@dataclass(frozen=True)
class Axis:
    """One axis. Without a `view` it holds all the points."""

    title: str
    log: bool = False
    view: tuple[float, float] | None = None


class Mark(NamedTuple):
    """An upright line with a label."""

    x: float
    text: str
    colour: str


@dataclass(frozen=True)
class Chart:
    """A pair of axes, with the curves that share it."""

    x: Axis
    y: Axis
    series: Sequence[Series]
    marks: Sequence[Mark] = ()
    title: str = ""

    @property
    def band_opacity(self) -> float:
        """How dark a band is. It is paler among many, since they overlap."""
        bands = sum(series.band is not None for series in self.series) or 1
        return max(0.05, min(0.16, round(0.45 / bands, 2)))
