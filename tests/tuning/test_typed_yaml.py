"""Sweep files as people type them, and as word processors and Windows shape them."""

import json

import pytest

from nnag.errors import InputError
from tuning.core.locations import Locations
from tuning.planning.checking import make_plan
from tuning.sweepfile.document import Document
from tuning.sweepfile.loading import checked_sweep

REST = "budget: {passes: 5}\nmethods: [sgd]\n"


@pytest.fixture
def load(tmp_path):
    return lambda text, *overrides: checked_sweep(
        Document.from_yaml(text, "s.yaml"), tmp_path, overrides
    )


def with_task(*lines):
    return "task:\n  kind: logistic\n" + "".join(f"  {line}\n" for line in lines) + REST


def value_of(text, key="label"):
    return Document.from_yaml(f"task:\n  {key}: {text}\n", "s.yaml").tree["task"][key]


DELIMITERS = {
    "tab": [r'"\t"', r"'\t'", r"\t", r'"\\t"', '"\t"', "'\t'", r"“\t”", "TAB", r'"\x09"'],
    "space": ['" "', "' '", "“ ”", "Space", r"\s+", r'"\s+"', "whitespace"],
    ",": [",", ",  # as usual", '","', "‘,’", "comma"],
    ";": [";", "';'", "”;”", "Semicolon"],
    "|": ["|", "| # a bar", '"|"', "pipe"],
}


@pytest.mark.parametrize("sign", DELIMITERS)
def test_every_way_to_write_a_delimiter(load, sign):
    for typed in DELIMITERS[sign]:
        sweep = load(with_task("data: a.csv", f"delimiter: {typed}", "label: y"))
        assert (sweep.spec.task.delimiter, sweep.spec.task.label) == (sign, "y"), typed
        stored = Document.from_python(json.loads(json.dumps(sweep.document.tree)), "stored")
        assert checked_sweep(stored, sweep.folder).spec == sweep.spec, typed


@pytest.mark.parametrize(
    ("typed", "sign"), [(",", ","), ("|", "|"), ("\t", "tab"), (r"\t", "tab"), (" ", "space")]
)
def test_a_delimiter_from_the_command_line(load, typed, sign):
    assert load(with_task("data: a.csv"), ("task.delimiter", typed)).spec.task.delimiter == sign


def test_signs_without_quotes_inside_brackets(load):
    task = load(f"task: {{kind: logistic, data: a.csv, decimal: ,, sep: |}}\n{REST}").spec.task
    assert (task.decimal, task.delimiter) == (",", "|")


def test_an_unknown_delimiter_is_quoted_as_typed(load):
    with pytest.raises(InputError, match=r"line 4: task.delimiter: '::' is not allowed.*, tab"):
        load(with_task("data: a.csv", "delimiter: '::'"))


@pytest.mark.parametrize(
    ("typed", "value"),
    [
        ("“size”", "size"),
        ("„size“  # in German", "size"),
        ('“size"', "size"),
        ("‘a: b, #c’", "a: b, #c"),
        ("“men’s size”", "men’s size"),
        ("‘men’s size’", "men’s size"),
        ("“size “cm””", "size “cm”"),
        ("size “cm”", "size “cm”"),
        ("“big” size", "“big” size"),
        ("“a” or “b”", "“a” or “b”"),
        ('"size “cm”"', "size “cm”"),
        ("'“cm”'", "“cm”"),
        ("[“a, b”,‘c’, size “cm”]", ["a, b", "c", "size “cm”"]),
        ("{“a”: “b”}", {"a": "b"}),
        ("-", "-"),
        (">50K  # a year", ">50K"),
        ("% of sales", "% of sales"),
        (">-\n    two\n    lines", "two lines"),
        (r'"two\nlines"', "two\nlines"),
        (r'"a \"b\""', 'a "b"'),
        (r'"in\out"', r"in\out"),
    ],
)
def test_quotes_count_only_around_a_whole_value(typed, value):
    assert value_of(typed) == value


def test_curly_quotes_in_a_value_from_python_stay():
    content = {"task": {"label": "“cm”", "ignore": ["size “cm”"]}}
    assert Document.from_python(content, "the sweep").tree == content


@pytest.mark.parametrize(
    "path",
    [
        r"C:\data\x.csv",
        r"C:\Users\me\x.csv",
        r"C:\temp\new\a.csv",
        r"data\train.csv",
        r"data\01.csv",
        r"data\_old\Prices.csv",
        r"\\server\runs\b.csv",
        "C:\\data\\",
        "data\\",
    ],
)
def test_a_windows_path_is_read_as_typed_in_any_quotes(path):
    for typed in (path, f'"{path}"', f"'{path}'", f"“{path}”", json.dumps(path)):
        assert value_of(f'{typed}\n  label: "y"', "data") == path, typed


def test_escapes_that_json_writes_keep_their_meaning_in_a_path():
    assert value_of(json.dumps("données\\tôt 😀.csv"), "data") == "données\\tôt 😀.csv"


def test_a_windows_path_leads_to_its_file_or_the_message_names_the_backslashes(load, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "train.csv").write_text("a,size “cm”,y\n1,1,0\n2,5,1\n3,2,0\n")
    sweep = load(with_task(r'data: "data\train.csv"', "ignore: size “cm”"))
    facts = make_plan(sweep, Locations(tmp_path)).facts
    assert (facts.samples, facts.features) == (3, 1)
    with pytest.raises(InputError, match=r"line 3: .*at C:\\data\\x.csv. Each backslash"):
        make_plan(load(with_task(r'data: "C:\data\x.csv"')), Locations(tmp_path))


SGD = {"sgd": {"lr": "0.1", "batch": "4"}}


@pytest.mark.parametrize(
    ("typed", "methods"),
    [
        ("- sgd:\n    lr: 0.1\n    batch: 4", SGD),
        ("- sgd:\n  lr: 0.1\n  batch: 4", SGD),
        ("- sgd:\n  - lr: 0.1\n  - batch: 4", SGD),
        ("- name: SGD\n  lr: 0.1\n  batch: 4", SGD),
        ("- Adam\n- sgd: {lr: 0.1, batch: 4}\n- svrg:", {"adam": None, **SGD, "svrg": None}),
        ("- adam:\n  svrg:", {"adam": None, "svrg": None}),
        ("- {method: sgd, lr: 1}", {"sgd": {"method": "sgd", "lr": "1"}}),
        ("- {name: Mine, method: sgd}", {"Mine": {"method": "sgd"}}),
        ("- Mine:\n  method: sgd", {"Mine": {"method": "sgd"}}),
        ("- optimizer: mine:Lion", {"Lion": {"optimizer": "mine:Lion"}}),
        (
            "- sgd:\n    lr:\n    - low: 1\n    - high: 2",
            {"sgd": {"lr": {"low": "1", "high": "2"}}},
        ),
    ],
)
def test_methods_written_as_a_list(load, typed, methods):
    read = load(f"task: logistic\nbudget: {{passes: 5}}\nmethods:\n{typed}\n").spec.methods
    assert list(read.items()) == list(methods.items())


def test_any_mapping_may_be_written_with_dashes(load):
    dashed = "- task:\n  - kind: logistic\n  - l2: 1\n- budget:\n  - passes: 5\n- methods: [sgd]\n"
    assert load(dashed).spec == load(with_task("l2: 1")).spec


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("methods:\n- sgd: {lr: 1}\n- sgd: {lr: 2}", "line 5: .*also on line 4.*give one a label"),
        ("methods:\n- sgd:\n    rate: 1", "line 5: methods.sgd.rate: sgd has no such parameter"),
        ("methods:\n  fast: {lr: 1}", "line 4: .*add `method: NAME`"),
        ("methods: [adam]\nsgd:", "line 4: sgd: .*belongs under `methods`"),
        ("methods: [sgd]\nsampler: gp", "line 4: sampler: .*belongs under `search`"),
        ("methods: [sgd]\nsearch: {trials: 3}", "line 4: .*belongs at the top"),
        ("methods: [sgd]\nname: a: b", "line 4: .*put it in single quotes"),
        ("name: 'a\nmethods: [sgd]", "line 3: .*Close the quote"),
        ("methods: [sgd]\nname: a\x1b", r"line 4: .*the character '\\x1b'"),
    ],
)
def test_a_mistake_of_form_says_what_to_do(load, text, message):
    with pytest.raises(InputError, match=message):
        load(f"task: logistic\nbudget: {{passes: 5}}\n{text}\n")
