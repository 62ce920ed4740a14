"""docs/python.md against the names that `nnag` and `tuning` export."""

import dataclasses
import doctest
import inspect
import re

import pytest
import torch

import nnag
import tuning
from tests.support import BLOCK, ROOT

PAGE = (ROOT / "docs/python.md").read_text()
EXPORTS = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in (nnag, tuning)
    for name in package.__all__
}


def section(heading):
    """The text under a heading, up to the next one, on one line."""
    found = re.search(rf"^#+ {heading}\n(.*?)(?=^#+ |\Z)", PAGE, re.MULTILINE | re.DOTALL)
    assert found, f"docs/python.md has no heading {heading!r}"
    return " ".join(found[1].split())


def signature_of(function):
    """As the page writes it: without `self` and types, and with a function by its name."""
    parameters = []
    for each in inspect.signature(function).parameters.values():
        default = each.default
        if inspect.isfunction(default):
            default = Verbatim(default.__name__)
        elif repr(default) == "<factory>":
            [field] = (field for field in dataclasses.fields(function) if field.name == each.name)
            default = field.default_factory()
        if each.name != "self":
            parameters.append(each.replace(annotation=each.empty, default=default))
    return inspect.Signature(parameters)


class Verbatim(str):
    __repr__ = str.__str__


def assert_described(name, function, text):
    signature = signature_of(function)
    assert f"{name}{signature}" in text
    assert [each for each in signature.parameters if f"`{each}`" not in text] == []


def own_methods(cls):
    """The public ones that this project defines, and not torch."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith(("nnag.", "tuning."))]
    return {
        name: value
        for base in reversed(ours)
        for name, value in vars(base).items()
        if inspect.isfunction(value) and not name.startswith("_")
    }


@pytest.mark.parametrize("name", EXPORTS)
def test_each_export_has_its_signature_and_every_argument(name):
    exported, text = EXPORTS[name], section(name.partition(".")[2])
    if inspect.isclass(exported) and issubclass(exported, Exception):
        assert f"`{name}` is a `{exported.__base__.__name__}`" in text
        return
    assert_described(name, exported, text)
    if inspect.isclass(exported):
        if issubclass(exported, torch.optim.Optimizer):
            text += section("The optimizers")
        for method_name, method in own_methods(exported).items():
            assert_described(method_name, method, text)


def test_the_page_describes_nothing_that_is_not_exported():
    headings = re.findall("^### (.*)", PAGE, re.MULTILINE)
    assert sorted(headings) == sorted(name.partition(".")[2] for name in EXPORTS)


def test_the_short_examples_print_what_the_page_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = "\n".join(text for language, _, text in BLOCK.findall(PAGE) if language == "pycon")
    test = doctest.DocTestParser().get_doctest(examples, {}, "python.md", None, 0)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        result = doctest.DocTestRunner(verbose=False).run(test)
    assert result.attempted
    assert not result.failed
