"""Judge the first row of a grid of cells against the others: does it name the columns?"""

import itertools
import re

import numpy as np

from nnag.data.numbers import is_number, is_word
from nnag.data.options import Remarks


def is_header(grid: np.ndarray) -> bool:
    """Whether the first row has names, or the numbers that pandas writes in their place."""
    first, body = grid[0], grid[1:]
    if not len(body):
        return all(map(is_word, first))
    if names_numbers(grid) or _is_numbered_by_pandas(first, body):
        return True
    if _numeric_columns(body).any():
        return False
    # A name does not come back in its own column, as one of a few categories would.
    few = np.array([len(set(column)) <= len(body) / 2 for column in body.T])
    return bool(few.any() and _new_words(grid)[few].mean() > 0.5)


def is_numeric_header(grid: np.ndarray) -> bool:
    """As in 2019, 2020, 2021, churn: numbers in order, and a word where no sample has one."""
    values = [float(cell) for cell in grid[0] if re.fullmatch(r"\d+(\.\d+)?", cell)]
    if len(grid) < 2 or set(np.sign(np.diff(values))) not in ({1}, {-1}):
        return False
    is_new, last = _new_words(grid), grid[1:, -1]
    names_two_classes = is_new[-1] and len(set(last)) == 2 <= len(last) / 2
    return bool(names_two_classes or (is_new & _numeric_columns(grid[1:])).any())


def is_second_header(grid: np.ndarray) -> bool:
    """As a row of units is, which may leave most columns empty."""
    has_a_word = any(map(is_word, grid[0, _numeric_columns(grid[1:])]))
    return has_a_word and not any(map(is_number, grid[0])) and not is_like_a_sample(grid)


def names_numbers(grid: np.ndarray) -> bool:
    """Whether the first row has words over at least half of the columns of numbers."""
    numeric = _numeric_columns(grid[1:])
    return bool(numeric.any() and 2 * sum(map(is_word, grid[0, numeric])) >= numeric.sum())


def is_like_a_sample(grid: np.ndarray) -> bool:
    """Whether the first row has numbers where the others do, or a word that comes back below."""
    numeric = _numeric_columns(grid[1:])
    has_numbers = numeric.any() and 2 * sum(map(is_number, grid[0, numeric])) >= numeric.sum()
    return bool(has_numbers or sum(map(is_word, grid[0])) > _new_words(grid).sum())


def _numeric_columns(body: np.ndarray) -> np.ndarray:
    return np.array([2 * sum(map(is_number, column)) > len(column) for column in body.T], bool)


def _new_words(grid: np.ndarray) -> np.ndarray:
    return np.array([is_word(cell) for cell in grid[0]], bool) & (grid[1:] != grid[0]).all(axis=0)


def _is_numbered_by_pandas(first: np.ndarray, body: np.ndarray) -> bool:
    """pandas numbers columns from 0, and starts again for each frame that is joined on."""
    start = first[:100]  # a wide grid lacks its middle
    counted = [int(cell) for cell in start if cell.isdecimal() and len(cell) < 9]
    if len(counted) < max(len(start) - 2, 2):
        return False
    if len(counted) > 2 and counted == list(range(len(counted))):
        return True
    steps = itertools.pairwise([-1, *counted])
    restarts = all(now in (0, before + 1) for before, now in steps) and counted.count(0) <= 2
    has_other_numbers = sum(map(is_number, start)) > len(counted)
    is_rare = 2 * (body != first).all(axis=0).sum() >= len(first) and len(body) > 3
    return restarts and 1 in counted and not has_other_numbers and bool(is_rare)


def warn_of_doubts(grid: np.ndarray, has_header: bool, place: str, remarks: Remarks) -> None:
    """Columns can be named by numbers, such as years, and a sample can have a rare word."""
    first, body = grid[0], grid[1:]
    if has_header and 2 * sum(map(is_number, first)) >= len(first):
        remarks.warnings.append(
            f"{place} is read as the header, but it has numbers in it. "
            "Set `header: true` in task if that is right, or `header: false` if it is a sample."
        )
    elif not has_header and len(body) and _stands_out(first, body):
        remarks.warnings.append(
            f"{place} is read as a sample, but it may name the columns. "
            "Set `header: true` in task if it does, or `header: false` if it is a sample."
        )


def _stands_out(first: np.ndarray, body: np.ndarray) -> bool:
    """Whether the first row has a trait of a header that hardly any other row has."""
    has_a_class = first[-1] in body[:, -1] and len(set(body[:, -1])) == 2
    for trait in () if has_a_class else (_has_rising_whole_numbers, _counts_in_even_steps):
        if trait(first) and np.mean([trait(row) for row in body]) < 0.02:
            return True
    most_values = 0 if has_a_class else len(body) / 2
    return any(
        is_word(name) and name not in column and (numeric or len(set(column)) <= most_values)
        for name, column, numeric in zip(first, body.T, _numeric_columns(body), strict=True)
    )


def _whole_numbers(row: np.ndarray) -> list[int]:
    """The numbers in a row if all of them are short and whole, and otherwise none."""
    found = [cell for cell in row if is_number(cell)]
    whole = all(cell.isdecimal() and len(cell) < 9 for cell in found)
    return [int(cell) for cell in found] if whole else []


def _has_rising_whole_numbers(row: np.ndarray) -> bool:
    whole = _whole_numbers(row)
    return bool(whole) and whole == sorted(set(whole))


def _counts_in_even_steps(row: np.ndarray) -> bool:
    """As 2019, 2020 does, or 30, 20, 10. Two numbers count only if they are neighbours."""
    steps = np.diff(_whole_numbers(row)).tolist()
    if len(steps) == 1:
        return abs(steps[0]) == 1
    return len(set(steps)) == 1 and steps[0] != 0
