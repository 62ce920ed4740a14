"""The interval of a winner's test score covers the draw of the test set, where that is known."""

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import nn
from torch.utils.data import DataLoader

from benchmarks.serverless import ServerlessSweep
from nnag import Problem
from nnag.networks.counting import labelled_test_samples
from nnag.networks.task import NetworkTask, TaskOptions
from tuning import run_sweep
from tuning.report import summary
from tuning.results.coverage import coverage_sentence
from tuning.results.statistics import Interval, Scale, with_sampling
from tuning.results.winners import method_results

SHARE = Scale(False, 0.0, 1.0)
WINE = {
    "name": "wine",
    "task": {"kind": "mlp", "dataset": "wine"},
    "budget": {"steps": 1},
    "confirm": 5,
    "methods": {"sgd": {"lr": 0.1}},
}


@pytest.fixture(autouse=True)
def threads_are_kept():
    threads = torch.get_num_threads()
    yield
    torch.set_num_threads(threads)


def coverage(error, samples, seeds, by_sample, by_seed, rounds=1000):
    """Return how often the seeds' interval, and the widened one, hold the true error.

    A model misses a sample if a standard normal sum is low. The sample and the seed have these
    shares of its variance, and the rest belongs to the pair.
    """
    rng, hits = np.random.default_rng(0), np.zeros(2)
    for _ in range(rounds):
        sums = (
            by_sample**0.5 * rng.standard_normal(samples)
            + by_seed**0.5 * rng.standard_normal((seeds, 1))
            + (1 - by_sample - by_seed) ** 0.5 * rng.standard_normal((seeds, samples))
        )
        plain = SHARE.interval((sums < special.ndtri(error)).mean(axis=1))
        hits += [each.low <= error <= each.high for each in (plain, with_sampling(plain, samples))]
    return hits / rounds


@pytest.mark.slow
@pytest.mark.parametrize(
    ("error", "samples", "seeds", "by_sample", "by_seed"),
    [(0.3, 1000, 5, 0.9, 0.001), (0.02, 360, 10, 0.9, 0.001), (0.3, 50, 5, 0.999, 0)],
)
def test_it_covers_where_the_seeds_alone_fail(error, samples, seeds, by_sample, by_seed):
    plain, widened = coverage(error, samples, seeds, by_sample, by_seed)
    assert plain < 0.8
    assert 0.95 <= widened < 0.995


@pytest.mark.slow
def test_it_covers_where_the_seeds_are_most_of_the_luck():
    assert 0.935 < coverage(0.3, 1000, 5, 0.7, 0.03)[1] < 0.98  # 0.95, less two standard errors


@pytest.mark.parametrize("wrong", [0, 7, 40])
def test_seeds_that_agree_leave_the_exact_binomial_interval(wrong):
    found = with_sampling(Interval(*[wrong / 40] * 3), 40)
    assert found.ends == pytest.approx(stats.binomtest(wrong, 40).proportion_ci())


def test_too_few_seeds_still_give_no_interval():
    assert with_sampling(Interval(0.2), 40).ends is None


def counted(shape, test=lambda inputs, labels: (inputs, labels)):
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(140, 2, *shape, generator=generator)
    labels = torch.randint(3, (140, *shape), generator=generator)
    labels[-7:] = -100
    problem = Problem(
        lambda: nn.Conv1d(2, 3, 1) if shape else nn.Linear(2, 3),
        nn.functional.cross_entropy,
        (inputs[:100], labels[:100]),
        test=test(inputs[100:], labels[100:]),
    )
    return labelled_test_samples(NetworkTask(problem, TaskOptions(smoothness=1.0)))


@pytest.mark.slow
def test_only_samples_with_one_label_that_is_scored_are_counted():
    def loader(*columns):
        return DataLoader(list(zip(*columns, strict=True)), batch_size=12, drop_last=True)

    assert counted(()) == 33
    assert counted((), lambda inputs, labels: loader(inputs.flip(0), labels.flip(0))) == 29
    assert counted((5,)) is None
    assert counted((), lambda inputs, labels: None) is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "repeats", "ending"),
    [
        ("error", 1, "error covers the luck of the seeds, and of drawing 36 test samples."),
        ("loss", 2, "loss covers the luck of the searches only, and not of drawing the test set."),
    ],
)
def test_a_sentence_says_what_is_covered(objective, repeats, ending):
    task = WINE["task"] | {"objective": objective}
    results = ServerlessSweep(WINE | {"task": task, "repeats": repeats}).results()
    assert coverage_sentence(results, method_results(results)[0]).endswith(ending)


@pytest.mark.slow
def test_a_sweep_that_was_stored_without_the_count_gains_it_on_a_resume(in_process, monkeypatch):
    def winner():
        return run_sweep(WINE, workspace=in_process.workspace).attrs["comparison"]["ranking"][0]

    def as_before(plan, description_of=summary.description_of):
        return {key: value for key, value in description_of(plan).items() if key != "test_samples"}

    with monkeypatch.context() as patch:
        patch.setattr(summary, "description_of", as_before)
        before = winner()
    widened = with_sampling(
        Interval(before["confirmed_test"], *before["confirmed_test_interval"]), 36
    )
    assert winner()["confirmed_test_interval"] == widened.ends != before["confirmed_test_interval"]
