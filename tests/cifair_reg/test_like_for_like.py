"""Pooled admissible columns, against the same people redrawn in each group."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

from benchmarks import like_for_like
from benchmarks.like_for_like import SCORES, World
from cifair_reg import (
    Budget,
    FairnessBudget,
    FairnessWarning,
    PropensityWeights,
    RepairedClassifier,
    decision_gap,
    explain_gap,
    fit_repair,
    fit_weights,
)
from tests.helpers.batches import value_and_gradient

WORLD = World(seed=50, count=5)
FRAME = WORLD.sample(12_000, 0)
FEATURES = FRAME.drop(columns="y")
TABLE = WORLD.weights(FEATURES)
CANCELLING = SCORES["Kind at one end, harsh at the other"]


@pytest.mark.parametrize("name", SCORES)
def test_the_pooled_gap_is_the_true_one(name):
    gap, true = decision_gap(SCORES[name](FRAME), TABLE), WORLD.true_gap(SCORES[name])
    assert gap.value == pytest.approx(true, abs=0.035)
    assert gap.low <= true <= gap.high


def test_plain_controls_hide_a_mediator_and_invent_a_gap_at_a_collider():
    plain = WORLD.weights(FEATURES, plain=True)
    assert decision_gap(FRAME["before"], plain).value < WORLD.true_gap(lambda f: f["before"]) - 0.08
    assert decision_gap(FRAME["other"], plain).value > 0.1


def test_scores_that_cancel_are_not_met_and_the_slice_is_named():
    gap = decision_gap(CANCELLING(FRAME), TABLE)
    assert gap.high < 0.1
    assert gap.verdict(0.1) != "met"
    assert "Where a0 is" in gap.in_words(0.1)
    assert decision_gap(FRAME["free"], TABLE).verdict(0.06) == "met"


def test_columns_are_pooled_only_where_strata_would_be_refused_and_missing_cells_count_as_a_value():
    frame = FEATURES.assign(gaps=FEATURES["a0"].where(FEATURES["a1"] < 1.5))
    kinds = {name: fit_weights(frame, [[]], "group", [name]) for name in ("a4", "a0", "gaps")}
    assert [(one.pooled, one.cells.n_strata) for one in kinds.values()] == [(False, 6), (True, 1), (True, 1)]
    assert (
        decision_gap(frame["gaps"].isna(), kinds["gaps"]).value
        < 0.01
        < 0.1
        < decision_gap(frame["gaps"].isna(), TABLE.unadjusted()).value
    )
    with pytest.raises(ValueError, match="pooled=True"):
        fit_weights(frame, [[]], "group", ["a0"], pooled=False)


def test_rows_without_counterparts_are_counted_and_described():
    frame = FEATURES.assign(a0=FEATURES["a0"] + 20 * FEATURES["group"] * (FEATURES["free"] > 0))
    with pytest.warns(FairnessWarning, match=r"2,\d\d\d of 12,000 rows could not be compared.*a0 is (over )?[12]"):
        gap = decision_gap(frame["other"], fit_weights(frame, [[]], "group", ["a0"]))
    assert "too many rows have no counterparts" in gap.in_words(0.5)
    with pytest.raises(ValueError, match="all but tell each row's group"):
        fit_weights(frame.assign(a0=frame["free"] + 20 * frame["group"]), [[]], "group", ["a0"])


def test_an_admissible_column_that_others_determine_is_named_and_gives_no_verdict():
    frame = FEATURES.assign(ratio=np.exp(FEATURES["before"] - FEATURES["other"]))
    sets = [{"group": [], "ratio": ["group", "before", "free", "other"]}]
    with pytest.warns(FairnessWarning, match="ratio is nearly a function of before, other.*admissible_first"):
        table = fit_weights(frame, sets, "group", ["ratio"])
    assert decision_gap(frame["free"], table).verdict(0.2) == "too few rows to tell"


def test_a_pooled_table_is_saved_whole():
    TABLE.save(file := io.BytesIO())
    loaded = PropensityWeights.load(io.BytesIO(file.getvalue()))
    assert loaded.pooled
    assert len(loaded.slices) > 10
    assert decision_gap(CANCELLING(FRAME), loaded, data=FRAME) == decision_gap(CANCELLING(FRAME), TABLE)


@pytest.mark.parametrize("budget", [Budget(max_gap=0.05), Budget(min_ratio=0.9, top=0.3)], ids=str)
def test_maps_keep_a_budget_like_for_like(budget):
    maps = fit_repair(FRAME["before"], TABLE, budget=budget)
    fresh = [WORLD.sample(40_000, 9, group) for group in (0, 1)]
    scores = np.concatenate([maps(one["before"], one["group"]) for one in fresh])
    true = decision_gap(scores, PropensityWeights(np.ones(80_000), np.arange(80_000) // 40_000), budget=budget)
    assert true.value < 1.6 * budget.limit
    assert np.corrcoef(scores, pd.concat(fresh)["before"])[0, 1] > 0.9


@pytest.mark.slow
def test_one_training_keeps_the_true_gap_and_the_thirds_and_beats_the_total_effect():
    own, total = (like_for_like.trained(50, total) for total in (False, True))
    assert own["True gap"] < 0.065
    assert own["Gap in the worst third"] < 0.11
    assert own["AUC"] > total["AUC"] + 0.03


@pytest.mark.parametrize("kind", [int, float])
def test_a_third_that_holds_one_value_is_one_slice(kind):
    rng = np.random.default_rng(0)
    grade = rng.choice([1, 2, 3, 4, 5], 3000, p=[0.33, 0.33, 0.2, 0.1, 0.04]).astype(kind)
    table = fit_weights({"group": rng.integers(2, size=3000), "grade": grade}, [[]], "group", ["grade"], pooled=True)
    names = [name for name, _ in decision_gap(rng.normal(size=3000), table).slices]
    assert sorted(names) == [*(f"grade is {level}" for level in range(1, 6)), "grade is over 2"]


def test_training_holds_slices_that_would_cancel():
    torch.manual_seed(0)
    x = torch.tensor(np.column_stack([FRAME["free"], CANCELLING(FRAME) - FRAME["free"]])).float()
    model, fairness = torch.nn.Linear(2, 1), FairnessBudget(TABLE, 0.05)
    optimizer = torch.optim.Adam(model.parameters(), 0.03)
    for rows in torch.randperm(12_000).repeat(6).split(300):
        optimizer.zero_grad()
        ((model(x[rows])[:, 0] - x[rows].sum(1)).square().mean() + fairness(model(x[rows]), rows)).backward()
        optimizer.step()
    free, cancelling = model.weight[0].tolist()
    assert free > 0.9
    assert cancelling < 0.55


def test_with_many_sets_training_finds_the_worst_and_resumes_alike():
    weights = torch.ones(6000, 40)
    group, scores = torch.arange(6000) % 2, torch.randn(6000, generator=torch.Generator().manual_seed(0))
    weights[:, 33] = (0.6 * scores * group).exp()
    first, second = (FairnessBudget(PropensityWeights(weights, group), 0.1) for _ in range(2))
    for rows in torch.arange(5000).split(100):
        first(scores[rows].requires_grad_(), rows)
    second.load_state_dict(first.state_dict())
    rows = torch.arange(5000, 5100)
    expected, found = (value_and_gradient(one, scores[rows], rows) for one in (first, second))
    torch.testing.assert_close(found, expected)
    assert expected[0] > 0.02


def test_the_gap_is_taken_apart_as_counting_and_the_truth_have_it():
    found = explain_gap(FRAME["after"], TABLE, FEATURES, threshold=0.5).set_index(["part", "name"])["difference"]
    observed = (FRAME["after"] >= 0.5).groupby(FRAME["group"]).mean().diff()[1]
    true = np.diff([(WORLD.sample(60_000, 9, group)["after"] >= 0.5).mean() for group in (0, 1)])[0]
    assert found["step", "as observed"] == pytest.approx(observed)
    assert found["step", "like for like"] == pytest.approx(true, abs=0.03)
    assert observed > found["step", "after the groups' causes"] > found["step", "like for like"]
    assert found["column"].index[0] == "after"
    assert abs(found["column", "after"]) < 0.01
    orders = explain_gap(FRAME["before"], TABLE, FEATURES).query("part == 'order'").set_index("name")["difference"]
    assert orders["before"] > orders["nothing"] + 0.08


def test_an_estimator_leaves_alone_what_admissible_columns_explain():
    X, rng = FEATURES[["group", "a0", "free"]], np.random.default_rng(0)
    y = rng.random(len(X)) < expit(2 * X["a0"] + X["free"])
    with warnings.catch_warnings(action="error", category=FairnessWarning):
        model = RepairedClassifier(LogisticRegression(), "group", admissible=["a0"]).fit(X, y)
    assert model.method_ == "given scores"
    assert roc_auc_score(y, model.predict_proba(X)[:, 1]) > 0.88
