import sys
import textwrap

import pytest

from tuning.core.locations import Locations
from tuning.core.trials import Stage, Trial
from tuning.planning.checking import make_plan
from tuning.runners.runner import Context, Pack
from tuning.running.execution import execute
from tuning.sweepfile.loading import load_sweep


class Project:
    """A user's folder with a script, whose trials run without a driver."""

    def __init__(self, folder):
        self.folder = folder

    def write(self, name, text):
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / name).write_text(textwrap.dedent(text))
        return self.folder / name

    def load(self, text, overrides=()):
        return load_sweep(self.write("s.yaml", text), Locations(self.folder / ".nnag"), overrides)

    def plan(self, text, overrides=()):
        return make_plan(self.load(text, overrides), Locations(self.folder / ".nnag"))

    def command(self, script, arguments="", keys="", methods="{mine: }", top=""):
        """The plan of a sweep that runs this Python script."""
        self.write("t.py", script)
        task = f"{{kind: command, run: [python, t.py, {arguments}], objective: loss, {keys}}}"
        return self.plan(f"task: {task}\nmethods: {methods}\n{top}")

    def news(self, plan, label=None, context=None, stage=Stage.SEARCH, number=0, **pack):
        """Yield the updates of a trial at the middle of a space."""
        [space] = [each for each in plan.spaces if each.label == label] or plan.spaces[:1]
        trial = Trial(number, space.label, space.at([0.5] * len(space.searched)), stage)
        pack = Pack(space.label, [trial], plan.budget, plan.spec.seeds_of(0), **pack)
        for [update] in execute(plan.runner, pack, context or Context()):
            yield update

    def kept(self, plan):
        """Have the runs work in the workspace, as under a driver. Returns the trial's folder."""
        plan.workload.begin()
        return plan.runner.outputs / "trial-0"

    def last(self, plan, *arguments, **options):
        return list(self.news(plan, *arguments, **options))[-1]


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    return Project(tmp_path)
