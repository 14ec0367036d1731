"""Who is selected: the direction, the classes and ties. How they are written must not change a figure."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LinearRegression, LogisticRegression

from cifair_reg import (
    Budget,
    FairnessBudget,
    FairnessWarning,
    RepairedClassifier,
    RepairedRegressor,
    decision_gap,
    explain_gap,
    fit_correction,
    fit_repair,
    fit_weights,
    hidden_confounding,
    selection_rates,
)
from tests.helpers.decisions import borrowers, rates, ratio

FRAME = borrowers()
TABLE = fit_weights(FRAME, [[]], "g")
BUDGETS = [
    Budget(max_gap=0.05),
    Budget(max_gap=0.05, reference="a"),
    Budget(max_gap=0.05, threshold=0.3, equal="opportunity"),
    Budget(max_gap=0.05, top=0.2, equal="odds"),
    Budget(min_ratio=0.8, threshold=0.3),
    Budget(min_ratio=0.8, top=0.2, reference="a"),
]


def high_and_low(budget):
    """The same budget for the negated risk, and for the risk."""
    threshold = None if budget.threshold is None else -budget.threshold
    return dataclasses.replace(budget, threshold=threshold), dataclasses.replace(budget, favourable="low")


def figures(gap):
    return [gap.value, gap.low, gap.high]


@pytest.mark.parametrize("budget", BUDGETS, ids=str)
@pytest.mark.parametrize("digits", [1, 9], ids=["tied", "distinct"])
@pytest.mark.parametrize("seed", range(2))
def test_negating_the_scores_and_shuffling_the_rows_change_nothing(budget, digits, seed):
    frame = borrowers(2000, seed).round({"risk": digits})
    table, order = fit_weights(frame, [["z"]], "g"), np.random.default_rng(seed).permutation(2000)
    high, low = high_and_low(budget)
    first = decision_gap(-frame["risk"], table, budget=high, target=frame["repaid"])
    second = decision_gap(frame["risk"][order], table, order, budget=low, target=frame["repaid"][order])
    assert figures(second) == pytest.approx(figures(first))
    assert second.verdict() == first.verdict()
    bounds = [
        hidden_confounding(scores, table, budget=own, target=frame["repaid"]).bounds(1.3)
        for scores, own in ((-frame["risk"], high), (frame["risk"], low))
    ]
    assert bounds[0] == pytest.approx(bounds[1])


def test_a_low_score_at_the_threshold_is_selected():
    risk = FRAME["risk"].round(1)
    found = decision_gap(risk, TABLE, budget=Budget(min_ratio=0.8, threshold=0.3, favourable="low"))
    assert found.ratio == pytest.approx(ratio(risk <= 0.3, FRAME["g"]))
    assert f"scores of 0.3 or less takes {(risk <= 0.3).sum():,} of 6,000 rows" in found.in_words()
    lines = selection_rates(risk, TABLE, threshold=0.3, favourable="low", target=FRAME["repaid"])
    np.testing.assert_allclose(lines["rate"], rates(risk <= 0.3, FRAME["g"]))
    np.testing.assert_allclose(lines["false_negative_rate"], rates(risk > 0.3, FRAME["g"].where(FRAME["repaid"] > 0)))
    assert lines["calibration_error"].max() < 0.04
    steps = explain_gap(risk, TABLE, FRAME, threshold=0.3, favourable="low")
    assert steps["difference"][0] == pytest.approx(np.ptp(lines["rate"]))


HIRED = (FRAME["risk"] < 0.3).to_numpy()
WRITINGS = [
    (np.where(HIRED, "hired", "rejected"), None),
    (np.where(HIRED, "a", "z"), "a"),
    (pd.Categorical(np.where(HIRED, "yes", "no"), ["yes", "no"]), None),
    (pd.Series(pd.Categorical(np.where(HIRED, "first", "last"), ordered=True)), "first"),
    (HIRED * 1, None),
    (1 - HIRED, 0),
    (1.0 - HIRED, "0"),
    (~HIRED, False),
    (torch.tensor(~HIRED)[:, None], False),
    (np.where(HIRED, 1 + FRAME.index % 2, 3), [1, 2]),
]


@pytest.mark.parametrize(("decisions", "positive"), WRITINGS)
def test_decisions_give_the_same_verdict_however_they_are_written(decisions, positive):
    budget = Budget(min_ratio=0.8, threshold=0.5)
    found = decision_gap(decisions, TABLE, budget=budget, positive=positive)
    assert found.ratio == pytest.approx(ratio(HIRED, FRAME["g"]))
    assert figures(found) == pytest.approx(figures(decision_gap(HIRED, TABLE, budget=budget)))
    np.testing.assert_allclose(selection_rates(decisions, TABLE, positive=positive)["rate"], rates(HIRED, FRAME["g"]))


def test_a_guessed_class_is_named_and_one_that_does_not_occur_is_an_error():
    with pytest.warns(FairnessWarning, match="Took 'hired'"):
        found = decision_gap(WRITINGS[0][0], TABLE, budget=Budget(min_ratio=0.8, threshold=0.5))
    assert "whose decision is 'hired'" in found.in_words()
    for decisions in (HIRED, HIRED * 1, WRITINGS[0][0]):
        with pytest.raises(ValueError, match="'zzz' is not in"):
            decision_gap(decisions, TABLE, positive="zzz")


def test_a_top_share_that_ties_rule_out_gives_the_cut_off_and_share_that_were_used():
    grades = np.digitize(FRAME["risk"], [0.25, 0.9]) + 1
    words = decision_gap(grades, TABLE, budget=Budget(min_ratio=0.8, top=0.5)).in_words()
    assert f"scores of 2 or more takes {(grades >= 2).sum():,} of 6,000 rows" in words
    assert "top 50%" not in words


@pytest.mark.parametrize(
    ("budget", "verdict"),
    [
        (Budget(min_ratio=0.5, threshold=0.2), "too few rows to tell"),  # met if high, and not met if low
        (Budget(max_gap=0.05, threshold=0.3, equal="opportunity"), "too few rows to tell"),
        (Budget(min_ratio=0.8, top=0.2), "not met"),  # either way
        (Budget(max_gap=0.6), "met"),
        (Budget(min_ratio=0.5, threshold=0.2, favourable="high"), "met"),
    ],
    ids=str,
)
def test_scores_against_the_outcome_withhold_a_verdict_that_depends_on_the_direction(budget, verdict):
    found = decision_gap(FRAME["risk"], TABLE, budget=budget, target=FRAME["repaid"])
    assert found.verdict() == verdict
    assert ("`favourable='low'`" in found.in_words()) == (verdict != "met")


def test_a_direction_that_nobody_gave_is_said_to_be_assumed():
    for favourable in (None, "high"):
        budget = Budget(min_ratio=0.5, threshold=0.2, favourable=favourable)
        words = decision_gap(FRAME["risk"], TABLE, budget=budget, target=1 - FRAME["repaid"]).in_words()
        assert ("High scores are taken as favourable" in words) == (favourable is None)


def test_equal_opportunity_among_the_unfavourable_outcome_is_not_met_in_silence():
    budget = Budget(max_gap=0.5, threshold=0.3, equal="opportunity", favourable="low")
    assert decision_gap(FRAME["risk"], TABLE, budget=budget, target=FRAME["repaid"]).verdict() == "met"
    found = decision_gap(FRAME["risk"], TABLE, budget=budget, target=1 - FRAME["repaid"])
    assert found.verdict() == "too few rows to tell"
    assert "go with a target of 0" in found.in_words()


def test_a_named_decision_cannot_be_turned_round_and_one_of_several_is_named():
    budget = Budget(min_ratio=0.8, threshold=0.5)
    with pytest.raises(ValueError, match="would turn that round"):
        decision_gap(1 - HIRED, TABLE, budget=dataclasses.replace(budget, favourable="low"), positive=0)
    decisions = np.where(FRAME["risk"] < 0.1, "fast", np.where(FRAME.index % 2, "slow", "wait"))
    words = decision_gap(decisions, TABLE, budget=budget).in_words()
    assert f"whose decision is 'fast' takes {(decisions == 'fast').sum()} of" in words


@pytest.mark.parametrize("limit", [5, -0.1, float("nan")])
def test_a_limit_in_points_is_an_error(limit):
    with pytest.raises(ValueError, match="between 0 and 1"):
        decision_gap(FRAME["risk"], TABLE).verdict(limit)


@pytest.mark.parametrize("budget", BUDGETS, ids=str)
def test_maps_and_training_treat_a_negated_score_alike(budget):
    high, low = high_and_low(budget)
    risk, target = torch.tensor(FRAME["x"] + FRAME["z"]), torch.tensor(FRAME["repaid"])
    repaired = [
        sign * fit_repair(sign * risk, TABLE, budget=own, target=target)(sign * risk, TABLE.group)
        for sign, own in ((-1, high), (1, low))
    ]
    np.testing.assert_allclose(*repaired, atol=1e-9)
    assert not torch.equal(repaired[1], risk)

    gradients = []
    for sign, own in ((-1, high), (1, low)):
        fairness, scores = FairnessBudget(TABLE, budget=own), risk.float().requires_grad_()
        for rows in torch.arange(6000).split(200):
            fairness(sign * scores[rows], rows, target[rows]).backward()
        gradients.append(scores.grad)
    np.testing.assert_allclose(*gradients, atol=1e-7)
    assert gradients[0].any()


def test_a_correcting_network_repairs_a_rare_selection_of_low_probabilities():
    budget, inputs = Budget(min_ratio=0.8, threshold=0.2, favourable="low"), FRAME[["x", "z"]].to_numpy()
    correction = fit_correction(FRAME["risk"], inputs, TABLE, budget=budget, target=FRAME["repaid"])
    new = borrowers(30_000, 1)
    assert ratio(new["risk"] <= 0.2, new["g"]) < 0.4
    selected = correction(new["risk"], new[["x", "z"]].to_numpy()) <= 0.2
    assert ratio(selected, new["g"]) > 0.75
    assert selected.float().mean() > 0.05  # the noise of a ratio among few must not drive it to select nobody


X = FRAME[["x", "z"]].assign(g=pd.factorize(FRAME["g"], sort=True)[0])
REPAID = FRAME["repaid"].to_numpy() > 0


@pytest.mark.parametrize("terms", [{"min_ratio": 0.8}, {"max_gap": 0.03, "equal": "opportunity"}], ids=str)
@pytest.mark.slow
def test_a_classifier_decides_alike_however_its_labels_are_written(terms):
    def fitted(yes, no, favourable=None, **options):
        y, budget = np.where(REPAID, yes, no), Budget(top=0.3, favourable=favourable, **terms)
        model = RepairedClassifier(LogisticRegression(tol=1e-10), "g", budget=budget, **options).fit(X, y)
        assert model.classes_.tolist() == sorted([yes, no])
        assert np.mean(model.classes_[model.predict_proba(X).argmax(1)] == y) > 0.65
        np.testing.assert_array_equal(model.classes_[(model.decision_function(X) > 0) * 1], model.predict(X))
        return model, model.predict(X) == yes

    first, selected = fitted(1, 0)
    assert first.method_ == "maps"
    others = (
        fitted("hired", "rejected"),
        fitted("a", "b", pos_label="a"),
        fitted(0, 1, pos_label=0),
        fitted(0, 1, "low"),
    )
    for model, own in others:
        np.testing.assert_array_equal(own, selected)
        assert figures(model.gap_) == pytest.approx(figures(first.gap_))


def test_a_classifiers_verdict_is_about_its_own_decisions():
    model = RepairedClassifier(LogisticRegression(), "g", budget=Budget(min_ratio=0.8, top=0.3)).fit(X, REPAID)
    assert model.gap_.thresholds == tuple(model.thresholds_)
    np.testing.assert_array_equal(model.predict(X), model.predict_proba(X)[:, 1] >= model.gap_.thresholds[0])
    assert ratio(model.predict(X), X["g"]) > 0.78


def test_a_regressor_repairs_a_negated_price_alike():
    price = FRAME["x"] + FRAME["z"]
    high, low = high_and_low(Budget(min_ratio=0.8, threshold=-0.5))
    first, second = (
        sign * RepairedRegressor(LinearRegression(), "g", budget=own).fit(X, sign * price).predict(X)
        for sign, own in ((-1, high), (1, low))
    )
    np.testing.assert_allclose(first, second, atol=1e-6)
    assert ratio(second <= -0.5, X["g"]) > 0.77


def test_a_classifier_refuses_what_it_would_not_decide_by_and_its_parameters_survive_pickling():
    budget = Budget(max_gap=0.05, threshold=0.5)
    with pytest.raises(ValueError, match="predict gives the likeliest"):
        RepairedClassifier(LogisticRegression(), "g", budget=budget).fit(X, np.digitize(FRAME["risk"], [0.3, 0.7]))
    with pytest.raises(ValueError, match="pos_label='zzz' is not in y"):
        RepairedClassifier(LogisticRegression(), "g", pos_label="zzz").fit(X, REPAID)
    parameters = RepairedClassifier(LogisticRegression(), "g", budget=budget).get_params(deep=False)
    assert RepairedClassifier(**pickle.loads(pickle.dumps(parameters))).fit(X, REPAID).method_ == "maps"
