"""Numbers with something around them: a currency, a unit, or what a program printed."""

import re

from pyarrow import compute

from nnag.data import numbers
from nnag.data.table import Text

_CODES = "USD|EUR|GBP|CHF|JPY|CNY|RMB|INR|BRL|CAD|AUD|SEK|NOK|DKK|PLN|CZK|MXN|RUB|KRW|ZAR"
_CURRENCY = rf"[A-Z]{{0,3}}[$¢-¥₠-₿]|{_CODES}|Rs\.?|kr\.?|zł|Kč"
_PRINTED = r"""=?"|b?'|\[+|(np\.|numpy\.)?(tensor|array|float\d*|int\d*|Decimal)\(\[*'?"""
_PARTS = (
    r"^(?P<sign>[-+−]?)(?P<before>[^\d]*?|[a-z.]+\d\d\()\s?"
    r"(?P<number>[-+−]?[.,]?\d(?:[\d.,\s]*\d)?(?:[eE][-+]?\d+)?)"
    r"(?P<after>(?:[^\d.,][^\d]*[23]?|\.?[)\]]+|\.?, [a-z_]+=.*\))?)$"
)
_SAMPLED = 100


def without_unit(cells: Text) -> tuple[Text, str] | None:
    """The bare numbers and an example, if all cells have one and the same unit around a number.

    A code such as t1 or 2B is no number with a unit. Missing values stay as they are.
    """
    present = ~numbers.are_missing(cells)
    sample = _split(head := cells.filter(present)[:_SAMPLED].to_pylist())
    if not sample or len(sample) < len(head) or not _is_unit(sample):
        return None
    parts = compute.extract_regex(cells, _PARTS)
    for side in ("before", "after"):
        if len(compute.struct_field(parts, side).filter(present).unique()) > 1:
            return None
    sign, number = (compute.struct_field(parts, name) for name in ("sign", "number"))
    bare = compute.binary_join_element_wise(sign, number, "")
    return compute.if_else(present, bare, cells), sample[0].string


def is_amount(cell: str) -> bool:
    """Whether the cell is a sum of money, a percentage, or an accountant's negative (5.00)."""
    marks = [each["before"] + each["after"].strip() for each in _split([cell])]
    return bool(marks and re.fullmatch(rf"\(?({_CURRENCY}|%)\)?|\(\)|'", marks[0]))


def look_like_quantities(cells: list[str]) -> bool:
    """Whether cells that count as categories may be meant as numbers, as 2 kg and 900 g are."""
    parts = _split(cells[:_SAMPLED])
    return 2 * len(parts) > len(cells[:_SAMPLED]) and (
        all(not each["before"] for each in parts) or any(map(_is_fraction, parts))
    )


def _split(cells: list[str]) -> list[re.Match[str]]:
    """The parts of each cell that has one number and something around it."""
    parts = [re.match(_PARTS, cell) if len(cell) < 80 else None for cell in cells]
    found = [each for each in parts if each and (each["before"] or each["after"])]
    return [each for each in found if numbers.is_number(each["number"])]


def _is_unit(sample: list[re.Match[str]]) -> bool:
    before, after = sample[0]["before"], sample[0]["after"]
    if before:
        is_list = "[" in before and any("," in each["number"] for each in sample)
        return bool(re.fullmatch(f"{_CURRENCY}|{_PRINTED}", before)) and not is_list
    is_symbol = re.fullmatch(rf"{_CURRENCY}|%|°.?|\s.+|[mk]?g|[mck]?m[2²]?|ml|lbs?|ms|min", after)
    return bool(is_symbol or (after and any(map(_is_fraction, sample))))


def _is_fraction(parts: re.Match[str]) -> bool:
    return bool(re.search("[.,]", parts["number"]))
