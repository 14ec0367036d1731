"""Observed rows: how they correct the aim, rank models, and name a miss."""

import math
import warnings

import pytest
import torch

from cifair_reg import Budget, FairnessBudget, FairnessWarning
from tests.helpers.people import GROUP, KINDS, TABLE, X, Y, counted, fed

VAL = torch.arange(6000, 8000)
FAIR, UNFAIR = X[:, 0], X[:, 1]


def ranked(fairness, scores, loss):
    fairness.observe(scores[VAL], VAL, Y[VAL] > 0)
    return fairness.objective(loss)


@pytest.mark.parametrize("budget", [Budget(max_gap=0.1), *KINDS], ids=str)
def test_any_model_within_the_budget_ranks_before_any_beyond_it(budget):
    fairness, noise = (
        FairnessBudget(TABLE, budget=budget),
        torch.randn(8000, generator=torch.Generator().manual_seed(1)),
    )
    fair, over, far_over = (noise + 1 - shift * GROUP for shift in (0, 0.6, 2))
    order = [(fair, -5), (fair, 0.3), (fair, 0.31), (fair, 1e12), (over, 0.1), (over, 0.2), (far_over, 0.01)]
    objectives = torch.tensor([ranked(fairness, scores, loss) for scores, loss in order])  # a logger's float32
    assert (objectives.diff() > 0).all()
    assert objectives[3] < 1000 < objectives[4]
    assert ranked(fairness, fair / 0, 0.1) == ranked(fairness, fair, math.nan) == math.inf


def test_a_new_limit_reaches_the_steering_and_a_new_kind_of_budget_is_refused():
    fairness = FairnessBudget(TABLE, budget=Budget(min_ratio=0.01, top=0.5))
    assert fed(fairness, UNFAIR).penalty_weight == 0
    fairness.budget = Budget(min_ratio=0.9, top=0.5)
    assert fed(fairness, UNFAIR).penalty_weight > 0
    with pytest.raises(ValueError, match="Only the limit"):
        fairness.budget = Budget(max_gap=0.1)


def test_the_objective_needs_rows_of_this_model():
    fairness = FairnessBudget(TABLE, 0.1)
    ranked(fairness, FAIR, 0.5)
    with pytest.raises(ValueError, match="observe"):
        fed(fairness, FAIR).objective(0.5)


@pytest.mark.parametrize("batch", [2000, 30])
def test_a_wider_gap_in_observed_rows_lowers_the_aim_once_and_noise_does_not(batch):
    def after_observing(scores):
        fairness = fed(FairnessBudget(TABLE, 0.1), FAIR + 0.15 * GROUP, epochs=3)
        for rows in VAL.split(batch):
            fairness.observe(scores[rows], rows)
            assert not math.isnan(fairness.gap)
        return fed(fairness, FAIR + 0.15 * GROUP, epochs=4).scalars()

    with warnings.catch_warnings(action="error"):
        alike, wider = after_observing(FAIR + 0.15 * GROUP), after_observing(UNFAIR)
    assert alike["budget/aim"] > 0.075
    assert alike["budget/penalty_weight"] < 0.11
    by_chance = 1.66 * math.sqrt(2 * 0.25 / 3000)  # the median of Kolmogorov's distribution, between 3,000 and 3,000
    assert 1.2 * by_chance < wider["budget/aim"] < 0.043
    assert wider["budget/penalty_weight"] > 0.5


@pytest.mark.parametrize(("budget", "name"), [(Budget(max_gap=0.1), "gap"), (Budget(min_ratio=0.8, top=0.2), "ratio")])
def test_scalars_keep_the_training_gap_apart_from_the_models_and_show_a_reversal(budget, name):
    fairness = fed(FairnessBudget(TABLE, budget=budget), UNFAIR)
    assert not any(tag.startswith("val/") for tag in fairness.scalars())
    with pytest.warns(FairnessWarning, match="recent training batches"):
        assert fairness.gap == fairness.scalars()["train/signed_gap"]
    objective, found = ranked(fairness, -UNFAIR, 0.5), fairness.scalars()
    distance = counted(budget, -UNFAIR[VAL], GROUP[VAL], Y[VAL])
    assert found[f"val/{name}"] == pytest.approx(1 - distance if budget.is_ratio else distance, abs=1e-3)
    assert found[f"val/{name}_low"] < found[f"val/{name}"] < found[f"val/{name}_high"]
    assert found["val/signed_gap"] == pytest.approx(-distance, abs=1e-3)
    assert found["val/over_budget"] == pytest.approx(distance - budget.limit, abs=1e-3)
    assert found["val/objective"] == objective
    assert found["train/signed_gap"] > 0.4


@pytest.mark.parametrize(
    ("trained_on", "rows", "cause"),
    [(FAIR, 6000, "overfits"), (UNFAIR, 2000, "still rising"), (UNFAIR, 12_000, "at its limit")],
)
def test_a_miss_is_named_with_its_cause(trained_on, rows, cause):
    fairness = fed(FairnessBudget(TABLE, 0.1), trained_on, [row % 6000 for row in range(rows)])
    ranked(fairness, UNFAIR, 0.5)
    with pytest.warns(FairnessWarning, match=f"ranks first is surely beyond.*2,000 held-out.*54.7 points.*{cause}"):
        fairness.notify_if_unmet()


def test_an_earlier_model_within_the_budget_needs_no_notice_even_after_resuming():
    fairness, resumed = fed(FairnessBudget(TABLE, 0.1), FAIR), FairnessBudget(TABLE, 0.1)
    with warnings.catch_warnings(action="error"):
        for scores in (FAIR, *[UNFAIR] * 5):
            ranked(fairness, scores, 0.5)
            fed(fairness, FAIR, range(500))
        resumed.load_state_dict(fairness.state_dict())
        resumed.notify_if_unmet()


def test_a_loop_that_only_observes_hears_of_a_lasting_miss():
    fairness = FairnessBudget(TABLE, 0.1)
    with pytest.warns(FairnessWarning, match="last model is surely beyond"):
        for _ in range(4):
            fed(fairness, FAIR).observe(UNFAIR[VAL], VAL)


def test_a_swing_that_the_last_batches_show_too_does_not_lower_the_aim():
    def aim(last_batches):
        fairness = fed(fed(FairnessBudget(TABLE, 0.1), FAIR, epochs=6), last_batches, range(2400))
        fairness.observe((FAIR + 0.6 * GROUP)[VAL], VAL)
        return fed(fairness, FAIR, range(800)).scalars()["budget/aim"]

    assert aim(FAIR + 0.6 * GROUP) > aim(FAIR) + 0.02


def test_rows_observed_after_ranking_are_measured_apart():
    fairness, test = FairnessBudget(TABLE, 0.1), torch.arange(4000, 6000)
    ranked(fairness, FAIR, 0.5)
    fairness.observe(UNFAIR[test], test)
    assert fairness.gap == pytest.approx(counted(fairness.budget, UNFAIR[test], GROUP[test], Y[test]), abs=1e-5)


def test_a_model_that_ranked_first_under_a_wider_budget_hides_no_miss():
    wide, narrow = FairnessBudget(TABLE, 0.7), FairnessBudget(TABLE, 0.1)
    ranked(wide, UNFAIR, 0.1)
    narrow.load_state_dict(wide.state_dict())
    ranked(narrow, UNFAIR, 0.5)
    with pytest.warns(FairnessWarning, match="surely beyond.*too few training calls"):
        narrow.notify_if_unmet()


def test_an_untrained_winner_a_single_group_and_an_idle_threshold_are_named():
    fairness = FairnessBudget(TABLE, 0.1)
    ranked(fairness, FAIR, 0.69)
    ranked(fed(fairness, UNFAIR), UNFAIR, 0.4)
    with pytest.warns(FairnessWarning, match="before the penalty began"):
        fairness.notify_if_unmet()
    one_group = VAL[GROUP[VAL] == 0]
    fairness.observe(FAIR[one_group], one_group)
    with pytest.warns(FairnessWarning, match="no two groups"):
        assert 1000 < fairness.objective(0.3) < fairness.objective(0.4)
    assert math.isnan(fairness.scalars()["val/gap"])
    with pytest.warns(FairnessWarning, match="selects everyone"):
        fed(FairnessBudget(TABLE, budget=Budget(max_gap=0.1, threshold=0)), UNFAIR.sigmoid()).notify_if_unmet()


def test_a_run_in_which_no_model_kept_the_budget_is_named_even_if_the_miss_is_narrow():
    fairness, scores = fed(FairnessBudget(TABLE, 0.1), FAIR), FAIR + 0.3 * GROUP
    limit = counted(fairness.budget, scores[VAL], GROUP[VAL], Y[VAL]) - 0.01
    fairness.max_gap = limit
    assert 1000 < ranked(fairness, scores, 0.69) < ranked(fairness, UNFAIR, 0.4)
    with pytest.warns(FairnessWarning, match="ranks first was not found within the budget.*chance could explain"):
        fairness.notify_if_unmet()
