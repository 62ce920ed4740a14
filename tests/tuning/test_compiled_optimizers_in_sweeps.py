"""How sweeps plan and run the optimizers that have a form in the kernel."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from benchmarks.serverless import ServerlessSweep, plan_for
from nnag.convex import optimizer_kernel

NAMES = ["momentum", "adam", "adamw", "nnag+adam"]
LOGISTIC = {"kind": "logistic", "samples": 100, "features": 4}
SWEEP = {"task": LOGISTIC, "budget": {"passes": 2}, "seeds": 2, "methods": NAMES}


@pytest.mark.parametrize("task", [LOGISTIC, {"kind": "quadratic", "eigenvalues": [1, 0.1]}])
def test_their_trials_are_packed_on_a_cpu_alone(task):
    plan = plan_for(SWEEP | {"task": task})
    assert not any("slower" in remark for remark in plan.remarks.notes + plan.remarks.warnings)
    for space in plan.spaces:
        sizes = [plan.workload.pack_size(space, plan.budget, 2, gpu) for gpu in (False, True)]
        assert sizes == [32, 1]


def test_a_sweep_that_asks_for_gpus_is_told_of_the_slower_path():
    plan = plan_for(SWEEP | {"methods": ["sgd", "adam"], "resources": {"gpus": 1}})
    [note] = [note for note in plan.remarks.notes if "slower path" in note]
    assert note.startswith("adam ")
    assert "200 calls for each trial. Without `resources.gpus`" in note


@pytest.mark.parametrize(
    ("batch", "passes", "kind"), [([1, 64], 2, "notes"), (1, 1e5, "warnings"), (64, 1e5, None)]
)
def test_wide_sparse_data_is_said_to_be_slow(tmp_path, batch, passes, kind):
    rng = np.random.default_rng(0)
    rows = sparse.random(60, 2000, density=0.005, format="lil", rng=rng)
    rows[0, -1] = 1
    dump_svmlight_file(rows, rng.choice([-1, 1], 60), str(tmp_path / "wide.txt"), zero_based=False)
    task = {"kind": "logistic", "data": str(tmp_path / "wide.txt"), "l2": 0.1}
    methods = {"sgd": None, "adam": {"batch": batch}}
    plan = plan_for(SWEEP | {"task": task, "methods": methods, "budget": {"passes": passes}})
    found = [
        (name, remark)
        for name in ("notes", "warnings")
        for remark in getattr(plan.remarks, name)
        if "in each step" in remark
    ]
    assert [name for name, _ in found] == ([kind] if kind else [])
    for _, remark in found:
        assert remark.startswith("adam updates all 2,000 features")
        assert "only the 10 or so" in remark


@pytest.mark.slow
def test_auto_starts_each_near_its_best_setting():
    sweep = SWEEP | {"task": {"kind": "least-squares"}, "budget": {"passes": 12}, "seeds": 8}
    first = ServerlessSweep(sweep | {"trials": 1}).results().runs
    wide = ServerlessSweep(sweep | {"trials": 64, "search": {"sampler": "qmc"}}).results().runs
    for name in NAMES:
        ours, best = (
            min(run.metrics.get("objective", np.inf) for run in runs if run.method == name)
            for runs in (first, wide)
        )
        assert ours < 1.5 * best


def test_a_sweep_of_rules_does_not_ask_for_their_kernel(monkeypatch):
    monkeypatch.delattr(optimizer_kernel, "optimizer_kernel_for")
    sweep = SWEEP | {"methods": ["sgd"], "trials": 1, "search": {"sampler": "qmc"}}
    assert [run.state for run in ServerlessSweep(sweep).results().runs] == ["complete"]


@pytest.mark.slow
def test_their_sweep_does_without_torch():
    sweep = SWEEP | {"trials": 2, "search": {"sampler": "qmc"}, "resources": {"gpus": "auto"}}
    code = (
        "import sys; from benchmarks.serverless import ServerlessSweep\n"
        "from tuning.results.comparison import compare\n"
        f"sweep = ServerlessSweep({sweep!r})\n"
        "assert sweep.plan.why_cpus_are_quicker()\n"
        "compare(sweep.results(verified=True))\n"
        "assert 'torch' not in sys.modules\n"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
