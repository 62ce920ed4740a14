"""Telling the user's modules from libraries, wherever pip has put those."""

import importlib
import json
import sys
from types import ModuleType

import pytest

from nnag.networks.isolation.module_state import clear_caches, variables_of
from nnag.networks.isolation.own_code import is_installed, own_files_behind


@pytest.fixture
def target(tmp_path, monkeypatch):
    """A folder as `pip install --target` leaves it, with a module of the user's in it too."""
    files = {
        "a_library/__init__.py": "",
        "a_library/deep/part.py": "",
        "a_checkout.py": "",
        "a_model.py": "import a_library, a_checkout",
        "a_library-1.dist-info/RECORD": "a_library/__init__.py,,\na_library/deep/part.py,,\n",
        "a_checkout-1.dist-info/RECORD": "a_checkout.py,,\n",
        "a_checkout-1.dist-info/METADATA": "Name: a_checkout\n",
        "a_checkout-1.dist-info/direct_url.json": json.dumps({"dir_info": {}}),
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    importlib.import_module("a_model")
    yield tmp_path
    for name in ("a_model", "a_library", "a_checkout"):
        del sys.modules[name]


def test_what_pip_has_recorded_is_installed_in_a_folder_of_any_name(target):
    installed = ["a_library", "a_library/deep", "a_library/deep/part.py", "a_checkout.py"]
    own = [".", "a_model.py", "a_library/added.py"]
    assert [name for name in installed + own if is_installed(target / name)] == installed
    assert list(own_files_behind(["a_model"])) == ["a_model"]
    assert list(own_files_behind(["a_model"], installed_too=True)) == ["a_checkout", "a_model"]


@pytest.mark.parametrize("look", [clear_caches, lambda modules: list(variables_of(modules))])
def test_a_global_that_loads_others_when_it_is_looked_at_breaks_nothing(look):
    module = ModuleType("lazy")

    class Lazy:
        @property
        def __class__(self):
            setattr(module, f"loaded_{len(vars(module))}", 1)
            return Lazy

    module.proxy, module.rate = Lazy(), 0.5
    look([module])
    assert any(name.startswith("loaded_") for name in vars(module))
    assert ("rate", 0.5) in [(each.name, each.value) for each in variables_of([module])]
