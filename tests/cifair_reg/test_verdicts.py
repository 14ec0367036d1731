"""What makes a verdict safe to sign: no missed causes, balanced weights, people counted once, and help when unsure."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit
from scipy.stats import ks_2samp
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression

import cifair_cli
import graphs
from benchmarks.verdicts import SHAPES, from_shape, hidden_covered, people_covered
from cifair_reg import (
    FairnessWarning,
    PropensityWeights,
    decision_gap,
    fit_weights,
    hidden_confounding,
    provable_budget,
)
from cifair_reg.weights import _propensity
from tests.helpers.marks import without_charts
from tests.helpers.tables import applicants


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def plain(group, **options):
    return PropensityWeights(np.ones(len(group)), group, **options)


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
def test_a_cause_that_no_correlation_shows_is_found_and_its_unfairness_with_it(shape):
    frame, _, scores, truth = from_shape(shape, 4, (1.2, 1.2))
    found = cifair_cli.audit(frame.assign(score=scores), prediction="score", sensitive="a", max_gap=0.1)
    assert found["verdict"] == "not met"
    assert found["unadjusted"]["gap_high"] < 0.1
    assert found["gap_low"] <= truth <= found["gap_high"]
    assert "possible-cause-added" in found["note_codes"]
    assert "holds under only" in found["verdict_in_words"]


def test_trees_find_a_shape_of_three_columns_and_knowledge_is_never_overruled():
    rng = np.random.default_rng(0)
    z = rng.random((8000, 5)) < 0.5
    frame = pd.DataFrame(z, columns=list("pqrst")).assign(a=rng.random(8000) < 0.15 + 0.7 * (z[:, :3].sum(1) % 2))
    assert graphs.identify(frame, None, "a", check_causes=False)[1] == [{("a",): ()}]
    assert set(graphs.identify(frame, None, "a")[1][-1]["a",]) >= set("pqr")
    assert graphs.identify(frame, None, "a", knowledge=graphs.Knowledge(exogenous="a"))[1] == [{("a",): ()}]
    tiers = graphs.Knowledge(tiers=[list("pqrst"), ["a"]])
    (only,) = graphs.identify(frame, None, "a", knowledge=tiers)[1]
    assert set(only["a",]) >= set("pqr")


@pytest.mark.parametrize(("shape", "seed"), [("U-shape", 121), ("product", 121), ("product", 125), ("either-or", 116)])
def test_a_cause_is_found_beside_an_effect_or_as_the_partner_of_a_neighbour(shape, seed):
    """In these samples the linear tests join one of the causes to the groups, or to their effect, by chance."""
    frame, clusters, *_ = from_shape(shape, seed)
    causes = {"z0"} if shape == "U-shape" else {"z0", "z1"}
    assert any(causes <= set(one["a",]) for one in graphs.identify(frame, clusters, "A")[1])


def test_an_admissible_clusters_missed_cause_is_found_and_a_parents_child_is_not_taken_for_one():
    rng = np.random.default_rng(1)
    z, u = rng.normal(size=(2, 6000))
    a = rng.logistic(size=6000) < 3 * z
    frame = pd.DataFrame({"a": a, "z": z, "u": u, "child": z + 0.3 * rng.normal(size=6000)})
    frame["d"] = rng.logistic(size=6000) < a + 2 * np.abs(u) - 2
    backwards = [(late, early) for late in ("child", "a", "d") for early in ("z", "u")]
    known = graphs.Knowledge(forbidden=[*backwards, ("a", "child"), ("d", "child"), ("d", "a")])
    assert graphs.identify(frame, None, "a", ["d"], knowledge=known)[1] == [{("a",): ("z",), ("d",): ("a", "u")}]


@pytest.mark.parametrize(
    ("cause", "estimator"),
    [
        (lambda z: z[0], DummyClassifier()),
        (lambda z: 2 * np.abs(z[0]) - 1.6, LogisticRegression()),
        (lambda z: np.sign(z[0] * z[1]), LogisticRegression()),
        (lambda z: 2 * np.sin(5 * z[0] + 2 * z[1]), LogisticRegression()),
    ],
)
def test_weights_that_do_not_balance_their_columns_never_give_met(cause, estimator):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(2, 16_000))
    frame = {"p": z[0], "q": z[1], "a": rng.logistic(size=16_000) < cause(z)}
    with pytest.warns(FairnessWarning, match="adjustment failed"):
        gap = decision_gap(rng.normal(size=16_000), fit_weights(frame, [["p", "q"]], "a", estimator=estimator))
    assert gap.value < 0.05
    assert gap.verdict(0.9) == "too few rows to tell"
    assert "adjustment failed" in gap.in_words(0.1)


def test_a_set_gets_the_same_weights_alone_as_among_many_and_needs_no_network(monkeypatch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(5000, 9)), columns=list("pqrstuvwx"))
    frame["a"] = rng.logistic(size=5000) < frame["p"] - frame["q"] / 2 + 1.5 * frame["x"].abs() - 1
    sets, networks, fit = [["p", name] for name in "qrstuvwx"] + [["q"]], [], _propensity.Networks.fit
    monkeypatch.setattr(_propensity.Networks, "fit", lambda *given: networks.append(1) or fit(*given))
    shared = fit_weights(frame, sets, "a")
    assert (len(networks), shared.unbalanced) == (0, None)  # calibration mends the U-shape in x
    for index in (0, 7):
        alone = fit_weights(frame, [sets[index]], "a")
        assert torch.equal(alone.weights[:, 0], shared.weights[:, index])


def test_copies_of_each_person_give_the_interval_of_the_people():
    rng = np.random.default_rng(0)
    group, scores = rng.integers(3, size=400), rng.normal(size=400)
    person = np.repeat(np.arange(400), 7)
    expected, names = decision_gap(scores, plain(group)), [f"p{k}" for k in person]
    table = plain(group[person], ids=names)
    for gap in (decision_gap(scores[person], plain(group[person]), ids=names), decision_gap(scores[person], table)):
        assert (gap.value, gap.low, gap.high) == pytest.approx((expected.value, expected.low, expected.high))


@pytest.mark.parametrize("effect", [0, 0.5])
@pytest.mark.slow
def test_the_interval_covers_the_truth_with_1_to_40_rows_a_person(effect):
    assert people_covered(effect, 30) >= 0.9


def test_repeats_in_an_id_get_a_notice_and_split_by_widens_the_interval():
    rng, person = np.random.default_rng(3), np.repeat(np.arange(300), 30)
    frame = pd.DataFrame({"who": person, "a": rng.integers(2, size=300)[person], "s": rng.normal(size=300)[person]})
    options = {"prediction": "s", "sensitive": "a", "id": "who", "max_gap": 0.02}
    by_row, by_person = cifair_cli.audit(frame, **options), cifair_cli.audit(frame, split_by="who", **options)
    assert by_row["verdict"] == "not met"
    assert "`split_by='who'`" in by_row["notes"][0]
    assert (by_person["gap_low"], by_person["notes"]) == (0, [])


@pytest.mark.parametrize("groups", [2, 4])
def test_the_gap_by_chance_and_the_provable_budget_are_what_fair_scores_show(groups):
    rng, table = np.random.default_rng(0), plain(np.arange(2000) % groups)
    gaps = [decision_gap(rng.normal(size=2000), table) for _ in range(150)]
    assert gaps[0].by_chance == pytest.approx(np.median([gap.value for gap in gaps]), rel=0.12)
    budget = provable_budget(table).budget
    assert 0.65 < np.mean([gap.verdict(budget) == "met" for gap in gaps]) < 0.92


@pytest.mark.parametrize(("shift", "lean"), [(0.15, "met"), (0.36, "not met")])
def test_the_rows_that_an_undecided_verdict_asks_for_settle_it_the_way_that_it_leans(shift, lean):
    def gap_of(rows):
        group = np.arange(rows) % 2
        return decision_gap(
            torch.special.ndtri((torch.arange(rows) + 0.5) / rows).numpy() + shift * group, plain(group)
        )

    leans, rows = gap_of(1600).outlook(0.1)
    assert (gap_of(1600).verdict(0.1), leans, gap_of(rows).verdict(0.1)) == ("too few rows to tell", lean, lean)
    assert rows < 25_000
    assert f'leans towards "{lean}". About {rows:,} rows' in gap_of(1600).in_words(0.1)


def test_small_groups_are_listed_beside_a_verdict_on_the_rest():
    group = np.repeat([0, 1, 2], [5000, 5000, 12])
    scores = np.random.default_rng(0).normal(size=len(group))
    gap = decision_gap(scores, plain(group))
    assert gap.without_small_groups().value == pytest.approx(ks_2samp(scores[:5000], scores[5000:10_000]).statistic)
    assert (gap.verdict(0.1), gap.without_small_groups().verdict(0.1)) == ("too few rows to tell", "met")
    assert "Too small to measure: [group 2] with 12 rows. Among the other groups" in gap.in_words(0.1)


def test_not_met_says_when_it_holds_under_every_set():
    group = np.arange(2000) % 2
    gap = decision_gap(np.linspace(0, 1, 2000) + group, PropensityWeights(np.ones((2000, 3)), group))
    assert "every one of the 3 adjustment sets" in gap.in_words(0.1)


@pytest.mark.slow
def test_the_bounds_at_a_hidden_causes_strength_hold_the_true_gap_where_the_interval_does_not():
    bounds, interval = hidden_covered(2, 20)
    assert bounds == 1
    assert interval < 0.5


@pytest.mark.parametrize("shift", [0, 0.8])
def test_the_odds_ratio_is_where_the_bounds_cross_the_budget(shift):
    rng = np.random.default_rng(0)
    z = rng.integers(2, size=20_000)
    a = rng.random(20_000) < expit(np.log(3) * (2 * z - 1))
    found = hidden_confounding(
        rng.normal(size=20_000) + shift * a, fit_weights({"a": a, "z": z}, [["z"]], "a"), max_gap=0.1
    )
    assert found.bounds(1) == pytest.approx((found.gap.low, found.gap.high))
    assert found.bounds(found.odds_ratio)[0 if shift else 1] == pytest.approx(0.1, abs=0.002)
    assert found.measured_odds_ratio == pytest.approx(3, rel=0.06)


@pytest.mark.slow
@without_charts
def test_prove_aims_lower_and_says_when_it_is_out_of_reach(capsys):
    options = {
        "target": "approved",
        "sensitive": "sex",
        "exogenous": "sex",
        "trainer": {"max_steps": 30},
        "prove": True,
    }
    proved = cifair_cli.fit(applicants(9000), max_gap=0.1, **options).summary
    assert proved["verdict"] == "met"
    assert proved["aim"] < 0.04
    assert proved["split_rows"]["test"] == 3150
    assert proved["test"]["auc"] > 0.78
    assert "even a fair model could only be shown to have a gap under" in capsys.readouterr().err
    short = cifair_cli.fit(applicants(1000), max_gap=0.1, **options).summary
    assert short["aim"] == 0.1
    assert any("proof-out-of-reach" in note and "] would need about" in note for note in short["notes"])
    with pytest.raises(ValueError, match="needs a budget"):
        cifair_cli.fit(applicants(), penalty_weight=1, **options)


@without_charts
def test_a_model_that_misses_the_lower_aim_of_a_proof_says_so():
    frame = applicants(9000)[["sex", "income", "approved"]]  # any score of income alone has a wide gap
    options = {"exogenous": "sex", "sensitive_inputs": False, "trainer": {"max_steps": 1}}
    found = cifair_cli.fit(frame, target="approved", sensitive="sex", max_gap=0.1, prove=True, **options).summary
    assert found["aim"] < 0.1
    assert any(f"No model reached a gap of {100 * found['aim']:.3g} points" in note for note in found["notes"])


@pytest.mark.slow
def test_the_loans_meet_their_budget_and_show_their_true_gap():
    with warnings.catch_warnings(action="error", category=FairnessWarning):
        warnings.filterwarnings("ignore", r".*reads age.*\[protected-column-read\]")
        found = cifair_cli.fit("loans", prove=True, trainer={"max_steps": 60}).summary
    assert found["adjustment_sets_in_words"] == ["married given age, region"]
    assert found["test"]["auc"] > 0.75
    assert found["verdict"] == "met"
    assert found["test"]["gap_low"] <= found["true_gap"] <= found["test"]["gap_high"]
