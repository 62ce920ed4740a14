"""How each method and each bound is drawn, alike in the report and in the pictures."""

import itertools
from typing import NamedTuple

from nnag.theory.catalogue import headings
from tuning.report import COLOURS
from tuning.results.reading import Results

# The counts of colours, dashes and markers share no factor, so 308 methods pass before a repeat.
_DASHES = ((), (8, 4), (2, 3), (10, 3, 2, 3))
_MARKERS = (
    *(("circle", "o"), ("square", "s"), ("triangle-up", "^"), ("diamond", "D")),
    *(("x", "X"), ("triangle-down", "v"), ("star", "*")),
)
RUN_COLOUR = "#000000"  # of a run among its bounds


class Look(NamedTuple):
    """A curve differs from the others in more than its colour."""

    colour: str
    dashes: tuple[int, ...]  # the lengths of ink and gap in turn, in pixels; none if solid
    plotly_marker: str
    matplotlib_marker: str


def nth_look(number: int) -> Look:
    """The look of the method at this place in the sweep file."""
    marker = _MARKERS[number % len(_MARKERS)]
    return Look(COLOURS[number % len(COLOURS)], _DASHES[number % len(_DASHES)], *marker)


def method_looks(results: Results) -> dict[str, Look]:
    """By label."""
    return {label: nth_look(number) for number, label in enumerate(results.spaces)}


def bound_looks() -> dict[str, Look]:
    """By key. Bounds often lie on top of each other, and their dashes let each show."""
    colours = [COLOURS[1], COLOURS[0], *COLOURS[3:]]
    looks = (nth_look(number)._replace(colour=colour) for number, colour in enumerate(colours))
    return dict(zip(headings(), itertools.cycle(looks)))
