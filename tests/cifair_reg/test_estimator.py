"""The one estimator: against textbook AIPW, by every route, and on the tables that once gave a false verdict."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit, ndtr
from sklearn.dummy import DummyClassifier

from cifair_reg import Budget, FairnessWarning, PropensityModel, PropensityWeights, decision_gap, fit_weights
from cifair_reg import selection_rates as rates_of
from cifair_reg.measures import _outcome_model
from cifair_reg.measures._estimate import Estimator, Measurement

MEANS = Budget(max_mean_gap=0.05)
pytestmark = pytest.mark.filterwarnings("ignore::cifair_reg.FairnessWarning")


def reloaded(table):
    table.save(file := io.BytesIO())
    return PropensityWeights.load(io.BytesIO(file.getvalue()))


def signed(gap):
    """Group 1's mean minus group 0's, and the half width of its interval."""
    amounts = gap.worst.amounts
    return amounts.difference * (1 if gap.worst.groups == (1, 0) else -1), (amounts.high - amounts.low) / 2


def confounded(rows, seed=0, slope=0.8):
    rng = np.random.default_rng(seed)
    x, noise = rng.normal(size=(2, rows))
    return pd.DataFrame({"x": x, "g": 1 * (rng.random(rows) < expit(slope * x - 0.5))}), noise


@pytest.mark.parametrize("sampled", [False, True])
def test_it_is_aipw_with_the_true_models_and_has_that_influence_functions_error(sampled, monkeypatch):
    monkeypatch.setattr(_outcome_model, "SAMPLE_ROWS", 15_000 if sampled else 10**6)
    frame, noise = confounded(20_000)
    x, g = frame["x"].to_numpy(), frame["g"].to_numpy()
    means, chance = np.stack([100 + 5 * x, 97 + 15 * x]), expit(0.8 * x - 0.5)
    y = means[g, range(len(g))] + 4 * noise
    terms = means[1] - means[0] + 4 * noise * (g / chance - (1 - g) / (1 - chance))
    error = terms.std() / len(g) ** 0.5
    found, reach = signed(decision_gap(y, fit_weights(frame, [["x"]], "g"), budget=MEANS))
    if sampled:  # the correction then has the sample's noise
        assert abs(found + 3) < reach
        assert 1.1 * 1.96 * error < reach < 2.5 * 1.96 * error
    else:
        assert found == pytest.approx(terms.mean(), abs=0.3 * error)
        assert reach == pytest.approx(1.96 * error, rel=0.03)


@pytest.mark.parametrize("equal", ["selection", "opportunity"])
def test_weights_that_adjust_for_nothing_still_give_the_true_rates_but_never_met(equal):
    frame, noise = confounded(30_000, slope=0.6)
    target = np.random.default_rng(1).random(len(frame)) < expit(frame["x"])
    table = fit_weights(frame, [["x"]], "g", estimator=DummyClassifier())
    budget = Budget(max_gap=0.05, threshold=0.5, equal=equal)
    gap = decision_gap(frame["x"] + noise, table, budget=budget, target=target)
    assert (
        gap.value < 0.02 < 0.1 < decision_gap(frame["x"] + noise, reloaded(table), budget=budget, target=target).value
    )
    assert (gap.high < 0.05, gap.verdict()) == (True, "too few rows to tell")
    lines = rates_of(frame["x"] + noise, table, threshold=0.5)
    assert lines["intervened_rate"].tolist() == pytest.approx([ndtr(-0.5 / 2**0.5)] * 2, abs=0.012)


@pytest.mark.parametrize("budget", [MEANS, Budget(max_gap=0.05), Budget(min_ratio=0.8, top=0.3)], ids=str)
def test_a_frame_a_file_a_loaded_model_and_saved_weights_with_their_columns_agree(budget, tmp_path):
    frame, noise = confounded(3000)
    frame.to_parquet(path := tmp_path / "rows.parquet")
    PropensityModel([["x"]], "g").fit(frame).save(tmp_path / "model.npz")
    model, table = PropensityModel.load(tmp_path / "model.npz"), fit_weights(frame, [["x"]], "g")
    y = 100 + 10 * np.sin(3 * frame["x"].to_numpy()) + noise
    expected, alone = (decision_gap(y, one, budget=budget) for one in (table, reloaded(table)))
    for found in (
        decision_gap(y, fit_weights(path, [["x"]], "g"), budget=budget),
        decision_gap(y, model.weigh(frame), budget=budget),
        decision_gap(y, model, data=frame, budget=budget),
        decision_gap(y, reloaded(table), data=path, budget=budget),
    ):
        assert (found.value, found.low, found.high) == pytest.approx((expected.value, expected.low, expected.high))
        assert "weights alone" not in found.in_words()
    assert alone.value != pytest.approx(expected.value)
    assert "uses the weights alone" in alone.in_words()
    assert "data=" in decision_gap(y, model, model.transform(frame), budget=budget).in_words()


def test_saved_weights_refuse_the_columns_of_other_rows(tmp_path):
    frame, noise = confounded(500)
    with pytest.raises(ValueError, match="other ones, or in another order"):
        decision_gap(noise, reloaded(fit_weights(frame, [["x"]], "g")), data=frame[::-1])
    frame[::-1].to_parquet(tmp_path / "rows.parquet")
    with pytest.raises(ValueError, match="other ones, or in another order"):
        decision_gap(noise, reloaded(fit_weights(frame, [["x"]], "g")), data=tmp_path / "rows.parquet")
    model = PropensityModel([["x"]], "g").fit(frame)
    with pytest.raises(ValueError, match="not both"):
        decision_gap(noise[::-1], model, model.transform(frame)[::-1], data=frame)
    with pytest.warns(FairnessWarning, match="uses the weights alone"):
        rates_of(noise, reloaded(model.weigh(frame)))


def test_weights_for_another_population_are_not_pulled_back_to_this_one():
    frame, noise = confounded(5000)
    table, y = fit_weights(frame, [["x"]], "g"), 100 + 10 * frame["x"] * frame["g"] + noise
    table = reloaded(table.reweighted(table.weights[:, 0].numpy() * np.where(frame["x"] > 0, 4, 1)))
    found, _ = signed(decision_gap(y, table, budget=MEANS, data=frame))
    assert found == pytest.approx(10 * 0.6 * (2 / np.pi) ** 0.5, abs=0.5)


@pytest.mark.parametrize("truth", [0, 0.07])
@pytest.mark.parametrize("seed", range(3))
def test_a_well_paid_level_that_one_group_lacks_gives_no_false_verdict(truth, seed):
    rng = np.random.default_rng(seed)
    level = rng.choice(list("nesm"), 10_000, p=[0.32, 0.32, 0.32, 0.04])
    g = (level != "m") * rng.integers(2, size=10_000)
    pay = np.where(level == "m", 300, 100) * rng.lognormal(0, 0.2, 10_000) * (1 - truth * (g == 0))
    gap = decision_gap(pay, fit_weights(pd.DataFrame({"level": level, "g": g}), [["level"]], "g"), budget=MEANS)
    assert gap.low <= truth <= gap.high
    assert "would settle" not in gap.in_words()


def test_by_weights_alone_the_interval_allows_for_having_learned_on_other_rows():
    frame, noise = confounded(4000)
    y, rows = (100 + 10 * frame["x"] + noise).to_numpy()[2000:], np.arange(2000, 4000)
    table = reloaded(fit_weights(frame, [["x"]], "g", fit_rows=range(2000)))
    known = PropensityWeights(table.weights, table.group)
    reaches = [signed(decision_gap(y, one, rows, budget=MEANS))[1] for one in (table, known)]
    assert reaches[0] == pytest.approx(2**0.5 * reaches[1], rel=0.05)


@pytest.mark.parametrize("effect", [0, 0.3])
def test_a_column_that_moves_only_the_groups_costs_little_width(effect):
    """With a slight effect on the scores, the interval must still hold the truth."""
    rng = np.random.default_rng(0)
    x, instrument, noise = rng.normal(size=(3, 6000))
    frame = pd.DataFrame({"x": x, "i": instrument, "g": 1 * (rng.random(6000) < expit(0.5 * x + 2.5 * instrument))})
    y = 100 + 10 * x + 10 * noise + effect * instrument
    both, one = (fit_weights(frame, [names], "g") for names in (["x", "i"], ["x"]))
    (found, reach), (_, least) = (signed(decision_gap(y, table, budget=MEANS)) for table in (both, one))
    assert abs(found) < reach < 1.6 * least
    assert signed(decision_gap(y, reloaded(both), budget=MEANS))[1] > 1.8 * reach


def branches(levels, rows=12_000):
    rng = np.random.default_rng(0)
    wealth, branch = rng.normal(size=levels), rng.integers(levels, size=rows)
    g = 1 * (rng.random(rows) < expit(0.8 * wealth[branch]))
    pay = 50_000 * np.exp(0.15 * wealth[branch] + rng.normal(0, 0.1, rows)) * (1 - 0.1 * g)
    return pd.DataFrame({"branch": [f"B{one}" for one in branch], "g": g}), pay


@pytest.mark.parametrize("roles", [([["branch"]], "g"), ([[]], "g", ["branch"])], ids=["cause", "admissible"])
def test_six_hundred_levels_are_adjusted_for_by_the_weights_and_by_the_outcome_model(roles, tmp_path):
    frame, pay = branches(600)
    PropensityModel(*roles).fit(frame).save(tmp_path / "model.npz")
    table = PropensityModel.load(tmp_path / "model.npz").weigh(frame)
    for one, tolerance in ((table, 0.008), (reloaded(table), 0.015)):
        gap = decision_gap(pay, one, budget=MEANS)
        assert (gap.value, gap.verdict()) == (pytest.approx(0.1, abs=tolerance), "not met")


def test_levels_too_thin_to_compare_the_groups_in_withhold_met():
    frame, pay = branches(4000)
    with pytest.warns(FairnessWarning, match="levels of branch that are too rare"):
        table = fit_weights(frame, [["branch"]], "g")
    gap = decision_gap(pay, table, budget=Budget(max_mean_gap=0.9))
    assert gap.low <= 0.1 <= gap.high
    assert gap.verdict() == "too few rows to tell"


@pytest.mark.parametrize(("jobs", "penalty"), [(15, 0), (15, 0.22), (60, 0.22)])
def test_like_for_like_looks_at_every_large_enough_level_and_pools_years_that_start_at_zero(jobs, penalty):
    rng = np.random.default_rng(7)
    job, years, g = rng.integers(jobs, size=12_000), rng.integers(35, size=12_000), rng.random(12_000) < 0.5
    rarest = np.bincount(job).argmin()
    pay = np.exp(0.03 * job + 0.01 * years + rng.normal(0, 0.08, 12_000)) * (1 - penalty * g * (job == rarest))
    frame = pd.DataFrame({"job": [f"J{one}" for one in job], "years": years, "g": g})
    gap = decision_gap(pay, fit_weights(frame, [[]], "g", ["job", "years"]), budget=MEANS)
    assert gap.high < 0.05
    assert {name for name, pair in gap.slices if pair.low > 0.05} == ({f"job is J{rarest}"} if penalty else set())
    assert gap.verdict() == ("too few rows to tell" if penalty else "met")


@pytest.mark.parametrize("share", [0.05, 0.01, 0])
def test_amounts_that_are_mostly_zero_are_measured_and_seldom_wrongly_not_met(share):
    rng, table = np.random.default_rng(0), PropensityWeights(np.ones(10_000), np.arange(10_000) < 400)
    claims = (rng.random((100, 10_000)) < share) * np.exp(rng.normal(7, 1.2, (100, 10_000)))
    gaps = [decision_gap(one, table, budget=MEANS) for one in claims]
    assert sum(gap.verdict() != "too few rows to tell" for gap in gaps) <= 2
    assert all(0 <= gap.low <= gap.value <= gap.high <= 1 for gap in gaps)


def separated():
    rng = np.random.default_rng(0)
    x, z, noise = rng.normal(size=(3, 4000))
    return pd.DataFrame({"x": x, "z": z, "g": 1 * (x + 0.15 * rng.normal(size=4000) > 0)}), noise


def test_without_overlap_there_is_no_verdict_either_way_and_no_promise_of_one():
    frame, noise = separated()
    gap = decision_gap(100 + 10 * frame["x"] ** 3 + noise, fit_weights(frame, [["x"]], "g"), budget=MEANS)
    assert (gap.low, gap.high, gap.verdict(), gap.outlook()) == (0, 1, "too few rows to tell", ("neither", 0))
    assert "next to no counterparts" in gap.in_words()
    assert "would settle" not in gap.in_words()
    lines = rates_of(noise, fit_weights(frame, [["x"]], "g"))
    assert (lines["intervened_rate_high"] - lines["intervened_rate_low"]).min() > 0.95


@pytest.mark.parametrize(("slope", "verdict"), [(3, "not met"), (0.03, "met")])
def test_one_set_without_overlap_does_not_hide_that_the_others_agree(slope, verdict):
    frame, noise = separated()
    scores = slope * frame["x"] + 0.5 * (frame["x"] ** 2 - 1) + noise
    gap = decision_gap(scores, fit_weights(frame, [[], ["z"], ["x"]], "g"), budget=Budget(max_gap=0.1))
    assert gap.without_small_groups().verdict() == verdict
    assert gap.verdict() == ("too few rows to tell" if verdict == "met" else verdict)
    assert "Over 2 adjustment sets, the gap" in gap.in_words()
    assert "Under 1 of the 3 adjustment sets" in gap.in_words()


def test_rows_without_a_group_count_in_no_groups_mix():
    rng = np.random.default_rng(0)
    sex, race = rng.choice(["f", "m"], 20_000), rng.choice(["a", "b"], 20_000)
    selected = torch.tensor(rng.random(20_000) < np.where((race == "a") & (sex == "f"), 0.2, 0.8)).double()
    frame = pd.DataFrame({"sex": sex, "race": race, "x": rng.normal(size=20_000)})
    frame.loc[rng.random(20_000) < 0.5, ["sex", "race"]] = None
    lines = rates_of(selected, fit_weights(frame, [[]], ["sex", "race"], missing="keep"), threshold=0.5)
    assert lines.query("by == 'sex'")["intervened_ratio"].min() == pytest.approx(0.625, abs=0.02)


def test_a_set_gets_the_same_estimate_beside_others_as_alone():
    """The first two sets share a basis. The third has other columns, and the last has other rows."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(1500, 2)), columns=["u", "v"])
    frame["group"] = 1 * (frame["u"] + rng.logistic(size=1500) > 0)
    scores = torch.tensor(frame["u"] + frame["v"] + frame["group"])[:, None]
    table = fit_weights(frame, [["u"], ["u"], ["u", "v"], ["u", "v"]], "group")
    table.weights[:, 1] *= torch.linspace(1, 2, 1500)
    table.weights[:200, 3] = 0
    measurement, selected = Measurement.of(table, torch.arange(1500), scores, False), (scores[:, 0] > 0).numpy()
    each = list(measurement.estimators([0]))
    assert [one.basis is each[0].basis for one in each] == [True, True, False, False]
    for index, one in enumerate(each):
        for shared, alone in zip(one.estimate(selected), Estimator(measurement, index).estimate(selected), strict=True):
            np.testing.assert_array_equal(shared, alone)
