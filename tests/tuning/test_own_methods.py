"""`optimizer:` and `rule:` in a sweep file: reading them, checking them, and sending them."""

import json
import re
import shutil
import sys
import types

import jsonschema
import pytest
import yaml

from nnag.errors import InputError
from tests.fixtures import own_methods
from tests.support import QuickShell
from tuning.cluster.bundle import Bundle, open_bundle
from tuning.core.locations import Locations
from tuning.core.trials import Outcome, Trial, TrialState
from tuning.planning.checking import make_plan
from tuning.planning.definition import definition_of, differences
from tuning.search.proposer import Proposer
from tuning.sweepfile.loading import load_sweep
from tuning.sweepfile.schema import Sweep
from tuning.sweepfile.space import Range, SearchSpace

LOGISTIC = "{kind: logistic, samples: 50, features: 3, smoothness: 4}"
NETWORK = "{kind: torch, factory: net:build, smoothness: 4}"
FILES = {
    "net.py": "import torch, nnag\ndef build():\n  data = torch.randn(40, 3), torch.randn(40, 1)\n"
    "  return nnag.Problem(lambda: torch.nn.Linear(3, 1), torch.nn.MSELoss(), data)",
    "broken.py": "from mine import PlainSGD\n"
    "def raises(k, L):\n  return 1 / 0\n"
    "def infinite(k, L):\n  return 2 / (k - 1), 0.1, 0\n"
    "def batched(k, L, batch):\n  return 0, 0.1, 0\n"
    "class Later(PlainSGD):\n  def step(self):\n    self.param_groups[0]['n'] += 1\n"
    "class Lazy(PlainSGD):\n  def step(self, closure): pass\n",
    "pack/__init__.py": "",
    "pack/sizes.py": "SIZE = 0.1",
    "pack/rules.py": "from .sizes import SIZE\ndef descent(k, L):\n  return 0, SIZE, 0",
}


@pytest.fixture
def home(tmp_path, monkeypatch):
    home = tmp_path / "home"
    (home / "pack").mkdir(parents=True)
    shutil.copy(own_methods.__file__, home / "mine.py")
    for name, text in FILES.items():
        (home / name).write_text(text)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield home
    for name in ("mine", "pack", "pack.sizes", "sized"):
        sys.modules.pop(name, None)


@pytest.fixture
def plan_of(home):
    def plan_of(entry, task=LOGISTIC, overrides=()):
        text = f"task: {task}\nbudget: {{passes: 4}}\nmethods:\n  sgd:\n  x: {entry}\n"
        (home / "s.yaml").write_text(text)
        return make_plan(load_sweep(home / "s.yaml", Locations(home), overrides), Locations(home))

    return plan_of


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("3", 3),
        ("3.0", 3.0),
        ("1e-3", 0.001),
        ("2/L", 0.5),
        ("L", 4.0),
        ("true", True),
        ("no", False),
        ("null", None),
        ("None", None),
        ("none", "none"),
        ("Strong_Wolfe", "Strong_Wolfe"),
        ("[[0.9, 1/L]]", (0.9, 0.25)),
        ('"(0.9, 0.99)"', (0.9, 0.99)),
    ],
)
def test_an_argument_has_the_value_and_the_type_that_it_would_have_in_python(plan_of, text, value):
    space = plan_of(f"{{optimizer: mine:PlainSGD, step: 0.1, T: {text}}}").spaces[1]
    assert (space.fixed["T"], type(space.fixed["T"])) == (value, type(value))


def test_arguments_keep_their_names_also_when_merged_or_overridden(plan_of):
    entry = "{<<: {T: 1, Optimizer: mine:PlainSGD}, step: 0.1, Batch: 5, restart: often}"
    space = plan_of(entry, overrides=[("methods.x.T", "2"), ("methods.x.step", "0.2")]).spaces[1]
    assert space.fixed == {"T": 2, "step": 0.2, "batch": 5, "restart": "often"}


@pytest.mark.slow
def test_a_space_is_searched_stored_and_read_back_whole(plan_of, home):
    entry = (
        "{optimizer: mine:PlainSGD, step: {low: 0, high: 1}, T: [[1, 2], null, a, true], "
        "restart: {low: 1, high: 9, whole: true}, decay: [[1, 2]], batch: {low: 1, high: 4}}"
    )
    plan = plan_of(entry)
    space = plan.spaces[1]
    assert (space.searched["step"], space.searched["restart"].whole) == (Range(0.0, 1.0), True)
    assert SearchSpace.from_description("x", json.loads(json.dumps(space.describe()))) == space
    trials = []
    for number in range(24):  # each from the stored trials, as after a resume
        setting = json.loads(json.dumps(Proposer(plan, space, trials).propose().setting))
        trials.append(Trial(number, "x", setting, state=TrialState.COMPLETE, outcome=Outcome(1.0)))
    assert {trial.setting["T"] for trial in trials} == {(1, 2), None, "a", True}
    assert {type(trial.setting["restart"]) for trial in trials} == {int}
    jsonschema.validate(yaml.safe_load((home / "s.yaml").read_text()), Sweep.model_json_schema())


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("{optimizer: torch.optim:RMSprop, alhpa: 0.9}", "x.alhpa: .*Did you mean 'alpha'"),
        ("{rule: mine:linear_decay, sise: 1}", "x.sise: .*Did you mean 'size'"),
        ("{optimizer: mine:PlainSGD, step: 1, batch_size: 2}", "Did you mean 'batch'"),
        ("{rule: mine:linear_decay}", "needs the argument `size`"),
        ("{rule: broken:batched}", "nnag's own: rename it"),
        ("{optimizer: torch.optim.Adam}", "must be module:name, such as torch.optim:RMSprop"),
        ("{optimizer: torch.optim:Adamm}", "x.optimizer: .*Did you mean 'Adam"),
        ("{optimizer: absent:Lion}", "there is no module 'absent'"),
        ("{optimizer: ../absent.py:Lion}", "there is no module"),
        ("{optimizer: mine:linear_decay}", "If it returns r, h and w, name it as `rule`"),
        ("{rule: mine:PlainSGD}", "Did you mean `optimizer`"),
        ("{rule: a:b, optimizer: c:d}", "both an optimizer and a rule"),
        ("{rule: broken:raises}", r"ZeroDivisionError.*\(broken.py, line 3\)"),
        ("{optimizer: broken:Later, step: 1}", r"KeyError.*\(broken.py, line 10\)"),
        ("{optimizer: broken:Lazy, step: 1}", "never calls it"),
        ("{optimizer: torch.optim:Adam, lr: -1}", "lr=-1.*Invalid learning rate"),
        ("{optimizer: torch.optim:Adam, lr: 1e-3x}", "x.lr: .*not a number"),
        ("{optimizer: torch.optim:Adam, betas: [0.9, 0.99]}", r"betas: \[\[0.9, 0.999\]\]"),
        ("{optimizer: torch.optim:LBFGS, line_search_fn: [wolf, null]}", "only 'strong_wolfe'"),
        ("{optimizer: mine:PlainSGD, step: 1, schedule: cosine}", "no `lr` for `schedule`"),
        ("{optimizer: mine:KeepsItsOwnLr, lr: 0.1, warmup: 5}", "would do nothing"),
        ("{optimizer: mine:KeepsItsOwnLr, lr: 0.1, schedule: [cosine, constant]}", "do nothing"),
        ("{optimizer: torch.optim:Adam, source: svrgg}", "Did you mean 'svrg'"),
        ("{optimizer: torch.optim:Adam, sampling: shuffle}", "reshuffle"),
        ("{optimizer: torch.optim:Adam, batch: 0.5}", "whole number"),
    ],
)
@pytest.mark.parametrize(
    "task", [LOGISTIC, pytest.param(NETWORK, marks=pytest.mark.slow)], ids=["logistic", "network"]
)
def test_a_mistake_is_named_with_its_line_before_anything_starts(plan_of, task, entry, message):
    with pytest.raises(InputError, match=f"s.yaml, line 5: methods.*{message}"):
        plan_of(entry, task)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("{optimizer: torch.optim:Adam, source: full, batch: 4}", "have no batches"),
        ("{rule: mine:linear_decay, size: 1, weight_decay: 0.1}", "The penalty here is task.l2"),
    ],
)
def test_a_key_that_means_nothing_on_a_convex_task_is_refused(plan_of, entry, message):
    with pytest.raises(InputError, match=message):
        plan_of(entry)


def test_an_optimizer_may_declare_that_seeds_can_share_it_and_is_held_to_that(plan_of):
    many = [("seeds", 5000)]
    [warning] = plan_of("{optimizer: mine:PlainSGD, step: 0.1}", overrides=many).warnings
    assert ("1,000,000 calls" in warning, "coordinatewise = True" in warning) == (True, True)
    assert plan_of("{optimizer: mine:Stacked, step: 0.1}", overrides=many).warnings == []
    with pytest.raises(InputError, match="another shares its optimizer"):
        plan_of("{optimizer: mine:WronglyStacked, step: 0.1}")


def test_a_rule_with_too_many_steps_to_hold_is_refused(plan_of):
    with pytest.raises(InputError, match="over the limit of 20,000,000"):
        plan_of("{rule: mine:linear_decay, size: 1}", overrides=[("budget.passes", "1e6")])


@pytest.mark.parametrize(
    ("entry", "task", "remark"),
    [
        ("{optimizer: torch.optim:Adam}", LOGISTIC, "x takes the slower path.* 200 calls"),
        ("{optimizer: mine:SharpnessAware, step: 0.1}", NETWORK, "first step took 2 gradients"),
        ("{optimizer: torch.optim:LBFGS, source: full}", LOGISTIC, "Warning: .*budget pays for 4"),
        (
            "{optimizer: torch.optim:SGD, source: full, batch: 4}",
            NETWORK,
            "Warning: .*x `batch: 36`",
        ),
        ("{optimizer: mine:KeepsObjects, step: 0.1}", NETWORK, "Warning: x .* no checkpoints"),
        ("{rule: broken:infinite}", LOGISTIC, "Warning: .*no finite update at k = 1,"),
    ],
)
@pytest.mark.slow
def test_check_says_how_it_will_run(plan_of, home, entry, task, remark):
    plan = plan_of(entry, task)
    assert re.search(remark, QuickShell(home)("check", "s.yaml").stdout)
    assert plan.is_resumable("x") == ("checkpoints" not in remark)


def test_two_modules_of_one_name_are_refused_since_python_would_give_both_the_first(plan_of, home):
    for folder in ("v1", "v2"):
        (home / folder).mkdir()
        (home / folder / "sized.py").write_text("SIZE = 0.1")
        (home / folder / "r.py").write_text("import sized\ndef rule(k, L): return 0, sized.SIZE, 0")
    with pytest.raises(InputError, match=r"needs .*v2/sized.py, but `import sized` gives .*v1/"):
        plan_of("{rule: v1/r.py:rule}\n  y: {rule: v2/r.py:rule}")


SCRIPT = """
import torch
SHRINK, trials = 0.5, 3
def helper(g):
    return g
class Mine(torch.optim.Optimizer):
    SCALE = 1.0
    def __init__(self, params, lr=0.1):
        super().__init__(params, {"lr": lr})
    @staticmethod
    def direction(g):
        return helper(g) * SHRINK
    @torch.no_grad()
    def step(self):
        for p in self.param_groups[0]["params"]:
            p -= 0.01 * self.SCALE * self.direction(p.grad)
"""


@pytest.mark.parametrize(
    ("old", "new", "counts"),
    [
        ("0.5, 3", "0.5, 30", False),
        ("import torch", "\n# a remark\nimport torch", False),
        ("0.5, 3", "0.7, 3", True),
        ("return g", "return g.sign()", True),
        ("SCALE = 1.0", "SCALE = 9.0", True),
        ("lr=0.1", "lr=0.2", True),
        ("* SHRINK", "/ SHRINK", True),
        ("0.01", "0.02", True),
    ],
)
@pytest.mark.slow
def test_an_edit_to_a_class_of_the_running_script_is_told_from_other_edits(
    plan_of, monkeypatch, old, new, counts
):
    definitions = []
    for text in (SCRIPT, SCRIPT.replace(old, new)):
        monkeypatch.setitem(sys.modules, "__main__", types.ModuleType("__main__"))
        exec(text, vars(sys.modules["__main__"]))
        first, again = (definition_of(plan_of("{optimizer: __main__:Mine}")) for _ in range(2))
        assert first == again
        definitions.append(first)
    assert bool(list(differences(*definitions))) == counts


def test_an_edit_counts_against_the_results_of_its_own_method_alone(plan_of, home):
    before = definition_of(plan_of("{rule: pack.rules:descent}"))
    (home / "mine.py").write_text("# not imported by the rule")
    assert list(differences(before, definition_of(plan_of("{rule: pack.rules:descent}")))) == []
    (home / "pack/sizes.py").write_text("SIZE = 0.2")
    [change] = differences(before, definition_of(plan_of("{rule: pack.rules:descent}")))
    assert change.sentence == "the code of methods.x has changed"
    edited = plan_of("{rule: pack.rules:descent}").spaces[1].method
    assert edited.rule.formula(None, None) == (0, 0.2, 0)  # not what this process had imported
    others = [Trial(0, "sgd", {}, outcome=Outcome(1.0, seeds=1)), Trial(1, "x", {})]
    assert not change.spoils(others)
    assert change.spoils([*others, Trial(2, "x", {}, outcome=Outcome(1.0, seeds=1))])


@pytest.mark.parametrize(
    ("before", "after", "sentence"),
    [
        ("torch.optim:Adam", "torch.optim:AdamW", "class of methods.x.optimizer was Adam and is"),
        ("torch.optim:Adam", "torch.optim:Adam, source: svrg", "source was minibatch and is"),
        ("torch.optim:Adam", "torch.optim:Adam, eps: 0.1", "eps was not set and is now 0.1"),
        ("torch.optim:LBFGS", "torch.optim:LBFGS, max_eval: null", "max_eval was not set"),
    ],
)
@pytest.mark.slow
def test_any_other_change_of_the_entry_is_a_difference(plan_of, before, after, sentence):
    definitions = (definition_of(plan_of(f"{{optimizer: {each}}}")) for each in (before, after))
    [change] = differences(*definitions)
    assert (sentence in change.sentence, change.spoils([Trial(0, "sgd", {})])) == (True, True)


@pytest.mark.parametrize(
    "entry", ["{rule: pack.rules:descent}", "{optimizer: 'HOME/mine.py:PlainSGD', step: 1}"]
)
@pytest.mark.slow
def test_the_code_travels_in_a_bundle(plan_of, home, tmp_path, entry):
    here, job = plan_of(entry.replace("HOME", str(home))), tmp_path / "job"
    job.mkdir()
    Bundle(here.file, job).close()
    home.rename(tmp_path / "gone")
    for name in ("pack", "pack.sizes"):
        sys.modules.pop(name, None)
    there = open_bundle(job, "s", Locations(tmp_path))
    assert list(differences(definition_of(here), definition_of(there))) == []
