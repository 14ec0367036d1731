"""Each interval's ends, against the textbook formula worked out apart. A test of coverage misses a small slip."""

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.stats import binomtest, ks_2samp, norm, t, ttest_ind

from cifair_reg import Budget, PropensityWeights, decision_gap

CUT, MEANS = Budget(max_gap=0.05, threshold=0.5), Budget(max_mean_gap=0.05)


def decisions(*counts):
    """From each group's number selected and number of rows."""
    scores = np.concatenate([np.arange(rows) < selected for selected, rows in counts]) * 1.0
    group = np.repeat(np.arange(len(counts)), [rows for _, rows in counts])
    return scores, PropensityWeights(torch.ones(len(group)), group)


def newcombe(ahead, behind, level, method="wilson"):
    (first, own), (second, other) = (
        (selected / rows, binomtest(selected, rows).proportion_ci(level, method)) for selected, rows in (ahead, behind)
    )
    down, up = np.hypot(first - own.low, other.high - second), np.hypot(own.high - first, second - other.low)
    return first - second - down, first - second + up


@pytest.mark.parametrize(("counts", "method"), [([(300, 500), (160, 400)], "wilson"), ([(18, 60), (2, 90)], "exact")])
def test_two_rates_have_newcombes_interval(counts, method):
    gap = decision_gap(*decisions(*counts), budget=CUT)
    assert (gap.low, gap.high) == pytest.approx(newcombe(*counts, 0.95, method), abs=1e-5)


def test_among_four_groups_only_the_lower_end_allows_for_six_comparisons():
    counts = [(300, 500), (160, 400), (250, 500), (255, 500)]
    gap = decision_gap(*decisions(*counts), budget=CUT)
    assert gap.low == pytest.approx(newcombe(*counts[:2], 1 - 0.05 / 6)[0], abs=1e-5)
    assert gap.high == pytest.approx(newcombe(*counts[:2], 0.95)[1], abs=1e-5)


def test_a_ratio_has_about_the_interval_of_its_logarithm():
    gap = decision_gap(*decisions((3000, 10_000), (1200, 8000)), budget=Budget(min_ratio=0.8, threshold=0.5))
    error = np.sqrt(0.7 / 3000 + 0.85 / 1200)
    assert (gap.low, gap.high) == pytest.approx(1 - 0.5 * np.exp([1.96 * error, -1.96 * error]), abs=3e-4)
    assert gap.worst.standard_error >= 0.5 * error


@pytest.mark.parametrize("groups", [2, 4])
def test_at_every_threshold_the_lower_end_is_kolmogorovs_for_all_pairs(groups):
    group, pairs = np.arange(1000 * groups) % groups, groups * (groups - 1) / 2
    scores = np.random.default_rng(0).normal(size=len(group)) + (group == 0) - (group == 1)
    gap = decision_gap(scores, PropensityWeights(torch.ones(len(group)), group))
    value, error = ks_2samp(scores[group == 0], scores[group == 1]).statistic, 0.5 * np.sqrt(2 / 1000)
    assert gap.low == pytest.approx(value - np.sqrt(2 * np.log(80 * pairs)) * error, abs=1e-4)
    assert gap.high == pytest.approx(value + 1.96 * error, abs=1e-4)


def test_where_the_selected_rows_are_the_heavy_ones_the_error_is_the_sandwichs():
    scores, table = decisions((500, 5000), (500, 5000))
    weights = np.where((scores == 1) & (table.group.numpy() == 0), 4.0, 1.0)
    gap = decision_gap(scores, table.reweighted(weights), budget=CUT)
    rate = 2000 / 6500
    variance = (500 * (4 * (1 - rate)) ** 2 + 4500 * rate**2) / 6500**2 + 0.09 / 5000
    assert gap.worst.standard_error == pytest.approx(np.sqrt(variance), rel=0.01)


def test_couples_of_whom_one_is_selected_double_the_variance():
    first = np.arange(1000) < 500
    scores, group = np.concatenate([first, ~first]) * 1.0, np.repeat([0, 1], 1000)
    apart, coupled = (
        decision_gap(scores, PropensityWeights(torch.ones(2000), group, ids=ids), budget=CUT).worst.standard_error
        for ids in (None, np.tile(np.arange(1000), 2))
    )
    assert coupled == pytest.approx(np.sqrt(2) * apart, rel=0.01)


def test_a_share_of_means_has_the_ends_at_which_a_t_test_just_rejects_it():
    rng, group = np.random.default_rng(0), np.arange(180) % 3
    amounts = rng.normal(np.array([10, 6, 8])[group], 3)
    gap = decision_gap(amounts, PropensityWeights(torch.ones(180), group), budget=MEANS)
    high, low = amounts[group == 0], amounts[group == 1]

    def end(tail):
        reach = t.ppf(tail, ttest_ind(high, low, equal_var=False).df)
        return brentq(lambda share: ttest_ind(low, (1 - share) * high, equal_var=False).statistic - reach, 0, 0.9)

    assert gap.low == pytest.approx(end(0.025 / 3), abs=1e-6)
    assert gap.high == pytest.approx(end(0.975), abs=1e-6)


def test_grades_allow_for_each_of_their_steps():
    counts = np.array([[100, 100, 100, 200], [100, 200, 100, 100]])
    scores, group = np.concatenate([np.repeat(np.arange(4.0), own) for own in counts]), np.repeat([0, 1], 500)
    gap = decision_gap(scores, PropensityWeights(torch.ones(1000), group))
    ends = [newcombe((own, 500), (other, 500), 1 - 0.05 / 3)[0] for own, other in ((300, 200), (200, 100))]
    assert gap.low == pytest.approx(max(ends), abs=1e-5)


@pytest.mark.parametrize(("limit", "verdict"), [(0.13, "not met"), (0.14, None), (0.26, None), (0.27, "met")])
def test_a_verdict_goes_by_the_whole_interval(limit, verdict):
    counts = [(300, 500), (160, 400)]
    assert newcombe(*counts, norm.cdf(1.96) * 2 - 1) == pytest.approx((0.135, 0.263), abs=0.001)
    assert decision_gap(*decisions(*counts), budget=CUT).verdict(limit) == (verdict or "too few rows to tell")
