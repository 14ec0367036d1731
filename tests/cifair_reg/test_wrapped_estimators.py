"""A wrapped estimator gets its columns and parameters as it would alone."""

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMClassifier
from scipy.stats import ks_2samp
from sklearn.base import clone, is_classifier
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    RandomForestClassifier,
    StackingClassifier,
    VotingClassifier,
)
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import FixedThresholdClassifier
from sklearn.pipeline import make_pipeline

from cifair_reg import Budget, FairnessWarning, RepairedClassifier, RepairedRegressor


def people(rows, seed):
    rng = np.random.default_rng(seed)
    sex, (merit, other, luck) = rng.integers(2, size=rows), rng.normal(size=(3, rows))
    X = pd.DataFrame({"sex": sex, "region": rng.integers(12, size=rows), "merit": merit + sex, "other": other})
    return X, (X["merit"] + other + X["region"].isin([1, 4]) + 1.5 * luck > 0.7) * 1


(X, Y), (NEW, _) = people(5000, 0), people(20_000, 1)
LOOSE = {"max_gap": 0.9, "cv": 2}


@pytest.mark.parametrize("around", [make_pipeline, FixedThresholdClassifier])
def test_a_frozen_model_inside_another_is_known_to_have_trained_on_the_rows(around):
    forest = RandomForestClassifier(15, min_samples_leaf=2, random_state=0).fit(X, Y)
    with pytest.warns(FairnessWarning, match="trained on these rows"):
        model = RepairedClassifier(around(FrozenEstimator(forest)), "sex", cv=3, method="maps").fit(X, Y)
    scores = model.predict_proba(NEW)[:, 1]
    assert ks_2samp(scores[NEW["sex"] == 0], scores[NEW["sex"] == 1]).statistic < 0.07


def test_a_hidden_column_shifts_no_position_and_is_not_read():
    trees = LGBMClassifier(n_estimators=10, verbose=-1, n_jobs=1)
    model = RepairedClassifier(trees, [0], hide_sensitive=True, **LOOSE)
    model.fit(X.to_numpy(), Y, categorical_feature=[1])
    columns = model.estimator_.booster_.dump_model()["feature_infos"].values()
    assert [column["max_value"] for column in columns if column["values"]] == [11]
    assert np.array_equal(model.predict_proba(NEW.to_numpy()), model.predict_proba(NEW.assign(sex=0).to_numpy()))


def test_validation_rows_among_the_parameters_lose_the_hidden_column_too():
    trees = HistGradientBoostingClassifier(max_iter=10, early_stopping=True)
    model = RepairedClassifier(trees, "sex", hide_sensitive=True, **LOOSE).fit(X, Y, X_val=X[:500], y_val=Y[:500])
    assert np.array_equal(model.predict_proba(NEW), model.predict_proba(NEW.drop(columns="sex")))


@pytest.mark.parametrize(
    "inner",
    [
        VotingClassifier([("a", LogisticRegression())], voting="soft"),
        StackingClassifier([("a", LogisticRegression())]),
        TransformedTargetRegressor(Ridge()),
    ],
    ids=lambda one: type(one).__name__,
)
def test_sample_weights_reach_an_estimator_inside_scikit_learns_wrappers(inner):
    weights, kind = np.where(Y, 9.0, 1.0), RepairedClassifier if is_classifier(inner) else RepairedRegressor
    alone = clone(inner).fit(X, Y, sample_weight=weights).predict(NEW).mean()
    assert alone > Y.mean() + 0.2
    assert kind(inner, "sex", **LOOSE).fit(X, Y, sample_weight=weights).predict(NEW).mean() == pytest.approx(
        alone, abs=0.02
    )


def test_an_estimator_that_levels_up_turns_nobody_down_and_says_who_gains():
    given, budget = LogisticRegression().fit(*people(3000, 2)), Budget(min_ratio=0.8, threshold=0.5)
    model = RepairedClassifier(given, "sex", budget=budget, level_up=True, cv="prefit").fit(X, Y)
    assert (model.predict(NEW) >= given.predict(NEW)).all()
    assert model.changes_.by_group["better"].sum() == (model.predict(X) > given.predict(X)).sum() > 0


def test_a_frozen_model_inside_a_wrapper_says_that_it_reads_a_hidden_column():
    inner = FixedThresholdClassifier(FrozenEstimator(LogisticRegression().fit(*people(500, 2))))
    with pytest.raises(ValueError, match="The fitted estimator reads sex"):
        RepairedClassifier(inner, "sex", hide_sensitive=True).fit(X, Y)
