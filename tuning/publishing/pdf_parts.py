"""The parts of a PDF's pages. ReportLab lays them out, and pypdf puts the figures in."""

import functools
import io
from collections.abc import Iterable, Sequence
from xml.sax.saxutils import escape

from pypdf import PdfReader, PdfWriter, Transformation
from reportlab.lib.pagesizes import A4
from reportlab.lib.styles import ParagraphStyle
from reportlab.pdfbase import pdfmetrics
from reportlab.pdfbase.ttfonts import TTFont
from reportlab.pdfgen.canvas import Canvas
from reportlab.platypus import (
    BaseDocTemplate,
    CondPageBreak,
    Flowable,
    Frame,
    LongTable,
    PageTemplate,
    Paragraph,
    Spacer,
    Table,
)

from tuning.publishing.figures import Figure
from tuning.publishing.fonts import BOLD, MONOSPACED, REGULAR, font_file, printable
from tuning.publishing.tables import Rows, column_blocks, columns_of, wrapped
from tuning.tracking.notes import split_code

_MARGIN = 50  # in points, as all lengths are here
_WIDTH, _HEIGHT = A4[0] - 2 * _MARGIN, A4[1] - 2 * _MARGIN
_TABLE_SIZE, _PADDING = 7.5, 3.5
_GREY = "#57606a"
_ALL, _HEADER = ((0, 0), (-1, -1)), ((0, 0), (-1, 0))  # a table's cells, from corner to corner


def _style(font: str, size: float, **more: object) -> ParagraphStyle:
    return ParagraphStyle("", fontName=font, fontSize=size, leading=1.35 * size, **more)


TITLE = _style(BOLD, 17, spaceAfter=4)
HEADING = _style(BOLD, 12, spaceBefore=14, spaceAfter=4)
SUBHEADING = _style(BOLD, 8.5, spaceBefore=6, spaceAfter=2)
LEAD = _style(BOLD, 9, spaceAfter=5)
TEXT = _style(REGULAR, 9, spaceAfter=4)
NOTE = _style(REGULAR, 7.5, spaceAfter=3, textColor=_GREY)
CODE = _style(MONOSPACED, 7.5)
WARNING = _style(REGULAR, 9, spaceBefore=4, spaceAfter=7, backColor="#fdf3dc", borderPadding=2.5)
ALARM = _style(BOLD, 9, spaceBefore=4, spaceAfter=7, backColor="#fdecea", borderPadding=2.5)


class Pages:
    """A document that grows part by part. Any text is safe to give it."""

    def __init__(self, title: str) -> None:
        _register_fonts()
        self._title = title
        self._parts: list[Flowable] = []
        self._places: list[_Place] = []
        self.text(title, TITLE)

    def text(self, text: str, style: ParagraphStyle = TEXT) -> None:
        """Add a paragraph."""
        self._parts.append(_paragraph(text, style))

    def message(self, text: str, quoted: Iterable[str], style: ParagraphStyle = TEXT) -> None:
        """Add one of nnag's sentences, with its code set as such. `quoted` are the user's."""
        markup = "".join(
            f'<font name="{MONOSPACED}">{escape(printable(part, MONOSPACED))}</font>'
            if is_code
            else escape(printable(part, style.fontName))
            for part, is_code in split_code(text, quoted)
        )
        self._parts.append(Paragraph(markup, style))

    def heading(self, text: str, style: ParagraphStyle = HEADING) -> None:
        """Add a heading, on the next page if little could follow it on this one."""
        self._parts += [CondPageBreak(90), _paragraph(text, style)]

    def code(self, text: str) -> None:
        """Add lines whose indentation counts."""
        for line in text.splitlines():
            shown = escape(printable(line, MONOSPACED))
            indent = len(shown) - len(shown.lstrip(" "))
            self._parts.append(Paragraph("&nbsp;" * indent + shown[indent:], CODE))
        self._parts.append(Spacer(0, 4))

    def table(self, rows: Rows) -> None:
        """Add a table, in as many blocks as its columns need. Each page repeats its header."""
        header, *body = rows
        rows = wrapped(
            [[printable(cell, BOLD) for cell in header], *([*map(printable, row)] for row in body)]
        )
        for columns in column_blocks(rows, _cell_width, _WIDTH):
            self._parts += [_block(columns_of(rows, columns)), Spacer(0, 7)]

    def figures(self, figures: Sequence[Figure]) -> None:
        """Add figures two abreast, each over its caption."""
        for start in range(0, len(figures), 2):
            pair = figures[start : start + 2]
            places = [_Place(figure) for figure in pair]
            self._places += places
            cells = [
                [place, _paragraph(figure.caption, NOTE)]
                for place, figure in zip(places, pair, strict=True)
            ]
            style = [("VALIGN", *_ALL, "TOP"), ("LEFTPADDING", *_ALL, 0), ("FONT", *_ALL, REGULAR)]
            self._parts.append(Table([cells], _WIDTH / 2, style=style, hAlign="LEFT"))

    def as_pdf(self) -> bytes:
        """Return the file's content."""
        without_figures, whole = io.BytesIO(), io.BytesIO()
        frame = Frame(_MARGIN, _MARGIN, _WIDTH, _HEIGHT, 0, 0, 0, 0)
        BaseDocTemplate(
            without_figures,
            pagesize=A4,
            pageTemplates=[PageTemplate(frames=[frame], onPage=_number_page)],
            title=self._title,
            author="",
            subject="",
            creator="nnag",
            initialFontName=REGULAR,  # or the file would name a font that it does not hold
        ).build(list(self._parts))
        writer = PdfWriter(clone_from=without_figures)
        for place in self._places:
            writer.pages[place.page].merge_transformed_page(place.figure, place.transformation)
        for page in writer.pages:
            page.compress_content_streams()
        writer.compress_identical_objects()
        writer.write(whole)
        return whole.getvalue()


class _Place(Flowable):
    """Keeps room for a figure, and notes where that room has ended up."""

    page: int
    transformation: Transformation

    def __init__(self, figure: Figure) -> None:
        super().__init__()
        self.figure = PdfReader(io.BytesIO(figure.pdf)).pages[0]
        box = self.figure.mediabox
        self._scale = min(1.0, 0.8 * _HEIGHT / box.height)  # a legend may be very long
        self.width, self.height = self._scale * box.width, self._scale * box.height

    def draw(self) -> None:
        self.page = self.canv.getPageNumber() - 1
        corner = self.canv.absolutePosition(0, 0)
        self.transformation = Transformation().scale(self._scale).translate(*corner)


@functools.cache
def _register_fonts() -> None:
    for name in (REGULAR, BOLD, MONOSPACED):
        pdfmetrics.registerFont(TTFont(name, font_file(name)))


def _paragraph(text: str, style: ParagraphStyle) -> Paragraph:
    return Paragraph(escape(printable(text, style.fontName)), style)


def _cell_width(cell: str, font: str = REGULAR) -> float:
    lines = (pdfmetrics.stringWidth(line, font, _TABLE_SIZE) for line in cell.split("\n"))
    return max(lines) + 2 * _PADDING


def _block(rows: Rows) -> LongTable:
    widths = [
        max(_cell_width(header, BOLD), *map(_cell_width, cells))
        for header, *cells in zip(*rows, strict=True)
    ]
    scale = min(1.0, _WIDTH / sum(widths))
    size = scale * _TABLE_SIZE
    style = [
        ("FONT", *_ALL, REGULAR, size, 1.25 * size),
        ("FONT", *_HEADER, BOLD, size, 1.25 * size),
        ("VALIGN", *_ALL, "TOP"),
        ("VALIGN", *_HEADER, "BOTTOM"),
        *((side, *_ALL, scale * _PADDING) for side in ("LEFTPADDING", "RIGHTPADDING")),
        *((side, *_ALL, 2) for side in ("TOPPADDING", "BOTTOMPADDING")),
        ("LINEBELOW", *_ALL, 0.25, "#d8dee4"),
        ("LINEBELOW", *_HEADER, 0.6, "#000000"),
    ]
    scaled = [scale * width for width in widths]
    return LongTable(rows, scaled, style=style, repeatRows=1, hAlign="LEFT")


def _number_page(canvas: Canvas, document: BaseDocTemplate) -> None:
    canvas.setFont(REGULAR, 7.5)
    canvas.drawCentredString(A4[0] / 2, _MARGIN / 2, str(document.page))
