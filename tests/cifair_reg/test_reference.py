"""A reference group: only falling short of it counts."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import ks_2samp
from torch import nn

from cifair_reg import Budget, FairnessBudget, PropensityWeights, decision_gap, fit_repair, fit_weights, selection_rates
from tests.helpers.decisions import borrowers, rates, ratio

FRAME = borrowers(12_000)
GROUP, SCORES = FRAME["g"], 1 - FRAME["risk"]  # b is behind a, and c is ahead
TABLE = fit_weights(FRAME, [[]], "g")


def shortfall(scores, group, of="b"):
    return ks_2samp(scores[group == of], scores[group == "a"], alternative="greater", method="asymp").statistic


@pytest.mark.parametrize("digits", [1, 9], ids=["tied", "distinct"])
def test_the_gap_is_the_one_sided_distance_from_the_reference(digits):
    scores = SCORES.round(digits)
    found = decision_gap(scores, TABLE, budget=Budget(max_gap=0.05, reference="a"))
    assert found.value == pytest.approx(shortfall(scores, GROUP))
    assert "Each group is compared with [g=a]" in found.in_words()
    assert decision_gap(scores, TABLE, budget=Budget(max_gap=0.05, reference="b")).verdict() == "met"


def test_ratios_are_to_the_reference():
    found = decision_gap(SCORES, TABLE, budget=Budget(min_ratio=0.8, threshold=0.6, reference="a"))
    assert found.ratio == pytest.approx(ratio(SCORES >= 0.6, GROUP, "a"))
    lines, expected = selection_rates(SCORES, TABLE, threshold=0.6, reference="a"), rates(SCORES >= 0.6, GROUP)
    np.testing.assert_allclose(lines["ratio"], expected / expected["a"])
    assert lines["ratio_low"][2] > 1


def test_of_two_classes_probabilities_only_the_second_must_not_fall_short():
    both = np.column_stack([1 - SCORES, SCORES])
    assert decision_gap(both, TABLE, budget=Budget(max_gap=0.05, reference="b")).verdict() == "met"


TWO = pd.DataFrame({"race": np.tile(["p", "p", "q", "q"], 100), "male": np.tile([0, 1], 200)})


@pytest.mark.parametrize(
    "reference",
    [{"race": "q", "male": 0}, {"MALE": "0", "race": "Q"}, ("q", 0), ["male=0", "race=q"], "race=q, male=0"],
)
def test_a_reference_of_several_columns_can_be_named_in_any_way(reference):
    table = fit_weights(TWO, [[]], ["race", "male"])
    found = decision_gap(np.arange(400), table, budget=Budget(max_gap=0.1, reference=reference))
    assert {found.group_names[pair.groups[0]] for pair in found.pairs} == {"race=q, male=0"}


@pytest.mark.parametrize(
    ("reference", "message"), [("r", "Choose from race=p"), ("q", "fits 2 groups"), (3, "No group")]
)
def test_a_reference_that_names_no_single_group_is_an_error(reference, message):
    with pytest.raises(ValueError, match=message):
        FairnessBudget(fit_weights(TWO, [[]], ["race", "male"]), budget=Budget(max_gap=0.1, reference=reference))


def test_a_state_for_another_reference_or_direction_is_refused():
    state = FairnessBudget(TABLE, budget=Budget(max_gap=0.1, reference="a")).state_dict()
    for other in ({"reference": "b"}, {"reference": "a", "favourable": "low"}):
        with pytest.raises(ValueError, match="another table or kind of budget"):
            FairnessBudget(TABLE, budget=Budget(max_gap=0.1, **other)).load_state_dict(state)


def test_a_reference_that_is_too_small_gives_no_ratios():
    table = fit_weights(FRAME.assign(g=GROUP.mask(FRAME.index < 15, "tiny")), [[]], "g")
    assert selection_rates(SCORES, table, reference="tiny")["ratio"].isna().all()


def test_a_stratum_without_the_reference_withholds_met():
    group, stratum = np.tile([0, 1, 1, 2], 3000), np.tile([0, 0, 1, 1], 3000)
    table, budget = PropensityWeights(np.ones(12_000), group, stratum), Budget(max_gap=0.1, reference=0)
    found = decision_gap(np.arange(12_000) + 10_000 * (group == 1) * stratum, table, budget=budget)
    assert found.high < 0.1
    assert found.verdict() == "too few rows to tell"


BUDGETS = [Budget(max_gap=0.05, reference="a"), Budget(min_ratio=0.9, threshold=0.6, reference="a")]


def distance(budget, scores, group):
    return 1 - ratio(scores >= 0.6, group, "a") if budget.is_ratio else shortfall(scores, group)


@pytest.mark.parametrize("budget", BUDGETS, ids=str)
def test_maps_leave_a_group_that_is_ahead_as_it_is(budget):
    repaired = fit_repair(SCORES, TABLE, budget=budget)(SCORES, TABLE.group).numpy()
    np.testing.assert_array_equal(repaired[GROUP == "c"], SCORES[GROUP == "c"])
    assert distance(budget, repaired, GROUP) == pytest.approx(budget.limit, abs=0.005)


@pytest.mark.parametrize("budget", BUDGETS, ids=str)
def test_training_holds_nobody_back_because_a_third_group_does_well(budget):
    def inputs(frame):
        return torch.tensor(pd.get_dummies(frame[["x", "z", "g"]]).to_numpy(np.float32))

    torch.manual_seed(0)
    x, y, model = inputs(FRAME), torch.tensor(FRAME["repaid"]).float(), nn.Linear(5, 1)
    fairness, optimizer = FairnessBudget(TABLE, budget=budget), torch.optim.Adam(model.parameters())
    batches = torch.cat([torch.randperm(12_000) for _ in range(8)]).split(200)
    for step, rows in enumerate(batches):
        optimizer.param_groups[0]["lr"] = 0.03 * (1 - step / len(batches))
        chances = model(x[rows])[:, 0].sigmoid()
        optimizer.zero_grad()
        (nn.functional.binary_cross_entropy(chances, y[rows]) + fairness(chances, rows)).backward()
        optimizer.step()
    new = borrowers(60_000, 1)
    scores = model(inputs(new))[:, 0].sigmoid().detach().numpy()
    assert distance(budget, scores, new["g"]) == pytest.approx(budget.limit, abs=0.05 if budget.is_ratio else 0.025)
    before, after = (rates(own >= 0.6, new["g"])["c"] for own in (1 - new["risk"], scores))
    assert after > before - 0.02
