"""The rule by itself, against a stand-in for a model; and the habits of loops that it must cope with or name."""

import warnings

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from cifair_reg.budget._view import Chunk, View
from scipy.stats import ks_2samp
from torch import nn

from benchmarks import frontier
from cifair_reg import Budget, FairnessBudget, FairnessWarning, PropensityWeights, decision_gap
from cifair_reg.budget._steering import Steering
from tests.helpers.batches import problem, value_and_gradient
from tests.helpers.people import FAIR_AUC, FRESH, GROUP, TABLE, X, Y, binary, fed, trained


def gaps_under_steering(needed, checks=120, lag=0.3):
    """In units of the aim, for a model whose gap falls from 5 as one over the weight, and follows it with a lag."""
    steering, gap, gaps = Steering.at_rest((1,)), 5.0, []
    for check in range(1, checks + 1):
        steering.check(np.log([gap]), 1.0, check)
        gap += lag * (5 / (1 + 4 * steering.weights[0] / needed) - gap)
        gaps.append(gap)
    return np.array(gaps)


@pytest.mark.parametrize("needed", [3, 10, 30, 100])
def test_the_rule_finds_a_weight_of_any_size_and_hardly_overshoots(needed):
    gaps = gaps_under_steering(needed)
    assert gaps[-20:] == pytest.approx(1, abs=0.15)
    assert gaps.min() > 0.6


def test_the_rule_rests_within_the_aim_and_comes_back_to_rest():
    steering = Steering.at_rest((1,))
    levels = []
    for check, excess in enumerate([-0.1] * 10 + [0.5] * 5 + [-0.5] * 30, 1):
        steering.check(np.array([excess]), 1.0, check)
        levels.append(steering.weights[0])
    assert (max(levels[:10]), max(levels) > 0.3, levels[-1]) == (0, True, 0)


@pytest.mark.parametrize(
    "budget", [Budget(max_gap=0.1), Budget(max_gap=0.1, top=0.2), Budget(min_ratio=0.8, threshold=1)]
)
def test_the_tally_shows_what_the_exact_measure_does(budget):
    scores, table, rows = problem(rows=6000, strata=2)
    view, chunk = View(table, budget), Chunk(scores.numpy(), rows.numpy(), np.ones(6000))
    found = view.standing(view.tally(chunk, view.thresholds(chunk))).largest
    assert found == pytest.approx(decision_gap(scores, table, budget=budget).value, abs=0.015)


@pytest.mark.slow
def test_a_rare_outcome_in_a_small_group_is_not_flattened():
    own = frontier.invented(7, 0.1, (0.91, 0.09), 1.2)
    gap, auc = frontier.trained(own, FairnessBudget(own.table, 0.05), 7, epochs=6)
    assert (0.02 < gap < 0.085, auc > 0.66) == (True, True)


def test_the_budget_holds_for_the_tables_people_under_a_class_balanced_sampler():
    def drawn(count):
        group = torch.arange(count) % 2
        y = (torch.rand(count) < 0.05 + 0.2 * group).float()
        return torch.stack([group, torch.randn(count) + 1.5 * y + 0.3 * group, torch.randn(count) + y], 1), y, group

    torch.manual_seed(0)
    (x, y, group), (new, _, new_group) = drawn(6000), drawn(40_000)
    model, fairness = nn.Linear(3, 1), FairnessBudget(PropensityWeights(torch.ones(6000), group), 0.1)
    batches = torch.multinomial(1 / y.long().bincount()[y.long()], 90_000, replacement=True).split(128)
    optimizer = torch.optim.Adam(model.parameters())
    for step, rows in enumerate(batches):
        optimizer.param_groups[0]["lr"] = 0.02 * (1 - step / len(batches))
        optimizer.zero_grad()
        out = model(x[rows])[:, 0]
        (binary(out, y[rows]) + fairness(out, rows)).backward()
        optimizer.step()
    scores = model(new)[:, 0].detach()
    found = ks_2samp(scores[new_group == 0], scores[new_group == 1], method="asymp")
    assert (0.06 < found.statistic < 0.13, found.statistic_sign) == (True, 1)  # not turned against the other group


def test_decisions_eval_mode_and_sorted_rows_are_named_but_validation_is_not():
    with pytest.warns(FairnessWarning, match="have no gradient"):
        fairness = FairnessBudget(TABLE, 0.1)
        for rows in torch.arange(2000).split(100):
            fairness((X[rows, 1] > 0).float(), rows)
    with pytest.warns(FairnessWarning, match="in eval mode"):
        trained(FairnessBudget(TABLE, 0.1).eval(), batch=4000, epochs=1)
    with pytest.warns(FairnessWarning, match="order of group"):
        fed(FairnessBudget(TABLE, 0.1), X[:, 1], GROUP.argsort().tolist())
    with warnings.catch_warnings(action="error"), torch.no_grad():
        for fairness in (FairnessBudget(TABLE, 0.1), FairnessBudget(TABLE, 0.1).eval()):
            assert all(fairness(X[rows, 1], rows) == 0 for rows in torch.arange(2000).split(100))


def test_a_collapse_and_an_end_far_over_the_budget_are_named():
    fairness = fed(FairnessBudget(TABLE, 0.1), X[:, 1], range(3000))
    with pytest.warns(FairnessWarning, match="Training has ended"):
        fairness.notify_if_unmet()
    with pytest.warns(FairnessWarning, match="collapsed"):
        fed(fairness, X[:, 1] / 100)


@pytest.mark.slow
def test_a_constant_learning_rate_ends_near_the_budget():
    x, y, group = (torch.cat(parts) for parts in zip((X, Y, GROUP), FRESH, strict=True))
    own = frontier.Problem(x, (y[:, 0] > 0).float(), group, len(X))
    gap, auc = frontier.trained(own, FairnessBudget(TABLE, 0.1), 0, falls=False)
    assert (gap < 0.15, auc > FAIR_AUC - 0.01) == (True, True)


@pytest.mark.parametrize("budget", [Budget(max_gap=0.1), Budget(min_ratio=0.8, top=0.2)], ids=str)
def test_torchs_distributed_checkpoint_resumes(budget, tmp_path):
    first, second = fed(FairnessBudget(TABLE, budget=budget), X[:, 1]), FairnessBudget(TABLE, budget=budget)
    with warnings.catch_warnings(action="ignore"):
        dcp.save({"fairness": first}, checkpoint_id=tmp_path, no_dist=True)
        dcp.load({"fairness": second}, checkpoint_id=tmp_path, no_dist=True)
    for rows in torch.arange(6000, 8000).split(200):
        expected, found = (value_and_gradient(one, X[rows, 1], rows) for one in (first, second))
        assert expected[1].norm() > 0
        torch.testing.assert_close(found, expected, rtol=0, atol=0)
