"""The terminal's tables as LaTeX, for a paper to `\\input`."""

from collections.abc import Collection, Iterator

from nnag.errors import InputError
from tuning.core.terminal import visible_line
from tuning.publishing.latex_text import CHARACTER_MACRO, escaped, with_numbers
from tuning.publishing.output import Output, heading
from tuning.publishing.tables import (
    Rows,
    column_blocks,
    columns_of,
    longest_line,
    tables_of,
    wrapped,
)
from tuning.results.overall import AnyComparison

# In characters: a block's width before it is scaled to the line, and the space between columns.
_ROOM, _GAP = 100, 2
_MOST_LINES = 40  # of a block, which cannot break across pages
_USAGE = r"It needs \usepackage{booktabs,graphicx}. \input it in a float or in the text."
_FITTED = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}"


def latex_tables(comparison: AnyComparison, doubts: list[str]) -> Output:
    """Return the tables without a float, since a caption and a label are the author's to give."""
    results = comparison.results
    if not (tables := tables_of(comparison)):
        raise InputError(
            f"No method of {results.status.name!r} has a winner, so there is no table. `nnag "
            "status` shows its trials."
        )
    labels = {label for task in results.tasks.values() for label in (task.task, *task.spaces)}
    body = "\\medskip\n".join(_table(title, rows, labels) for title, rows in tables)
    warnings = [*doubts, *comparison.warnings]
    if "\\nnagchar" in body:
        body = f"{CHARACTER_MACRO}\n{body}"
        warnings.append(
            "pdfLaTeX lacks some characters of the labels, and will show their code points. "
            "LuaLaTeX and XeLaTeX show the characters, given a font that has them."
        )
    comments = [_USAGE, *comparison.answer, *(f"Warning: {each}" for each in warnings)]
    style = "\\begingroup\\centering\\small\\setlength{\\tabcolsep}{4pt}\n"
    text = f"{heading('%', comments)}{style}{body}\\endgroup\n"
    return Output(text.encode(), [_USAGE], warnings)


def _table(title: str, rows: Rows, labels: Collection[str]) -> str:
    lines = wrapped([[visible_line(cell) for cell in row] for row in rows])
    cells = [
        [
            _cell(text, is_label=cell in labels, is_header=number == 0)
            for text, cell in zip(texts, row, strict=True)
        ]
        for number, (texts, row) in enumerate(zip(lines, rows, strict=True))
    ]
    blocks = [
        _tabular(columns_of([cells[0], *(cells[row] for row in page)], columns))
        for page in _pages(lines)
        for columns in column_blocks(lines, lambda cell: longest_line(cell) + _GAP, _ROOM)
    ]
    above = f"{escaped(visible_line(title))}\\par\\nopagebreak\\smallskip\n" if title else ""
    return above + "\\smallskip\n".join(blocks)


def _pages(rows: Rows) -> Iterator[range]:
    """Split the rows below the header, by their places, so that no part is taller than a page."""
    first, height = 1, 0
    for number, row in enumerate(rows[1:], start=1):
        lines = 1 + max(cell.count("\n") for cell in row)
        if height and height + lines > _MOST_LINES:
            yield range(first, number)
            first, height = number, 0
        height += lines
    yield range(first, len(rows))


def _cell(text: str, *, is_label: bool, is_header: bool) -> str:
    lines = list(map(escaped if is_label else with_numbers, text.split("\n")))
    if len(lines) == 1:
        return lines[0]
    stacked, place = r" \\ ".join(lines), "b" if is_header else "t"
    return f"\\begin{{tabular}}[{place}]{{@{{}}l@{{}}}}{stacked}\\end{{tabular}}"


def _tabular(cells: Rows) -> str:
    header, *body = (" & ".join(row) + r" \\" for row in cells)
    begin = f"\\begin{{tabular}}{{@{{}}{'l' * len(cells[0])}@{{}}}}"
    rows = [r"\toprule", header, r"\midrule", *body, r"\bottomrule"]
    return "\n".join([f"{_FITTED}{{%", begin, *rows, "\\end{tabular}}\\par\n"])
