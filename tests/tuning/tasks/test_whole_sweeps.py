"""Sweeps with `tasks`, from the file to the results in MLflow."""

import pytest

from tuning.running.session import run
from tuning.sweepfile.loading import load_sweep

FACTORY = """
import torch, nnag, sizes

def build():
    sizes.seen.append(__name__)
    x = torch.randn(40, 3)
    model = lambda: torch.nn.Linear(3, sizes.CLASSES + len(sizes.seen) - 1)
    data = x, (x[:, 0] > 0).long()
    return nnag.Problem(model, torch.nn.functional.cross_entropy, data, test=data)
"""
LINEAR = {"kind": "logistic", "samples": 60, "features": 3}


def test_a_task_among_others_gets_the_numbers_that_it_gets_alone(in_process):
    keys = {"budget": {"passes": 3}, "seeds": 2, "confirm": 3, "methods": {"sgd": {"lr": [0.1, 1]}}}
    other = LINEAR | {"kind": "least-squares", "budget": {"steps": 9}, "seeds": 4}
    tasks = {"first": other, "second": LINEAR | {"target": 0.3}}
    together = run(load_sweep(keys | {"name": "both", "tasks": tasks}, in_process), in_process)
    alone = run(load_sweep(keys | {"task": tasks["second"]}, in_process), in_process)

    def numbers(comparison):
        [row] = comparison.as_json()["ranking"]
        return [row[key] for key in ("params", "objective", "interval", "passes_to_target")]

    assert numbers(together.comparison.tasks["second"]) == numbers(alone.comparison)
    assert (together.status.planned, together.status.done) == (4, 4)
    assert [run.tags["task"] for run in together.results.runs] == ["first"] * 2 + ["second"] * 2
    again = run(load_sweep("both", in_process), in_process)
    assert again.results.runs == together.results.runs


def test_a_shared_search_ranks_its_choice_on_every_task_and_is_judged_as_one(in_process):
    tasks = {f"l{scale}": LINEAR | {"smoothness": scale} for scale in (1, 30)}
    sweep = {"tasks": tasks, "tuning": "shared", "budget": {"passes": 3}, "confirm": 3}
    lrs = [f"{size}/L" for size in (0.003, 0.03, 0.3, 3, 30, 300)]
    ending = run(load_sweep(sweep | {"methods": {"sgd": {"lr": lrs}}}, in_process), in_process)
    results = ending.results.tasks
    gaps = {
        scale: {round(run.params["lr"] * scale, 6): run.objective for run in task.runs}
        for scale, task in zip((1, 30), results.values(), strict=True)
    }
    best = min(gaps[1], key=lambda size: gaps[1][size] * gaps[30][size])
    rows = [each.as_json()["ranking"][0] for each in ending.comparison.tasks.values()]
    assert [row["params"]["lr"] for row in rows] == pytest.approx([best, best / 30])
    assert all(row["tuned"] and row["interval"] for row in rows)
    own = [task.with_own_winners().winners("sgd")[0] for task in results.values()]
    assert [run.objective for run in own] == [min(each.values()) for each in gaps.values()]
    assert own[0].shared != own[1].shared


def test_convex_tasks_networks_and_scripts_run_side_by_side(shared_ray, tmp_path):
    """Both factories have a module `sizes`, and neither may see the other's."""
    for folder, classes in (("a", 2), ("b", 5)):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "net.py").write_text(FACTORY)
        (tmp_path / folder / "sizes.py").write_text(f"CLASSES = {classes}\nseen = []")
    (tmp_path / "score.py").write_text("def of(seed, lr): return lr + seed")
    (tmp_path / "s.yaml").write_text(
        "tasks:\n"
        "  convex: {kind: logistic, samples: 50, methods: &sgd {mine: {method: sgd}}}\n"
        "  a: {kind: torch, factory: a/net.py:build, methods: *sgd}\n"
        "  b: {kind: torch, factory: b/net.py:build, methods: *sgd, resources: {cpus: 2}}\n"
        "  script: {kind: function, function: score:of}\n"
        "budget: {passes: 1}\nmethods: {mine: {lr: [0.1, 0.2]}}"
    )
    ending = run(load_sweep(tmp_path / "s.yaml", shared_ray), shared_ray)
    results = ending.results.tasks
    assert (ending.status.state, ending.status.trials["complete"]) == ("finished", 8)
    assert [results[label].facts.features for label in "ab"] == [8, 20]
    assert all("test_error" in results[label].winners("mine")[0].metrics for label in "ab")
    assert sorted(run.objective for run in results["script"].runs) == [0.1, 0.2]
