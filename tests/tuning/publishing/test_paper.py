"""The LaTeX table, the PDF and the figures."""

import io
import re
import shutil
import subprocess
from types import SimpleNamespace

import pytest
from pypdf import PdfReader

from tuning.publishing.latex import latex_tables
from tuning.publishing.latex_text import escaped, with_numbers
from tuning.publishing.pdf_parts import Pages

NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?(?:e[-+]\d+)?")
# Too wide and too long for a page, with every sign that means something to TeX or to ReportLab.
LABELS = [
    "[a]",
    "*b",
    "_&%#^~\\{}$",
    "<b>|\"`''--",
    "αΩ é ą",
    "Москва",
    "中文 😀",
    "W" * 100,
    "1e-05",
]
HUGE = [
    ["", "method", *(f"column number {n}" for n in range(14))],
    *(
        [str(row), label, *(f"{row}.{n + 10}e-07" for n in range(14))]
        for row, label in enumerate([*LABELS, *(f"m{n}" for n in range(60))])
    ),
]


def printed_rows(printed):
    """The rows of the terminal's tables, whose cells stand two spaces apart."""
    rows = [re.split(r" {2,}", line.strip()) for line in printed.splitlines()]
    rows = [row for row in rows if len(row) > 2]
    assert len(rows) > 3
    return rows


def numbers_in(printed):
    cells = (cell for row in printed_rows(printed) for cell in row)
    return {number for cell in cells for number in NUMBER.findall(cell)}


def text_of(pdf):
    return " ".join(" ".join(page.extract_text() for page in PdfReader(pdf).pages).split())


def fonts_in(page):
    """For each font, whether the file holds it as TrueType."""
    for entry in page["/Resources"]["/Font"].values():
        font = entry.get_object()
        font = (font["/DescendantFonts"][0] if "/DescendantFonts" in font else font).get_object()
        yield "/FontDescriptor" in font and "/FontFile2" in font["/FontDescriptor"]


def compiled(folder):
    """The pages of a paper that inputs t.tex, on which nothing may stick out."""
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    (folder / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs,graphicx}"
        r"\begin{document}\input{t}\end{document}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout
    assert "Overfull" not in done.stdout
    return folder / "paper.pdf"


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("1.2e-05 to 3e+04", r"$1.2{\times}10^{-5}$ to $3{\times}10^{4}$"),
        ("lr=-0.5 (2 of 3)", "lr=$-0.5$ (2 of 3)"),
        ("tag=a1e-05 size=64-32", "tag=a1e-05 size=64-32"),
        ("95% α_1", r"95\% $\alpha$\_1"),
    ],
)
def test_numbers_are_typeset_and_words_are_not(text, latex):
    assert with_numbers(text) == latex


def test_text_keeps_its_dashes_and_accents():
    assert escaped("a---b – é 中") == r"a-{}-{}-b {--} \'{e} \nnagchar{4E2D}{中}"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["convex", "several"])
def test_the_latex_has_the_terminals_numbers_and_compiles(nnag, tmp_path, name):
    printed = nnag.ran(name)
    nnag("export", name, "-o", tmp_path / "t.tex")
    text = re.sub(r"(?m)^%.*", "", (tmp_path / "t.tex").read_text())
    power = r"\$([-\d.]+)\{\\times\}10\^\{(-?\d+)\}\$"
    plain = re.sub(power, lambda found: f"{found[1]}e{int(found[2]):+03d}", text)
    assert numbers_in(printed) <= set(NUMBER.findall(plain))
    assert "sgd" in text_of(compiled(tmp_path))


@pytest.mark.slow
def test_any_label_and_any_size_of_table_compiles_within_the_page(tmp_path):
    task = SimpleNamespace(task="a", spaces=LABELS)
    results = SimpleNamespace(tasks={"a": task})
    comparison = SimpleNamespace(results=results, answer=["a\nb ^^M"], warnings=[])
    comparison.tables = lambda: [("100% of a_b", HUGE)]
    output = latex_tables(comparison, [])
    (tmp_path / "t.tex").write_bytes(output.content)
    assert "will show their code points" in output.warnings[0]
    text = text_of(compiled(tmp_path))
    assert "1e-05" in text  # a label, and so no number
    assert len(re.findall(r"\d+ ?\. ?\d\d ?×", text)) == 14 * (len(HUGE) - 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["convex", "several"])
def test_the_pdf_has_the_terminals_words_and_numbers_and_vector_figures(nnag, tmp_path, name):
    printed = nnag.ran(name)
    told = nnag.json("report", name, "-o", tmp_path / "r.pdf", "--figures", tmp_path / "f")
    text = text_of(tmp_path / "r.pdf")
    assert numbers_in(printed) <= set(NUMBER.findall(text))
    comparison = nnag.json("run", name)["comparison"]
    for sentence in [*comparison["answer"], *comparison["warnings"]]:
        assert re.sub(r"[ `]", "", sentence.replace("中", "[4E2D]")) in text.replace(" ", "")
    for page in PdfReader(tmp_path / "r.pdf").pages:
        assert not page.images
        assert set(fonts_in(page)) == {True}
    assert len(set(told["figures"])) == len(list((tmp_path / "f").iterdir())) > 2
    for file in told["figures"]:
        [page] = PdfReader(file).pages
        assert (page.mediabox.width, set(fonts_in(page))) == (3.25 * 72, {True})
        assert text_of(file).replace(" ", "") in text.replace(" ", "")
    if name == "convex":
        assert "_α & 50% #1 ^~\\ {x} <b> $ é" in text_of(tmp_path / "f/winners.pdf")


@pytest.mark.slow
def test_figures_come_as_svg_on_request_and_for_one_task_alone(nnag, tmp_path):
    nnag.ran("scripted")
    nnag("report", "scripted", "--task", "script", "--figures", tmp_path, "--svg")
    assert sorted(file.name for file in tmp_path.iterdir()) == [
        f"{name}.{ending}" for name in ("search", "tuning", "winners") for ending in ("pdf", "svg")
    ]
    assert "<image" not in (tmp_path / "winners.svg").read_text()


@pytest.mark.slow
def test_a_large_table_goes_over_pages_and_loses_no_cell():
    pages = Pages("<b>")
    pages.table(HUGE)
    reader, starts = PdfReader(io.BytesIO(pages.as_pdf())), []
    texts = [
        page.extract_text(visitor_text=lambda _, cm, tm, *__: starts.append(cm[4] + tm[4]))
        for page in reader.pages
    ]
    assert len(texts) > 2
    assert all("method" in text for text in texts)
    assert max(starts) < reader.pages[0].mediabox.width - 50
    assert {cell for row in HUGE[1:] for cell in row[2:]} <= set(" ".join(texts).split())
    assert "[4E2D][6587] [1F600]" in texts[0]
