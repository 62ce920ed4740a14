"""What cells and columns mean: numbers, missing values, classes, categories and ids."""

import hashlib
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from nnag import arrays
from nnag.data import libsvm, splitting, text
from nnag.data.options import CENTRED, LabelKind
from nnag.errors import InputError

rng = np.random.default_rng(0)
DOSES, CLASSES = rng.uniform(1, 9, 40).round(2), rng.integers(0, 2, 40)
SIGNS = (2 * CLASSES - 1).tolist()


def table(sep=",", **columns):
    columns = {"dose": DOSES} | columns
    columns.setdefault("y", CLASSES)
    return pd.DataFrame(columns).to_csv(index=False, sep=sep)


def warned(data):
    return " ".join(data.remarks.warnings)


@pytest.mark.parametrize(
    "form",
    [
        *("USD {}", "R$ {}", "₹{}", "${}", "{} €", "{}%", "{} kg", "{}m2", "{} m²", "{} km/h"),
        *("'{}'", '="{}"', "[{}]", "tensor({})", "np.float64({})", "tensor({}, device='cuda:0')"),
    ],
)
def test_a_common_unit_is_left_out_with_a_warning(load, form):
    content = table(dose=[form.format(each) for each in DOSES])
    data = load(content)
    assert data.features.ravel().tolist() == list(DOSES)
    assert re.search(r"with a unit.*`categories: \[dose\]`", warned(data))
    as_categories = load(content, categories=["dose"])
    assert as_categories.features.shape[1] == len(set(DOSES))
    assert "unit" not in warned(as_categories)


def test_units_go_with_signs_thousands_and_missing_values(load):
    assert load('a,y\n"-$1,200.50",0\n$3,1\nn/a,1\n', missing="drop").features.tolist() == [
        [-1200.5],
        [3],
    ]
    assert load("a;y\n1.200,50 €;0\n3,00 €;1\n").features.tolist() == [[1200.5], [3]]
    assert load("a,y\n1,$5\n2,$6\n3,$8\n", LabelKind.NUMERIC).labels.tolist() == [5, 6, 8]


@pytest.mark.parametrize(
    "cells", [("2 kg", "900 g"), ("ca. 1.5", "ca. 2.5"), ("1A", "2A"), ("[1,2]", "[3,4]")]
)
def test_what_may_be_quantities_stays_text_with_a_warning(load, cells):
    data = load(table(size=cells * 20))
    assert (data.features.shape[1], "looks like numbers with a unit" in warned(data)) == (3, True)


@pytest.mark.parametrize(
    "cells",
    [
        ("t1", "t2"),
        ("zone 1", "zone 2"),
        ("#ff0000", "#00ff00"),
        ("192.168.100.200", "192.168.100.201"),
    ],
)
def test_codes_are_categories(load, cells):
    data = load(table(code=cells * 20))
    assert (data.features.shape, data.remarks.warnings) == ((40, 3), [])


@pytest.mark.parametrize(
    "mark", ["<NA>", r"\N", "n.a.", "–", "—", "NaT", "-nan", "#DIV/0!", "(null)", "Missing", " NA "]
)
def test_spellings_of_a_missing_value(load, mark):
    assert load(table(dose=[mark, *DOSES[1:]]), missing="drop").labels.tolist() == SIGNS[1:]


def test_a_number_that_may_stand_for_a_missing_value_gets_a_warning(load):
    assert "has -999 in 1 row" in warned(load(table(dose=[-999, *DOSES[1:]])))
    assert "-999" not in warned(load(table(dose=[-999, -900, *DOSES[2:]])))


def test_thousands_marks(load):
    doubtful = "a\ty\n2.724\t1\n958\t0\n1.459\t1\n"
    assert re.search(r"'958' and '2\.724'.*task\.decimal", warned(load(doubtful)))
    assert load(doubtful, decimal=",").features.ravel().tolist() == [2724, 958, 1459]
    assert warned(load(doubtful, decimal=".")) == warned(load(doubtful + "0.125\t0\n")) == ""
    proved = load('a,b,y\n"1,234",0.5,0\n"12,34,567",2,1\n"5 000",2,1\n')
    assert proved.features[:, 0].tolist() == [1234, 1234567, 5000]


def test_a_late_cell_still_has_its_say_in_the_decimal_mark(load):
    rows = "a\ty\n" + "1\t0\n2\t1\n" * 1000
    assert load(rows + "2,5\t1\n").features[-1, 0] == 2.5
    with pytest.raises(InputError, match="'2,500' could be"):
        load(rows + "2,500\t1\n")


@pytest.mark.parametrize("options", [{"ignore": ["answers"]}, {"categories": ["answers"]}])
def test_a_column_that_is_not_read_as_numbers_has_no_say(load, options):
    data = load(table(answers=["1,2", "3", "1,234", "2,3"] * 10), **options)
    assert data.features[:, 0].tolist() == list(DOSES)


def test_categories_on_request(load):
    content = table(children=["0", "1", "1.0", "3+"] * 10)
    with pytest.raises(InputError, match=r"'3\+'.*`categories: \[children\]`"):
        load(content)
    data = load(content, categories=["children"])
    assert data.features[:4, 1:].tolist() == [[1, 0, 0], [0, 1, 0], [0, 1, 0], [0, 0, 1]]
    parquet = pd.DataFrame({"ward": [10, 9, 10], "y": [0, 1, 1]}).to_parquet()
    assert load(parquet, categories=[1]).features.tolist() == [[0, 1], [1, 0], [0, 1]]


@pytest.mark.parametrize("pair", ["- +", "− +", "no Yes", "false True", "nein ja", "neg POS"])
def test_yes_is_positive_however_it_sorts(load, pair):
    assert load(table(y=np.array(pair.split())[CLASSES])).labels.tolist() == SIGNS


def test_the_positive_class_can_be_named_among_any_number(load):
    assert load(table(), positive=["0.0"]).labels.tolist() == [-each for each in SIGNS]
    pets = "a,pet\n1,cat\n2,Dog\n3,eel\n4,?\n"
    with pytest.raises(InputError, match=r"3 values.*task\.positive"):
        load(pets)
    with pytest.raises(InputError, match="lacks a value"):
        load(pets, positive=["dog"])
    data = load(pets, positive=["dog"], missing="drop")
    assert data.labels.tolist() == [-1, 1, -1]
    assert "'cat', 'eel' are negative (2 rows) and 'Dog' positive (1)" in data.remarks.notes[-1]
    assert load("1 1:1\n2 1:2\n3 1:3\n", positive=[1, 3]).labels.tolist() == [1, -1, 1]
    truths = pd.DataFrame({"a": [1, 2], "y": [True, False]}).to_parquet()
    assert load(truths, positive=["false"]).labels.tolist() == [-1, 1]
    for positive, message in ((["cow"], "'cow', but no row"), (["cat", "dog", "eel"], "every")):
        with pytest.raises(InputError, match=message):
            load(pets, positive=positive, missing="drop")
    with pytest.raises(InputError, match="is for classes"):
        load(table(), LabelKind.NUMERIC, positive=[1])


@pytest.mark.parametrize("name", ["label", "Target", "class", "y"])
def test_a_column_named_like_a_label_is_not_passed_over_without_a_word(load, name):
    frame = pd.DataFrame({name: CLASSES, "dose": DOSES})
    assert load(frame.to_csv(index=False)).labels.tolist() == SIGNS
    both = frame.assign(smoker=CLASSES[::-1]).to_csv(index=False)
    assert f"smoker, is taken as the label, and column {name} as a feature" in warned(load(both))
    assert warned(load(both, label="smoker")) == ""


def test_a_class_may_be_spelled_like_a_missing_value_or_in_two_ways(load):
    grades = "a,y\n1,none\n2,mild\n3,severe\n4,?\n"
    assert load(grades, positive=["severe"], missing="drop").labels.tolist() == [-1, -1, 1]
    assert load("a,y\n1,+\n2,-\n3,?\n", missing="drop").labels.tolist() == [1, -1]
    assert load("a,y\n1,yes\n2,no\n3,None\n", missing="drop").labels.tolist() == [1, -1]
    assert load("a,y\n1,1\n2,1.0\n3,x\n", positive=[1]).labels.tolist() == [1, 1, -1]


def test_dropped_rows_are_counted_once_and_a_missing_category_is_noted(load):
    notes = load("a,b,y\n?,u,?\n?,u,1\n1,,0\n2,v,1\n", missing="drop").remarks.notes
    assert "Column b lacks a value in 1 row. That counts as a category too." in notes
    assert any(note.startswith("Rows are dropped, 2 of 4: column y lacks") for note in notes)


def test_dates_that_make_many_features_get_a_warning(load):
    dates = [f"2024-01-{n % 25 + 1:02}" for n in range(40)]
    assert "25 different values, mostly in only a few rows" in warned(load(table(day=dates)))


def test_a_word_among_quantities_gets_a_warning(load):
    assert "with a unit" in warned(load("v,y\n1.5 kg,0\n2.5 kg,1\n3.5 kg,1\nunknown,0\n"))


def test_a_coordinate_called_y_is_no_label(load):
    content = "x,y,pet\n1,1.5,cat\n2,2.5,dog\n3,0.5,eel\n"
    assert load(content, positive=["dog"]).features.shape == (3, 2)
    with pytest.raises(InputError, match="the label column, pet, has 3 values"):
        load(content)
    with pytest.raises(InputError, match="the label column, label, has 3 values"):
        load("label,pixel\n7,0\n2,0\n1,0\n")


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("CustomerId", rng.permutation(900)[:40]),
        ("userID", np.arange(40) // 4),
        ("ID_code", [f"c{n}" for n in range(40)]),
        ("customerid", rng.permutation(900)[:40]),
        ("Case no.", rng.permutation(900)[:40]),
        ("record", rng.permutation(40)),
        ("account", rng.integers(15_000_000, 16_000_000, 40)),
    ],
)
def test_an_id_gets_a_warning(load, name, values):
    assert "looks like an id" in warned(load(table(**{name: values})))


def test_an_index_gets_a_warning_even_if_it_repeats_and_a_measurement_gets_none(load):
    assert "index that pandas" in warned(
        load(pd.DataFrame({"a": DOSES, "y": CLASSES}, [0, 1] * 20).to_csv())
    )
    assert (
        warned(load(table(acid=DOSES[::-1], has_id=CLASSES[::-1], lipid=rng.permutation(80)[:40])))
        == ""
    )


@pytest.mark.parametrize(
    "column",
    [
        np.array(["no", "yes"])[CLASSES],
        1 - CLASSES,
        CLASSES + rng.uniform(0, 0.9, 40),
        np.where(CLASSES, 2, rng.choice([1, 3], 40)),
    ],
)
def test_a_column_that_gives_the_label_away_gets_a_warning(load, column):
    assert "Column status determines the label" in warned(load(table(status=column)))
    nearly = table(
        status=np.tile(column, 2),
        dose=np.tile(DOSES, 2),
        y=[*CLASSES, *CLASSES[:-1], 1 - CLASSES[-1]],
    )
    assert "determines" not in warned(load(nearly))


def test_a_numeric_label_in_other_units_gets_a_warning(load):
    assert "Column dose determines" in warned(load(table(y=1.8 * DOSES + 32), LabelKind.NUMERIC))


def test_standardize_centres_numbers_beside_many_categories(load):
    content = table(year=2019 + np.arange(40) % 3, town=[f"t{n % 20}" for n in range(40)])
    plain, data = load(content), load(content, standardize=True)
    assert sparse.issparse(data.features)
    assert data.features.nnz == plain.features.nnz
    dense = data.features.toarray()
    assert dense.mean(axis=0)[:2] == pytest.approx(0, abs=1e-9)
    assert dense.std(axis=0) == pytest.approx(1)
    assert data.digest == plain.digest + CENTRED
    only_towns = {"ignore": ["year", "dose"]}
    assert (
        load(content, standardize=True, **only_towns).digest == load(content, **only_towns).digest
    )


@pytest.mark.slow
@given(st.integers(0, 2**32), st.sampled_from([0, 2, 30]), st.sampled_from([0.1, 0.9]))
def test_blocks_give_what_a_literal_reading_does(load, seed, towns, share):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((40, 3)) * 10.0 ** rng.integers(-9, 9, (40, 3))
    frame = pd.DataFrame(values * (rng.random((40, 3)) < share), columns=list("abc"))
    if towns:
        frame.insert(1, "town", [f"ö{n}" for n in rng.integers(towns, size=40)])
    expected = np.hstack([pd.get_dummies(frame[[name]]).to_numpy(float) for name in frame])
    expected[0, -1] = frame.loc[0, "c"] = 1  # so that LIBSVM has the last column too
    rows, digest = sparse.csr_array(expected), hashlib.sha256(np.array(SIGNS, float).tobytes())
    for part in (rows.indptr, rows.indices, rows.data):
        digest.update(part.astype(float).tobytes())
    pairs = (" ".join(f"{i}:{x!r}" for i, x in enumerate(row, 1)) for row in expected.tolist())
    as_libsvm = "".join(f"{y} {row}\n" for y, row in zip(SIGNS, pairs, strict=True))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(arrays, "_VALUES_IN_A_BLOCK", 30)
        for module in (libsvm, text):
            patch.setattr(module, "_BLOCK", 300)
        patch.setattr(splitting, "_ROWS_IN_A_BLOCK", 5)
        patch.setattr(splitting, "_LEAST_BLOCK", 300)
        for content in (frame.assign(y=CLASSES).to_csv(index=False).encode("utf-16"), as_libsvm):
            data = load(content)
            assert (sparse.csr_array(data.features) != rows).nnz == 0
            assert data.digest == digest.hexdigest()


def test_accents_are_composed_however_long_the_text():
    assert text.decode(("Zu\u0308rich," * 1000).encode()) == "Zürich," * 1000
