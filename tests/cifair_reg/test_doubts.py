"""What a verdict says that it measured, what cannot bear one, and what would settle it."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

from benchmarks import coverage
from cifair_reg import (
    Budget,
    FairnessWarning,
    InterventionalDecisionGap,
    PropensityWeights,
    RepairedClassifier,
    decision_gap,
    fit_weights,
    selection_rates,
)
from tests.helpers.decisions import borrowers, confounded, ratio

RATIO = Budget(min_ratio=0.8, threshold=0)


@pytest.mark.parametrize(
    ("sets", "admissible", "basis"),
    [([[]], [], "as observed"), ([["cause"]], [], "adjusted"), ([[]], ["cause"], "like for like")],
)
def test_a_verdict_says_its_basis_and_gives_the_observed_ratio_beside_another(sets, admissible, basis):
    frame, scores = confounded()
    table = fit_weights(frame, sets, "g", admissible, weight=1 + frame.index % 2 * (basis == "as observed"))
    found = decision_gap(scores, table, budget=RATIO)
    assert f"All pairs of groups are compared, {basis}" in found.in_words()
    observed = f"Without adjustment, the lowest ratio is {ratio(scores >= 0, frame['g']):.2f}."
    assert (observed in found.in_words()) == (basis != "as observed")


def test_the_first_question_is_about_the_cause_that_decides_the_verdict():
    frame, scores = confounded()
    sets = [
        [*cause, *idle, *child] for cause in ([], ["cause"]) for idle in ([], ["idle"]) for child in ([], ["child"])
    ]
    found = decision_gap(scores, fit_weights(frame, sets, "g"), budget=RATIO)
    first = found.questions()[0]
    assert first.columns == ("cause",)
    assert (first.if_yes, first.if_no) == (max(found.per_set[4:]), max(found.per_set[:4]))
    assert "whether cause causes g" in found.in_words()
    assert found.questions(0.1) == []  # met under every set


@pytest.mark.parametrize("case", coverage.CASES)
def test_wrong_verdicts_are_as_rare_as_promised(case):
    found = coverage.verdicts_in(case, seed=1, runs=80)
    assert found['A fair model is "not met"'] <= 0.025
    assert found['One just beyond it is "met"'] <= 0.025


def test_a_tiny_group_sets_no_figure_and_is_no_base_for_ratios():
    group = np.repeat([0, 1, 2], [3000, 3000, 10])
    selected = np.concatenate([np.arange(3000) < 600, np.arange(3000) < 570, np.ones(10, bool)])
    table, budget = PropensityWeights(np.ones(6010), group), Budget(min_ratio=0.8, threshold=1)
    found = decision_gap(selected, table, budget=budget)
    assert found.in_words().startswith("Not met, but only for a small group")
    assert "at 0.95 times the rate of [group 0] (95% interval" in found.in_words().partition(". But")[0]
    lines = selection_rates(selected, table, threshold=1)
    assert lines["ratio"].tolist() == pytest.approx([1, 0.95, 5])
    assert lines["too_small"].tolist() == [False, False, True]
    metric = InterventionalDecisionGap(table, budget=budget)
    metric.update(table.group.new_tensor(selected).float(), range(6010))
    assert float(metric.compute()) == pytest.approx(0.05)


@pytest.mark.parametrize("budget", [{"threshold": 0.5, "equal": "opportunity"}, {"equal": "odds"}], ids=str)
@pytest.mark.parametrize("unknown", ["turned down", "at random"])
def test_outcomes_known_only_for_the_selected_withhold_met(budget, unknown):
    frame = borrowers(9000)
    scores, table = 1 - frame["risk"], fit_weights(frame, [[]], "g")
    target = frame["repaid"].where(scores >= 0.5 if unknown == "turned down" else frame.index % 2 == 0)
    found = decision_gap(scores, table, budget=Budget(max_gap=0.5, **budget), target=target)
    assert found.verdict() == ("met" if unknown == "at random" else "too few rows to tell")
    assert ("outcomes are on record mostly or only" in found.in_words()) == (unknown == "turned down")


def test_outcomes_of_a_top_hundredth_withhold_met_at_every_threshold():
    frame = borrowers(30_000)
    target = frame["repaid"].where(frame["risk"] < frame["risk"].quantile(0.01))
    budget = Budget(max_gap=0.9, equal="opportunity")
    found = decision_gap(-frame["risk"], fit_weights(frame, [[]], "g"), budget=budget, target=target)
    assert found.doubts == ("selective outcomes",)


def test_rows_of_the_selected_alone_withhold_met_on_equal_opportunity():
    frame = borrowers().query("risk < 0.5")
    budget = Budget(max_gap=0.05, threshold=0.5, equal="opportunity")
    found = decision_gap(1 - frame["risk"], fit_weights(frame, [[]], "g"), budget=budget, target=frame["repaid"])
    assert found.verdict() == "too few rows to tell"


@pytest.mark.parametrize("weights", ["probabilities", "rounded", "couples", "couples in a survey"])
def test_weights_that_add_up_to_one_over_an_ids_groups_withhold_met(weights):
    rng = np.random.default_rng(0)
    chance, survey = rng.random(4000), rng.uniform(1, 3, 4000)
    pairs = {
        "probabilities": (chance, 1 - chance),
        "rounded": (chance.round(2), (1 - chance).round(2)),
        "couples": (np.ones(4000),) * 2,
        "couples in a survey": (survey,) * 2,
    }[weights]
    frame = pd.DataFrame({"g": np.repeat([0, 1], 4000), "id": np.tile(range(4000), 2), "w": np.concatenate(pairs)})
    found = decision_gap(np.tile(rng.random(4000), 2), fit_weights(frame, [[]], "g", weight="w", ids="id"))
    assert (found.verdict(0.1) == "met") == weights.startswith("couples")
    assert ("probable group" in found.in_words(0.1)) != weights.startswith("couples")


@pytest.mark.parametrize("level", ["Unknown", "Prefer not to say", "Information not provided", "N/A"])
def test_a_level_that_means_no_answer_gets_a_notice(level):
    with pytest.warns(FairnessWarning, match=f"'{level}' in 'g' counts as a group"):
        fit_weights(borrowers(300).replace({"c": level}), [[]], "g")


def test_an_estimator_lets_the_outcome_explain_whose_group_is_on_record():
    rng = np.random.default_rng(0)
    y = rng.random(8000) < 0.5
    group = np.where(rng.random(8000) < np.where(y, 0.9, 0.2), rng.integers(2, size=8000), np.nan)
    X = pd.DataFrame({"g": group, "x": y + 3 * rng.normal(size=8000)})
    table = RepairedClassifier(LogisticRegression(), "g", max_gap=0.5, missing="keep").fit(X, y).table_
    assert np.average(y, weights=table.weights[:, 0]) == pytest.approx(0.5, abs=0.03)
