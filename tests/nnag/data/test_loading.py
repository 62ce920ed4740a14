import bz2
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from nnag.convex.linear_model import LinearModel
from nnag.convex.losses.logistic import Logistic
from nnag.data import formats
from nnag.data.loading import load_dataset
from nnag.data.options import Options
from nnag.errors import InputError

CSV = "größe,weight,class\n1.5,-2,sí\n0.25,0,no\n-3,40.5,sí\n0.001,7,no\n"
LIBSVM = "+1 1:1.5 2:-2\n-1 1:0.25\n1 1:-3 2:40.5\n-1 1:1e-3 2:7\n"
FEATURES, LABELS = [[1.5, -2], [0.25, 0], [-3, 40.5], [0.001, 7]], [1, -1, 1, -1]
EUROPEAN = CSV.replace(",", ";").replace(".", ",")


def npz(**arrays):
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


FORMS = {
    "csv": CSV,
    "no header": CSV.split("\n", 1)[1],
    "numbered header": "0,1,2\n" + CSV.split("\n", 1)[1],
    "tsv": CSV.replace(",", "\t"),
    "spaces": CSV.replace(",", "   "),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-be"),
    "windows-1252": CSV.encode("cp1252"),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "decimal commas, no header": EUROPEAN.split("\n", 1)[1],
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": "\n".join(
        ",".join(f'"{c}"' for c in row.split(";")) for row in EUROPEAN.split()
    ),
    "sep hint": "sep=;\n" + EUROPEAN,
    "empty rows": "\n" + CSV.replace("\n", "\n,,\n\n"),
    "title": "Survey 2024\n\n" + CSV,
    "padded title": "Survey, 2024;;\n" + EUROPEAN,
    "stray spaces": CSV.replace(",", " , ").replace("\n", " \n"),
    "trailing delimiter": CSV.replace("\n", ",\n"),
    "exponent and true minus": CSV.replace("0.001", "1E-3").replace("-", "−", 1),
    "label case": CSV.replace("no", "No", 1),
    "libsvm": LIBSVM,
    "libsvm gz": gzip.compress(LIBSVM.encode(), mtime=0),
    "libsvm bz2": bz2.compress(LIBSVM.encode()),
    "libsvm from windows": ("My data\n\n" + LIBSVM.replace(".", ","))
    .replace("\n", " \r\n")
    .encode("utf-16"),
    "libsvm with words": LIBSVM.replace("+1 ", "yes ")
    .replace("-1 ", "no ")
    .replace("\n1 ", "\nyes "),
    "parquet": pd.read_csv(io.StringIO(CSV)).to_parquet(),
    "npz": npz(X=FEATURES, y=[4, 2, 4, 2]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_way_of_saving_gives_the_same_data(load, form):
    data = load(FORMS[form])
    assert (data.features.tolist(), data.labels.tolist()) == (FEATURES, LABELS)
    assert data.digest == load(CSV).digest != load(CSV.replace("7", "8")).digest


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (
            CSV.replace("40.5", "?"),
            {},
            "column weight lacks a value in 1 row.*line 4.*missing: drop",
        ),
        (CSV.replace("40.5", "heavy"), {}, "column weight holds numbers, but line 4 has 'heavy'"),
        (CSV.replace("40.5", "inf"), {}, "line 4 has 'inf'"),
        ("a,b,y\n1,$5,0\n2,€6,1\n", {}, "column b holds numbers, but line 2 has '\\$5'"),
        (
            "1,oops,3,0\n1,2,3,1\n4,5,6,0\n7,8,9,1\n",
            {},
            "column 2 holds numbers, but line 1 has 'oops'",
        ),
        (CSV.replace("7,no", "7,"), {}, "the label column class lacks a value.*line 5"),
        (CSV + "1,2,maybe\n", {}, "3 values.*'maybe' is on line 6"),
        ("c,a,b\nu,1,2\nv,2,3\nu,3,4\n", {}, "These columns have two: c.*`label: c`"),
        (CSV + "1,2\n", {}, "line 6 has 2 cells, where most lines have 3"),
        (CSV, {"label": "clas"}, "Did you mean 'class'"),
        (CSV, {"ignore": ["0"]}, "from 1 to 3"),
        ("a\tb\ty\n1,234\t2\t0\n2,345\t3\t1\n", {}, "'1,234' could be.*task.decimal"),
        ("a;b;y\n1.234;2,5;0\n2;3;1\n", {}, "'1.234' could be.*task.decimal"),
        ("a;b;y\n1.5;2,5;0\n2;3;1\n", {}, "both decimal points"),
        ("a,b,y\n", {"header": True}, "a header and no data"),
        ("", {}, "no rows"),
        ('y,a,note\n0,1,x\n1,2,"y\n0,3,x\n1,4,y"\n0,5,x\n', {"label": "y"}, "a quote on line 3"),
        ("income;y\n950;0\n1.200;1\n12.500;0\n", {}, "'1.200' could be.*task.decimal"),
        ("a,y\n" + "unknown,0\n" * 9 + "1.5,1\n2.5,1\n3.5,1\n", {}, "line 2 has 'unknown'"),
        (pd.DataFrame({"v": [[1], [2]], "y": [0, 1]}).to_parquet(), {}, "column v holds lists"),
        (CSV.encode() + "1,2,sí\n".encode("cp1252"), {}, "line 6 has bytes that are not utf-8"),
        (LIBSVM.replace("2:7", "2:x"), {}, "line 4 has '2:x'"),
        (LIBSVM.replace("2:7", "2:nan"), {}, "line 4 has '2:nan', a missing value"),
        (LIBSVM + "1 2:1 1:1\n", {}, "line 5.*indices must rise"),
        (LIBSVM + "1 999999999:1\n", {}, "line 5.*limit"),
        (LIBSVM + "3 1:1\n", {}, "3 values.*line 5"),
        (gzip.compress(LIBSVM.encode(), mtime=0)[:-9], {}, "cannot be read"),
        (npz(a=FEATURES), {}, "Save the features as X"),
        (npz(X=[[1, np.nan], [1, 2]], y=[0, 1]), {}, "column 2 lacks a value.*row 1"),
    ],
)
def test_a_fault_is_named_with_its_place(load, content, options, message):
    with pytest.raises(InputError, match=message):
        load(content, **options)


def test_options(load):
    assert load("y,a,b\nu,1,2\nv,2,3\n", label="Y", ignore=[3]).features.tolist() == [[1], [2]]
    assert load("a\ty\n1,234\t0\n2\t1\n", decimal=",").features.tolist() == [[1.234], [2]]
    assert load("a\ty\n1,234\t0\n2\t1\n", decimal=".").features.tolist() == [[1234], [2]]
    assert load("a;y\n1.234,5;0\n2.000;1\n").features.tolist() == [[1234.5], [2000]]
    dropped = load(CSV.replace("40.5", "NA"), missing="drop")
    assert dropped.labels.tolist() == [1, -1, -1]
    assert any("Rows are dropped" in note for note in dropped.remarks.notes)
    assert load(CSV.replace("40.5", ""), missing="mean").features[2, 1] == pytest.approx(5 / 3)
    scaled = load(CSV, standardize=True, intercept=True).features
    assert [*scaled.mean(axis=0), *scaled.std(axis=0)] == pytest.approx([0, 0, 1, 1, 1, 0])


def test_other_columns_do_not_mislead_the_detection(load):
    for extra in ("p|r", '"p;r"', "2024-01-05 12:30", "a b c"):
        content = "extra,a,b,y\n" + "".join(f"{extra},{n}.5,{n},{n % 2}\n" for n in range(3))
        assert load(content, ignore=["extra"]).features.tolist() == [[0.5, 0], [1.5, 1], [2.5, 2]]
    assert load("p|r,1,0\np|r,2,1\n", ignore=[1], delimiter=",").features.tolist() == [[1], [2]]
    assert load("a,y\n1,none\n2,severe\n").labels.tolist() == [-1, 1]
    assert "with a unit" in load("a,y\n61 kg,0\n70 kg,1\n").remarks.warnings[0]
    as_text = pd.DataFrame({"a": ["2,125", "3"], "y": [0, 1]}).to_parquet()
    assert load(as_text, decimal=",").features.tolist() == [[2.125], [3]]


def test_text_columns_are_one_hot_encoded_and_said_to_be(load):
    data = load("colour,size,y\nred,1,a\nblue,2,b\nred,3,a\n")
    assert data.features.tolist() == [[0, 1, 1], [1, 0, 2], [0, 1, 3]]
    assert "one-hot encoded (values): colour (2)" in data.remarks.notes[-1]


def test_ids_and_bad_scales_get_a_warning(load):
    rows = "".join(f"{n},{n % 7 * 1000},{n % 5 / 10},{n % 2}\n" for n in range(1, 31))
    warnings = " ".join(load("row,income,share,y\n" + rows).remarks.warnings)
    assert "Column row looks like an id" in warnings
    assert "column income reaches 6e+03 and column share only 0.4" in warnings
    assert (
        load("row,income,share,y\n" + rows, ignore=["row"], standardize=True).remarks.warnings == []
    )


def test_sparse_data_stays_sparse(load):
    content = "".join(f"{n % 2} {n + 1}:2 50000:1\n" for n in range(100))
    features = load(content, standardize=True, intercept=True).features
    assert (sparse.issparse(features), features.shape, features.nnz) == (True, (100, 50_001), 300)


def test_a_file_that_unpacks_past_the_limit_is_refused(load, monkeypatch):
    monkeypatch.setattr(formats, "MOST_BYTES", 1000)
    with pytest.raises(InputError, match="over the limit"):
        load(gzip.compress(LIBSVM.encode() * 100))


@pytest.mark.slow
@given(
    st.one_of(
        st.binary(max_size=40),
        st.lists(
            st.sampled_from([*'01,;:\t\n\n ."-#', "a", "1:2", "nan", "1e999"]), max_size=40
        ).map("".join),
    )
)
def test_any_file_gives_data_or_a_clear_error(load, content):
    try:
        data = load(content)
    except InputError as error:
        message = str(error)
        assert message.startswith("my data: ")
    else:
        assert set(data.labels) == {-1, 1}


@pytest.mark.parametrize(
    ("name", "options", "shape", "smoothness", "optimum", "has_minimiser"),
    [
        ("heart_scale", {}, (270, 13), 0.69461468, 0.3556466924, True),
        ("a9a.txt", {}, (32561, 123), 1.5729197, 0.3333407521, False),
        ("w1a.txt", {}, (2477, 300), 0.62302159, 0.1703641582, False),
        ("mushrooms.txt", {}, (8124, 112), 2.5872142, 0.0503019795, False),
        ("german.numer", {}, (1000, 24), 843.66224, 0.4748980805, True),
        ("sonar.csv", {}, (208, 60), 1.9847679, 0.4299212553, False),
        (
            "wdbc.csv",
            {"label": "diagnosis", "ignore": ["id"]},
            (569, 30),
            416434.61,
            0.0974208904,
            False,
        ),
    ],
)
@pytest.mark.slow
def test_public_data(real_data, name, options, shape, smoothness, optimum, has_minimiser):
    data = load_dataset(real_data / name, Options(**options))
    facts = LinearModel(Logistic(), data.features, data.labels, 0.001).facts
    assert (facts.samples, facts.features) == shape
    assert facts.smoothness == pytest.approx(smoothness, rel=2e-8)
    assert facts.optimum == pytest.approx(optimum, abs=1e-10)
    assert (
        LinearModel(Logistic(), data.features, data.labels).facts.optimum is not None
    ) == has_minimiser


@pytest.mark.slow
def test_awkward_public_data_is_read_or_says_what_to_set(real_data):
    cancer = real_data / "breast-cancer-wisconsin.data"
    with pytest.raises(InputError, match=r"(?s)`missing: drop`.*`ignore: \[1\]`"):
        load_dataset(cancer, Options())
    assert load_dataset(cancer, Options(missing="drop", ignore=[1])).features.shape == (683, 9)
    mushrooms = load_dataset(real_data / "mushrooms.csv", Options())
    assert mushrooms.features.shape == (8124, 117)
    assert "Column class is the label, going by its name." in mushrooms.remarks.notes
