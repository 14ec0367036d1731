"""Verdicts on decisions, grades and incomplete records."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import ks_2samp
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

from benchmarks import coverage
from cifair_reg import (
    FairnessWarning,
    PropensityWeights,
    RepairedClassifier,
    decision_gap,
    fit_weights,
    hidden_confounding,
    selection_rates,
)


def plain(group):
    return PropensityWeights(np.ones(len(group)), group)


def test_decisions_get_the_interval_and_the_chance_level_of_two_proportions():
    calls, table = np.r_[np.arange(3000) < 210, np.arange(3000) < 300], plain(np.arange(6000) // 3000)
    gap = decision_gap(calls, table)
    assert (gap.low, gap.value, gap.high) == pytest.approx((0.016, 0.03, 0.044), abs=5e-4)
    assert (gap.verdict(0.01), decision_gap(np.where(calls, "yes", "no"), table)) == ("not met", gap)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [2, 5, "classes"])
def test_the_chance_level_is_that_of_shuffling(kind):
    rng, table = np.random.default_rng(0), plain(np.arange(2000) % 2)
    values = rng.choice(list("abcdefgh"), 2000) if kind == "classes" else rng.integers(kind, size=2000)
    shuffled = [decision_gap(rng.permutation(values), table).value for _ in range(120)]
    assert decision_gap(values, table).by_chance == pytest.approx(np.median(shuffled), rel=0.25)


def test_grades_count_by_their_order_and_without_one_by_their_worst_split():
    rng, group = np.random.default_rng(0), np.arange(8000) % 2
    grades = pd.Series(pd.qcut(np.abs(rng.normal(size=8000) * (1 + group) - 1), 7, labels=list("GBCAFED")))
    ordered = ks_2samp(*(grades.cat.codes[group == one] for one in (0, 1))).statistic
    assert decision_gap(grades, plain(group)).value == pytest.approx(ordered)
    shares = pd.crosstab(grades, group, normalize="columns").diff(axis=1)[1]
    worst = max(
        shares[list(split)].sum() for count in range(1, 7) for split in itertools.combinations("ABCDEFG", count)
    )
    with pytest.warns(FairnessWarning, match="no known order.*ordered category"):
        gap = decision_gap(grades.astype(str), plain(group))
    assert (gap.value, gap.verdict(0.15)) == (pytest.approx(worst), "not met")
    assert hidden_confounding(grades.astype(str), plain(group), max_gap=0.15).odds_ratio > 1


@pytest.mark.parametrize("levels", [3, 20])
def test_grades_in_any_order_get_no_false_met(levels):
    assert coverage.false_met_for_grades(levels, seed=0, runs=10) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "groups", "design"), [(2, 2, "confounded"), (5, 4, "sample weights"), (None, 2, "ids")]
)
def test_each_interval_holds_the_truth(values, groups, design):
    assert min(coverage.covered(values, groups, design, seed=100, runs=80).values()) > 0.9


def test_ids_that_span_groups_and_go_opposite_ways_widen_the_interval():
    calls, table = np.arange(4000) % 2 == np.arange(4000) // 2000, plain(np.arange(4000) // 2000)
    for scores in (calls, calls + np.random.default_rng(0).random(4000) / 9):
        apart, couples = (decision_gap(scores, table, ids=ids) for ids in (None, np.arange(4000) % 2000))
        assert couples.worst.standard_error / apart.worst.standard_error == pytest.approx(2**0.5, rel=0.03)


def test_equal_groups_seldom_show_a_ratio_that_is_surely_under_one():
    rng, table = np.random.default_rng(0), plain(np.arange(8000) % 16)
    alarms = [(selection_rates(rng.random(8000), table, threshold=0.7)["ratio_high"] < 1).any() for _ in range(60)]
    assert np.mean(alarms) < 0.12
    assert selection_rates(rng.random(8000) - 0.2 * (table.group == 3).numpy(), table)["ratio_high"][3] < 1


def test_unbalanced_weights_give_a_verdict_only_if_they_cannot_explain_it():
    rng = np.random.default_rng(0)
    z = rng.integers(5, size=20_000)
    a = rng.random(20_000) < expit(1.3 * (z - 2))
    table, fair = fit_weights({"z": z, "a": a}, [["z"]], "a", clip=2), z + rng.normal(0, 0.5, 20_000)
    assert [decision_gap(one, table).verdict(0.1) for one in (fair, fair + 9 * a)] == [
        "too few rows to tell",
        "not met",
    ]


def test_a_handful_of_rows_is_never_the_headline():
    group = np.r_[np.arange(4000) % 2, [2] * 3]
    words = decision_gap(np.random.default_rng(0).random(4003) + (group == 2), plain(group)).in_words(0.1)
    assert "100.0" not in words.partition(". ")[0]


def test_float32_scores_at_the_threshold_are_selected():
    scores = np.array([0.6, 0.7, 0.7, 0.8], np.float32)
    assert selection_rates(scores, plain([0, 0, 1, 1]), threshold=0.7)["selected"].tolist() == [1, 2]


def test_leaving_out_a_cause_moves_the_gap_as_far_as_not_adjusting_for_it():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(20_000, 3)), columns=["strong", "weak", "free"])
    frame["a"] = rng.logistic(size=20_000) < frame["strong"] + 0.3 * frame["weak"]
    table, scores = fit_weights(frame, [["strong", "weak"]], "a"), frame["strong"] + frame["weak"] + frame["free"]
    found = hidden_confounding(scores, table, max_gap=0.1, data=frame)
    expected = decision_gap(scores, fit_weights(frame, [["weak"]], "a")).value
    assert (list(found.moves), found.moves["strong"]) == (["strong", "weak"], pytest.approx(expected, abs=0.025))
    assert "as strong as strong could overturn" in found.in_words()
    assert "nine rows in ten" in found.in_words()
    assert hidden_confounding(frame["free"], table, max_gap=0.1, data=frame).withstands
    assert "You declared" in hidden_confounding(scores, fit_weights(frame, [[]], "a"), exogenous=True).in_words()


def test_the_known_rows_stand_for_all():
    frame = coverage.partly_recorded(20_000, 0, at_random=False)
    scores, given = (
        np.tanh(3 * frame["x0"]) * (frame["x0"] < 0) - frame["x1"] * (frame["x0"] > 0) / 3,
        frame.drop(columns="group"),
    )
    with pytest.raises(ValueError, match="missing='keep'"):
        fit_weights(given, [[]], "recorded")
    with pytest.warns(FairnessWarning, match="count in no group.*assumes"):
        table = fit_weights(given, [[]], "recorded", missing="keep")
    lines, true = selection_rates(frame["x0"], table, threshold=0), (frame["x0"] >= 0).groupby(frame["group"]).mean()
    assert lines["intervened_rate"][:2].tolist() == pytest.approx(true.tolist(), abs=0.02)
    assert (lines["rate"][:2] - true.to_numpy()).min() > 0.1  # the known rows alone mislead
    unknown = frame["recorded"].isna()
    assert lines.loc[2, ["group", "rows", "selected"]].tolist() == [
        "(no group)",
        unknown.sum(),
        (frame["x0"][unknown] >= 0).sum(),
    ]
    assert (table.summary()["rows"].sum(), set(table.group[unknown].tolist())) == ((~unknown).sum(), {-1})
    expected = ks_2samp(scores[frame["group"]], scores[~frame["group"]]).statistic
    assert decision_gap(scores, table).value == pytest.approx(expected, abs=0.025)


@pytest.mark.slow
def test_a_repair_with_unknown_groups_is_fair_to_all_people():
    frame, new = (coverage.partly_recorded(rows, seed, at_random=False) for seed, rows in enumerate((8000, 20_000)))
    model = RepairedClassifier(LogisticRegression(), "recorded", max_gap=0.1, missing="keep")
    scores = model.fit(frame.drop(columns=["group", "y"]), frame["y"]).predict_proba(new.filter(regex="^x"))[:, 1]
    assert ks_2samp(scores[new["group"]], scores[~new["group"]]).statistic < 0.13
    assert roc_auc_score(new["y"], scores) > 0.68
