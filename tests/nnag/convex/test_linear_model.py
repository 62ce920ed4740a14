import mpmath
import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from nnag.convex import solving
from nnag.convex.catalogue import LOSSES
from nnag.convex.linear_model import LinearModel, synthetic_data
from nnag.convex.loss import Loss
from nnag.convex.losses.least_squares import LeastSquares
from nnag.convex.losses.logistic import Logistic
from nnag.convex.losses.logistic_sums import losses
from nnag.convex.pack import run_pack
from nnag.errors import InputError
from nnag.methods.budget import Budget
from nnag.methods.catalogue import METHODS
from nnag.methods.method import Source
from tests.nnag import literal

FEATURES, LABELS = synthetic_data(Logistic(), 60, 4, seed=0)


@pytest.mark.slow
def test_the_compiled_loss_matches_numpy_and_keeps_overflow_visible():
    margins = np.random.default_rng(0).standard_normal((1500, 16)) * np.geomspace(1e-3, 1e3, 16)
    margins[0, :3] = np.nan, -np.inf, np.inf
    with np.errstate(invalid="ignore"):
        expected, slopes = np.logaddexp(0, -margins).sum(axis=0), -expit(-margins)
    labels = np.resize([1.0, -1.0], len(margins))
    predictions = margins * labels[:, None]
    alone = losses(predictions, labels, with_derivatives=False)
    sums = losses(predictions, labels, with_derivatives=True)
    np.testing.assert_array_equal(alone, sums)
    assert sums == pytest.approx(expected, rel=1e-13, nan_ok=True)
    assert predictions * labels[:, None] == pytest.approx(
        slopes, rel=2e-15, abs=1e-250, nan_ok=True
    )


@pytest.mark.parametrize(
    ("samples", "features"),
    [(3, 1), (64, 5), (1203, 10), pytest.param(70, 129, marks=pytest.mark.slow)],
)
def test_narrow_and_wide_data_give_numpys_values_and_keep_overflow_visible(samples, features):
    rows, labels = synthetic_data(Logistic(), samples, features, seed=0)
    task = LinearModel(Logistic(), rows, labels, 0.1)
    points = (
        np.random.default_rng(0).normal(size=(11, features)) * np.geomspace(1, 1e3, 11)[:, None]
    )
    margins = points @ rows.T * labels
    values = np.logaddexp(0, -margins).mean(axis=1) + 0.05 * (points**2).sum(axis=1)
    slopes = -expit(-margins) * labels
    gaps, gradients = task.gaps_and_gradients(points)
    assert gaps + task.lowest == pytest.approx(values, rel=1e-13)
    assert gradients == pytest.approx(slopes @ rows / samples + 0.1 * points, rel=1e-11)
    moments = slopes**2 @ (rows**2).sum(axis=1) / samples
    assert task.gradients_and_moments(points)[1] == pytest.approx(moments, rel=1e-11)
    np.testing.assert_array_equal(task.gaps(points), gaps)
    points[:2, 0] = np.nan, np.inf
    with np.errstate(invalid="ignore"):
        assert np.isfinite(task.gaps(points)).tolist() == [False] * 2 + [True] * 9


@pytest.mark.parametrize("l2", [0.0, 0.1])
def test_the_minimiser_is_exact_to_rounding(l2):
    task = LinearModel(Logistic(), FEATURES, LABELS, l2)
    assert np.abs(literal.gradient(FEATURES, LABELS, l2, task.minimiser)).max() < 1e-15
    assert task.facts.optimum == pytest.approx(literal.loss(FEATURES, LABELS, l2, task.minimiser))


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("distance", [10, 1e-1, 3e-3, 1e-4, 1e-8])
def test_the_gap_keeps_its_digits_near_zero(distance, backend):
    task = LinearModel(Logistic(), FEATURES, LABELS, 0.1)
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
    gap = objective.gaps(points)[0]
    assert float(gap) == pytest.approx(expected, rel=1e-7, abs=0)


def test_wide_sparse_data_is_solved_without_a_hessian(monkeypatch):
    monkeypatch.setattr(solving, "_DENSE_UP_TO", 10)
    features = sparse.random_array((200, 300), density=0.05, rng=0, format="csr")
    labels = np.random.default_rng(0).choice([-1.0, 1.0], 200)
    task = LinearModel(Logistic(), features, labels, 0.01)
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
    assert LinearModel(Logistic(), FEATURES, LABELS).facts.optimum is not None
    assert LinearModel(Logistic(), features, LABELS).facts.optimum is None
    assert LinearModel(Logistic(), features, LABELS, 1e-6).facts.optimum is not None


@pytest.mark.slow
def test_the_torch_path_leaves_no_tensor_on_the_host():
    objective = LinearModel(Logistic(), FEATURES, LABELS, 0.1).on("meta")
    x = torch.empty((2, 3, 4), dtype=torch.float64, device="meta")
    gaps, gradients = objective.gaps_and_gradients(x[0])
    sampled = objective.batch(torch.zeros((3, 2), dtype=torch.long, device="meta")).gradients(x)
    assert [(each.device.type, each.shape) for each in (gaps, gradients, sampled)] == [
        ("meta", (3,)),
        ("meta", (3, 4)),
        ("meta", (2, 3, 4)),
    ]


@pytest.mark.parametrize("kind", LOSSES)
def test_every_loss_agrees_with_its_own_derivatives_and_bounds(kind):
    loss, rng = LOSSES[kind], np.random.default_rng(0)
    z, h = rng.normal(0, 3, 500), 1e-6
    y = loss.draw_labels(rng.normal(0, 3, 500), rng)
    slopes, curvatures = loss.derivative(z, y), loss.second_derivative(z, y)
    for exact, integral in ((slopes, loss.value), (curvatures, loss.derivative)):
        assert exact == pytest.approx((integral(z + h, y) - integral(z - h, y)) / (2 * h), abs=1e-6)
    assert np.ptp(loss.derivative(z, y[:1])) <= loss.derivative_span
    assert 0 <= curvatures.min() <= curvatures.max() <= loss.curvature_bound
    assert (np.abs(slopes).max() <= loss.derivative_span, loss.value(z, y).min() >= 0) == (
        True,
        True,
    )


@pytest.mark.parametrize("units", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("l2", [0.0, 0.1])
def test_least_squares_is_solved_and_keeps_small_gaps_in_any_units(units, l2):
    features, labels = synthetic_data(LeastSquares(), 60, 4, seed=0)
    task = LinearModel(LeastSquares(), features, units * labels, l2)
    hessian = features.T @ features / 60 + l2 * np.eye(4)
    best = np.linalg.solve(hessian, features.T @ (units * labels) / 60)
    assert task.minimiser == pytest.approx(best, rel=1e-12, abs=0)
    assert task.facts.smoothness == pytest.approx(np.linalg.eigvalsh(hessian)[-1])
    offset = 1e-7 * units * np.array([1, -2, 0.5, 1])
    [gap] = task.gaps((task.minimiser + offset)[None])
    assert gap == pytest.approx(offset @ hessian @ offset / 2, rel=1e-7, abs=0)
    assert 0.99e-14 < task.facts.rounding / task.facts.optimum < 1.01e-13


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("case", ["two times", "a time and ones", "a cubic in the year"])
def test_least_squares_finds_the_optimum_of_nearly_collinear_columns(case, form):
    rng = np.random.default_rng(0)
    u, noise = rng.random(9000), 0.1 * rng.standard_normal(9000)
    times, years = 1.7e9 + 3e7 * rng.random(9000), 2000 + np.round(20 * u)
    # Beside each, a well-conditioned basis of the same span.
    features, basis, signal = {
        "two times": ([times, times + 60 * u], [times / 1e9, (times + 60 * u) - times], 60 * u),
        "a time and ones": ([1.7e9 + 100 * u, u**0], [(1.7e9 + 100 * u) - 1.7e9, u**0], 9 * u),
        "a cubic in the year": (
            [years**n for n in range(4)],
            [(years - 2010) ** n for n in range(4)],
            (years - 2010) ** 3 / 300,
        ),
    }[case]
    [residual] = np.linalg.lstsq(np.transpose(basis), signal + noise)[1]
    task = LinearModel(LeastSquares(), form(np.transpose(features)), signal + noise)
    assert task.facts.optimum == pytest.approx(residual / 2 / 9000, rel=1e-5)


def test_an_offset_in_the_labels_does_not_put_the_start_at_rounding_level():
    features, labels = synthetic_data(LeastSquares(), 60, 4, seed=0)
    task = LinearModel(LeastSquares(), features - features.mean(axis=0), labels + 1e8)
    assert task.facts.rounding < 1e-9 < 0.1 < task.gaps(task.starts(np.arange(3))).min()


def test_least_squares_with_more_features_than_samples_or_a_repeated_one():
    features, labels = synthetic_data(LeastSquares(), 8, 20, seed=0)
    assert LinearModel(LeastSquares(), features, labels).facts.optimum < 1e-25
    plain = LinearModel(LeastSquares(), features[:, :3], labels)
    repeated = LinearModel(LeastSquares(), features[:, [0, 1, 2, 2]], labels)
    assert repeated.facts.optimum == pytest.approx(plain.facts.optimum, rel=1e-12)
    with pytest.raises(InputError, match="labels are too small or too large"):
        LinearModel(LeastSquares(), features, 1e160 * labels)


@pytest.mark.parametrize("kind", LOSSES)
def test_the_stated_variance_bounds_the_true_one_at_any_point(kind):
    features, labels = synthetic_data(LOSSES[kind], 60, 4, seed=0)
    task, rng = LinearModel(LOSSES[kind], features, labels, 0.01), np.random.default_rng(0)
    for distance in np.geomspace(1e-3, 1e2, 30):
        points = task.minimiser + distance * rng.standard_normal((2, 4))
        here, at_snapshot = (
            LOSSES[kind].derivative(features @ x, labels)[:, None] * features for x in points
        )
        for source, each in ((Source.MINIBATCH, here), (Source.SVRG, here - at_snapshot)):
            assert each.var(axis=0).sum() <= task.sample_variance(
                source, np.sort(task.gaps(points))[::-1]
            )


class PseudoHuber(Loss):
    """Its derivative has powers and a sign, and it keeps every default of `Loss`."""

    label_kind, curvature_bound = LeastSquares.label_kind, 1.0
    value = staticmethod(lambda z, y: (1 + (z - y) ** 2) ** 0.5 - 1)
    second_derivative = staticmethod(lambda z, y: (1 + (z - y) ** 2) ** -1.5)
    draw_labels = LeastSquares.draw_labels

    @staticmethod
    def derivative(z, y):
        return -(y - z) / (1 + abs(z - y) ** 2) ** 0.5


@pytest.mark.slow
def test_the_kernel_takes_the_arithmetic_that_a_loss_may_use():
    task = LinearModel(PseudoHuber(), *synthetic_data(PseudoHuber(), 30, 3, seed=0))
    run = METHODS["sgd"], [{"lr": 0.1, "decay": 0, "batch": 2}], Budget("iterations", 50), range(2)
    [compiled], [by_arrays] = run_pack(task, *run), run_pack(task, *run, "cpu")
    assert compiled.gaps == pytest.approx(by_arrays.gaps, rel=1e-11)
