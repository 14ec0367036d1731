"""Budgets at a cut-off, as a ratio and by outcome, each judged by counting on fresh rows."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression

from cifair_reg import (
    Budget,
    FairnessBudget,
    InterventionalDecisionGap,
    PropensityWeights,
    RepairedClassifier,
    RepairedRegressor,
    decision_gap,
    fit_repair,
    hidden_confounding,
)
from tests.helpers.marks import ROOT
from tests.helpers.people import FAIR_AUC, FRESH, GROUP, KINDS, TABLE, X, Y, auc_of, binary, counted, people, trained
from tests.helpers.surface import PACKAGES

each_kind = pytest.mark.parametrize("budget", KINDS, ids=str)
SCORES, FRESH_SCORES = ((x[:, 0] + x[:, 1] - 0.5).sigmoid() for x in (X, FRESH[0]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_ratio": 0.8}, "needs a cut-off"),
        ({"min_ratio": 80, "top": 0.1}, "between 0 and 1"),
        ({"max_gap": 0.1, "min_ratio": 0.8, "top": 0.1}, "one limit"),
        ({"max_gap": 0.1, "top": 0.1, "threshold": 0.5}, "not both"),
        ({"max_gap": 0.1, "top": 5}, "between 0 and 1"),
        ({"max_gap": 0.1, "equal": "chances"}, "'selection', 'opportunity' or 'odds'"),
    ],
)
def test_a_budget_that_makes_no_sense_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Budget(**options)


def test_two_budgets_and_outcomes_that_are_missing_or_no_classes_are_refused():
    odds = Budget(max_gap=0.1, equal="odds")
    with pytest.raises(ValueError, match="not both"):
        FairnessBudget(TABLE, 0.2, budget=odds)
    with pytest.raises(ValueError, match="Give that as `target`"):
        FairnessBudget(TABLE, budget=odds)(X[:9, 0], range(9))
    with pytest.raises(ValueError, match="For a regression"):
        RepairedRegressor(LinearRegression(), [2], budget=odds).fit(X.numpy(), Y.numpy())


@each_kind
def test_the_measure_is_what_counting_gives(budget):
    found = decision_gap(SCORES, TABLE, budget=budget, target=Y > 0)
    assert found.value == pytest.approx(counted(budget, SCORES, GROUP, Y > 0), abs=1e-3)
    assert (found.verdict(), "Other cut-offs" in found.in_words()) == ("not met", budget.has_cut_off)
    metric = InterventionalDecisionGap(TABLE, budget=budget)
    metric.update(SCORES, torch.arange(len(X)), Y[:, 0] > 0)
    assert metric.details() == found
    hidden = hidden_confounding(SCORES, TABLE, budget=budget, target=Y > 0)
    assert hidden.bounds(1) == pytest.approx((found.low, found.high))
    assert hidden.bounds(1.5)[0] < found.low


@pytest.mark.parametrize(
    ("budget", "true"), [(Budget(max_gap=0.1, threshold=1), 0.05), (Budget(min_ratio=0.8, threshold=1), 0.5)]
)
@pytest.mark.slow
def test_the_interval_at_a_cut_off_holds_the_truth(budget, true):
    rng, group = np.random.default_rng(0), np.arange(1500) % 3 == 0
    table = PropensityWeights(rng.lognormal(0, 0.5, 1500), group)
    runs = [decision_gap(rng.random(1500) < 0.1 - 0.05 * group, table, budget=budget) for _ in range(300)]
    assert 0.93 <= np.mean([one.low <= true <= one.high for one in runs]) < 0.99


def test_a_gap_that_is_met_names_a_ratio_that_is_not():
    group = torch.arange(40_000) % 2
    scores = torch.rand(40_000, generator=torch.Generator().manual_seed(0)) + 0.03 * group
    words = decision_gap(
        scores, PropensityWeights(torch.ones(40_000), group), budget=Budget(max_gap=0.1, top=0.05)
    ).in_words()
    assert words.startswith("Met")
    assert "significantly under 0.8" in words


@each_kind
@pytest.mark.slow
def test_a_plain_loop_ends_near_it(budget):
    x, y, group = people(seed=2)  # to observe. The training rows happen to understate the ratio's distance by 0.06.
    fairness = FairnessBudget(PropensityWeights(torch.ones(16_000), torch.cat([GROUP, group])), budget=budget)

    def rank(model):
        fairness.observe(model(x).sigmoid(), range(8000, 16_000), y > 0)
        return fairness.objective(binary(model(x), y).detach())

    model = trained(lambda out, rows: fairness(out.sigmoid(), rows, Y[rows] > 0), batch=128, epochs=10, rank=rank)[0]
    scores = model(FRESH[0])[:, 0].sigmoid()
    assert budget.limit / 4 < counted(budget, scores, FRESH[2], FRESH[1] > 0) < budget.limit + 0.035
    assert auc_of(scores) > FAIR_AUC - 0.01


@each_kind
def test_maps_keep_it_in_their_rows_and_about_keep_it_in_others(budget):
    maps = fit_repair(SCORES, TABLE, budget=budget, target=Y > 0)
    reached = counted(budget, maps(SCORES, GROUP), GROUP, Y > 0)
    assert 0.7 < reached / budget.limit <= 1.01
    scores = maps(FRESH_SCORES, FRESH[2])
    assert counted(budget, scores, FRESH[2], FRESH[1] > 0) < 1.4 * budget.limit
    assert auc_of(scores) > FAIR_AUC


def test_maps_at_a_threshold_select_as_well_as_the_best_pair_of_thresholds():
    maps = fit_repair(SCORES, TABLE, budget=Budget(max_gap=0.05, threshold=0.5))
    found = float((SCORES - 0.5)[maps(SCORES, GROUP) >= 0.5].sum())
    first, second = ((SCORES[GROUP.eq(one)] - 0.5).sort(descending=True).values.cumsum(0) for one in (0, 1))
    shares = [torch.arange(1, len(one) + 1) / len(one) for one in (first, second)]
    best = (first[:, None] + second)[(shares[0][:, None] - shares[1]).abs() <= 0.05].max()
    assert found == pytest.approx(float(best), rel=0.005)


@pytest.mark.parametrize("budget", KINDS[:2], ids=str)
def test_an_estimator_decides_at_the_cut_off(budget):
    frame, new = (pd.DataFrame(x.numpy(), columns=["free", "moved", "group"]) for x in (X, FRESH[0]))
    model = clone(RepairedClassifier(LogisticRegression(), "group", budget=budget)).fit(frame, Y[:, 0].numpy() > 0)
    decisions = pickle.loads(pickle.dumps(model)).predict(new)
    rates = [decisions[FRESH[2] == one].mean() for one in (0, 1)]
    assert abs(budget.distance(*np.array(rates))) < 1.4 * budget.limit
    assert decisions.mean() == pytest.approx(budget.top or 0.5, abs=0.03)


def test_few_files_ask_what_kind_a_budget_is():
    """Beside the kinds themselves. The others call a `Disparity`'s methods, and so serve a new kind as they are."""
    asks = r"\b(is_mean|is_ratio|has_cut_off|is_plain|takes_amounts|is_rank_based|uses_published_penalty)\b"
    texts = {path: path.read_text(encoding="utf-8") for name in PACKAGES for path in (ROOT / name).rglob("*.py")}
    kinds = {path for path, text in texts.items() if re.search(r"class Disparity|class \w+\(Disparity\)", text)}
    assert {path.relative_to(ROOT).as_posix() for path in texts.keys() - kinds if re.search(asks, texts[path])} == {
        "cifair_cli/_inputs.py",
        "cifair_cli/report/_tables.py",
        "cifair_reg/budget/_state.py",
        "cifair_reg/measures/_budget.py",
        "cifair_reg/measures/_gap.py",
        "cifair_reg/repair/_correction.py",
        "cifair_reg/repair/_fitting.py",
        "lightning_modules/_module.py",
    }
