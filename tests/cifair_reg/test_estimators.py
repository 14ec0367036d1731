import pickle

import numpy as np
import polars as pl
import pytest
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy.stats import ks_2samp
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.svm import LinearSVC
from sklearn.utils import estimator_checks

from cifair_reg import Budget, FairnessWarning, RepairedClassifier, RepairedRegressor
from tests.helpers.marks import briefly_trained
from tests.helpers.tables import applicants

TREES = {"n_estimators": 30, "num_leaves": 8, "verbose": -1, "n_jobs": 1}


def rows(count, seed):
    frame = applicants(count, seed)
    return frame.drop(columns="approved").astype(dict.fromkeys(["sex", "city", "owner"], "category")), frame["approved"]


(X, Y), (NEW, NEW_Y) = rows(5000, 0), rows(20_000, 1)


def gap_of(scores):
    return ks_2samp(scores[NEW["sex"] == "male"], scores[NEW["sex"] == "female"]).statistic


def encoded(model):
    levels = (OneHotEncoder(), ["sex", "city", "owner"])
    return make_pipeline(make_column_transformer(levels, remainder=StandardScaler()), model)


@pytest.mark.parametrize("model", [LGBMClassifier(**TREES), encoded(LinearSVC())], ids=["LightGBM", "no probabilities"])
def test_a_classifier_keeps_the_budget_on_new_rows_with_its_own_labels(model):
    repaired = RepairedClassifier(model, sensitive=["sex"], adjustment_sets=[[]], max_gap=0.05).fit(X, Y)
    scores = pickle.loads(pickle.dumps(repaired)).predict_proba(NEW.iloc[:, ::-1])[:, 1]
    assert repaired.method_ == "maps"
    assert gap_of(scores) < 0.06
    assert roc_auc_score(NEW_Y, scores) > 0.81
    assert set(repaired.predict(NEW)) == {"yes", "no"}


def test_a_regressor_works_on_polars_with_sample_weights():
    def of(frame):
        return pl.from_pandas(frame[["debt", "income"]].assign(male=(frame["sex"] == "male").astype(int)))

    model = make_pipeline(StandardScaler(), LGBMRegressor(**TREES))
    repaired = RepairedRegressor(model, "male").fit(of(X), X["income"] - 90 * X["debt"], 1 + X.index % 3)
    scores = repaired.predict(of(NEW))
    assert gap_of(scores) < 0.06
    assert np.corrcoef(scores, NEW["income"] - 90 * NEW["debt"])[0, 1] > 0.9


@pytest.mark.slow
def test_a_fitted_model_is_kept_and_rows_that_it_learned_by_heart_are_noticed():
    forest = encoded(RandomForestClassifier(30, min_samples_leaf=2, random_state=0)).fit(X[:2500], Y[:2500])
    with pytest.warns(FairnessWarning, match="seems to have trained on these rows"):
        on_seen = RepairedClassifier(forest, "sex", max_gap=0.08, cv=3).fit(X[:2500], Y[:2500])
    on_new, prefit = (
        RepairedClassifier(forest, "sex", max_gap=0.08, cv=cv).fit(X[2500:], Y[2500:]) for cv in (3, "prefit")
    )
    assert np.array_equal(on_new.predict_proba(NEW), prefit.predict_proba(NEW))
    own, women = forest.predict_proba(NEW)[:, 1], NEW["sex"] == "female"
    for repaired in (on_seen, on_new):
        scores = repaired.predict_proba(NEW)[:, 1]
        assert gap_of(scores) < 0.12 < 0.25 < gap_of(own)
        assert roc_auc_score(NEW_Y, scores) > 0.76
        assert (np.diff(scores[women][own[women].argsort()]) >= -1e-12).all()


@pytest.mark.slow
def test_a_model_that_hides_the_sensitive_column_predicts_without_it():
    repaired = RepairedClassifier(LGBMClassifier(**TREES), "sex", max_gap=0.1, hide_sensitive=True, cv=2).fit(X, Y)
    scores = repaired.predict_proba(NEW.drop(columns="sex"))[:, 1]
    assert repaired.method_ == "network"
    assert gap_of(scores) < 0.11
    assert roc_auc_score(NEW_Y, scores) > 0.76


def test_it_works_inside_a_pipeline_and_a_grid_search():
    inner = RepairedClassifier(encoded(LogisticRegression()), sensitive="sex", cv=2)
    grid = {"repairedclassifier__max_gap": [0.05, 0.5], "repairedclassifier__estimator__logisticregression__C": [1]}
    search = GridSearchCV(
        make_pipeline(FunctionTransformer(), inner), grid, scoring="roc_auc", cv=2, error_score="raise"
    )
    tight, loose = search.fit(X, Y).cv_results_["mean_test_score"]
    assert 0.8 < tight < loose - 0.01


CANNOT_APPLY = {
    "check_sample_weight_equivalence_on_dense_data": "Repeated rows fall into other folds, and count as more evidence.",
}


@pytest.mark.slow
@briefly_trained
@pytest.mark.skipif(not hasattr(estimator_checks, "estimator_checks_generator"), reason="needs scikit-learn 1.6")
@pytest.mark.parametrize("kind", [RepairedClassifier, RepairedRegressor])
def test_scikit_learns_estimator_checks(kind):
    model = LogisticRegression() if kind is RepairedClassifier else Ridge()
    # The checks' columns are continuous, and some of their targets are the first column itself.
    estimator = kind(model, sensitive=[0], bins={0: [0.5]}, max_gap=0.9, cv=2)
    results = estimator_checks.check_estimator(
        estimator, expected_failed_checks=CANNOT_APPLY, on_fail=None, on_skip=None
    )
    assert len(results) > 50
    assert [(one["check_name"], one["exception"]) for one in results if one["status"] == "failed"] == []


def test_a_pickle_that_names_the_modules_of_earlier_releases_loads_and_predicts_alike():
    pay = 10.0 + (Y == "yes")
    repaired = RepairedRegressor(encoded(Ridge()), ["sex"], budget=Budget(max_mean_gap=0.01)).fit(X, pay)
    stored = pickle.dumps(repaired, protocol=2)  # which writes a class as its module and its name, each on a line
    for name, module, former in [
        (b"Noise", b"_power", b"_outlook"),
        (b"GroupPair", b"_pairs", b"_verdict"),
        (b"Amounts", b"_pairs", b"_verdict"),
    ]:
        assert b"measures.%s\n%s\n" % (module, name) in stored
        stored = stored.replace(b"measures.%s\n%s\n" % (module, name), b"measures.%s\n%s\n" % (former, name))
    loaded = pickle.loads(stored)
    assert np.array_equal(loaded.predict(NEW), repaired.predict(NEW))
    assert loaded.gap_.in_words() == repaired.gap_.in_words()
