"""CONTRIBUTING.md's method, loss and bound, added to a copy of the source as the page says."""

import json
import os
import shutil
import subprocess
import sys

from tests.support import BIN, BLOCK, ROOT

SCRIPT = """
import json, torch, nnag
from nnag.networks.task import NetworkTask
from nnag.networks.training import train
from nnag.theory.verdicts import verify
from tuning.core.locations import Locations
from tuning.planning.checking import make_plan
from tuning.planning.workload import Pack
from tuning.core.trials import Trial
from nnag.trace import Trace
from tuning.sweepfile.loading import load_sweep
from tuning.tracking.records import verdict_tags

methods = {"heavy-ball": {"lr": "0.003/L", "friction": 0.2}, "perturbed-gd": {"lr": "0.9/L"}}
sweep = {"task": {"kind": "huber", "samples": 100}, "budget": {"passes": 50}, "methods": methods}
plan, found = make_plan(load_sweep(sweep, Locations.resolve()), Locations.resolve()), {}
for space in plan.spaces:
    pack = Pack([Trial(0, space.label, space.fixed)], plan.budget, range(3))
    [[update]] = plan.workload.run(pack, space.method, None, 1)
    trace = Trace.from_bytes(update.files["trace"])
    tags = verdict_tags(verify(trace), None, None)
    fell = trace.gaps[-1].mean() < trace.gaps[0].mean() / 5
    found[space.label] = [bool(fell), tags.get("own_verdict")]

data = torch.eye(4).repeat(8, 1), torch.arange(4).repeat(8)
problem = nnag.Problem(lambda: torch.nn.Linear(4, 4), torch.nn.CrossEntropyLoss(), data, data)
setting = {"lr": 0.1, "friction": 0.2, "batch": 8}
task = NetworkTask(problem, 0, 1.0)
*_, last = train(task, plan.spaces[0].method, setting, plan.budget, range(1))
print(json.dumps(found | {"network error": last.trace.objectives[-1, 0], "from": nnag.__file__}))
"""


def patched(text, diff):
    for hunk in diff.split("@@\n"):
        lines = hunk.splitlines(keepends=True)
        before, after = ("".join(each[1:] for each in lines if each[0] != cut) for cut in "+-")
        assert text.count(before) == 1
        text = text.replace(before, after)
    return text


def test_each_takes_one_file_and_its_entry_in_a_catalogue(tmp_path):
    for package in ("nnag", "tuning"):
        shutil.copytree(ROOT / package, tmp_path / package)
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    blocks = [block for block in BLOCK.findall((ROOT / "CONTRIBUTING.md").read_text()) if block[1]]
    assert [(language, name.endswith("catalogue.py")) for language, name, _ in blocks] == 3 * [
        ("python", False),
        ("diff", True),
    ]
    for language, name, text in blocks:
        file = tmp_path / name
        file.write_text(patched(file.read_text(), text) if language == "diff" else text)
    for words in (["check"], ["format", "--check"]):
        subprocess.run([BIN / "ruff", *words, "nnag"], cwd=tmp_path, check=True)
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    output = subprocess.check_output([sys.executable, "-c", SCRIPT], cwd=tmp_path, env=environment)
    assert json.loads(output) == {
        "heavy-ball": [True, None],
        "perturbed-gd": [True, "holds"],
        "network error": 0,
        "from": str(tmp_path / "nnag/__init__.py"),
    }
