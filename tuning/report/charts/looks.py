"""How each method and each bound is drawn, alike in the report and in the pictures."""

import itertools
from collections import defaultdict
from typing import NamedTuple

from nnag.theory.catalogue import headings
from tuning.results.multi_task import AnyResults, MultiTaskResults

# Chosen for the largest distance between any two, in full colour and with each kind of colour
# blindness. test_charts.py measures it.
COLOURS = (
    *("#0072b2", "#d55e00", "#000000", "#00bb99", "#662266", "#bbbb00"),
    *("#ff99ee", "#881100", "#9977ff", "#776666", "#3322aa"),
)
# The counts of colours, dashes and markers share no factor, so 308 methods pass before a repeat.
_DASHES = ((), (8, 4), (2, 3), (10, 3, 2, 3))
_MARKERS = (
    *(("circle", "o"), ("square", "s"), ("triangle-up", "^"), ("diamond", "D")),
    *(("x", "X"), ("triangle-down", "v"), ("star", "*")),
)


class Look(NamedTuple):
    """A curve's colour, dashes and marker, so that colour is never the only difference."""

    colour: str
    dashes: tuple[int, ...]  # the lengths of ink and gap in turn, in pixels; none if solid
    plotly_marker: str
    matplotlib_marker: str


RUN = Look("#000000", (), "circle", ".")  # of a run among its bounds
ALARM = Look("#c62828", (), "circle", "o")


def nth_look(number: int) -> Look:
    """Return the look of the method at this place in the sweep file."""
    marker = _MARKERS[number % len(_MARKERS)]
    return Look(COLOURS[number % len(COLOURS)], _DASHES[number % len(_DASHES)], *marker)


def looks_as_needed() -> dict[str, Look]:
    """Return a mapping that gives each new name the next look."""
    return defaultdict(map(nth_look, itertools.count()).__next__)


def method_looks(results: AnyResults) -> dict[str, Look]:
    """Return each method's look, by label."""
    labels = results.labels if isinstance(results, MultiTaskResults) else results.spaces
    return {label: nth_look(number) for number, label in enumerate(labels)}


def bound_looks() -> dict[str, Look]:
    """Return each bound's look, by key. Bounds often coincide, and their dashes let each show."""
    colours = [COLOURS[1], COLOURS[0], *COLOURS[3:]]
    looks = (nth_look(number)._replace(colour=colour) for number, colour in enumerate(colours))
    return dict(zip(headings(), itertools.cycle(looks)))
