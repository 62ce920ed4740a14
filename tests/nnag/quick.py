"""Choose the cases of a test that `make check` runs. The others are marked `slow`."""

import itertools

import pytest


def quick_only(values, *quick):
    """Return the values as cases, of which only those in `quick` are not slow."""
    assert all(value in values for value in quick)
    return [_case([value], value in quick) for value in values]


def quick_where(is_quick, *axes):
    """Return every combination as a case, which is slow unless `is_quick(*combination)`."""
    return [_case(values, is_quick(*values)) for values in itertools.product(*axes)]


def quick_diagonal(*axes):
    """Return every combination as a case. The quick ones have each value at least once."""
    axes = [list(axis) for axis in axes]
    longest = max(map(len, axes))
    diagonal = [tuple(axis[place % len(axis)] for axis in axes) for place in range(longest)]
    return quick_where(lambda *values: values in diagonal, *axes)


def _case(values, is_quick):
    marks = [] if is_quick else [pytest.mark.slow]
    if any(value == "cuda" for value in values):
        marks.append(pytest.mark.gpu)
    return pytest.param(*values, marks=marks)
