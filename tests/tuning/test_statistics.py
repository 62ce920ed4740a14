"""The intervals, against SciPy's and against how often they cover a known truth."""

from dataclasses import astuple

import numpy as np
import pytest
from scipy import stats

from tuning.results.statistics import DIFFERENCE, RATIO, sign_test

SEEDS = 20
DRAWS = 2000  # a coverage of 95% is then measured with a standard error of 0.5%


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def paired_errors(rng, difference, seeds=SEEDS):
    """Two methods' errors, which share most of each seed's luck."""
    luck = rng.normal(0.3, 0.05, seeds)
    return luck + rng.normal(difference, 0.01, seeds), luck + rng.normal(0, 0.01, seeds)


def paired_gaps(rng, ratio):
    """Two methods' gaps, skewed as gaps are, whose true means have the given ratio."""
    luck = rng.lognormal(-7, 0.4, SEEDS)
    return ratio * luck * rng.lognormal(0, 0.3, SEEDS), luck * rng.lognormal(0, 0.3, SEEDS)


def covers(interval, truth):
    return interval.low <= truth <= interval.high


@pytest.mark.parametrize("seeds", [3, 5, 100])
def test_the_interval_of_a_mean_error_is_students(rng, seeds):
    errors = rng.normal(0.3, 0.05, seeds)
    expected = stats.ttest_1samp(errors, 0).confidence_interval(0.95)
    assert astuple(DIFFERENCE.interval(errors)) == pytest.approx((errors.mean(), *expected))


@pytest.mark.parametrize("seeds", [3, 5, 100])
@pytest.mark.parametrize(("comparisons", "confidence"), [(1, 0.95), (2, 0.975), (10, 0.995)])
def test_a_difference_has_the_paired_t_interval_at_bonferronis_level(
    rng, seeds, comparisons, confidence
):
    worse, better = paired_errors(rng, 0.02, seeds)
    expected = stats.ttest_rel(worse, better).confidence_interval(confidence)
    found = DIFFERENCE.contrast(worse, better, comparisons)
    assert astuple(found) == pytest.approx(((worse - better).mean(), *expected))


@pytest.mark.parametrize(("comparisons", "confidence"), [(1, 0.95), (5, 0.99)])
def test_a_ratio_of_steady_gaps_has_the_paired_t_interval_of_their_logarithms(
    rng, comparisons, confidence
):
    worse, better = rng.lognormal(-6, 0.001, SEEDS), rng.lognormal(-7, 0.001, SEEDS)
    low, high = stats.ttest_rel(np.log(worse), np.log(better)).confidence_interval(confidence)
    found = RATIO.contrast(worse, better, comparisons)
    assert found.value == pytest.approx(worse.mean() / better.mean())
    assert np.log(found.high / found.low) == pytest.approx(high - low, rel=0.01)


def test_a_ratio_does_not_depend_on_the_unit_and_turns_over_with_its_arguments(rng):
    worse, better = paired_gaps(rng, 3)
    found = RATIO.contrast(worse, better, 1)
    assert astuple(RATIO.contrast(worse * 1e-9, better * 1e-9, 1)) == pytest.approx(astuple(found))
    assert astuple(RATIO.contrast(better, worse, 1)) == pytest.approx(
        (1 / found.value, 1 / found.high, 1 / found.low)
    )


def test_the_interval_of_a_mean_gap_stays_positive_when_one_seed_dominates():
    gaps = np.array([1e-6, 1e-6, 1e-6, 1.0])
    assert DIFFERENCE.interval(gaps).low < 0 < RATIO.interval(gaps).low
    assert RATIO.interval(gaps).value == pytest.approx(gaps.mean())


def test_identical_samples_have_no_lead(rng):
    gaps, _ = paired_gaps(rng, 1)
    assert astuple(RATIO.contrast(gaps, gaps, 3)) == (1, 1, 1)
    assert astuple(DIFFERENCE.contrast(gaps, gaps, 3)) == (0, 0, 0)


def test_gaps_of_zero_give_a_finite_ratio():
    assert np.isfinite(astuple(RATIO.contrast(np.full(5, 1e100), np.zeros(5), 1))).all()


def test_the_interval_of_a_mean_gap_covers_the_truth_95_times_in_100(rng):
    truth = stats.lognorm(0.5).mean()
    hits = [covers(RATIO.interval(rng.lognormal(0, 0.5, SEEDS)), truth) for _ in range(DRAWS)]
    assert np.mean(hits) == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize(
    ("scale", "draw", "truth"), [(DIFFERENCE, paired_errors, 0.02), (RATIO, paired_gaps, 3)]
)
def test_a_contrast_covers_the_truth_95_times_in_100(rng, scale, draw, truth):
    hits = [covers(scale.contrast(*draw(rng, truth), 1), truth) for _ in range(DRAWS)]
    assert np.mean(hits) == pytest.approx(0.95, abs=0.02)


def test_five_contrasts_hold_together_95_times_in_100(rng):
    """Without the correction they would hold together about 77 times in 100."""
    hits = [
        all(covers(DIFFERENCE.contrast(*paired_errors(rng, 0), 5), 0) for _ in range(5))
        for _ in range(DRAWS // 2)
    ]
    assert np.mean(hits) == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize("scale", [RATIO, DIFFERENCE])
def test_two_seeds_give_a_mean_and_no_interval(rng, scale):
    worse, better = paired_errors(rng, 0.02, seeds=2)
    assert scale.interval(worse).value == pytest.approx(worse.mean())
    assert scale.interval(worse).ends is scale.contrast(worse, better, 1).ends is None


@pytest.mark.parametrize("searches", [2, 3, 4])
@pytest.mark.parametrize("comparisons", [1, 15])
def test_error_rates_that_agree_by_chance_are_not_called_clear(rng, searches, comparisons):
    """On 40 validation samples, equal methods often differ by the same number in each search."""
    errors = (rng.binomial(4, 0.5, (DRAWS, 2, searches)) / 40 + 0.2).astype(np.float32)
    leads = [DIFFERENCE.contrast_over_searches(*pair, comparisons) for pair in errors]
    assert np.mean([not covers(lead, 0) for lead in leads]) <= 0.05 / comparisons


def test_five_searches_that_all_agree_are_enough():
    lead = DIFFERENCE.contrast_over_searches(np.full(5, 0.5), np.zeros(5), 1)
    assert astuple(lead) == (0.5, 0.5, 0.5)


@pytest.mark.parametrize("searches", [2, 10])
def test_searches_are_compared_by_the_paired_t_interval_of_their_logarithms(rng, searches):
    worse, better = (each[:searches] for each in paired_gaps(rng, 2))
    ends = stats.ttest_rel(np.log(worse), np.log(better)).confidence_interval(1 - 0.05 / 3)
    expected = stats.gmean(worse / better), *np.exp(ends)
    assert astuple(RATIO.contrast_over_searches(worse, better, 3)) == pytest.approx(expected)


@pytest.mark.parametrize(("wins", "losses"), [(10, 0), (9, 1), (8, 2), (6, 0), (5, 0), (0, 10)])
@pytest.mark.parametrize("comparisons", [1, 3])
def test_the_sign_test_is_the_two_sided_binomial_one(wins, losses, comparisons):
    is_rare = stats.binomtest(wins, wins + losses).pvalue < 0.05 / comparisons
    assert sign_test(wins, losses, comparisons) == (is_rare and wins > losses)
