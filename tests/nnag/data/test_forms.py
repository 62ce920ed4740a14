"""One table as other programs write it, and the formats that are refused by name."""

import gzip
import io
import pickle
import re
import tarfile
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet
from scipy import sparse

from nnag.data import table, workbook
from nnag.errors import InputError

rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "age": rng.integers(20, 80, 24),
        "dose": rng.uniform(1, 9, 24).round(2),
        "score": rng.uniform(1, 9, 24).round(3),
        "y": rng.integers(0, 2, 24),
    }
)
CSV = FRAME.to_csv(index=False)
HEADER, BODY = CSV.split("\n", 1)
ARFF = (
    "% A trial\n@RELATION trial\n\n@attribute 'age in years' integer\n@attribute dose REAL\n"
    "@attribute score numeric\n@attribute y {0,1}\n@data\n" + BODY
)


def written(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def savetxt(**options):
    return written(lambda file: np.savetxt(file, FRAME.to_numpy(), **options))


def zipped(members):
    def write(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return written(write)


def xlsx(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return written(book.save)


def each_line(text, before="", after=""):
    return "".join(f"{before}{line}{after}\n" for line in text.splitlines())


ROWS = [list(FRAME), *map(list, FRAME.itertuples(index=False))]
FORMS = {
    "years for names": "2019,2020,2021,churn\n" + BODY,
    "falling numbers for names": "900.5,800,700,churn\n" + BODY,
    "years over labels in words": "2019,2020,2021,churn\n"
    + BODY.replace(",0\n", ",no\n").replace(",1\n", ",yes\n"),
    "frames joined by pandas": "0,1,2,0\n" + BODY,
    "R's write.table": FRAME.to_csv(sep=" ", index_label=False, quoting=2),
    "R's write.table with tabs": FRAME.rename(index="row{}".format).to_csv(
        sep="\t", index_label=False
    ),
    "savetxt": savetxt(),
    "savetxt with a header": savetxt(header="age dose score y"),
    "savetxt with commas": savetxt(header=HEADER, delimiter=","),
    "savetxt with notes": savetxt(
        header=f"A trial, in 2024, on 24, people\n{HEADER}", delimiter=","
    ),
    "savetxt with a footer": savetxt(footer="end of the data"),
    "savetxt with aligned columns": savetxt(fmt="%9.3f"),
    "many comments": "# a note\n" * 300 + CSV,
    "a comment under the header": f"{HEADER}\n# in mg\n{BODY}",
    "names that begin as other formats do": "FEA1,PAR1,b,y\n" + BODY,
    "names in brackets": "[a,b,c,y]\n" + BODY,
    "Parquet with a name twice": written(
        lambda file: parquet.write_table(pa.table(list(FRAME.to_numpy().T), list("aaay")), file)
    ),
    "Parquet with an index named as a column": FRAME.rename_axis("age").to_parquet(),
    "Fortran": savetxt(fmt=["%.6E", "%.6E", "%.6E", "%d"]).replace(b"E", b"D"),
    "a title of two cells": "Exported on,2024-01-02,,\n" + CSV,
    "titles of several cells": "2024,Trial,,\nBy,the,ward\n,,,Confidential\n\n" + CSV,
    "from column B": ",,,,\n" + each_line(CSV, before=","),
    "from column C, with a title": ",,Trial,,,\n" + each_line(CSV, before=",,"),
    "from column B, no header": each_line(BODY, before=","),
    "an empty column inside": CSV.replace(",", ",,"),
    "semicolons at the ends": each_line(CSV, after=";;;"),
    "commas at the ends of semicolons": each_line(CSV.replace(",", ";"), after=",,"),
    "commas at the ends of the samples": f"{HEADER}\n" + each_line(BODY, after=","),
    "commas at the ends of most": each_line(CSV, after=",")[:-2],
    "a comma at the end of one": CSV[:-1] + ",\n",
    "quotes after spaces": FRAME.to_csv(index=False, quoting=1).replace(",", ", "),
    "a name of two lines": CSV.replace("age", '"age\nin years"'),
    "ARFF": ARFF,
    "ARFF with comments and quotes": ARFF.replace(",1\n", ", '1' % it's one\n%, , ,\n") + "%\n%\n",
    "ARFF with tabs, gzipped": gzip.compress(ARFF.replace(",", "\t").encode()),
    "zip": zipped({"license_plates.csv": CSV}),
    "zip from a Mac": zipped({"d/": "", "d/a.csv": CSV, "__MACOSX/d/._a.csv": "", "README": "Hi"}),
    "zipped Parquet": zipped({"train.parquet": FRAME.to_parquet()}),
    "Parquet with a shuffled index": FRAME.set_axis(rng.permutation(24)).to_parquet(),
    "xlsx": xlsx(Data=ROWS),
    "xlsx with a title, from B3": xlsx(
        Notes=[["Read me"]], Data=[["Trial"], [], *([None, *r] for r in ROWS)]
    ),
    "xlsx of text": xlsx(Data=[list(map(str, row)) for row in ROWS]),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_table(load, form):
    data = load(FORMS[form])
    assert data.features.tolist() == FRAME.to_numpy()[:, :3].tolist()
    assert data.labels.tolist() == (2 * FRAME.y - 1).tolist()
    assert all(
        re.search("is read as the header|is the index", each) for each in data.remarks.warnings
    )


@pytest.mark.parametrize("form", ["savetxt with a header", "savetxt with notes", "R's write.table"])
def test_names_belong_to_the_right_columns(load, form):
    assert load(FORMS[form], ignore=["age", "score"]).features.ravel().tolist() == list(FRAME.dose)


@pytest.mark.parametrize("first", ["0,0,0,0", "0,1,2,0"])
def test_a_first_sample_that_looks_like_numbering_stays(load, first):
    rows = "".join(f"{n % 2},{n % 3},{n % 5},{n % 7 % 2}\n" for n in range(30))
    assert len(load(f"{first}\n{rows}").labels) == 31


@pytest.mark.parametrize(
    ("content", "options", "samples"),
    [
        ("5.5,5.25,0,1\n6.5,1.5,1,0\n4.5,2.5,1,1\n2.5,3.5,0,0\n3.5,2.25,1,1\n", {}, 5),
        (
            "red,,no\nblue,,yes\nred,3+,no\nblue,1,yes\nred,2,no\nblue,0,yes\n",
            {"categories": [2]},
            6,
        ),
        ("#f00,1.5,0\n#0f0,2.5,1\n#00f,3.5,0\nred,4.5,1\n", {}, 4),
        ("#id,x,y\n#1,1.5,0\n#2,2.5,1\n3,3.5,0\n4,4.5,1\n", {"ignore": [1]}, 4),
        ("rank,x,y\n# 1,1.5,0\n# 2,2.5,1\nlow,3.5,0\nother,4.5,1\n", {}, 4),
        ("ticket,sex,y\nA5,m,no\n1,f,yes\n2,m,no\n3,f,yes\n", {"ignore": ["ticket"]}, 4),
        ("A7,5.1,0\n1,2.5,1\n2,3.5,0\n3,1.5,1\n", {"ignore": [1]}, 4),
    ],
)
def test_no_sample_is_lost_as_a_title_a_header_or_a_comment(load, content, options, samples):
    assert len(load(content, **options).labels) == samples


@pytest.mark.parametrize(
    "values",
    [pd.to_timedelta([1, 30, 1], "h"), pd.PeriodIndex(["2020-01", "2020-02", "2020-01"], freq="M")],
)
def test_times_in_parquet_are_not_read_as_the_numbers_that_store_them(load, values):
    data = load(pd.DataFrame({"when": values, "y": [0, 1, 1]}).to_parquet())
    assert data.features.tolist() == [[1, 0], [0, 1], [1, 0]]


def test_a_sheet_is_chosen_by_name_or_number_and_others_are_mentioned(load):
    book = xlsx(Old=ROWS[:9], New=ROWS)
    assert "'Old', is read, and not 'New'" in load(book).remarks.warnings[0]
    assert [len(load(book, sheet=each).labels) for each in ("new", 2, "1")] == [24, 24, 8]


def test_a_workbook_s_numbers_are_never_taken_for_thousands(load):
    book = xlsx(Data=[["a", "y"], [2.724, 0], [958, 1]])
    for data in (load(book), load(book, decimal=",")):
        assert (data.features.tolist(), data.remarks.warnings) == ([[2.724], [958]], [])


def test_arff_says_which_columns_are_categories(load):
    declared = "@relation r\n@attribute ward {1,2,3}\n@attribute note string\n@attribute y {n,p}\n"
    data = load(declared + "@data\n1,'a, b',n\n3,'it\\'s',p\n")
    assert data.features.tolist() == [[1, 0, 1, 0], [0, 1, 0, 1]]


def test_a_named_parquet_index_is_not_dropped_without_a_word(load):
    data = load(FRAME.set_index("age").to_parquet())
    assert data.features.shape == (24, 2)
    assert "age is the index" in data.remarks.warnings[0]


def tar(file):
    with tarfile.open(fileobj=file, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("train.csv"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (FRAME.to_json(orient="records", lines=True), "it is JSON.*lines=True"),
        (FRAME.to_json(orient="records", indent=2).encode("utf-16"), "it is JSON"),
        (FRAME.to_json(orient="values"), "it is JSON"),
        (each_line(BODY, "[", "]"), "it is JSON"),
        (FRAME.to_html(), "it is a web page"),
        ('<?xml version="1.0"?><rows/>', "it is XML"),
        (pickle.dumps(FRAME), "it is a Python pickle"),
        (written(FRAME.to_feather), "it is a Feather file"),
        (written(FRAME.to_stata), "it is a Stata file"),
        (written(lambda file: np.save(file, np.ones(3))), "a single NumPy array.*savez"),
        (written(lambda file: sparse.save_npz(file, sparse.eye_array(3).tocsr())), "SciPy sparse"),
        (written(tar), "it is a tar archive.*Unpack"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", r"old \.xls"),
        (zipped({"mimetype": "", "content.xml": ""}), "OpenDocument"),
        (zipped({"train.csv": CSV, "test.csv": CSV}), "with train.csv, test.csv. Unzip"),
        (zipped({"a.zip": zipped({"a.csv": CSV})}), "inside a zip"),
        (zipped({"a.csv": CSV})[:-30], "cannot be read"),
        (zipped({"xl/workbook.xml": "<"}), "damaged workbook"),
        (xlsx(Data=[*ROWS, [1, "#DIV/0!", 2, 1]]), "dose lacks a value.*row 26"),
        (
            written(lambda file: np.savez(file, X=[[1], [2]], y=np.array(["a", "b"], object))),
            r"y holds Python objects.*y\.astype\(str\)",
        ),
        (ARFF.replace(BODY, "{0 1, 3 1}\n"), "sparse or relational ARFF"),
        (ARFF.replace("@data", ""), "lacks.*@data"),
        (ARFF + "1,2\n", "line 33 has 2 cells"),
        (CSV + "1,2\0,3,0\n", "line 26 has a zero byte"),
        (HEADER, "a header and no data"),
        (f"{HEADER}\n,mg,,\n{BODY}", "lines 1 and 2 both look like a header"),
        (f"{HEADER},extra\n{BODY}", "line 1 has 5 cells, where most have 4"),
        (CSV + "\n\n1,x,2,0\n", "line 28 has 'x'"),
        (CSV.replace("age", '"age\nin years"') + "1,x,2,0\n", "line 27 has 'x'"),
    ],
    ids=lambda value: str(value)[:20] if isinstance(value, str) else "bytes",
)
def test_a_refusal_names_the_true_cause(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


def test_a_sheet_that_is_not_there_is_refused(load):
    with pytest.raises(InputError, match=r"no sheet\. Choose from: Data"):
        load(FORMS["xlsx"], sheet="Other")
    with pytest.raises(InputError, match=r"Remove task\.sheet"):
        load(CSV, sheet=1)


@pytest.mark.parametrize("form", ["savetxt", "ARFF", "zipped Parquet", "xlsx"])
@pytest.mark.parametrize("limit", ["MOST_ROWS", "MOST_COLUMNS", "MOST_CELLS"])
def test_the_limits_hold_in_every_format(load, monkeypatch, form, limit):
    monkeypatch.setattr(table, limit, 3)
    with pytest.raises(InputError, match="over the limit of 3"):
        load(FORMS[form])


def test_a_workbook_has_a_lower_limit(load, monkeypatch):
    monkeypatch.setattr(workbook, "MOST_WORKBOOK_BYTES", 1000)
    with pytest.raises(InputError, match="the limit for a workbook"):
        load(FORMS["xlsx"])
