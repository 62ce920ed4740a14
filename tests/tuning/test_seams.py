"""A runner and a sampler are each added in one file, and all the rest serves them."""

import ast
import subprocess
import sys

import numpy as np
import pytest

from nnag.trace import UnreadableTraceError
from tests.support import ROOT, QuickShell, assert_whole
from tests.tuning import toy_runner, toy_sampler
from tuning import run_sweep
from tuning.core.result import Result

HILL = {
    "name": "hill",
    "task": {"kind": "hill", "peak": 0.1},
    "budget": {"iterations": 5},
    "seeds": 2,
    "trials": 8,
    "confirm": 4,
    "methods": {
        "near": {"method": "sgd", "lr": {"low": 0.01, "high": 1, "log": True}},
        "far": {"method": "sgd", "lr": {"low": 1, "high": 10, "log": True}},
    },
}


@pytest.mark.parametrize("sampler", ["halving", pytest.param("auto", marks=pytest.mark.slow)])
def test_results_without_a_trace_are_searched_ranked_and_reported(
    in_process, tmp_path, monkeypatch, sampler
):
    toy_runner.register(monkeypatch)
    toy_sampler.register(monkeypatch)
    nnag = QuickShell(tmp_path)
    nnag.write("hill.yaml", HILL | {"search": {"sampler": sampler}})
    assert nnag.json("check", "hill.yaml")["sampler"] == sampler
    nnag("run", "hill.yaml")
    frame = run_sweep("hill", overrides={"trials": 10}, workspace=in_process.workspace)
    assert_whole(in_process, "hill", 20)
    assert (sampler == "halving") == (set(frame["proposed_by"]) == {"halving"})

    comparison = frame.attrs["comparison"]
    best, other = comparison["ranking"]
    assert (best["method"], other["method"], comparison["confirmed"]) == ("near", "far", True)
    assert best["trial"] == frame["trial"][frame["objective"].idxmax()]
    fresh = [toy_runner.reward(best["params"]["lr"], 0.1, seed) for seed in range(2, 6)]
    assert best["objective"] == pytest.approx(np.mean(fresh), rel=1e-12)
    assert best["interval"][0] < best["objective"] < best["interval"][1]
    assert [contest["clear"] for contest in comparison["contests"]] == [True]

    nnag("report", "hill", "-o", "hill.html")
    page = (tmp_path / "hill.html").read_text()
    assert ("The best is near" in page, f"{best['objective']:.3g}" in page) == (True, True)
    assert len(nnag.json("export", "hill", "--curves")) == 20 * 5
    assert "nothing to check" in nnag("verify", "hill").stdout


def test_a_result_without_a_trace_is_stored_whole():
    curves = {"reward": np.arange(6.0).reshape(3, 2), "length": np.ones((3, 2))}
    tested = {"reward": np.array([1.0, 2.0])}
    result = Result(toy_runner.REWARD, np.arange(3), curves, np.arange(3) / 2, tested)
    content = result.to_bytes()
    np.testing.assert_equal(vars(Result.from_bytes(content)), vars(result))
    with pytest.raises(UnreadableTraceError):
        Result.from_bytes(content[:-30])
    with pytest.raises(ValueError, match="a row for each step"):
        Result(toy_runner.REWARD, np.arange(4), curves)


def test_only_planning_asks_what_kind_of_task_there_is():
    kinds = {"NetworkSpec", "TorchSpec", "LinearModelSpec", "QuadraticSpec", "Cifar10Spec"}
    kinds |= {"ConvexWorkload", "NetworkWorkload", "ConvexRunner", "NetworkRunner"}
    kinds |= {"ScriptWorkload", "ScriptRunner"}
    askers = set()
    for file in (ROOT / "tuning").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Attribute) and node.attr == "convex":
                askers.add(file)
            elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance":
                names = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
                askers.update([file] if names & kinds else [])
    assert [file for file in askers if file.parent.name != "planning"] == []


@pytest.mark.slow
def test_importing_the_service_patches_nothing():
    code = """
import ast, importlib, pkgutil
from mlflow.utils import request_utils
from ray._private import ray_constants, worker
modules = ast, request_utils, ray_constants, worker
before = [dict(vars(module)) for module in modules]
import tuning
for found in pkgutil.walk_packages(tuning.__path__, "tuning."):
    if not found.name.endswith(("__main__", "web_app", "web_server")):  # these are programs
        importlib.import_module(found.name)
print([k for m, old in zip(modules, before) for k, v in old.items() if vars(m)[k] is not v])
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
