"""The quick answer to whether a minimiser exists, against the linear program."""

import numpy as np
import pytest
from scipy import sparse

from nnag import arrays
from nnag.convex import solving
from nnag.convex.linear_model import LinearModel, synthetic_data
from nnag.convex.losses import separation
from nnag.convex.losses.least_squares import LeastSquares
from nnag.convex.losses.logistic import Logistic
from nnag.errors import InputError


def drawn(seed):
    """Data on the verge of separable, often with a direction that only a few samples see."""
    rng = np.random.default_rng(seed)
    samples, width = rng.integers(8, 80), rng.integers(2, 8)
    rows = rng.standard_normal((samples, width)) * (rng.random((samples, width)) < 0.8)
    rows[:4] *= rng.choice([1, 40])
    labels = Logistic().draw_labels(rows @ rng.normal(0, 2, width), rng)
    rare = np.zeros((samples, 1))
    rare[: rng.integers(4)] = 1
    rows = np.hstack([rows, rare + rng.integers(2) * rows[:, :1]])
    rows *= 10.0 ** rng.integers(-3, 4, width + 1)
    return sparse.csr_array(rows) if seed % 2 else rows, labels


@pytest.mark.slow
@pytest.mark.parametrize("dense_up_to", [1000, 0])
def test_it_agrees_with_the_linear_program(monkeypatch, dense_up_to):
    monkeypatch.setattr(solving, "_DENSE_UP_TO", dense_up_to)
    answers = []
    for seed in range(60):
        rows, labels = drawn(seed)
        answers.append(separation.by_linear_program(rows, labels))
        assert (LinearModel(Logistic(), rows, labels).facts.optimum is None) == answers[-1], seed
    assert 15 < sum(answers) < 45


def test_large_data_needs_no_linear_program(monkeypatch):
    monkeypatch.setattr(separation, "_MOST_ENTRIES", 0)
    rows, labels = synthetic_data(Logistic(), 3000, 30, seed=0)
    assert LinearModel(Logistic(), rows, labels).why_no_minimiser is None
    hidden = rows[:, :1] + (labels * (np.arange(3000) < 3))[:, None]
    assert LinearModel(Logistic(), np.hstack([rows, hidden]), labels).why_no_minimiser
    assert LinearModel(Logistic(), rows[:30], labels[:30]).why_no_minimiser


def test_what_only_a_large_linear_program_could_decide_is_refused(monkeypatch):
    # Two samples far on their own sides, which alone see the second feature, and disagree on it.
    rows = np.array([[1, 0], [1, 0], [1, 0], [30, 1], [60, -1.0]])
    labels = np.array([1, 1, -1, 1, 1.0])
    assert LinearModel(Logistic(), rows, labels).why_no_minimiser is None
    monkeypatch.setattr(separation, "_MOST_ENTRIES", 0)
    with pytest.raises(InputError, match=r"Cannot tell.*task\.l2"):
        LinearModel(Logistic(), rows, labels)


@pytest.mark.parametrize("loss", [Logistic(), LeastSquares()])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_size_of_the_blocks_changes_nothing(monkeypatch, loss, form):
    rows, labels = synthetic_data(loss, 200, 5, seed=0)
    whole = LinearModel(loss, form(rows), labels)
    monkeypatch.setattr(arrays, "_VALUES_IN_A_BLOCK", 70)
    assert synthetic_data(loss, 200, 5, seed=0)[1].tolist() == labels.tolist()
    in_blocks = LinearModel(loss, form(rows), labels)
    for fact in ("smoothness", "optimum", "rounding"):
        expected = pytest.approx(getattr(whole.facts, fact), rel=1e-12, abs=0)
        assert getattr(in_blocks.facts, fact) == expected
    assert in_blocks.minimiser == pytest.approx(whole.minimiser, rel=1e-10)


def test_badly_conditioned_wide_data_is_solved_with_a_factored_hessian(monkeypatch):
    monkeypatch.setattr(solving, "_DENSE_UP_TO", 10)
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((300, 150)) * np.geomspace(1, 1e-5, 150) @ rng.random((150, 150))
    labels = rng.standard_normal(300)
    [residual] = np.linalg.lstsq(rows, labels)[1]
    assert LinearModel(LeastSquares(), rows, labels).lowest == pytest.approx(residual / 600, 1e-9)
