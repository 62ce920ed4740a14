"""One of the paper's figures, as data."""

from dataclasses import dataclass

from tuning.report.charts.chart import Chart


@dataclass(frozen=True)
class Figure:
    """Charts in a grid, with sentences that say what they show."""

    title: str
    columns: int
    charts: list[Chart]
    findings: list[str]
