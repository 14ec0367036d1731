"""Each tuned constant or special case that no other test needs. Every test here fails without the one that it names."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.special import expit
from scipy.stats import ks_2samp, t
from sklearn.linear_model import LogisticRegression
from torch.nn.functional import mse_loss

from benchmarks import models
from cifair_cli.training import Resolved, chosen_prior, settings_of
from cifair_reg import Budget, FairnessBudget, PropensityWeights, decision_gap, fit_repair, fit_weights
from cifair_reg.diagnostics import BudgetWarning
from cifair_reg.measures import beats_a_constant, excess_over
from cifair_reg.repair import Repairs
from tests.helpers.batches import value_and_gradient
from tests.helpers.marks import needs_data
from tests.helpers.people import FRESH, TABLE, X, fed, gap_of, trained


def plain(group):
    return PropensityWeights(np.ones(len(group)), group)


def aim_after(epochs, shift):
    """For 1,000 rows in each of two groups, whose gap has a standard error of 0.022."""
    group, generator = torch.arange(2000) % 2, torch.Generator().manual_seed(0)
    scores, fairness = torch.randn(2000, generator=generator) + shift * group, FairnessBudget(plain(group), 0.1)
    for rows in torch.arange(2000).repeat(epochs).split(500):
        fairness(scores[rows].requires_grad_(), rows)
    return fairness.scalars()["budget/aim"]


@pytest.mark.filterwarnings("ignore::cifair_reg.diagnostics.BudgetWarning")
def test_only_a_penalised_model_that_has_seen_its_rows_very_often_aims_lower_for_optimism():
    usual = 0.1 - 0.95 * 0.0224
    assert aim_after(100, shift=1) < usual - 0.02
    assert aim_after(15, shift=1) == pytest.approx(usual, abs=0.002)
    assert aim_after(100, shift=0) == pytest.approx(usual, abs=0.002)


@pytest.mark.slow
def test_a_large_loss_is_seen_though_the_budget_gets_the_outputs_in_another_shape():
    fairness = FairnessBudget(TABLE, 0.1)
    options = {"task": lambda out, y: mse_loss(out, 10 * y), "epochs": 8, "rate": 0.03}
    model, _ = trained(lambda out, rows: fairness(out.squeeze(1), rows), **options)
    assert gap_of(model(FRESH[0])) < 0.13


@pytest.mark.slow
def test_prices_in_their_own_units_reach_the_budget_as_soon_as_others():
    options = {"task": lambda out, y: mse_loss(out, 1e5 * y), "view": lambda out: 1e5 * out}
    model, _ = trained(FairnessBudget(TABLE, 0.1), epochs=3, **options)
    assert gap_of(model(FRESH[0])) < 0.13


def test_a_weight_that_is_still_rising_to_a_large_loss_says_so():
    fairness = FairnessBudget(TABLE, budget=Budget(max_mean_gap=0.01))
    with pytest.warns(BudgetWarning, match="large task loss|in large units"):
        trained(fairness, task=lambda out, y: mse_loss(out, 1e5 * (y + 9)), view=lambda out: 1e5 * (out + 9), epochs=3)
        fairness.notify_if_unmet()


def test_outputs_that_all_but_agree_do_not_magnify_the_gradient_by_a_thousand():
    def gradient(apart):
        outputs = X[:, :1] + apart * X[:, 1:2] * torch.tensor([1, -1])
        fairness, rows = fed(FairnessBudget(TABLE, 0.1), outputs, range(2000)), torch.arange(2000, 2200)
        return value_and_gradient(lambda *batch: fairness.weight_and_penalty(*batch)[1], outputs[rows], rows)[1].norm()

    assert gradient(1e-4) < 5 * gradient(0.5)


def test_under_many_sets_a_penalised_model_gets_larger_batches():
    def batch_size(sets):
        study = SimpleNamespace(splits={"train": range(8000)}, usual_batch_size=256, adjustment_sets=[{}] * sets)
        return Resolved.of(settings_of(None), study, {}, None, balanced=False).penalised.batch_size

    assert [batch_size(sets) for sets in (1, 8, 100)] == [1024, 2048, 4096]


@pytest.mark.slow
def test_the_network_of_a_repair_aims_two_standard_errors_low_as_its_maps_do():
    rows = np.arange(7000), np.arange(7000, 8000)
    repairs = Repairs(X[:, :2].sum(1, keepdim=True).double(), X, None, None, TABLE, *rows, Budget(max_gap=0.1))
    error = 0.5 * np.sqrt(1 / 2450 + 1 / 4550)
    assert repairs.candidates("network", reads_groups=True)[1].gap == pytest.approx(0.1 - 2 * error, abs=0.4 * error)


def many_unlikely(rows, seed):
    """Probabilities of which a third are near 0, and their groups."""
    group = np.arange(rows) % 2
    return expit(2.5 * np.random.default_rng(seed).normal(size=rows) + 2 * group - 3), group


def test_maps_for_new_rows_leave_less_of_the_gap_among_probabilities_near_0():
    scores, group = many_unlikely(40_000, 0)
    after = fit_repair(scores, plain(group), 0.1, margin=2)(scores, group).numpy()
    gaps = [np.ptp([(after[group == one] < cut).mean() for one in (0, 1)]) for cut in (0.002, 0.3)]
    assert gaps[0] < 0.04
    assert gaps[1] > 0.08


def test_the_maps_of_a_repair_mostly_keep_the_budget_on_new_rows():
    new, new_group = many_unlikely(40_000, 99)
    gaps = []
    for seed in range(10):
        scores, group = many_unlikely(4000, seed)
        given = torch.from_numpy(scores)[:, None]
        rows = np.arange(3000), np.arange(3000, 4000)
        repairs = Repairs(given, given.float(), None, None, plain(group), *rows, Budget(max_gap=0.1))
        after = repairs.maps_for(given, repairs.budget)(new, new_group)
        gaps.append(ks_2samp(after[new_group == 0], after[new_group == 1]).statistic)
    assert np.mean(np.array(gaps) <= 0.1) >= 0.8


def test_a_model_a_little_over_what_chance_shows_is_still_a_candidate():
    """With 100 rows a group, a fair model shows 11.8 points, and training aims no lower. Half land above that."""
    budget, group = Budget(max_gap=0.05), np.arange(200) // 100

    def excess(points):
        gap = decision_gap(np.arange(200) % 100 + points * group, plain(group), budget=budget)
        return excess_over(budget, gap, gap)

    assert excess(14) <= 1
    assert excess(18) > 1


@needs_data
@pytest.mark.slow
def test_finer_kernels_keep_more_accuracy_where_scores_are_tied():
    assert models.repaired("Ten boosted stumps", "Adult", hide=False, seed=0)["AUC"] > 0.871  # without them, 0.867


def test_an_imbalance_that_cannot_be_corrected_widens_the_interval_to_hold_the_truth(tmp_path):
    """The scores are a cause of the groups, so the true gap is 0. A linear model misses its curve."""
    rng = np.random.default_rng(0)
    cause = rng.normal(size=20_000)
    frame = {"cause": cause, "group": rng.random(20_000) < expit(np.abs(cause) - 0.8)}
    with pytest.warns(UserWarning, match="adjustment failed"):
        table = fit_weights(frame, [["cause"]], "group", estimator=LogisticRegression())
    table.save(tmp_path / "table.pt")  # which leaves out the columns
    gap = decision_gap(np.abs(cause), PropensityWeights.load(tmp_path / "table.pt"))
    assert gap.value > 0.1
    assert gap.low == 0


def test_outcomes_of_nearly_all_but_only_half_of_those_turned_down_withhold_met():
    rng, group = np.random.default_rng(0), np.arange(20_000) % 2
    scores = rng.random(20_000)
    target = np.where((scores < 0.1) & (rng.random(20_000) < 0.5), np.nan, rng.random(20_000) < scores)
    budget = Budget(max_gap=0.1, threshold=0.1, equal="opportunity")
    assert decision_gap(scores, plain(group), budget=budget, target=target).doubts == ("selective outcomes",)


def test_a_few_amounts_that_happen_to_be_alike_are_as_uncertain_as_everyones():
    amounts = np.append(np.random.default_rng(0).normal(100, 10, 1000), [90, 90.1, 90.2, 89.9])
    gap = decision_gap(amounts, plain(np.arange(1004) // 1000), budget=Budget(max_mean_gap=0.05))
    ends = gap.worst.amounts
    assert (ends.high - ends.low) / 2 == pytest.approx(t.ppf(0.975, 3) * 10 / 2, rel=0.1)


def test_a_sure_but_useless_correlation_does_not_beat_a_constant():
    noise, target = torch.randn(2, 200_000, generator=torch.Generator().manual_seed(0))
    assert not beats_a_constant(noise + 0.015 * target, target)
    assert beats_a_constant(noise + 0.06 * target, target)


@pytest.mark.parametrize(
    ("losses", "expected", "trainings"),
    [
        ([(0.40, 0.41)], 5, 1),
        ([(0.01, 0.015)], 5, 1),
        ([(0.2, 0.6), (0.4, 0.41)], 25, 2),
        ([(0.2, 0.5), (0.3, 0.6)], 5, 2),
        ([(0.2, 0.6), (0.3, 0.5), (0.4, 0.45)], 100, 3),
    ],
)
def test_more_weight_decay_is_tried_only_while_the_model_overfits_and_it_helps(losses, expected, trainings):
    tried = []

    def losses_at(prior):
        tried.append(prior)
        return losses[len(tried) - 1]

    assert chosen_prior((5, 25, 100), losses_at) == expected
    assert len(tried) == trainings
