"""A repair evens out a small group roughly, and does not spoil the large ones for it. The truth is by intervention."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from benchmarks.peers import AT_ONE_HALF, confounded_contest
from benchmarks.truth import kolmogorov_gap
from cifair_reg import Budget, FairnessWarning, PropensityWeights, RepairedClassifier, fit_repair
from cifair_reg.repair import Candidate, Repairs, best_of

pytestmark = pytest.mark.filterwarnings("ignore::cifair_reg.FairnessWarning")
DIFFERENCE = Budget(max_gap=0.05, threshold=0.5)


def people(group, effects, seed=0):
    """Each group adds its effect to `merit`, and the third shows in `proxy`. One seed gives the same people."""
    rng = np.random.default_rng(seed)
    merit, luck, proxy, outcome = *rng.normal(size=(3, len(group))), rng.random(len(group))
    merit = merit + np.array(effects)[group]
    columns = {"g": group, "merit": merit, "luck": luck, "proxy": proxy + 4 * (group == 2)}
    return pd.DataFrame(columns).assign(senior=np.arange(len(group)) % 2), 1 * (outcome < expit(2 * merit + luck))


_X, _Y = people(np.zeros(4000, int), [0], seed=9)
MODEL = LogisticRegression().fit(_X[["merit", "luck"]], _Y)


def repaired(sizes, effects, budget, **options):
    X, y = people(np.repeat(range(len(sizes)), sizes), effects)
    return RepairedClassifier(MODEL, "g", budget=budget, cv="prefit", **options).fit(X, y)


def intervened(model, effects):
    """The scores of the same new people, put in each group."""
    frames = (people(np.full(10_000, group), effects, seed=1)[0] for group in range(len(effects)))
    return [model.predict_proba(X[model.feature_names_in_])[:, 1] for X in frames]


def distance(budget, scores):
    if budget.is_plain:
        return kolmogorov_gap([one[:, None] for one in scores])
    figures = np.array([np.mean(one if budget.is_mean else one >= budget.threshold) for one in scores])
    return budget.distance(figures.max(), figures.min())


@pytest.mark.filterwarnings("ignore:The data alone says")
@pytest.mark.slow
def test_groups_with_few_positives_get_equal_opportunity_under_the_true_interventions():
    contest = confounded_contest(1)

    def gap(scorer):
        each = zip(contest.judged(scorer)[1], contest.by_group, strict=True)
        return np.ptp([np.mean(scores[rows["y"] == 1] >= 0.5) for scores, rows in each])

    with pytest.warns(FairnessWarning, match="a_1=0, a_2=0.*It is rough"):
        scorer = contest.ours(AT_ONE_HALF["Equal opportunity at 2 points"])
    assert gap(contest.scores) > 0.5
    assert gap(scorer) < 0.1  # the budget, and two standard errors of a rate of 0.95 in 26 effective rows


@pytest.mark.parametrize(
    ("budget", "options"),
    [
        (DIFFERENCE, {}),
        (DIFFERENCE, {"hide_sensitive": True}),
        (DIFFERENCE, {"level_up": True}),
        (DIFFERENCE, {"admissible": "senior"}),
        (DIFFERENCE, {"admissible": "senior", "pooled": True}),
        (Budget(max_gap=0.05, threshold=0.5, reference=0), {}),
        (Budget(min_ratio=0.8, threshold=0.5), {}),
        (Budget(max_gap=0.05), {}),
        (Budget(max_mean_gap=0.05), {}),
    ],
    ids=str,
)
def test_a_small_group_far_behind_is_repaired_roughly_with_a_notice(budget, options):
    effects = [0, 0, -2]
    with pytest.warns(FairnessWarning, match="g=2 rests on under 40"):
        after = intervened(repaired([1500, 1500, 40], effects, budget, **options), effects)
    assert distance(budget, after) < 0.6 * distance(budget, intervened(MODEL, effects))
    assert distance(budget, after[:2]) < budget.limit


def test_a_small_group_that_differs_by_chance_calls_for_no_repair():
    assert repaired([1500, 1500, 20], [0, 0, 0], DIFFERENCE).method_ == "given scores"


@pytest.mark.parametrize("budget", [DIFFERENCE, Budget(max_gap=0.05)], ids=str)
def test_levelling_up_does_not_raise_the_large_groups_to_a_small_one(budget):
    effects = [0, -1, 3]
    after = intervened(repaired([1500, 1500, 20], effects, budget, level_up=True, method="maps"), effects)
    assert np.mean(after[0] >= 0.5) == pytest.approx(0.5, abs=0.02)
    assert distance(budget, after[:2]) < 2 * budget.limit


def test_a_small_group_that_stays_beyond_the_budget_does_not_keep_the_large_ones_from_their_repair():
    X, _ = people(np.repeat(range(3), [1500, 1500, 30]), [0, -0.3, -9])
    given = torch.tensor(X[["merit"]].to_numpy())
    table, rows = PropensityWeights(np.ones(len(X)), X["g"]), np.arange(len(X))
    repairs = Repairs(given, given, None, None, table, rows, rows, Budget(max_gap=0.05, threshold=0))
    evened = given + 0.3 * (table.group == 1)[:, None]
    assert best_of([repairs._judged("given", given), repairs._judged("evened", evened)]).name == "evened"


@pytest.mark.parametrize(("gap", "chosen"), [(0.15, "maps"), (0.05, "shift")])
def test_the_more_accurate_repair_gives_way_if_only_chance_excuses_its_gap(gap, chosen):
    candidates = [Candidate("maps", error=0.11, excess=0.2, gap=0.03), Candidate("shift", 0.1, 0.9, gap)]
    assert Repairs(*[None] * 7, DIFFERENCE).chosen(candidates).name == chosen


def test_a_heavy_row_far_from_the_cut_off_does_not_loosen_the_budget():
    group = np.repeat([0, 1], [2000, 200])
    scores = np.append(np.linspace(0.2, 1, 2000), np.linspace(0, 0.6, 200))
    weights = np.where(scores == 0, 50.0, 1)
    after = fit_repair(scores, PropensityWeights(weights, group), budget=DIFFERENCE)(scores, group).numpy()
    assert np.ptp([np.average(after[group == one] >= 0.5, weights=weights[group == one]) for one in (0, 1)]) <= 0.05


def test_rows_of_a_third_each_do_not_drag_the_large_groups_to_their_rate():
    group = np.repeat(range(4), [2000, 2000, 3, 3])
    scores = np.concatenate([np.linspace(0, 0.55, 2000), np.linspace(0, 0.6, 2000), [0.1, 0.2, 0.3] * 2])
    table = PropensityWeights(np.ones(len(group)), group)
    after = fit_repair(scores, table, budget=Budget(min_ratio=0.8, threshold=0.5))(scores, group).numpy()
    rates = [np.mean(after[group == one] >= 0.5) for one in (0, 1)]
    assert 0.09 < 0.8 * max(rates) <= min(rates) < 0.17


def test_under_equal_odds_a_group_with_one_outcome_is_repaired_on_that():
    X, y = people(np.repeat(range(3), [1500, 1500, 30]), [0, 0, -1.5])
    y, scores = np.where(X["g"] == 2, 1, y), MODEL.predict_proba(X[["merit", "luck"]])[:, 1]
    table, budget = PropensityWeights(np.ones(len(X)), X["g"]), Budget(max_gap=0.05, threshold=0.5, equal="odds")
    after = fit_repair(scores, table, budget=budget, target=y)(scores, table.group).numpy()
    assert np.ptp(pd.Series(after >= 0.5)[y == 1].groupby(X["g"]).mean()) <= 0.05
