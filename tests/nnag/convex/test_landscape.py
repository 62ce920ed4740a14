import numpy as np
import pytest
from scipy import sparse

from nnag.convex import linear_model
from nnag.convex.catalogue import LOSSES
from nnag.convex.landscape import STARTS, spectrum
from nnag.convex.linear_model import LinearModel, synthetic_data
from nnag.convex.quadratic import Quadratic


@pytest.mark.parametrize(("features", "least"), [(1, 1), (3, 0), (12, 1e-5), (400, 1e-2)])
def test_the_spectrum_forgets_the_start_as_the_true_eigenvalues_do(features, least):
    rng = np.random.default_rng(features)
    values = np.geomspace(1, least or 0.1, features)
    values[-1] = least
    offsets = rng.standard_normal((features, STARTS))
    curvatures, squares = spectrum(lambda vectors: values[:, None] * vectors, offsets)
    for time in (0, 1, 30, 300):
        exact = (values * np.exp(-time * values)) @ (offsets**2).mean(axis=1)
        found = (curvatures * np.exp(-time * curvatures)) @ squares
        assert found == pytest.approx(exact, rel=1e-3, abs=1e-12)


def test_the_best_step_is_that_of_a_literal_search_and_ignores_flat_directions():
    sizes = np.geomspace(1e-6, 1, 5000)
    gaps = sum(value * np.exp(-2000 * sizes * value) / 2 for value in (4, 0.1)) + sizes * 0.3 / 4
    for eigenvalues in ([4, 0.1], [4, 0.1, 0, 0]):
        step, _ = Quadratic(eigenvalues).landscape().best_step(1000, 0.3, near=0.25)
        assert step == pytest.approx(sizes[gaps.argmin()], rel=0.06)


@pytest.mark.parametrize("kind", LOSSES)
def test_sparse_data_and_a_sample_of_the_rows_give_the_same_landscape(kind, monkeypatch):
    rows, labels = synthetic_data(LOSSES[kind], 4000, 5, seed=0)
    whole = LinearModel(LOSSES[kind], rows, labels).landscape()
    monkeypatch.setattr(linear_model, "_ENTRIES_IN_A_LANDSCAPE", 10_000)
    sampled = LinearModel(LOSSES[kind], sparse.csr_array(rows), labels).landscape()
    for landscape in (whole, sampled):
        assert landscape.curvatures.max() <= 1.1 * landscape.smoothness
    steps = [each.best_step(10_000, each.variance, near=0.1)[0] for each in (whole, sampled)]
    assert steps[0] == pytest.approx(steps[1], rel=0.2)
    assert (sampled.variance, sampled.slope) == pytest.approx((whole.variance, whole.slope), 0.2)
