import json
import math

import jsonschema
import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from nnag.errors import InputError
from nnag.methods.catalogue import METHODS
from tests.support import ROOT
from tuning.core.locations import Locations
from tuning.planning.checking import make_plan
from tuning.planning.definition import definition_of, differences
from tuning.sweepfile.entries import build_space
from tuning.sweepfile.expressions import evaluate
from tuning.sweepfile.kinds import Cifar10Spec, LinearModelSpec
from tuning.sweepfile.loading import built_in_names, load_sweep
from tuning.sweepfile.schema import Sweep
from tuning.sweepfile.tasks import with_tasks

LOGISTIC, CIFAR10 = LinearModelSpec(kind="logistic"), Cifar10Spec(kind="cifar10")
SWEEP = """\
name: größe
task: {kind: quadratic, eigenvalues: [4, 1], start: [1, 1]}
budget:
  iterations: 100
seeds: 3
methods:
  nnag:
    c: {low: 0.001, high: 1/sqrt(L), log: true}
    alpha: 0.75
    beta: [2, 10]
  perturbed-gd:
"""
FORMS = {
    "byte-order mark": SWEEP.encode("utf-8-sig"),
    "utf-16": SWEEP.encode("utf-16"),
    "windows-1252": SWEEP.encode("cp1252"),
    "crlf": SWEEP.replace("\n", "\r\n"),
    "stray spaces": SWEEP.replace(": ", " :   ").replace("\n", " \t\n\n"),
    "tab after a colon": SWEEP.replace("seeds: ", "seeds:\t"),
    "indented with tabs": SWEEP.replace("  ", "\t"),
    "in a code fence": f"\n```yaml\n{SWEEP}```\n",
    "no-break spaces": SWEEP.replace("  ", "\u00a0\u00a0"),
    "curly quotes": SWEEP.replace("größe", "“größe”"),
    "letter case": SWEEP.upper().replace("GRÖSSE", "größe"),
    "exponents": SWEEP.replace("0.001", "1e-3").replace("100", "1E2"),
    "greek keys": SWEEP.replace("alpha", "α").replace("beta", "β"),
    "decimal comma": SWEEP.replace("0.75", "0,75"),
    "arithmetic": SWEEP.replace("0.75", "3/4").replace("1/sqrt(L)", "1/√L").replace("100", "10^2"),
    "underscore": SWEEP.replace("perturbed-gd", "Perturbed_GD"),
    "merge key": SWEEP.replace("    alpha: 0.75", "    <<: {alpha: 0.75, beta: 99}"),
    "json": json.dumps(yaml.safe_load(SWEEP)),
}


@pytest.fixture(scope="module")
def validator():
    schema = with_tasks(Sweep.model_json_schema())
    jsonschema.Draft202012Validator.check_schema(schema)
    return jsonschema.Draft202012Validator(schema)


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mes expériences")

    def load(content, *overrides):
        file = folder / "my sweep.yaml"
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return make_plan(load_sweep(file, Locations(folder), overrides), Locations(folder))

    load.folder = folder
    return load


@pytest.mark.parametrize("form", FORMS)
def test_every_way_of_saving_gives_the_same_sweep(load, form):
    plan = load(FORMS[form])
    assert plan.spec.name == "größe"
    assert definition_of(plan) == definition_of(load(SWEEP))
    assert plan.spaces[0].describe() == {
        "method": "nnag",
        "alpha": 0.75,
        "noise": 0,
        "beta": [2, 10],
        "c": {"low": 0.001, "high": 0.5, "log": True},
    }


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seeds", "seed", "line 5: seed: there is no such key. Did you mean 'seeds'"),
        ("task", "taks", "line 2: taks: .*Did you mean 'task'"),
        ("quadratic", "quadratik", "line 2: task.kind: .*Did you mean 'quadratic'"),
        ("start", "stat", "line 2: task.stat: .*Did you mean 'start'"),
        ("iterations", "iteration", "line 4: .*Did you mean 'iterations'"),
        ("  nnag:", "  nang:", "line 7: .*not a method. Did you mean 'n"),
        ("perturbed-gd", "sgd", "line 11: .*does not run on a quadratic task"),
        ("alpha", "alfa", "line 9: .*Did you mean 'alpha'"),
        ("log:", "lg:", "line 8: .*Did you mean 'log'"),
        ("seeds: 3", "seeds: 3\nSeeds: 4", "line 6: seeds: this key is also on line 5"),
        ("beta:", "α:", "line 10: .*also on line 9"),
        ("0.001", "0.9", r"line 8: .*low \(0.9\) is above high \(0.5\)"),
        ("0.001", "0", "line 8: .*a log range must start above 0"),
        ("0.75", ".nan", "line 9: .*not a finite number"),
        ("0.75", "-1", "line 9: .*a number of 0 or more"),
        ("0.75", "", "line 9: .*a number belongs here"),
        ("0.75", "1,000", "line 9: .*decimals or thousands"),
        ("0.75", "__import__('os')", "line 9: .*not a number or arithmetic"),
        ("0.001", "0,001", "line 8: .*write decimals with a point"),
        ("[2, 10]", "[2,5, 10]", "line 10: .*'2,5' is ambiguous"),
        ("[2, 10]", "[2,5; 10]", "line 10: .*is ambiguous"),
        ("0.75", "[0,75]", "line 9: .*is ambiguous"),
        ("[2, 10]", "[0.1, 0,5]", "line 10: .*'0,5' is ambiguous"),
        ("[2, 10]", "[0,1,0,2]", "line 10: .*is ambiguous"),
        ("[2, 10]", "[]", "line 10: .*empty"),
        ("[2, 10]", "[2, 10", "not valid YAML"),
        ("  iterations", "\titerations", "line 4: .*Indent with spaces"),
        ("seeds: 3", "seeds: 2.5", "line 5: .*not a whole number"),
        ("seeds: 3", "seeds: 1.000", "line 5: .*not a whole number"),
        ("seeds: 3", "seeds: 1e9", "line 5: .*less than or equal to 10000"),
        ("seeds: 3", "search: {sampler: tpee}", "line 5: .*Did you mean 'tpe'"),
        ("seeds: 3", "search: tpe", "line 5: .*a mapping with keys from: sampler"),
        ("seeds: 3", "search: {pruner: median}", "line 5: .*pruning is for networks"),
        ("seeds: 3", "limits: {time: soon}", "line 5: .*like 90s"),
        ("seeds: 3", "resources: {gpus: 1.5}", "line 5: .*or a whole number"),
        ("seeds: 3", "  epochs: 3", "line 3: budget: give exactly one"),
        ("[1, 1]", "[1]", "line 2: task: start has 1 values"),
        (
            "quadratic, eigenvalues: [4, 1], start: [1, 1]",
            "logistic, samples: 1e9",
            "over the limit.*memory",
        ),
        (
            "quadratic, eigenvalues: [4, 1], start: [1, 1]",
            "logistic, data: none.csv",
            "no data file at",
        ),
        (
            "quadratic, eigenvalues: [4, 1], start: [1, 1]",
            "logistic, label: y",
            "label is for a data file",
        ),
        pytest.param("0.75", "1+" * 200 + "1", "limit of 200 characters", id="long expression"),
        pytest.param("0.75", "[" * 100_000, "nested deeper", id="nesting"),
        pytest.param(
            "0.75", "0.75" + " " * 2_000_000, "over the limit of 1,000,000 bytes", id="size"
        ),
        ("0.75", "9^9^9^9", "no finite value"),
        ("0.75", "&a [*a]", "nested deeper"),
        pytest.param(
            "seeds: 3",
            "a0: &a0 [1, 1]\n"
            + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}1]\n" for n in range(12)),
            "with aliases written out",
            id="aliases",
        ),
    ],
)
def test_a_mistake_gives_its_line_and_its_rule(load, old, new, message):
    with pytest.raises(InputError, match=message):
        load(SWEEP.replace(old, new, 1))


def test_text_in_another_code_page_gets_a_warning(load):
    text = SWEEP.replace("größe", "размер")
    [warning] = load(text.encode("cp1251")).warnings
    assert "read as Windows-1252, which gives 'ðàçìåð'" in warning
    for readable in (text, text.encode("utf-16"), FORMS["windows-1252"]):
        assert load(readable).warnings == []


def test_overrides(load):
    plan = load(
        SWEEP,
        ("budget.passes", "7"),
        ("methods.NNAG.β", "[3, 4]"),
        ("methods.nag.lr", np.float64(0.1)),
        ("limits.time", "1.5h"),
    )
    assert (plan.budget.unit, plan.budget.amount, plan.spec.limits.time) == ("passes", 7, 5400)
    assert (plan.spaces[0].searched["beta"], plan.spaces[2].fixed["lr"]) == ((3, 4), 0.1)
    with pytest.raises(InputError, match=r"--set: trails: .*Did you mean 'trials'"):
        load(SWEEP, ("trails", "3"))


@pytest.mark.parametrize(
    "text", ["[0.1,1,10]", "[1,2.5,10]", "[1,10,0.1]", "[0.5,0,2]", "[0,1e-4,1e-3]", "[1,2,4]"]
)
def test_a_list_typed_without_spaces_is_not_taken_for_decimal_commas(load, text):
    plan = load(SWEEP, ("methods.perturbed-gd.decay", text))
    assert plan.spaces[1].searched["decay"] == tuple(json.loads(text))


def test_least_squares_reads_a_numeric_label_from_a_file(load):
    (load.folder / "prices.csv").write_text("size;price\n1;2,5\n2;4,5\n3;7\n4;9,5\n")
    text = "task: {kind: Least-Squares, data: prices.csv, l2: 0}\nbudget: {epochs: 1}\nmethods: sgd"
    assert load(text).workload.task.minimiser == pytest.approx([70.5 / 30])


def test_an_override_keeps_the_short_forms(load):
    text = "task: logistic\nbudget: {epochs: 1}\nmethods: nnag"
    plan = load(text, ("task.l2", "0.1"), ("methods.sgd.lr", "0.1"))
    assert ([space.label for space in plan.spaces], plan.spec.task.l2) == (["nnag", "sgd"], 0.1)


def test_data_is_found_beside_the_sweep_file_and_a_change_to_it_is_noticed(load):
    text = "task: {kind: logistic, data: mes données.csv}\nbudget: {epochs: 1}\nmethods: [sgd]"
    definitions = []
    for content in ("1,0\n2,1\n3,0\n4,1\n", "1;0\r\n2;1\r\n3;0\r\n4;1", "1,0\n2,1\n3,0\n5,1\n"):
        (load.folder / "mes données.csv").write_text(content)
        definitions.append(definition_of(plan := load(text)))
    assert (plan.spec.name, plan.workload.task.l2) == ("my sweep", 1 / 4)
    assert list(differences(*definitions[:2])) == []
    assert "the content of task.data has changed, or the way that it is read" in [
        each.sentence for each in differences(*definitions[1:])
    ]


@pytest.mark.parametrize(
    ("positive", "labels"),
    [("yes", [1, -1, -1]), ("+", [-1, 1, -1]), ("[01, Yes]", [1, -1, 1]), ("1", [-1, -1, 1])],
)
def test_the_positive_class_is_taken_as_typed(load, positive, labels):
    (load.folder / "a.csv").write_text("ward,y\n1,yes\n2,+\n1,01\n")
    task = f"{{kind: logistic, data: a.csv, categories: ward, positive: {positive} }}"
    plan = load(f"task: {task}\nbudget: {{epochs: 1}}\nmethods: [sgd]")
    assert (plan.workload.task.labels.tolist(), plan.facts.features) == (labels, 2)
    assert not {"positive", "categories", "sheet"} & set(definition_of(plan)["task"])


def test_a_step_size_set_by_hand_is_not_given_a_decay():
    assert build_space("sgd", {"lr": "1/L"}, LOGISTIC, 4.0).fixed == {
        "lr": 0.25,
        "decay": 0,
        "batch": 1,
    }
    assert list(build_space("sgd", {"batch": "8"}, LOGISTIC, 4.0).searched) == ["lr", "decay"]


@pytest.mark.parametrize("name", METHODS)
def test_every_method_has_a_default_space_to_search(name):
    for kind, default in ((LOGISTIC, METHODS[name].convex), (CIFAR10, METHODS[name].network)):
        if default:
            space = build_space(name, None, kind, 3.0)
            assert space.size == (4 if name == "lbfgs" else math.inf)
            assert {*space.fixed, *space.searched} == set(default.names)


@pytest.mark.parametrize(
    "file",
    [*(ROOT / "sweeps").glob("*"), ROOT / "tuning/sweepfile/template.yaml"],
    ids=lambda file: file.stem,
)
def test_the_shipped_sweeps_load_and_meet_the_json_schema(file, tmp_path, validator):
    sweep = load_sweep(file.stem if file.stem in built_in_names() else file, Locations(tmp_path))
    assert all(task.spaces(2.0) for task in sweep.tasks.values())
    content = yaml.safe_load(file.read_text())
    validator.validate(content)
    assert not validator.is_valid(content | {"methods": {"sgd": {"rate": 1}}})


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-3", 0.001),
        ("010", 10),
        ("1_000", 1000),
        ("2^-1", 0.5),
        ("−2**2", -4),
        ("1e-05", 1e-5),
        ("L/10", 0.4),
        ("0,125", 0.125),
        ("2×log(exp(l))", 8),
    ],
)
def test_arithmetic(text, value):
    assert evaluate(text, 4.0) == pytest.approx(value)


PIECES = [*"0129.,eL+-*/^() _j'", "sqrt(", "**", "1e308", "√", "lambda:", "\0", "[", "if"]


@pytest.mark.slow
@settings(max_examples=500)
@given(st.one_of(st.text(), st.lists(st.sampled_from(PIECES)).map("".join)))
def test_any_expression_gives_a_finite_number_or_a_clear_error(text):
    try:
        value = evaluate(text, 4.0)
    except InputError as error:
        message = str(error)
        assert message.endswith(".")
    else:
        assert math.isfinite(value)


SPLINTERS = [
    *"[]{}:,-&*!|>?#'\"\n \t",
    "a",
    "0",
    "1e308",
    "1e-320",
    "~",
    "true",
    "<<: ",
    "\n  ",
    "{low: 1, high: 2}",
    '"\\ud800"',
    "method: ",
    "---",
]


@pytest.mark.slow
@settings(max_examples=600)
@given(
    st.integers(0, len(SWEEP)),
    st.integers(0, 12),
    st.one_of(st.text(max_size=10), st.lists(st.sampled_from(SPLINTERS), max_size=4).map("".join)),
)
def test_any_edit_gives_a_sweep_or_a_clear_error(load, position, cut, text):
    try:
        plan = load(SWEEP[:position] + text + SWEEP[position + cut :])
    except InputError as error:
        message = str(error)
        assert "my sweep.yaml" in message
    else:
        assert plan.spaces


KEYS = [
    *Sweep.model_fields,
    "task.kind",
    "task.start",
    "task.smoothness",
    "search.seed",
    "resources.gpus",
    "limits.time",
    "methods.nnag",
    "methods.nnag.c",
    "methods.nnag.c.points",
    "methods.nnag.method",
]
VALUES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["kind", "low", "high", "nnag", "x"]), inner, max_size=2)
    ),
    max_leaves=4,
)


@pytest.mark.slow
@settings(max_examples=600)
@given(st.sampled_from(KEYS), VALUES)
def test_any_value_at_any_key_gives_a_sweep_or_a_clear_error(load, key, value):
    try:
        plan = load(SWEEP, (key, value))
    except InputError as error:
        message = str(error)
        assert message.startswith(("--set", str(load.folder)))
    else:
        assert plan.spaces
