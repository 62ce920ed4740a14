"""An edit beside an optimizer is told from an edit of it, or else is taken for one."""

import pytest

from tuning.usercode.hashes import hash_callable
from tuning.usercode.location import CodeLocation
from tuning.usercode.needed_code import hash_needed_code

FILE = """
import torch
from torch.optim import Optimizer
RATE = 0.1
def helper(x): return x
class Mine(Optimizer):
    @torch.no_grad()
    def step(self): return helper(RATE)
"""
OTHER = (
    "class Other({}):\n  @torch.no_grad()\n  def step(self, c: int | None = None): return {{}}\n"
)


@pytest.fixture
def hashed(tmp_path):
    def hash_of(text, **beside):
        for name, content in {"mine": text, **beside}.items():
            (tmp_path / f"{name}.py").write_text(content)
        location = CodeLocation.of("mine:Mine", tmp_path)
        return hash_needed_code(location, hash_callable(location, len))

    return hash_of


@pytest.mark.parametrize(
    "added",
    [
        "# a comment",
        "import torch, math\nimport torch.nn\nfrom torch.optim import SGD, Optimizer",
        "import math\nSPARE = 3\ndef spare(x=-1): return math.sqrt(SPARE)",
        *(OTHER.format(base) for base in ("Optimizer", "torch.optim.SGD")),
    ],
)
def test_a_definition_that_nothing_uses_is_no_edit(hashed, added):
    assert hashed(FILE) == hashed(FILE + added.format(1)) is not None


@pytest.mark.parametrize(
    "added",
    [
        "RATE = {}",
        "def helper(x): return {}",
        "torch.manual_seed({})",
        "def other(x=torch.manual_seed({})): pass",
        "class Other:\n  seed = torch.manual_seed({})",
        "@register\ndef other(): return {}",
        "def other(): return {}\nMine.step = other",
        "def other(): return {}\nMine.step = globals()['oth' + 'er']",
        "def other(): return {}\nimport mine\nMine.step = getattr(mine, 'oth' + 'er')",
        OTHER.format("Mine"),  # which may keep a register of its subclasses
        "class Optimizer: pass\n" + OTHER.format("Optimizer"),
    ],
)
def test_what_may_reach_the_optimizer_is_an_edit(hashed, added):
    one, other = (hashed(FILE + added.format(value)) for value in (1, 2))
    assert one is None or one != other


def test_an_import_counts_by_the_names_that_are_used(hashed):
    assert hashed(FILE) == hashed(FILE.replace("import Optimizer", "import SGD, Optimizer"))
    assert hashed(FILE) != hashed(FILE.replace("import Optimizer", "import SGD as Optimizer"))
    for rival in ("from torch.optim import SGD as Optimizer\n", "from tools import *\n"):
        own = "from torch.optim import Optimizer\n"
        first, second = (FILE.replace(own, each) for each in (own + rival, rival + own))
        assert hashed(first, tools="") != hashed(second, tools="")


def test_a_file_that_it_imports_counts_whole_and_a_stale_hash_is_refused(hashed, tmp_path):
    assert len({hashed(FILE + "import tools", tools=f"X = {x}") for x in (1, 2)}) == 2
    assert hash_needed_code(CodeLocation.of("mine:Mine", tmp_path), "of an earlier file") is None
