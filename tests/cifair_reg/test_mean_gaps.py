"""The gap in the scores' own units, against textbook intervals and against pay whose true gap is known."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit
from scipy.stats import ttest_ind
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression
from torch import nn

from benchmarks.own_loop import train
from benchmarks.pay import covered, invented_pay
from cifair_reg import (
    Budget,
    FairnessBudget,
    FairnessWarning,
    PropensityWeights,
    decision_gap,
    explain_gap,
    fit_correction,
    fit_repair,
    fit_weights,
)
from cifair_reg.columns import Encoder

FIVE = Budget(max_mean_gap=0.05)
STAFF, NEW = invented_pay(8000, 0)[0], invented_pay(40_000, 1)[0]
TABLE = fit_weights(STAFF, [[]], "man")


def share(amounts, frame):
    means = pd.Series(np.asarray(amounts)).groupby(frame["man"]).mean()
    return 1 - means.min() / means.max()


def test_as_observed_the_difference_has_welchs_interval_and_the_words_speak_of_amounts():
    gap = decision_gap(STAFF["pay"], TABLE, budget=FIVE)
    welch = ttest_ind(*(STAFF["pay"][STAFF["man"] == one] for one in (True, False)), equal_var=False)
    assert gap.value == pytest.approx(share(STAFF["pay"], STAFF))
    assert (gap.worst.amounts.low, gap.worst.amounts.high) == pytest.approx(welch.confidence_interval(), rel=1e-4)
    assert gap.verdict() == "not met"
    assert f"{gap.mean_difference:,.0f}" in gap.in_words()
    assert "select" not in gap.in_words()


@pytest.mark.parametrize(
    ("reference", "favourable", "expected"), [(True, "high", 0.2), (False, "high", 0), (False, "low", 0.25)]
)
def test_a_share_is_of_the_references_mean_and_only_a_shortfall_counts(reference, favourable, expected):
    amounts = np.where(STAFF["man"], 100.0, 80.0)
    budget = Budget(max_mean_gap=0.05, reference=reference, favourable=favourable)
    assert decision_gap(amounts, TABLE, budget=budget).value == pytest.approx(expected)


def test_the_interval_of_a_share_holds_the_truth_in_skewed_amounts():
    rng, group = np.random.default_rng(0), np.arange(600) % 3 == 0
    table = PropensityWeights(torch.ones(600), group)
    gaps = [decision_gap(rng.lognormal(0, 0.6, 600) * (1 - 0.2 * group), table, budget=FIVE) for _ in range(300)]
    assert 0.93 <= np.mean([gap.low <= 0.2 <= gap.high for gap in gaps]) <= 0.98


def test_a_share_of_a_mean_that_is_not_surely_positive_is_an_error():
    with pytest.raises(ValueError, match=r"positive"):
        decision_gap(STAFF["pay"] - STAFF["pay"].mean(), TABLE, budget=FIVE)


@pytest.mark.parametrize("other", [{"max_gap": 0.1}, {"threshold": 3}, {"equal": "odds"}])
def test_a_mean_budget_takes_no_other_limit_cut_off_or_outcome(other):
    with pytest.raises(ValueError, match="max_mean_gap"):
        Budget(max_mean_gap=0.05, **other)


@pytest.mark.slow
def test_like_for_like_holds_the_true_gap_of_nonlinear_pay_where_least_squares_misses_it():
    runs = pd.DataFrame([covered(seed, 3000) for seed in range(1000, 1060)])
    assert runs["we hold it"].mean() >= 0.9
    assert abs(runs["our error"].mean()) < 0.06 * runs["truth"].mean()
    assert abs(runs["their error"].mean()) > 0.15 * runs["truth"].mean()


def test_the_sources_of_a_gap_in_means_begin_with_the_observed_difference():
    means = STAFF.groupby("man")["pay"].mean()
    sources = explain_gap(STAFF["pay"], TABLE, STAFF.drop(columns="pay"), means=True)
    assert abs(sources["difference"].iloc[0]) == pytest.approx(means[True] - means[False])


def curved(rows=20_000, bend=0.12):
    """The group's odds curve a little in `z`, which a linear propensity misses. `fair` depends on `z` alone."""
    rng = np.random.default_rng(0)
    z, noise = rng.normal(size=(2, rows))
    group = rng.random(rows) < expit(0.3 * z + bend * (z**2 - 1))
    return pd.DataFrame({"g": group, "z": z, "fair": 10 + 3 * np.abs(z) + 0.3 * noise})


def as_saved(table):
    table.save(file := io.BytesIO())
    return PropensityWeights.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("budget", [Budget(max_gap=0.05), Budget(max_mean_gap=0.01)], ids=str)
def test_a_slight_imbalance_is_corrected_for_and_a_fair_score_is_met(budget):
    frame = curved()
    table = fit_weights(frame[["g", "z"]], [["z"]], "g", estimator=LogisticRegression())
    corrected, plain = (decision_gap(frame["fair"], one, budget=budget) for one in (table, as_saved(table)))
    assert plain.value > budget.limit
    assert plain.verdict() == "too few rows to tell"
    assert corrected.value < budget.limit / 2
    assert corrected.verdict() == "met"


def test_the_correction_does_not_take_off_the_groups_own_effect():
    frame = curved()
    table = fit_weights(frame[["g", "z"]], [["z"]], "g", estimator=LogisticRegression())
    amounts = decision_gap(frame["fair"] - 0.5 * frame["g"], table, budget=FIVE).worst.amounts
    assert amounts.low < 0.5 < amounts.high < amounts.low + 0.05


def test_weights_that_fail_still_withhold_met():
    frame = curved(bend=0.5)
    with pytest.warns(FairnessWarning, match="adjustment failed"):
        table = fit_weights(frame[["g", "z"]], [["z"]], "g", estimator=DummyClassifier())
    assert decision_gap(frame["fair"], table, budget=Budget(max_mean_gap=0.5)).verdict() == "too few rows to tell"


def test_where_the_effect_varies_with_a_cause_the_interval_allows_for_which_people_were_sampled():
    """The difference is 20 z on average over the rows, and there is hardly any other noise."""
    rng = np.random.default_rng(0)
    z, noise = rng.normal(size=(2, 4000))
    frame = pd.DataFrame({"g": rng.random(4000) < expit(0.3 * z), "z": z})
    pay = 200 + (10 + 20 * frame["g"]) * z + 0.1 * noise
    amounts = decision_gap(pay, fit_weights(frame, [["z"]], "g"), budget=FIVE).worst.amounts
    assert (amounts.high - amounts.low) / 2 == pytest.approx(1.96 * 20 / 4000**0.5, rel=0.15)


def test_where_weights_fail_the_outcome_model_corrects_for_a_cause_of_the_scores_spread():
    """The score is fair. One cause moves its mean, and the other only its spread."""
    rng = np.random.default_rng(0)
    z, w, noise = rng.normal(size=(3, 40_000))
    frame = pd.DataFrame({"g": rng.random(40_000) < expit(1.5 * z + 0.4 * w), "z": z, "w": w})
    table = fit_weights(frame, [["z", "w"]], "g", estimator=DummyClassifier())
    gap = decision_gap(z + np.exp(0.7 * w) * noise, table, budget=Budget(max_gap=0.01))
    assert gap.value < 3 * gap.worst.standard_error < 0.03
    assert gap.low == 0


def test_a_repair_of_prices_brings_the_dearer_group_to_the_limit_over_the_reference():
    group = np.arange(4000) % 2
    prices = (100 + 20 * group) * np.random.default_rng(0).uniform(0.9, 1.1, 4000)
    budget = Budget(max_mean_gap=0.05, favourable="low", reference=0)
    repaired = fit_repair(prices, PropensityWeights(np.ones(4000), group), budget=budget)(prices, group).numpy()
    assert repaired[group == 1].mean() / repaired[group == 0].mean() == pytest.approx(1.05, abs=0.002)


def test_levelling_up_raises_the_group_behind_by_the_least_percentage_and_nobody_else():
    repair = fit_repair(STAFF["pay"], TABLE, budget=FIVE, level_up=True)
    growth = (repair(STAFF["pay"], TABLE.group).numpy() / STAFF["pay"]).groupby(STAFF["man"]).agg(["min", "max"])
    least = 0.95 / (1 - share(STAFF["pay"], STAFF))
    np.testing.assert_allclose(growth, [[least, least], [1, 1]], rtol=2e-3)
    assert share(repair(NEW["pay"], NEW["man"]), NEW) < 0.07


def test_a_repair_that_lowers_amounts_says_how_many_and_names_the_option():
    with pytest.warns(FairnessWarning, match=rf"lowers the amounts of {STAFF['man'].sum():,} .*level_up"):
        fit_repair(STAFF["pay"], TABLE, budget=FIVE)


def trained_on_pay(budget, offset=0.0):
    torch.manual_seed(0)
    encoder = Encoder.fit(STAFF.drop(columns="pay"))
    x, new = (torch.from_numpy(encoder.transform(frame)) for frame in (STAFF, NEW))
    pay = torch.tensor(STAFF[["pay"]].to_numpy()).float() - offset
    mean, spread, model = pay.mean(), pay.std(), nn.Linear(x.shape[1], 1)
    train(
        lambda rows: model(x[rows]) * spread + mean,
        lambda out, rows: ((out - pay[rows]) / spread).square().mean(),
        torch.optim.Adam(model.parameters(), 0.02),
        FairnessBudget(TABLE, budget=budget),
        torch.arange(len(x)),
        batch_size=128,
        epochs=6,
    )
    return (model(new) * spread + mean).detach()[:, 0]


@pytest.mark.parametrize("budget", [Budget(max_mean_gap=0.1), Budget(max_mean_gap=0.1, reference=True)], ids=str)
def test_a_training_ends_at_a_mean_budget_and_keeps_the_overall_mean(budget):
    assert share(NEW["pay"], NEW) > 0.3
    predicted = trained_on_pay(budget)
    assert 0.06 < share(predicted, NEW) < 0.11
    assert float(predicted.mean()) == pytest.approx(NEW["pay"].mean(), rel=0.02)


def test_groups_so_far_apart_that_each_fills_one_bin_get_a_finite_rising_weight():
    group = torch.arange(4000) % 2
    fairness = FairnessBudget(PropensityWeights(torch.ones(4000), group), budget=FIVE)
    amounts = (1 + 11 * group + 0.1 * torch.randn(4000)).requires_grad_()
    for rows in torch.randperm(4000).split(64):
        fairness(amounts[rows], rows).backward()
    assert 0 < fairness.penalty_weight < np.inf
    assert amounts.grad.isfinite().all()


def test_a_training_on_standardised_amounts_is_an_error():
    with pytest.raises(ValueError, match="positive"):
        trained_on_pay(FIVE, offset=STAFF["pay"].mean())


@pytest.mark.parametrize(("factor", "raised"), [(0.5, [False, True]), (2, [False, False])])
def test_levelling_up_raises_a_tiny_group_but_nobody_to_its_mean(factor, raised):
    is_few = np.arange(len(STAFF)) < 25
    amounts, table = STAFF["pay"] * np.where(is_few, factor, 1), PropensityWeights(torch.ones(len(STAFF)), is_few)
    after = fit_repair(amounts, table, budget=FIVE, level_up=True)(amounts, table.group).numpy()
    assert (after > 1.001 * amounts).groupby(is_few).any().tolist() == raised


def test_a_shift_that_levels_up_lowers_no_amount_beyond_those_that_it_was_fitted_to():
    amounts, x = STAFF["pay"] / STAFF["pay"].max(), torch.tensor(STAFF[["hours"]].to_numpy() / 6 - 6).float()
    shift = fit_correction(amounts, x, TABLE, budget=Budget(max_mean_gap=0.25), level_up=True)
    assert (shift(5 * amounts, x).numpy() >= 5 * amounts).all()
