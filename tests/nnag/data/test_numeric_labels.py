"""Data files for regression, whose labels are kept as numbers."""

import gzip
import io
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nnag.data.options import LabelKind
from nnag.errors import InputError

BODY = "1.5,-2,10.25\n0.25,0,-3\n-3,40.5,1200.5\n0.5,7,0\n"
CSV = "size,weight,price\n" + BODY
LIBSVM = "10.25 1:1.5 2:-2\n-3 1:0.25\n1200.5 1:-3 2:40.5\n0 1:0.5 2:7\n"
FEATURES, LABELS = [[1.5, -2], [0.25, 0], [-3, 40.5], [0.5, 7]], [10.25, -3, 1200.5, 0]
EUROPEAN = CSV.replace(",", ";").replace(".", ",")


def npz(labels):
    buffer = io.BytesIO()
    np.savez(buffer, X=FEATURES, y=labels)
    return buffer.getvalue()


def parquet(labels):
    return pd.DataFrame(FEATURES, columns=["size", "weight"]).assign(price=labels).to_parquet()


FORMS = {
    "csv": CSV,
    "no header": BODY,
    "title": "Prices 2024\n\n" + CSV,
    "title and no header": "Prices 2024\n" + BODY,
    "tsv": CSV.replace(",", "\t"),
    "spaces": CSV.replace(",", " "),
    "spaces after commas": CSV.replace(",", ", "),
    "decimal commas": EUROPEAN,
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "decimal commas and spaces, no header": EUROPEAN.replace(";", " ").split("\n", 1)[1],
    "thousands": CSV.replace("1200.5", '"1,200.5"'),
    "european thousands": EUROPEAN.replace("1200,5", "1.200,5"),
    "exponent and true minus": CSV.replace("10.25", "1.025E1").replace(",-3", ",−3"),
    "negative zero": CSV.replace("7,0", "7,-0.0"),
    "libsvm": LIBSVM,
    "libsvm gz": gzip.compress(LIBSVM.encode(), mtime=0),
    "libsvm with a title and decimal commas": "My data\n" + LIBSVM.replace(".", ","),
    "parquet": parquet(LABELS),
    "parquet of text": parquet(["10,25", "-3", "1200,5", "0"]),
    "npz": npz(LABELS),
    "npz with a float32 column": npz(np.float32(LABELS)[:, None]),
}
WITHOUT_THIRD_LABEL = {
    "empty": CSV.replace("1200.5", ""),
    "mark": CSV.replace("1200.5", "N/A"),
    "libsvm": LIBSVM.replace("1200.5", "nan"),
    "parquet": parquet([10.25, -3, None, 0]),
    "npz": npz([10.25, -3, np.nan, 0]),
}


@pytest.fixture(scope="module")
def load(load):
    return lambda content, kind=LabelKind.NUMERIC, **options: load(content, kind, **options)


@pytest.mark.parametrize("form", FORMS)
def test_every_way_of_saving_gives_the_same_numbers(load, form):
    data = load(FORMS[form])
    assert (data.features.tolist(), data.labels.tolist()) == (FEATURES, LABELS)
    assert data.digest == load(CSV).digest != load(CSV.replace("10.25", "10.26")).digest
    assert data.remarks.warnings == []
    assert any("with numbers from -3 to 1200.5." in note for note in data.remarks.notes)


def test_the_label_can_be_any_column_and_is_never_standardized(load):
    data = load(CSV, label="weight", standardize=True)
    assert data.labels.tolist() == [-2, 0, 40.5, 7]
    assert "Labels: column weight, with numbers from -2 to 40.5." in data.remarks.notes
    assert "The last column, price, is taken as the label." in load(CSV).remarks.notes[0]


@pytest.mark.parametrize("form", WITHOUT_THIRD_LABEL)
def test_a_missing_label_can_be_dropped_but_is_never_filled_in(load, form):
    content = WITHOUT_THIRD_LABEL[form]
    with pytest.raises(InputError, match=r"label.* in 1 row, first on .*`missing: drop`"):
        load(content)
    data = load(content, missing="mean")
    assert data.digest == load(content, missing="drop").digest
    assert data.labels.tolist() == [10.25, -3, 0]
    assert data.features.tolist() == [[1.5, -2], [0.25, 0], [0.5, 7]]
    assert any("Rows are dropped" in note for note in data.remarks.notes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV.replace("1200.5", "dear"), "column price must hold .* line 4 has 'dear'.*Write a"),
        (CSV.replace("1200.5", "inf"), "finite numbers, but line 4 has 'inf'"),
        (CSV.replace("1200.5", "1e999"), "finite numbers, but line 4 has '1e999'"),
        ("a,y\n1,red\n2,green\n3,blue\n", "column y holds no plain numbers: line 2.*task.label"),
        ("a,y\n1,$5\n2,€6\n3,£7\n", "line 2 has '\\$5'.*without a unit"),
        ("a,y\n1,yes\n2,no\n3,yes\n", "column y holds two classes.*`kind: logistic`"),
        ("a,y\n1,2.5\n2,2.50\n", "column y has only the value 2.5.*task.label"),
        ("a,y\n1,2\n2,2\n?,3\n", "column y has only the value 2,"),
        ("a,y\n1,?\n2,?\n", "no row has a label in column y"),
        ("a\ty\n1\t1,234\n2\t2,345\n", "'1,234' could be.*task.decimal"),
        ("1 200,5\n2 500,7\n3 100,4\n", "'3 100,4' could be parted.*task.delimiter"),
        ("900,900,octane\n" + BODY, "(?s)line 1 has 'octane'.*`header: true`"),
        (LIBSVM.replace("1200.5", "dear"), "line 3 has 'dear'"),
        (LIBSVM.replace("1200.5", "-inf"), "line 3 has '-inf'"),
        (LIBSVM.replace("1200.5 ", ""), "line 3 has '1:-3'"),
        ("2 1:1\n2.0 1:2\n", "only the value 2,"),
        ("? 1:1\n? 1:2\n", "no line has a label"),
        ("1,2 1:0.5\n3 1:1.5\n2,4 1:2\n", "both decimal points"),
        ("1,200 1:1\n950 1:2\n", "'1,200' could be.*task.decimal"),
        (parquet([1, 2, np.inf, 3]), "column price .* row 3 has 'inf'"),
        (parquet(pd.date_range("2024", periods=4)), "column price holds no plain numbers"),
        (parquet([[1], [2], [3], [4]]), "label column price holds lists"),
        (npz([1, -np.inf, 2, 3]), "column y .* row 2 has '-inf'"),
    ],
)
def test_a_label_that_is_no_number_is_refused_with_its_place(load, content, message):
    with pytest.raises(InputError, match=message) as refusal:
        load(content, missing="drop")
    assert "ignore" not in str(refusal.value)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("a,y\n1,0\n5,1\n3,1\n", "column y has only two values.*`kind: logistic`"),
        ("1 1:1\n-1 1:2\n", "only two values.*`kind: logistic`"),
        ("a,price,id\n1,2.5,7\n2,3.5,8\n4,1.5,9\n", "id, is taken as the label.*task.label"),
        ("target,a,b\n" + BODY, "b, is taken as the label, and column target as a feature"),
        ("shop,a,y\nx,1,2.5\ny,2,3\nz,4,1\nTotal,7,6.5\n", "line 5 is the sum of all the others"),
        ("1,2,3\n" + BODY, "Line 1 is read as a sample.*`header: true`"),
        ("land,2019,2020\nA,5,9\nB,7,3\nC,2,8\n", "Line 1 is read as a sample"),
        ("colour,2020\nred,5\nblue,7\nred,2\nblue,4\n", "Line 1 is read as a sample"),
        ("0,1,2\n" + BODY, "Line 1 is read as the header.*`header: false`"),
        ("2024\n" + LIBSVM, "a label and no feature in 1 row, first on line 1"),
    ],
)
def test_what_may_be_a_misreading_gets_a_warning(load, content, warning):
    assert re.search(warning, " ".join(load(content).remarks.warnings))


def test_an_option_settles_each_doubt(load):
    named = load("1,2,3\n" + BODY, header=True)
    assert (named.labels.tolist(), named.remarks.warnings) == (LABELS, [])
    assert load("0,1,2\n" + BODY, header=False).labels.tolist() == [2, *LABELS]
    assert load("1,5 2,25\n2,5 3,75\n", delimiter="space").labels.tolist() == [2.25, 3.75]
    assert load("1,200 1:1\n950 1:2\n", decimal=",").labels.tolist() == [1.2, 950]


@pytest.mark.parametrize("header", ["", "colour,price\n"])
def test_the_header_is_found_when_the_label_is_the_only_number(load, header):
    data = load(header + "red,1.5\nblue,2\nred,4\nblue,3\nred,7\n")
    assert (data.labels.tolist(), data.remarks.warnings) == ([1.5, 2, 4, 3, 7], [])


@pytest.mark.parametrize("row", ["{0},{0}.5\n", "{0}.5 1:{0}\n"])
def test_a_refusal_of_many_numbers_as_classes_points_to_least_squares(load, row):
    with pytest.raises(InputError, match=r"9 different values.*`kind: least-squares`"):
        load("".join(row.format(n) for n in range(9)), LabelKind.BINARY)


def test_a_refusal_of_many_words_as_classes_does_not(load):
    with pytest.raises(InputError) as refusal:
        load("a,y\n" + "".join(f"{n},word{n}\n" for n in range(9)), LabelKind.BINARY)
    assert "least-squares" not in str(refusal.value)


def test_the_digest_of_binary_labels_is_the_one_that_old_workspaces_hold(load):
    digest = load("a,b,y\n1.5,0,no\n2,3,yes\n", LabelKind.BINARY).digest
    assert digest == "aa6fff3a6eec424e94f9bf841c2f1b87b7f35b975bce39c9e572a3783f8d084c"


@pytest.mark.slow
def test_the_options_import_without_the_heavy_libraries():
    code = "import sys, nnag.data.options; assert not {'pandas', 'scipy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
@given(
    st.lists(
        st.sampled_from([*'012,;:\t\n\n ."-#', "a", " 1:2", "nan", "1e999", "1e308"]), max_size=40
    ).map("".join)
)
def test_any_file_gives_finite_labels_or_a_clear_error(load, content):
    try:
        data = load(content, missing="drop")
    except InputError:
        return
    assert np.isfinite(data.labels).all()
    assert len(data.labels) == data.features.shape[0]
