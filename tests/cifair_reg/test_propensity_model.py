"""A model that learns once and weighs any rows, and the table that it gives."""

import dataclasses
import io
import pickle
import warnings
import zipfile
from collections import UserDict

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy.special import expit
from scipy.stats import norm
from sklearn.linear_model import LogisticRegression

import graphs
from cifair_reg import (
    Budget,
    FairnessWarning,
    PropensityModel,
    PropensityWeights,
    balance_weights,
    decision_gap,
    explain_gap,
    fit_repair,
    fit_weights,
    hidden_confounding,
    selection_rates,
    who_gains,
)
from cifair_reg.measures._estimate import Measurement
from datamodules import Study
from tests.helpers.months import month

WAYS = {
    "a table": {"adjustment_sets": [["town"], []]},
    "logistic": {"adjustment_sets": [["age", "town"], ["age"]]},
    "a network": {"adjustment_sets": [["age", "savings"]]},
    "people": {"adjustment_sets": [["age", "savings"]], "ids": "person"},
    "strata": {"adjustment_sets": [{"married": ["age"], "town": ["married"]}], "admissible": ["town"]},
    "pooled": {"adjustment_sets": [{"married": ["age"], "hours": ["married", "savings"]}], "admissible": ["hours"]},
    "weighted and clipped": {"adjustment_sets": [["age"]], "weight": "w", "clip": 2},
    "unknown groups": {"adjustment_sets": [["age"]], "missing": "keep"},
}


def rows_for(way, count, seed):
    frame = month(count, seed).assign(person=lambda own: "p" + (own.index // 2 + 10**6 * seed).astype(str))
    if way in ("a network", "people"):
        chances = 0.2 + 0.6 * (frame["age"] * frame["savings"] > 0)
        frame["married"] = np.where(np.random.default_rng(seed + 50).random(count) < chances, "yes", "no")
    if way == "unknown groups":
        frame["married"] = frame["married"].mask(
            np.random.default_rng(seed + 50).random(count) < expit(frame["income"] - 2)
        )
    return frame


def reloaded(model):
    model.save(file := io.BytesIO())
    return PropensityModel.load(io.BytesIO(file.getvalue()))


def unscaled(table):
    return table.weights if table.sample_weight is None else table.weights / table.sample_weight[:, None].float()


@pytest.mark.parametrize("way", WAYS)
def test_a_rows_weight_is_the_same_in_any_order_chunk_or_format_and_after_saving(way, tmp_path):
    train, new = rows_for(way, 3000, 0), rows_for(way, 900, 1)
    model = PropensityModel(sensitive="married", **WAYS[way]).fit(train)
    fitted = fit_weights(train, sensitive="married", **WAYS[way])
    assert torch.equal(model.weigh(train).weights, fitted.weights)
    assert model.weigh(train).unlearned == fitted.unlearned

    both = pd.concat([train[:600], new], ignore_index=True)
    whole, order = model.weigh(both), np.random.default_rng(0).permutation(1500)
    torch.testing.assert_close(unscaled(whole)[:600], unscaled(fitted)[:600])
    for number, part in enumerate((both[:700], both[700:])):
        part.to_parquet(tmp_path / f"{number}.parquet")
    for other in (reloaded(model), pickle.loads(pickle.dumps(model))):
        for data, rows in ((both.iloc[order], order), (both[40:47], range(40, 47)), (tmp_path, range(1500))):
            found, expected = other.weigh(data), whole.take(rows)
            torch.testing.assert_close(unscaled(found), unscaled(expected), rtol=1e-4, atol=0)
            torch.testing.assert_close([found.group, found.slices], [expected.group, expected.slices])
        np.testing.assert_array_equal(other.transform(both), model.transform(pl.from_pandas(both)))


def test_training_rows_are_scored_by_a_copy_that_did_not_see_them():
    """Thirty columns of noise would predict the group in 400 rows, and the weights would then all be near 1."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(400, 30))).add_prefix("z")
    frame["g"] = rng.random(400) < expit(1.5 * frame["z0"])
    weights = PropensityModel([list(frame)[:30]], "g").fit(frame).weigh(frame.sample(frac=1, random_state=0)).weights
    in_sample = LogisticRegression().fit(frame.iloc[:, :30], frame["g"]).predict_proba(frame.iloc[:, :30])
    assert weights.log().mean() > 0.05 - np.log(in_sample[range(400), frame["g"] * 1]).mean()


def test_levels_that_many_rows_share_are_adjusted_for_by_a_cross_fitted_model():
    rng = np.random.default_rng(0)
    level, effects = rng.integers(120, size=3000), rng.choice([-1.2, 1.2], 120)
    frame = pd.DataFrame({"branch": level.astype(str), "g": rng.random(3000) < expit(effects[level])})
    assert decision_gap(effects[level], fit_weights(frame, [[]], "g")).value > 0.45
    assert decision_gap(effects[level], fit_weights(frame, [["branch"]], "g").take(slice(None))).value < 0.15


def test_a_saved_model_holds_no_rows_and_no_pickle(tmp_path):
    sizes = []
    for count in (3000, 30_000):
        frame = rows_for("unknown groups", count, 0).assign(name=lambda own: "secret" + own.index.astype(str))
        PropensityModel([["age"]], "married", missing="keep", ids=frame["person"]).fit(frame).save(tmp_path / "m")
        with zipfile.ZipFile(tmp_path / "m") as archive:
            assert not any(b"secret" in archive.read(name) for name in archive.namelist())
        assert len(dict(np.load(tmp_path / "m", allow_pickle=False))) > 1
        sizes.append((tmp_path / "m").stat().st_size)
    assert max(sizes) < 60_000


def test_what_cannot_be_saved_or_loaded_is_named(tmp_path):
    model = PropensityModel([["age"]], "married", estimator=LogisticRegression())
    with pytest.raises(ValueError, match="not been fitted"):
        model.transform(month(10))
    assert len(model.fit(month(500)).transform(month(10, 1))) == 10
    with pytest.raises(ValueError, match="LogisticRegression, cannot be saved"):
        model.save(tmp_path / "m")
    assert not list(tmp_path.iterdir())
    model.weigh(month(100)).save(tmp_path / "table")
    (tmp_path / "text").write_text("age,married")
    for name in ("table", "text"):
        with pytest.raises(ValueError, match="no PropensityModel"):
            PropensityModel.load(tmp_path / name)


MODEL = PropensityModel([["age", "town"]], "married").fit(month(3000))


@pytest.mark.parametrize("method", ["weigh", "transform"])
@pytest.mark.parametrize(
    ("change", "kind", "words"),
    [
        (lambda f: f.drop(columns="age"), ValueError, "'age' is not in the table"),
        (lambda f: f.replace({"yes": "widowed"}), ValueError, "without the group married=widowed"),
        (lambda f: f.assign(married=f["married"].mask(f.index < 3)), ValueError, "3 of 500 rows lack married"),
        (lambda f: f.assign(age="old"), ValueError, "'age' held numbers"),
        (lambda f: f.assign(town=f["town"].mask(f.index < 2, "d")), FairnessWarning, r"'town' has levels .*\(d\)"),
        (lambda f: f.assign(age=f["age"].mask(f.index < 2)), FairnessWarning, "'age' has missing cells"),
        (lambda f: f.assign(age=f["age"].mask(f.index < 1, 999)), FairnessWarning, "'age' has numbers far outside"),
        (lambda f: f.assign(age=f["age"] + 4), FairnessWarning, "'age' has numbers far outside"),
    ],
)
def test_rows_unlike_those_learned_from_are_named(method, change, kind, words):
    with (pytest.raises if kind is ValueError else pytest.warns)(kind, match=words):
        getattr(MODEL, method)(change(month(500, 1)))


def test_ordinary_new_rows_get_no_notice_however_their_levels_are_written():
    with warnings.catch_warnings(action="error"):
        for seed in range(1, 20):
            MODEL.transform(month(2000, seed))
        new = month(2000, 1)
        written = new.assign(married=new["married"].str.upper().astype("category"), town=" " + new["town"])
        assert torch.equal(MODEL.weigh(written).weights, MODEL.weigh(new).weights)


def test_groups_that_differ_only_in_case_are_one():
    with pytest.warns(FairnessWarning, match="'YES' as 'yes'"):
        table = fit_weights(pd.DataFrame({"m": ["yes", "no"] * 150 + ["YES", "NO"] * 50}), [[]], "m")
    assert (table.group_names, table.summary()["rows"].tolist()) == ({0: "m=no", 1: "m=yes"}, [200, 200])
    assert len(fit_weights(pd.DataFrame({"code": ["01", "1"] * 50}), [[]], "code").group_names) == 2


def test_new_rows_whose_causes_act_otherwise_get_no_met():
    new = month(20_000, 1)
    new["age"] *= -1
    with pytest.warns(FairnessWarning, match="adjustment failed.*age.*differ from those that the model learned from"):
        table = MODEL.weigh(new)
    assert decision_gap(new["savings"], table).verdict(0.2) != "met"


def test_a_group_or_a_stratum_that_one_side_lacks_withholds_met(tmp_path):
    frame = month(9000).assign(g=lambda own: own.index % 3)
    new = frame[frame["g"] < 2]
    PropensityModel([[]], "g").fit(frame).weigh(new).save(tmp_path / "table")
    gap = decision_gap(new["savings"], PropensityWeights.load(tmp_path / "table"))
    assert (gap.unmeasured, gap.high < 0.1, gap.verdict(0.1) == "met") == (((0, 2),), True, False)

    model = PropensityModel([[]], "married", ["town"]).fit(frame[frame["town"] != "c"])
    with pytest.warns(FairnessWarning, match="combination of married, town"):
        gaps = [decision_gap(frame["savings"], *own) for own in ([model.weigh(frame)], [model, model.transform(frame)])]
    assert [gap.uncompared for gap in gaps] == [(frame["town"] == "c").mean()] * 2
    assert [gap.verdict(0.2) == "met" for gap in gaps] == [False, False]


def test_lines_of_a_cause_in_other_units_get_a_notice_and_no_verdict():
    new = month(4000, 1)
    assert decision_gap(new["savings"], MODEL, MODEL.transform(new)).verdict(0.2) == "met"
    with pytest.warns(FairnessWarning, match="adjustment failed.*in age"):
        lines = MODEL.transform(new.assign(age=new["age"] / 10))
    assert decision_gap(new["savings"], MODEL, lines).verdict(0.2) == "too few rows to tell"


def test_chunks_that_agree_in_all_weighed_columns_get_numbers_of_their_own(tmp_path):
    frame = month(2000).sort_values("married")
    model = PropensityModel([[]], "married").fit(frame)
    chunks = [UserDict(frame[start : start + 100].to_dict("list")) for start in range(0, 2000, 100)]
    for name in "ab":
        frame[:100].to_parquet(tmp_path / f"{name}.parquet")
    lines = np.concatenate([model.transform(chunk) for chunk in (*chunks, *tmp_path.iterdir())])
    assert len(np.unique(lines, axis=0)) == 2200


def test_lines_of_another_fit_are_refused():
    new, other = month(300, 1), PropensityModel([["age", "town"]], "married").fit(month(300))
    with pytest.raises(ValueError, match="fitted to other rows"):
        decision_gap(new["savings"], MODEL, other.transform(new))


def test_a_frame_of_propensities_is_read_by_its_column_names():
    given = pd.DataFrame({"m": [0.75] * 4, "f": [0.25] * 4})
    assert PropensityWeights.from_propensities(given, list("fmmm")).weights[0].item() == 4


def test_weights_and_ids_given_as_values_are_asked_for_again():
    frame = month(1000)
    model = reloaded(PropensityModel([["age"]], "married", weight=frame["w"]).fit(frame))
    with pytest.raises(ValueError, match="values for weight="):
        model.weigh(frame)
    np.testing.assert_allclose(model.weigh(frame, weight="w").sample_weight, frame["w"] / frame["w"].mean())
    with pytest.warns(FairnessWarning, match="very different mean"):
        model.transform(frame, weight=1000 * frame["w"])


@pytest.mark.slow
def test_the_interval_for_new_rows_holds_the_truth_even_if_they_outnumber_those_learned_from():
    """The cause decides most of the score, so the error of the model's weights is most of the error."""
    truth, held = norm.cdf(0.3 / 1.09**0.5) - 0.5, []
    for seed in range(100):
        new = month(4000, 1000 + seed)
        table = PropensityModel([["age"]], "married").fit(month(1000, seed)).weigh(new)
        scores = new["age"] + 0.3 * new["savings"] + 0.3 * (new["married"] == "yes")
        gap = decision_gap(scores, table, budget=Budget(max_gap=0.05, threshold=0))
        held.append(gap.low <= truth <= gap.high)
    assert np.mean(held) >= 0.93


def test_a_studys_model_weighs_rows_as_they_were_given():
    frame = month(3000).assign(age=lambda own: own["age"].mask(own.index % 50 == 0, -999))
    dag = nx.DiGraph([("age", "hours"), ("town", "hours")])
    study = Study(frame, "repaid", "hours", bins={"hours": [0.0]}, na_values=[-999], weight="w", graph=dag)
    for rows in (frame, study.frame, study.features.assign(w=frame["w"])):
        table = reloaded(study.propensity_model).weigh(rows)
        torch.testing.assert_close([table.weights, table.group], [study.table.weights, study.table.group])


def test_a_table_is_immutable_and_its_part_measures_as_its_rows_do():
    frame, rows = month(3000), np.arange(500, 2500)
    table = fit_weights(frame, [["age"]], "married", weight="w")
    with pytest.raises(dataclasses.FrozenInstanceError):
        table.pooled = True
    pay, budget = 10 + frame["income"].to_numpy()[rows], Budget(max_mean_gap=0.05)
    for own in (rows, slice(500, 2500), np.isin(range(3000), rows)):
        assert decision_gap(pay, table.take(own), budget=budget) == decision_gap(pay, table, rows, budget=budget)


def test_a_correction_is_made_once_and_stays_out_of_the_tables_pickle():
    frame = month(300)
    table, scores = fit_weights(frame, [["age"]], "married"), torch.tensor(frame[["income"]].to_numpy())
    first, again, other = (
        Measurement.of(table, torch.arange(300), one, False) for one in (scores, 1 * scores, -scores)
    )
    assert first is again is not other
    assert [b"OutcomeModel" in pickle.dumps(one) for one in (first, table)] == [True, False]


def test_ones_own_propensities_and_dag_give_the_true_gap():
    frame = month(40_000)
    causes = graphs.adjustment_sets(nx.DiGraph([("age", "married"), ("married", "income")]), "married")
    assert causes == [{("married",): ("age",)}]
    chances = LogisticRegression().fit(frame[["age"]], frame["married"]).predict_proba(frame[["age"]])
    tables = [PropensityWeights.from_propensities(own, frame["married"]) for own in (chances, chances[:, 1])]
    for table in (*tables, fit_weights(frame, causes, "married")):
        gap = decision_gap(frame["age"] + frame["income"], table)
        assert gap.value == pytest.approx(2 * norm.cdf(0.6 / 2**0.5) - 1, abs=0.015)
    assert tables[0].group_names == {0: "no", 1: "yes"}
    with pytest.warns(FairnessWarning, match="order of the columns"):
        PropensityWeights.from_propensities(chances[:, ::-1], frame["married"])
    with pytest.warns(FairnessWarning, match="from_propensities"):
        PropensityWeights(chances, frame["married"] == "yes")
    for bad, words in ((np.log(chances), "add up to 1"), (chances[:, [0, 1, 1]], "shape"), (chances > 0.5, "of 0")):
        with pytest.raises(ValueError, match=words):
            PropensityWeights.from_propensities(bad, frame["married"])


FRAME = month(2000)
LABELLED = FRAME.set_axis("row" + FRAME.index.astype(str))


@pytest.mark.parametrize("frame", [FRAME, LABELLED, FRAME.sample(frac=1, random_state=1)], ids=range(3))
@pytest.mark.parametrize("measure", [decision_gap, selection_rates, fit_repair, hidden_confounding])
def test_a_series_in_another_order_is_refused(frame, measure):
    table = fit_weights(frame, [[]], "married")
    with warnings.catch_warnings(action="error"):
        measure(frame["income"], table)
        measure(frame["income"][500:], table, rows=range(500, 2000))
    with pytest.raises(ValueError, match="index of the .* is not that of the rows"):
        measure(frame["income"].sort_values(), table)
    with pytest.raises(ValueError, match="index of the .* is not that of the rows"):
        measure(frame["income"][500:], table, rows=range(1500))


def test_a_renumbered_series_goes_by_position_and_a_doubt_is_named(tmp_path):
    shuffled, filtered = FRAME.sample(frac=1, random_state=1), FRAME[FRAME["age"] > 0]
    with warnings.catch_warnings(action="error"):
        assert decision_gap(pd.Series(filtered["income"].to_numpy()), fit_weights(filtered, [[]], "married")).low > 0.3
    with pytest.warns(FairnessWarning, match="matched by position"):
        decision_gap(FRAME["income"], fit_weights(shuffled, [[]], "married"))
    with pytest.warns(FairnessWarning, match="matched by position"):
        decision_gap(filtered["income"], fit_weights(filtered.reset_index(), [[]], "married"))
    fit_weights(FRAME, [[]], "married").save(tmp_path / "table")
    with pytest.raises(ValueError, match="index of the target"):
        decision_gap(FRAME["income"], PropensityWeights.load(tmp_path / "table"), target=shuffled["repaid"])


@pytest.mark.parametrize(
    "use",
    [
        lambda table, frame: explain_gap(FRAME["income"], table, frame),
        lambda table, frame: who_gains(FRAME["income"], FRAME["age"], table, data=frame),
        lambda table, frame: hidden_confounding(FRAME["income"], table, data=frame),
        balance_weights,
    ],
)
def test_a_frame_of_other_rows_is_refused_by_its_groups(use):
    with pytest.raises(ValueError, match="values of married are not the groups"):
        use(fit_weights(FRAME, [["age"]], "married"), FRAME.sample(frac=1, random_state=0).reset_index(drop=True))
