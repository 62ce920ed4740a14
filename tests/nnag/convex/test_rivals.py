"""What is special to the convex rivals, beyond matching their twins in test_pack.py."""

import numpy as np
import pytest

from nnag.convex import recording
from nnag.convex.linear_model import LinearModel, synthetic_data
from nnag.convex.losses.logistic import Logistic
from nnag.convex.pack import run_pack
from nnag.convex.quadratic import Quadratic
from nnag.methods.budget import Budget
from nnag.methods.catalogue import METHODS
from nnag.theory.verdicts import verify
from tests.nnag import literal
from tuning.core.result import Result
from tuning.core.trials import Outcome

FEATURES, LABELS = synthetic_data(Logistic(), 1000, 10, seed=0)
NNAG = {"c": 0.3, "alpha": 0.8, "beta": 5.0, "batch": 1}


@pytest.fixture(scope="module")
def task():
    return LinearModel(Logistic(), FEATURES, LABELS)


def run(task, name, setting, budget, seeds=range(10)):
    return run_pack(task, METHODS[name], [setting], budget, seeds)[0]


def test_lbfgs_pays_for_every_point_that_its_line_search_tries(task):
    trace = run(task, "lbfgs", {"history": 3}, Budget("iterations", 15), range(1))
    draw = literal.GradientSource("full", FEATURES, LABELS, 0.0, {}, seed=0)
    twin = literal.lbfgs(task.starts(np.array([0]))[0], draw, {"history": 3}, None)
    spent = [(next(twin), draw.draws)[1] for _ in range(16)]
    assert trace.passes[1:].tolist() == spent[1:]
    assert trace.passes[-1] > 16  # some search has tried more than one

    paid = run(task, "lbfgs", {"history": 3}, Budget("passes", 12), range(1))
    affordable = [np.flatnonzero(trace.passes <= passes)[-1] for passes in paid.passes]
    assert paid.gaps.tolist() == trace.gaps[affordable].tolist()


def test_lbfgs_stays_at_the_minimiser_for_the_rest_of_any_budget():
    for start in ([1.0, 1.0], [0.0, 0.0]):
        trace = run(Quadratic([4, 1], start), "lbfgs", {"history": 5}, Budget("passes", 10**9))
        assert trace.gaps[-1].max() < 1e-30


@pytest.mark.slow
def test_saga_pays_a_pass_for_its_table(task):
    trace = run(task, "saga", {"lr": 0.01, "decay": 0.0, "batch": 1}, Budget("iterations", 50))
    assert trace.passes[[0, 1, -1]] == pytest.approx([0, 1.001, 1.05])


@pytest.mark.slow
def test_katyusha_diverges_in_its_own_lane():
    task = LinearModel(Logistic(), FEATURES[:50], LABELS[:50], l2=0.1)
    settings = [{"lr": lr, "tau": 0.1, "batch": 1} for lr in (1e9, 0.01)]
    wild, sound = run_pack(task, METHODS["katyusha"], settings, Budget("epochs", 20), range(2))
    assert wild.diverged_at
    assert sound.gaps[-1].max() < sound.gaps[0].min() / 100


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "setting", "gap"),
    [
        ("averaged-sgd", {"lr": 0.3, "decay": 0.45, "power": 1, "batch": 1}, 6.6e-5),
        ("sgd", {"lr": 0.8, "decay": 0.675, "batch": 1, "sampling": "reshuffle"}, 5e-6),
    ],
)
def test_a_good_setting_reaches_the_expected_gap_on_the_papers_task(task, name, setting, gap):
    outcome = Outcome.of(Result.of(run(task, name, setting, Budget("passes", 100), range(20))))
    assert gap / 2 < outcome.objective < gap * 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "setting", "passes"),
    [("saga", {"lr": 0.016, "decay": 0.0, "batch": 1}, 17), ("lbfgs", {"history": 20}, 15)],
)
def test_a_good_setting_takes_the_expected_passes_on_the_papers_task(task, name, setting, passes):
    outcome = Outcome.of(Result.of(run(task, name, setting, Budget("passes", 60))))
    assert outcome.passes_to_target == pytest.approx(passes, rel=0.2)


@pytest.mark.slow
def test_passes_to_the_target_do_not_depend_on_how_many_steps_are_recorded(task, monkeypatch):
    """SAGA's gap bounces around the target. Its last crossing is later in a denser record."""
    saga = task, "saga", {"lr": 0.0165, "decay": 0.0, "batch": 1}
    usual = run(*saga, Budget("passes", 100), range(40))
    monkeypatch.setattr(recording, "_common_steps", lambda steps: np.arange(1, steps + 2, 20))
    dense = run(*saga, Budget("passes", 31), range(40))
    counted = np.diff(dense.passes) @ (dense.gaps[:-1] > 1e-10)
    for trace in (usual, dense):
        assert Result.of(trace).passes_to_target().mean() == pytest.approx(
            counted.mean(), rel=0.015
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nnag+sgd", "nnag+svrg"])
def test_reshuffling_fails_a_hypothesis_of_the_theorem_but_not_the_audit(task, name):
    plain, reshuffled = (
        verify(run(task, name, NNAG | {"sampling": sampling}, Budget("epochs", 2)))
        for sampling in ("replacement", "reshuffle")
    )
    assert {each.verdict for each in plain.findings.values()} == {"holds"}
    for finding in reshuffled.findings.values():
        assert finding.verdict == "outside-hypotheses"
        assert finding.reasons[0] == "reshuffled batches are not unbiased"
    assert (reshuffled.audit.result, reshuffled.noise, reshuffled.slack) == ("passed", None, None)
