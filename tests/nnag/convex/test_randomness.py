import numpy as np
import pytest
from scipy import stats

from nnag.convex import randomness_torch
from nnag.convex.randomness import NOISE, START, HostDraws, first_orders, normals, sampled_rows

SEEDS = np.arange(200)


def test_noise_is_standard_normal_and_independent_across_seeds_steps_and_streams():
    draws = np.array([normals(SEEDS, NOISE, draw, 5) for draw in range(100)])
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    starts = np.array([normals(SEEDS, START, draw, 5) for draw in range(100)])
    neighbours = [np.roll(draws, 1, axis) for axis in range(3)]
    for other in (*neighbours, starts):
        assert abs(np.mean(draws * other)) < 4 / np.sqrt(draws.size)


def drawn(draws, batch, samples, reshuffle):
    """By draw, seed and member."""
    orders = first_orders(len(SEEDS), samples, reshuffle=reshuffle)
    return np.array([sampled_rows(SEEDS, draw, batch, samples, orders) for draw in range(draws)])


def test_each_reshuffled_pass_takes_every_sample_once_in_an_order_of_its_own():
    passes = drawn(400, 3, 4, reshuffle=True).transpose(1, 0, 2).reshape(len(SEEDS), -1, 4)
    assert (np.sort(passes) == np.arange(4)).all()
    orders = np.unique(passes @ 4 ** np.arange(4), return_inverse=True)[1].reshape(len(SEEDS), -1)
    pairs = np.bincount((24 * orders[:, ::2] + orders[:, 1::2]).ravel())  # a pass and the next
    assert len(pairs) == 24**2
    assert stats.chisquare(pairs).pvalue > 0.01


def test_rows_are_uniform_with_replacement():
    rows = drawn(500, 2, 7, reshuffle=False)
    pairs = np.bincount((7 * rows[..., 0] + rows[..., 1]).ravel(), minlength=49)
    assert len(pairs) == 49
    assert stats.chisquare(pairs).pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("reshuffle", [False, True])
@pytest.mark.parametrize(("samples", "batch"), [(1, 2), (2, 1), (7, 3), (5, 12), (3000, 701)])
def test_a_device_draws_the_kernels_rows_and_noise(monkeypatch, samples, batch, reshuffle):
    monkeypatch.setattr(randomness_torch, "_VALUES_IN_A_BLOCK", 100)
    seeds = np.array([0, 1, 2, 77, 2**40])
    host = HostDraws(seeds, samples, reshuffle=reshuffle)
    device = randomness_torch.DeviceDraws(seeds, samples, "cpu", reshuffle=reshuffle)
    for draw in range(30):
        assert device.rows(draw, batch).tolist() == host.rows(draw, batch).tolist()
        for _ in range(2):  # as a line search asks
            noise = device.noise(draw, batch).numpy()
            np.testing.assert_allclose(noise, host.noise(draw, batch), rtol=0, atol=1e-14)
