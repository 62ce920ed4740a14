"""One workspace with sweeps of each kind, which the tests of this folder only read or add to."""

import shutil
import sys

import pytest

from tests.support import QuickShell

CODE = """
import torch
import nnag

def model(width: int, act):
    return torch.nn.Sequential(
        torch.nn.Linear(3, width), getattr(torch.nn, act)(), torch.nn.Linear(width, 2)
    )

def data():
    inputs = torch.randn(60, 3, generator=torch.Generator().manual_seed(0))
    return inputs, (inputs.sum(1) > 0).long()

def build():
    inputs, labels = data()
    train, validation = (inputs[:40], labels[:40]), (inputs[40:], labels[40:])
    return nnag.Problem(model, torch.nn.functional.cross_entropy, train, validation)

def plain(k, L, lr):
    return 1.0, 0.0, lr
"""
SCRIPT = """
import json, sys
score = float(sys.argv[1]) + sum(map(ord, " ".join(sys.argv[2:])))
print(json.dumps({"step": 1, "loss": score}))
"""
SWEEPS = {
    "convex": """
task: {kind: logistic, data: data/table.csv, target: 0.1}
budget: {passes: 20}
seeds: 2
trials: 2
repeats: 2
search: {sampler: qmc, require: theorem, first: {sgd: [{lr: 0.3/L}]}}
methods:
  nnag+sgd: {c: {low: 0.1/sqrt(L), high: 1/sqrt(L)}, alpha: 0.75, beta: 2}
  nnag+svrg: {restart: epoch}
  sgd:
  '_α & 50% #1 ^~\\ {x} <b> $ é': {rule: own.code:plain, lr: [0.1/L, 0.2/L]}
  "[Москва] 中": {optimizer: torch.optim:Adam, lr: 0.01, betas: [[0.8, 0.9]], batch: 30}
  doomed: {method: sgd, lr: 1e300}
""",
    "network": """
task:
  kind: torch
  factory: own.code:build
  objective: loss
  params: {width: {low: 2, high: 9}, act: Tanh}
budget: {epochs: 1}
seeds: 3
trials: 2
search: {sampler: qmc}
training: {clip: {low: 0.1, high: 1}, schedule: cosine, no_decay: [bias], weight_decay: 0.01}
methods:
  nnag+sgd: {batch: 20}
  adam: {betas: [0.8, 0.9], schedule: linear}
  mine: {optimizer: torch.optim:SGD, lr: [0.1/L, 1/L], nesterov: false, clip: 2}
""",
    "several": """
tasks:
  table: {kind: logistic, data: data/table.csv, methods: {sgd: {batch: 2}}}
  least squares: {kind: least-squares, samples: 30, features: 2, budget: {passes: 3}, without: saga}
  unseen: {kind: logistic, samples: 30, features: 2, held_out: true}
tuning: shared
budget: {passes: 4}
trials: 2
confirm: 3
search: {sampler: qmc}
methods: [sgd, saga]
""",
    "scripted": f"""
tasks:
  script:
    kind: command
    run: [{sys.executable}, -S, train.py, "{{lr}}", "{{tag}}", "{{rate}}", "{{flag}}", "{{size}}"]
    objective: loss
    params: {{size: ["64,32", "128,64"]}}
    without: sgd
    methods: {{mine: {{lr: {{low: 0.1, high: 1}}, tag: "1.50", rate: 1e-3, flag: True}}}}
  convex: {{kind: logistic, samples: 30, features: 2, without: mine}}
budget: {{passes: 2}}
trials: 2
search: {{sampler: qmc}}
methods: {{mine: , sgd: }}
""",
}


class Project(QuickShell):
    """A shell in the project's folder, which runs each sweep when it is first asked for."""

    def __init__(self, folder):
        super().__init__(folder, NNAG_WORKSPACE=str(folder / ".nnag"))
        self.workspace, self._printed = folder / ".nnag", {}

    def ran(self, name):
        """What `nnag run` has printed."""
        if name not in self._printed:
            self._printed[name] = self("run", self.write(f"{name}.yaml", SWEEPS[name])).stdout
        return self._printed[name]


@pytest.fixture(scope="session")
def project_folder(tmp_path_factory, empty_mlflow):
    shell = Project(tmp_path_factory.mktemp("project"))
    for folder in (".nnag", "own", "data"):
        (shell.folder / folder).mkdir()
    shutil.copy(empty_mlflow, shell.workspace)
    rows = (f"{n % 7 / 3},{n % 5 - 2},{int(n % 3 == 0)}" for n in range(30))
    shell.write("data/table.csv", "\n".join(["a,b,label", *rows]))
    shell.write("own/__init__.py", "")
    shell.write("own/code.py", CODE)
    shell.write("train.py", SCRIPT)
    return shell


@pytest.fixture
def nnag(project_folder, workers_in_process):
    return project_folder
