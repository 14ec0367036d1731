import itertools
import math
import re

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit
from scipy.stats import ks_2samp
from sklearn.metrics import roc_auc_score

from cifair_reg import (
    InterventionalDecisionGap,
    InterventionalFairnessLoss,
    InterventionalUnfairness,
    PropensityWeights,
    decision_gap,
    fit_weights,
)
from cifair_reg.measures import Measured, mean_auc
from tests.helpers.batches import problem


def test_two_unweighted_groups_give_scipys_statistic():
    y, table, _ = problem(groups=2)
    gap = decision_gap(y, PropensityWeights(torch.ones(300), table.group + 5))
    assert gap.value == pytest.approx(ks_2samp(y[table.group == 0, 0], y[table.group == 1, 0]).statistic)
    assert gap.worst.groups == (6, 5)


@pytest.mark.parametrize("seed", range(4))
def test_the_gap_is_the_largest_over_thresholds_strata_sets_and_outputs(seed):
    y, table, _ = problem(rows=120, strata=2, outputs=2, seed=seed)
    y, found = y.round(decimals=seed % 2), {}
    for m, stratum, output in itertools.product(range(3), range(2), range(2)):
        weights = [table.weights[:, m] * (table.group == g) * (table.stratum == stratum) for g in range(4)]
        rates = np.array([[w[y[:, output] > cut].sum() / w.sum() for w in weights] for cut in y[:, output]])
        found[m, stratum, output] = np.ptp(rates, axis=1).max()
    gap = decision_gap(y, table)
    assert gap.per_set == pytest.approx([max(v for key, v in found.items() if key[0] == m) for m in range(3)], abs=1e-5)
    assert found[gap.worst.adjustment_set, gap.worst.stratum, gap.worst.output] == pytest.approx(gap.value, abs=1e-5)


def test_constant_scores_have_no_gap_and_one_group_gives_no_verdict():
    y, table, rows = problem()
    assert decision_gap(0 * y, table).value == pytest.approx(0, abs=1e-12)
    for chosen in (rows[table.group == 0], rows[:0]):
        assert decision_gap(y[chosen], table, chosen).verdict(0.5) == "too few rows to tell"
    with pytest.raises(ValueError, match="NaN"):
        decision_gap(y * math.nan, table)


def test_a_tiny_group_neither_excuses_nor_condemns_the_large_ones():
    torch.manual_seed(0)
    group = torch.tensor([0] * 5000 + [1] * 5000 + [2] * 6)
    noise, table = torch.randn(len(group)), PropensityWeights(torch.ones(len(group)), group)
    assert decision_gap(noise + 0.5 * (group == 1), table).verdict(0.1) == "not met"
    assert decision_gap(noise, table).verdict(0.1) == "too few rows to tell"
    assert decision_gap(noise[:10_000], PropensityWeights(torch.ones(10_000), group[:10_000])).verdict(0.1) == "met"


@pytest.mark.parametrize("absence", ["rows", "weight", "weight in one set"])
def test_a_group_that_was_not_measured_keeps_the_verdict_from_being_met(absence):
    torch.manual_seed(0)
    group, weights = torch.tensor([0] * 5000 + [1] * 5000 + [7] * 5000), torch.ones(15_000, 2)
    weights[10_000:, : {"rows": 0, "weight": 2, "weight in one set": 1}[absence]] = 0
    rows = torch.arange(10_000 if absence == "rows" else 15_000)
    table, noise = PropensityWeights(weights, group, group_names={7: "rare"}), torch.randn(len(rows))
    gap = decision_gap(noise, table, rows, confidence=0.9)
    assert gap.high < 0.1
    assert gap.unmeasured == ((0, 7),)
    assert gap.verdict(0.1) == "too few rows to tell"
    assert re.fullmatch(r"Undecided: .*90% interval.*no rows to measure \[rare\].*", gap.in_words(0.1))
    unfair = decision_gap(noise + (group[rows] == 1), table, rows)
    assert unfair.verdict(0.1) == "not met"
    assert re.match(r"Not met: [^(]* less often than \[group 1\]", unfair.in_words(0.1))


def test_a_groups_quantiles_are_those_of_its_rows_repeated_by_weight():
    rng = np.random.default_rng(0)
    scores, weights, group = rng.normal(size=(400, 1)), rng.integers(4, size=400), np.arange(400) % 2
    measured = Measured.of(PropensityWeights(weights, group), range(400), *[torch.from_numpy(scores)] * 2)
    repeated = np.sort(scores[group == 1, 0].repeat(weights[group == 1]))
    np.testing.assert_array_equal(measured.quantiles(0, 1, 0, len(repeated)), repeated)
    assert measured.quantiles(0, 2, 0, 10) is None


def coverage_of(effect, confounding, groups, rows, runs):
    """The score is z + noise + effect * a, and z drives a. The weights are fitted, so their error counts too."""
    true_gap = float(2 * torch.special.ndtr(torch.tensor(effect / 2**0.5 / 2)) - 1)
    covered = 0
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        z = rng.integers(-2, 3, rows) / 2**0.5 if effect == 0 else rng.normal(size=rows)
        a = rng.random(rows) < expit(confounding * z)
        frame = pd.DataFrame({"z": z, "a": a * (groups // 2) + rng.integers(groups // 2, size=rows)})
        gap = decision_gap(
            z + rng.normal(size=rows) + effect * a, fit_weights(frame, [["z"] * bool(confounding)], ["a"])
        )
        covered += gap.low <= true_gap <= gap.high
    return covered / runs


@pytest.mark.parametrize(("effect", "confounding", "groups"), [(0, 0, 8), (0.5, 0, 2), (0, 1.5, 2)])
def test_the_interval_covers_the_true_gap(effect, confounding, groups):
    assert coverage_of(effect, confounding, groups, rows=800, runs=50) >= 0.9


def test_metrics_measure_the_whole_split_and_count_each_row_once():
    y, table, rows = problem(outputs=2)
    unfairness, gap = InterventionalUnfairness(table), InterventionalDecisionGap(table)
    for batch in [*torch.randperm(300).split(64), rows[:50], rows[:0]]:
        unfairness.update(y[batch], batch)
        gap(y[batch], batch)
    expected = InterventionalFairnessLoss(table, temperature=math.inf)(y, rows)
    torch.testing.assert_close(unfairness.compute(), expected)
    assert gap.details() == decision_gap(y, table)
    assert float(gap.compute()) == pytest.approx(decision_gap(y, table).value)
    unfairness.reset()
    unfairness.update(0 * y, rows)
    assert unfairness.compute() < 1e-6


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("decimals", [0, 6])
def test_the_auc_is_scikit_learns_with_ties_weights_and_an_absent_class(decimals, weighted):
    rng = np.random.default_rng(0)
    labels = rng.choice([0, 1, 3], 500, p=[0.7, 0.25, 0.05])
    scores = (np.eye(4)[labels] + rng.normal(size=(500, 4))).round(decimals).astype(np.float32)
    weights = rng.integers(0, 9, 500) if weighted else None
    expected = np.mean([roc_auc_score(labels == one, scores[:, one], sample_weight=weights) for one in (0, 1, 3)])
    found = mean_auc(torch.tensor(scores), torch.tensor(labels), torch.tensor(weights) if weighted else None)
    assert found == pytest.approx(expected, abs=1e-12)
