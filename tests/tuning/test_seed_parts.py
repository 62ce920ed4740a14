"""One trial's seeds on several workers."""

import textwrap
from dataclasses import replace

import numpy as np
import pytest

from nnag.trace import Trace
from tuning import run_sweep
from tuning.core.trials import FileKind, Outcome, Stage, Trial, TrialState
from tuning.runners.runner import Context, Pack, Update
from tuning.running import ray_pool, seed_parts
from tuning.running.seed_parts import SeedParts, parts_for

MODEL = """
    import torch
    from nnag import Problem

    def model():
        return torch.nn.Sequential(torch.nn.Linear(4, 3), torch.nn.Linear(3, 2))

    def build():
        x = torch.randn(120, 4)
        y = (x[:, 0] > x[:, 1]).long()
        loss = torch.nn.functional.cross_entropy
        return Problem(model, loss, (x[:80], y[:80]), test=(x[80:], y[80:]))
"""


@pytest.fixture
def sweep(tmp_path):
    (tmp_path / "model.py").write_text(textwrap.dedent(MODEL))
    task = {"kind": "torch", "factory": f"{tmp_path / 'model.py'}:build", "objective": "loss"}
    return {"task": task, "budget": {"epochs": 3}, "resources": {"stack": 1}, "seeds": 3}


@pytest.mark.parametrize(
    ("seeds", "workers", "seconds", "parts"),
    [(5, 32, 100, 5), (5, 4, 100, 3), (5, 1, 100, 1), (20, 32, 1, 4), (5, 32, 3600, 1)],
)
def test_parts_are_neither_too_short_to_pay_nor_too_long_to_lose(seeds, workers, seconds, parts):
    timed = Outcome(seeds=2, started=1.0, ended=1.0 + 2 * seconds)
    assert parts_for(seeds, workers, timed) == parts
    assert parts_for(seeds, workers, None) == 1


@pytest.mark.parametrize("stage", [Stage.SEARCH, Stage.CONFIRM])
@pytest.mark.parametrize("c", [0.5, 1e10])
@pytest.mark.slow
def test_the_parts_give_what_one_worker_does(plan_of, sweep, stage, c):
    plan = plan_of(**sweep, methods={"nnag+sgd": {"c": c, "alpha": 0.8, "beta": 2}})
    [space], runner = plan.spaces, plan.runner
    trial = Trial(0, space.label, space.fixed, stage)
    pack = Pack(space.label, [trial], plan.budget, range(4, 7), stack=1)
    [first], *_, [whole] = runner.run(pack, Context())

    parts = SeedParts(replace(pack, parts=2), runner)
    news = [
        parts.take(place, update)
        for place, part in enumerate(parts.packs)
        for [update] in runner.run(part, Context())
    ]
    joined = news[-1]
    assert joined.state is whole.state is (TrialState.COMPLETE if c < 1 else TrialState.DIVERGED)
    assert (joined.outcome.objective, joined.outcome.seeds) == (whole.outcome.objective, 3)
    assert next(filter(None, news)).outcome.curve == first.outcome.curve
    one, other = (Trace.from_bytes(each.files[FileKind.TRACE]) for each in (joined, whole))
    for name in ("steps", "passes", "gaps", "energies", "start_distances", "test_scores", "curves"):
        np.testing.assert_equal(getattr(one, name), getattr(other, name))
    assert joined.files.keys() == whole.files.keys()
    failure = Update(0, TrialState.FAILED, Outcome(error="no luck"))
    assert parts.take(0, failure) is failure


def test_a_sweep_ends_the_same_with_its_seeds_on_two_workers(shared_ray, sweep, monkeypatch):
    sweep |= {"methods": ["sgd"], "trials": 3, "confirm": 3, "search": {"parallel": 1}}
    alone = run_sweep(sweep | {"name": "alone"}, workspace=shared_ray.workspace)
    monkeypatch.setattr(seed_parts, "_SHORTEST_SECONDS", 0)
    split = []
    monkeypatch.setattr(ray_pool, "SeedParts", lambda p, w: split.append(p) or SeedParts(p, w))
    first = {"parallel": 1, "first": {"sgd": [{"lr": lr} for lr in alone["lr"]]}}
    shared = run_sweep(sweep | {"name": "shared", "search": first}, workspace=shared_ray.workspace)
    assert [pack.trials[0].stage for pack in split] == [Stage.SEARCH] * 2 + [Stage.CONFIRM]
    columns = ["state", "objective", "confirmed_objective", "test_error", "confirmed_test_error"]
    assert shared[columns].equals(alone[columns])
    assert list(shared["proposed_by"]) == ["user"] * 3
