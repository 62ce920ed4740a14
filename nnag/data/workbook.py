"""A sheet of an .xlsx workbook to a table, by way of CSV, since it too can have a title."""

import csv
import io
import warnings
import zipfile
from dataclasses import replace
from typing import Any

import openpyxl

from nnag.data.delimited import read_table
from nnag.data.options import Options, Remarks
from nnag.data.splitting import Dialect
from nnag.data.table import Table, check_shape
from nnag.errors import InputError, listed

MOST_WORKBOOK_BYTES = 2**28  # unpacked. Its XML is parsed in Python, far more slowly than CSV


def read_workbook(data: bytes, options: Options, remarks: Remarks) -> Table:
    """Formulas count with the values that the spreadsheet saved for them."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MOST_WORKBOOK_BYTES:
            raise InputError(
                f"it unpacks to over {MOST_WORKBOOK_BYTES >> 20} MB, the limit for a workbook. "
                "Save the sheet as CSV."
            )
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and other things not read
            workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            rows = _rows(_choose(workbook.worksheets, options, remarks), options.decimal or ".")
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parts raise
        raise InputError(f"it is a damaged workbook ({error}). Save it again.") from None
    width = max(map(len, rows), default=0)
    check_shape(len(rows), width)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    table = read_table(text.getvalue().encode(), Dialect(","), options, remarks, unit="row")
    return replace(table, delimiter=None)


def _choose(sheets: list[Any], options: Options, remarks: Remarks) -> Any:
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs write a wrong size, which would cut rows off
    if options.sheet is not None:
        wanted = str(options.sheet).strip().casefold()
        named = [sheet for sheet in sheets if sheet.title.strip().casefold() == wanted]
        numbered = [sheet for number, sheet in enumerate(sheets, start=1) if str(number) == wanted]
        if not named + numbered:
            raise InputError(
                f"task.sheet names {options.sheet!r}, which is no sheet. "
                f"Choose from: {listed(sheet.title for sheet in sheets)}."
            )
        return (named + numbered)[0]
    used = [sheet for sheet in sheets if _has_a_table(sheet)] or sheets
    first, *others = [sheet for sheet in used if sheet.sheet_state == "visible"] or used
    if others:
        remarks.warnings.append(
            f"Only the first sheet, {first.title!r}, is read, and not "
            f"{listed(repr(sheet.title) for sheet in others)}. Name the right one with task.sheet."
        )
    else:
        remarks.notes.append(f"Read the sheet {first.title!r}.")
    return first


def _has_a_table(sheet: Any) -> bool:
    """An empty sheet, or a page of notes, has no row with two cells."""
    return any(len(row) - row.count(None) > 1 for row in sheet.values)


def _rows(sheet: Any, decimal: str) -> list[list[str]]:
    rows = []
    for values in sheet.values:
        row = [_written(value, decimal) for value in values]
        while row and not row[-1]:
            row.pop()
        rows.append(row)
    return rows


def _written(value: object, decimal: str) -> str:
    if not isinstance(value, float):
        return "" if value is None else " ".join(str(value).splitlines())
    # With a fourth decimal, 2.724 cannot be taken for a number in the thousands.
    text = repr(value)
    return (text + "0" if text[-4:-3] == "." else text).replace(".", decimal)
