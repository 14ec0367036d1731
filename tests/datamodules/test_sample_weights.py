import io

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

import cifair_cli
from cifair_reg import InterventionalFairnessLoss, PropensityWeights, balance_weights, decision_gap, fit_weights
from cifair_reg.weights import without_columns
from datamodules import Study
from tests.helpers.marks import without_charts


def survey(rows=3000, seed=0):
    """Those with a high z in group 1 stand for many more people."""
    rng = np.random.default_rng(seed)
    z = rng.integers(4, size=rows)
    a = rng.random(rows) < expit(z - 1.5)
    frame = pd.DataFrame({"z": z, "a": a, "x": z + rng.normal(size=rows)})
    return frame.assign(w=1 + rng.integers(3, size=rows) + 5 * (a & (frame["x"] > 2)))


@pytest.mark.parametrize(
    ("parents", "estimator", "tolerance"),
    [([], None, 1e-6), (["z"], None, 1e-6), (["x"], LogisticRegression(), 2e-3), (["x"], None, 0.03)],
)
def test_whole_weights_give_the_gap_and_the_penalty_of_repeated_rows(parents, estimator, tolerance):
    frame = survey()
    repeated = frame.loc[frame.index.repeat(frame["w"])]
    weighted = fit_weights(frame, [parents], "a", weight="w", estimator=estimator)
    plain = fit_weights(repeated, [parents], "a", estimator=estimator)
    # An outcome model would deal the repeated rows into other folds.
    gap = decision_gap(frame["x"], without_columns(weighted))
    expected = decision_gap(repeated["x"], without_columns(plain))
    assert gap.value == pytest.approx(expected.value, abs=tolerance)
    assert gap.worst.standard_error > 1.5 * expected.worst.standard_error  # repeating a row tells nothing new

    def penalty(rows, table):
        loss = InterventionalFairnessLoss(table, bandwidth=1.0, debias=False)
        return float(loss(torch.tensor(rows["x"].to_numpy()), range(len(rows))))

    assert penalty(frame, weighted) == pytest.approx(penalty(repeated, plain), abs=tolerance / 10 + 1e-5)


def test_sizes_are_kishs_the_scale_is_of_no_account_and_copies_keep_the_weights():
    frame = survey()
    table = fit_weights(frame, [[]], "a", weight=1234.5 * frame["w"])
    kish = frame.groupby("a")["w"].agg(lambda w: w.sum() ** 2 / (w**2).sum())
    np.testing.assert_allclose(table.summary()["effective_size"], kish, rtol=1e-4)
    table.save(file := io.BytesIO())
    loaded = PropensityWeights.load(io.BytesIO(file.getvalue()))
    assert torch.equal(loaded.weights, table.weights)
    for one in (loaded, table.for_training(), table.unadjusted(), balance_weights(table, frame)):
        np.testing.assert_allclose(one.sample_weight, frame["w"] / frame["w"].mean())


@pytest.mark.slow
def test_the_interval_covers_the_populations_gap_where_the_samples_own_misses_it():
    covered = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        a, score = rng.random(4000) < 0.5, rng.normal(size=4000)
        chance = np.where(a & (score > 0), 0.15, 0.6)
        kept = rng.random(4000) < chance
        tables = (fit_weights({"a": a[kept]}, [[]], "a", weight=weight) for weight in (1 / chance[kept], None))
        covered.append([decision_gap(score[kept], table).low == 0 for table in tables])
    assert (np.mean(covered, 0) >= [0.95, 0]).all()
    assert not np.any(covered, 0)[1]


def test_balancing_keeps_a_difference_that_only_the_weights_show():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.random(8000) < 0.5, "x": rng.normal(size=8000)})
    table = fit_weights(frame, [[]], "a", weight=np.where(frame["a"] & (frame["x"] > 0), 3, 1))
    assert decision_gap(frame["x"], balance_weights(table, frame)).value > 0.2


@without_charts
def test_fit_learns_and_judges_for_the_people_behind_the_rows(tmp_path):
    rng = np.random.default_rng(0)
    frame = survey().assign(y=lambda f: rng.logistic(size=len(f)) < f["x"] - 1.5)
    frame["w"] = np.where(frame["y"], 1, 9) * rng.integers(0, 3, len(frame))
    options = {"target": "y", "sensitive": "a", "weight": "w"}
    run = cifair_cli.fit(frame, penalty_weight=0, exogenous="a", trainer={"max_steps": 90}, out=tmp_path, **options)
    scores, test = run.predict(frame.drop(columns="w"))["prediction"], Study(frame, **options).splits["test"]
    assert np.average(scores, weights=frame["w"]) == pytest.approx(np.average(frame["y"], weights=frame["w"]), abs=0.02)
    auc = roc_auc_score(frame["y"][test], scores[test], sample_weight=frame["w"][test])
    assert run.summary["test"]["auc"] == pytest.approx(auc)


@pytest.mark.parametrize(
    ("cell", "message"), [(-1, "negative"), (np.nan, "sample weight is missing"), ("many", "text")]
)
def test_a_bad_weight_is_named(cell, message):
    frame = survey(100).astype({"w": object})
    frame.loc[3, "w"] = cell
    with pytest.raises(ValueError, match=message):
        assert Study(frame, None, "a", weight="w").table
