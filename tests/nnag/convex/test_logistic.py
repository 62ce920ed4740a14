import mpmath
import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from nnag.convex import solving
from nnag.convex.kernels import losses_and_slopes
from nnag.convex.logistic import Logistic, synthetic_data
from tests.nnag import literal

FEATURES, LABELS = synthetic_data(60, 4, seed=0)


def test_the_compiled_loss_matches_numpy_and_keeps_overflow_visible():
    margins = np.random.default_rng(0).standard_normal((1500, 16)) * np.geomspace(1e-3, 1e3, 16)
    margins[0, :3] = np.nan, -np.inf, np.inf
    with np.errstate(invalid="ignore"):
        expected, slopes = np.logaddexp(0, -margins).sum(axis=0), -expit(-margins)
    assert losses_and_slopes(margins) == pytest.approx(expected, rel=1e-13, nan_ok=True)
    assert margins == pytest.approx(slopes, rel=2e-15, abs=1e-250, nan_ok=True)


@pytest.mark.parametrize("l2", [0.0, 0.1])
def test_the_minimiser_is_exact_to_rounding(l2):
    task = Logistic(FEATURES, LABELS, l2)
    assert np.abs(literal.gradient(FEATURES, LABELS, l2, task.minimiser)).max() < 1e-15
    assert task.facts.optimum == pytest.approx(literal.loss(FEATURES, LABELS, l2, task.minimiser))


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("distance", [10, 1e-1, 3e-3, 1e-4, 1e-8])
def test_the_gap_keeps_its_digits_near_zero(distance, backend):
    task = Logistic(FEATURES, LABELS, 0.1)
    point = task.minimiser + distance * np.array([1, -2, 0.5, 1])

    def exact(x):
        x = [mpmath.mpf(value) for value in x]
        losses = (
            mpmath.log1p(mpmath.exp(-y * mpmath.fdot(row, x)))
            for row, y in zip(FEATURES.tolist(), LABELS.tolist(), strict=True)
        )
        return mpmath.fsum(losses) / len(LABELS) + mpmath.mpf(0.1) / 2 * mpmath.fdot(x, x)

    with mpmath.workdps(60):
        expected = float(exact(point) - exact(task.minimiser))
    objective, points = (
        (task, point[None]) if backend == "numba" else (task.on("cpu"), torch.tensor(point[None]))
    )
    gap = objective.evaluate(points, gap=True, gradient=False)[0][0]
    assert float(gap) == pytest.approx(expected, rel=1e-7, abs=0)


def test_wide_sparse_data_is_solved_without_a_hessian(monkeypatch):
    monkeypatch.setattr(solving, "_DENSE_UP_TO", 10)
    features = sparse.random_array((200, 300), density=0.05, rng=0, format="csr")
    labels = np.random.default_rng(0).choice([-1.0, 1.0], 200)
    task = Logistic(features, labels, 0.01)
    reference = LogisticRegression(
        C=1 / 2, fit_intercept=False, solver="newton-cholesky", tol=1e-12
    )
    assert task.minimiser == pytest.approx(
        reference.fit(features.toarray(), labels).coef_[0], abs=1e-9
    )
    assert task.facts.smoothness == pytest.approx(
        np.linalg.norm(features.toarray(), 2) ** 2 / 800 + 0.01
    )
    assert sparse.issparse(task.rows)


def test_data_separable_in_part_has_no_minimiser_without_a_penalty():
    telltale = np.zeros((60, 1))
    telltale[np.argmax(LABELS)] = 1
    features = np.hstack([FEATURES, telltale])
    assert Logistic(FEATURES, LABELS).facts.optimum is not None
    assert Logistic(features, LABELS).facts.optimum is None
    assert Logistic(features, LABELS, 1e-6).facts.optimum is not None


def test_the_torch_path_leaves_no_tensor_on_the_host():
    objective = Logistic(FEATURES, LABELS, 0.1).on("meta")
    x = torch.empty((2, 3, 4), dtype=torch.float64, device="meta")
    gaps, gradients = objective.evaluate(x[0], gap=True, gradient=True)
    sampled = objective.batch_gradient(x, objective.batch_rows(np.zeros((3, 2), np.int64)))
    assert [(each.device.type, each.shape) for each in (gaps, gradients, sampled)] == [
        ("meta", (3,)),
        ("meta", (3, 4)),
        ("meta", (2, 3, 4)),
    ]
