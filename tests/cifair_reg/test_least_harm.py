"""The shift by the groups' probabilities, levelling up, and who gains. Rates are counted by pandas, on new rows."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit

from cifair_reg import (
    Budget,
    Correction,
    PropensityWeights,
    decision_gap,
    fit_correction,
    fit_repair,
    fit_weights,
    who_gains,
)
from tests.helpers.decisions import rates


def applicants(rows, seed):
    """`cause` makes the group and the score. The group lowers `merit`, and shows in `proxy`."""
    rng = np.random.default_rng(seed)
    cause, merit, proxy, luck = rng.normal(size=(4, rows))
    group = (0.6 * cause + rng.logistic(size=rows) > 0.5) * 1
    merit, proxy = merit - 0.9 * group + 0.3 * cause, proxy + 1.5 * group
    score = expit(merit + luck)
    columns = {"g": group, "cause": cause, "merit": merit, "proxy": proxy, "luck": luck, "score": score}
    frame = pd.DataFrame(columns).assign(y=(rng.random(rows) < score) * 1)
    return frame, torch.tensor(frame[["cause", "merit", "proxy", "luck"]].to_numpy()).float()


(FRAME, X), (NEW, NEW_X) = applicants(8000, 0), applicants(60_000, 1)
TABLE = fit_weights(FRAME, [[]], "g")
RATIO = Budget(min_ratio=0.8, threshold=0.6)
BUDGETS = [
    RATIO,
    Budget(max_gap=0.05, threshold=0.5, reference=0),
    Budget(min_ratio=0.8, threshold=0.3, favourable="low"),
    Budget(max_gap=0.04, threshold=0.5, equal="opportunity"),
    Budget(max_mean_gap=0.1),
]


def distance(budget, scores, frame=NEW):
    scores = pd.Series(np.asarray(scores))[(frame["y"] == 1) | (budget.equal == "selection")]
    cut = scores.quantile(1 - budget.top) if budget.top else budget.threshold
    if not budget.is_mean:
        scores = scores <= cut if budget.favourable == "low" else scores >= cut
    found = scores.groupby(frame["g"]).mean()
    return found.max() - found.min() if budget.max_gap else 1 - found.min() / found.max()


def outcomes_for(budget):
    return {} if budget.equal == "selection" else {"target": FRAME["y"]}


def chance(budget):
    """Three standard errors of the rows that a repair is fitted to."""
    return 3 * decision_gap(FRAME["score"], TABLE, budget=budget, **outcomes_for(budget)).worst.standard_error


@pytest.mark.filterwarnings("ignore:The repair lowers")
@pytest.mark.parametrize("budget", [*BUDGETS, Budget(min_ratio=0.8, top=0.25)], ids=str)
def test_a_shift_lands_on_its_aim_without_reading_the_group(budget):
    shift = fit_correction(FRAME["score"], X, TABLE, budget=budget, **outcomes_for(budget))
    assert distance(budget, NEW["score"]) > 2 * budget.limit
    assert distance(budget, shift(FRAME["score"], X), FRAME) == pytest.approx(budget.limit, abs=0.015)
    assert distance(budget, shift(NEW["score"], NEW_X)) == pytest.approx(budget.limit, abs=chance(budget))


def test_a_shift_moves_only_the_scores_whose_decision_changes_and_hardly_depends_on_the_seed():
    first, second = (
        fit_correction(FRAME["score"], X, TABLE, budget=RATIO, seed=seed)(NEW["score"], NEW_X).numpy()
        for seed in (0, 1)
    )
    assert np.array_equal(first != NEW["score"], (first >= 0.6) != (NEW["score"] >= 0.6))
    assert ((first >= 0.6) != (second >= 0.6)).mean() < 0.005


def test_a_shift_keeps_the_budget_under_the_true_propensities():
    def true_ratio(table):
        selected = fit_correction(FRAME["score"], X, table, budget=RATIO)(NEW["score"], NEW_X).numpy() >= 0.6
        odds = np.exp(0.6 * NEW["cause"] - 0.5)
        behind, ahead = NEW["g"] * (1 + 1 / odds), (1 - NEW["g"]) * (1 + odds)
        return np.average(selected, weights=behind) / np.average(selected, weights=ahead)

    assert true_ratio(fit_weights(FRAME, [["cause"]], "g")) == pytest.approx(0.8, abs=0.04)
    assert true_ratio(TABLE) < 0.74


@pytest.mark.parametrize("way", ["maps", pytest.param("correction", marks=pytest.mark.slow)])
@pytest.mark.parametrize("budget", [*BUDGETS, Budget(max_gap=0.1), Budget(max_gap=0.1, favourable="low")], ids=str)
def test_levelling_up_keeps_the_budget_and_no_score_gets_worse(budget, way):
    options = {"budget": budget, "level_up": True, **outcomes_for(budget)}
    if way == "maps":
        after = fit_repair(FRAME["score"], TABLE, **options)(NEW["score"], NEW["g"])
    else:
        after = fit_correction(FRAME["score"], X, TABLE, **options)(NEW["score"], NEW_X)
    gains = (after.numpy() - NEW["score"]) * (-1 if budget.favourable == "low" else 1)
    assert gains.min() >= -1e-12
    table, target = PropensityWeights(torch.ones(len(NEW)), NEW["g"]), NEW["y"] if outcomes_for(budget) else None
    assert decision_gap(after, table, budget=budget, target=target).value < budget.limit + chance(budget)


def test_levelling_up_says_why_a_top_share_or_three_classes_cannot():
    with pytest.raises(ValueError, match="displaces someone else"):
        fit_repair(FRAME["score"], TABLE, budget=Budget(min_ratio=0.8, top=0.2), level_up=True)
    with pytest.raises(ValueError, match="add up to 1"):
        fit_correction(X[:, :3].softmax(1), X, TABLE, level_up=True)


@pytest.mark.slow
def test_a_correction_that_misses_says_so():
    """With no inputs, tied scores stay tied. So a correction either misses, or ends up giving everyone one score."""
    scores, inputs, outcomes = torch.tensor(FRAME["score"].round()[:2000]), torch.zeros(2000, 1), set()
    for seed in range(3):
        with warnings.catch_warnings(record=True, action="always") as said:
            corrected = fit_correction(scores, inputs, TABLE, 0.01, rows=range(2000), seed=seed)(scores, inputs)
        outcomes.add((len(corrected.unique()), any("does not reach" in str(one.message) for one in said)))
    assert outcomes - {(1, False)} == {(2, True)}


@pytest.mark.parametrize("budget", [RATIO, Budget(max_gap=0.2)], ids=str)
def test_a_correction_that_levels_up_is_the_same_once_saved(budget):
    correction = fit_correction(FRAME["score"][:1000], X[:1000], TABLE, rows=range(1000), budget=budget, level_up=True)
    correction.save(file := io.BytesIO())
    loaded = Correction.load(io.BytesIO(file.getvalue()))
    assert torch.equal(loaded(NEW["score"], NEW_X), correction(NEW["score"], NEW_X))


def test_who_gains_counts_changed_decisions_and_finds_the_segment_that_loses():
    data = FRAME[["cause", "merit"]].assign(loan=np.where(np.arange(8000) % 10 == 0, "intro", "plain"))
    after = FRAME["score"] - 0.3 * (data["loan"] == "intro") + 0.1 * FRAME["g"]
    changes = who_gains(FRAME["score"], after, TABLE, data, threshold=0.5)
    was, now = FRAME["score"] >= 0.5, after >= 0.5
    assert changes.by_group["better"].tolist() == (now & ~was).groupby(FRAME["g"]).sum().tolist()
    assert changes.by_group["worse"].tolist() == (was & ~now).groupby(FRAME["g"]).sum().tolist()
    worst = changes.segments.iloc[0]
    assert worst["segment"] == "loan is intro"
    assert worst["before"] == pytest.approx(rates(was, data["loan"])["intro"])
    assert worst["after"] == pytest.approx(rates(now, data["loan"])["intro"])


def test_a_lower_price_is_a_gain():
    changes = who_gains(FRAME["score"], FRAME["score"] * (1 - 0.1 * FRAME["g"]), TABLE, favourable="low").by_group
    assert changes["better"].tolist() == [0, FRAME["g"].sum()]
    assert changes["gained"].sum() == pytest.approx(0.1 * FRAME["score"][FRAME["g"] == 1].sum())


def one_weak_proxy(rows, seed):
    """Three groups show only in `z`, which also makes most of the score."""
    rng = np.random.default_rng(seed)
    group, (z, other, noise) = rng.choice(3, rows, p=[0.5, 0.3, 0.2]), rng.normal(size=(3, rows))
    z = z - np.array([0, 0.5, 1.2])[group]
    score = expit(0.9 * z + 0.35 * other + 0.3 * noise + 0.35)
    frame = pd.DataFrame({"g": group, "score": score, "y": (rng.random(rows) < score) * 1})
    return frame, torch.tensor(np.column_stack([z, other])).float()


@pytest.mark.parametrize("seed", range(4))
def test_with_one_weak_proxy_a_shift_neither_misses_nor_selects_nearly_everyone(seed):
    (frame, x), (new, new_x) = one_weak_proxy(3000, seed), one_weak_proxy(30_000, 9)
    budget = Budget(max_gap=0.05, threshold=0.5)
    after = fit_correction(frame["score"], x, fit_weights(frame, [[]], "g"), budget=budget)(new["score"], new_x)
    assert distance(budget, after, new) < 0.09
    assert 0.35 < (after >= 0.5).double().mean() < 0.65


def test_on_few_rows_with_one_weak_proxy_the_share_selected_stays_near_a_half():
    (new, new_x), budget, shares = one_weak_proxy(10_000, 9), Budget(max_gap=0.05, threshold=0.5), []
    for seed in range(10, 35):
        frame, x = one_weak_proxy(600, seed)
        shift = fit_correction(frame["score"], x, fit_weights(frame, [[]], "g"), budget=budget)
        shares.append(float((shift(new["score"], new_x) >= 0.5).double().mean()))
    assert min(shares) > 0.35
    assert max(shares) < 0.65
