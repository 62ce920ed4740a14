import numpy as np
from scipy import stats

from nnag.convex.randomness import NOISE, START, normals, sampled_rows

SEEDS = np.arange(200)


def test_noise_is_standard_normal_and_independent_across_seeds_steps_and_streams():
    draws = np.array([normals(SEEDS, NOISE, draw, 5) for draw in range(100)])
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    starts = np.array([normals(SEEDS, START, draw, 5) for draw in range(100)])
    neighbours = [np.roll(draws, 1, axis) for axis in range(3)]
    for other in (*neighbours, starts):
        assert abs(np.mean(draws * other)) < 4 / np.sqrt(draws.size)


def test_rows_are_uniform_with_replacement():
    rows = sampled_rows(SEEDS, 0, 500, 2, 7)
    pairs = np.bincount((7 * rows[..., 0] + rows[..., 1]).ravel(), minlength=49)
    assert len(pairs) == 49
    assert stats.chisquare(pairs).pvalue > 0.01
