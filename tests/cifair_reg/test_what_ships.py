"""A repaired estimator on new rows, where repairs have gone wrong; and the conventions of scikit-learn's wrappers."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from lightgbm import LGBMClassifier
from scipy.special import expit
from scipy.stats import ks_2samp
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

from cifair_reg import FairnessWarning, RepairedClassifier
from tests.helpers.marks import briefly_trained

recent = pytest.mark.skipif(sklearn.__version__ < "1.6", reason="needs scikit-learn 1.6")


def rows(count, seed, intercept=-0.7):
    rng = np.random.default_rng(seed)
    sex = rng.integers(2, size=count)
    X = pd.DataFrame({"sex": sex, "a": rng.normal(size=count) + sex, "c": rng.normal(size=count)})
    return X, (rng.random(count) < expit(intercept + 1.5 * X["a"] + X["c"])).to_numpy(int)


(X, Y), (NEW, NEW_Y) = rows(4000, 0), rows(20_000, 99)
FOREST = RandomForestClassifier(30, random_state=0).fit(X, Y)


def assert_fair_and_useful(model, gap=0.08, auc=0.78):
    scores = model.predict_proba(NEW)[:, 1]
    assert ks_2samp(scores[NEW["sex"] == 0], scores[NEW["sex"] == 1], method="asymp").statistic < gap
    assert roc_auc_score(NEW_Y, scores) > auc


@pytest.mark.slow
def test_a_shallow_tree_reaches_the_budget_and_keeps_its_measurement():
    model = RepairedClassifier(DecisionTreeClassifier(max_depth=3, random_state=0), "sex").fit(X, Y)
    assert_fair_and_useful(model)
    assert model.gap_.rows == pytest.approx(600, abs=2)
    assert model.gap_.low < 0.05 < model.gap_.high
    assert model.estimator_.tree_.n_node_samples[0] == len(X) - model.gap_.rows


def test_a_repair_that_cannot_hold_says_so_with_its_figure():
    stump = DecisionTreeClassifier(max_depth=1)
    with pytest.warns(FairnessWarning, match=r"No repair keeps the budget on the \d+ rows.*Not met.*is selected \d\d"):
        RepairedClassifier(stump, "sex", method="maps").fit(X, Y)


@pytest.mark.slow
@recent
def test_a_frozen_forest_on_its_training_rows_is_repaired_as_an_unfrozen_one():
    with pytest.warns(FairnessWarning, match="seems to have trained on these rows"):
        assert_fair_and_useful(
            RepairedClassifier(pytest.importorskip("sklearn.frozen").FrozenEstimator(FOREST), "sex", cv=3).fit(X, Y)
        )


@briefly_trained
def test_training_rows_that_are_declared_new_are_noticed():
    with pytest.warns(FairnessWarning, match="far better than boosted trees"):
        RepairedClassifier(FOREST, "sex", cv="prefit", method="maps").fit(X, Y)


def test_oversampling_is_named_and_the_way_out_works():
    given, y = rows(4000, 0, -3.5)
    drawn = np.r_[np.arange(4000), np.random.default_rng(0).choice(np.flatnonzero(y), 2500)]
    with pytest.warns(FairnessWarning, match="copies.*rows as given.*one over its number of copies"):
        model = RepairedClassifier(LogisticRegression(), "sex").fit(given.iloc[drawn], y[drawn])
    assert len(model.table_.people.unique()) == 4000
    assert_fair_and_useful(model.fit(given.iloc[drawn], y[drawn], sample_weight=1 / np.bincount(drawn)[drawn]))


def test_columns_with_few_values_are_not_taken_for_copies():
    with warnings.catch_warnings(action="error", category=FairnessWarning):
        assert RepairedClassifier(LogisticRegression(), "sex", max_gap=0.9).fit(X.round(), Y).table_.people is None


@pytest.mark.slow
def test_people_stay_out_of_the_rows_that_choose_the_repair():
    rng = np.random.default_rng(0)

    def widened(frame):
        return frame.join(pd.DataFrame(rng.normal(size=(len(frame), 10))).add_prefix("noise"))

    people = np.arange(800).repeat(8)
    repeated = widened(X[:800]).iloc[people].assign(c=lambda f: f["c"] + rng.normal(0, 0.05, 6400))
    model = RepairedClassifier(LogisticRegression(), "sex", [["noise0"]], 0.1).fit(repeated, Y[people], groups=people)
    scores = model.predict_proba(widened(NEW))[:, 1]
    assert (model.gap_.rows % 8) == (0)
    assert roc_auc_score(NEW_Y, scores) > 0.81
    assert ks_2samp(scores[NEW["sex"] == 0], scores[NEW["sex"] == 1], method="asymp").statistic < 0.15


@recent
@pytest.mark.parametrize("max_gap", [0.9, 0.05])
def test_the_estimators_own_threshold_decides(max_gap):
    inner = sklearn.model_selection.FixedThresholdClassifier(LogisticRegression(), threshold=0.15)
    model = RepairedClassifier(inner, "sex", max_gap=max_gap).fit(X, Y)
    assert (model.predict(NEW) == (model.predict_proba(NEW)[:, 1] >= 0.15)).mean() > 0.998
    assert np.array_equal(model.predict(NEW[:500]), model.decision_function(NEW[:500]) > 0)


def test_margins_of_one_class_against_another_keep_their_meaning():
    classes = np.digitize(X["c"][:1000], [-0.5, 0.5])
    model = RepairedClassifier(SVC(decision_function_shape="ovo"), "sex", max_gap=0.3, cv=2).fit(X[:1000], classes)
    assert (model.predict_proba(NEW[:1000]).argmax(1) == np.digitize(NEW["c"][:1000], [-0.5, 0.5])).mean() > 0.95


def test_weights_groups_and_other_parameters_reach_the_estimator():
    weights, pipeline = 1 + 4 * Y, make_pipeline(StandardScaler(), LogisticRegression())
    search = GridSearchCV(pipeline, {"logisticregression__C": [1]}, cv=GroupKFold(2))
    asking = sklearn.clone(pipeline)

    def share(inner, **parameters):
        return RepairedClassifier(inner, "sex", max_gap=0.9, cv=2).fit(X, Y, **parameters).predict(NEW).mean()

    found = [share(search, sample_weight=weights, groups=np.arange(4000) // 4)]
    found.append(share(pipeline, logisticregression__sample_weight=weights))
    with sklearn.config_context(enable_metadata_routing=True):
        asking[0].set_fit_request(sample_weight=False)
        asking[1].set_fit_request(sample_weight=True)
        found.append(share(asking, sample_weight=weights, groups=np.arange(4000)))
    assert min(found) > share(pipeline) + 0.2


def test_a_second_fit_forgets_the_names_of_the_first():
    model = RepairedClassifier(LogisticRegression(), "sex", hide_sensitive=np.False_).fit(X, Y)
    assert_fair_and_useful(model)
    assert not hasattr(model.set_params(sensitive=[0]).fit(X.to_numpy(), Y), "feature_names_in_")


def test_hiding_a_column_shifts_no_position():
    inner = make_pipeline(make_column_transformer((StandardScaler(), [0, 1])), LogisticRegression())
    model = RepairedClassifier(inner, "sex", max_gap=1, hide_sensitive=True).fit(X, Y)
    assert list(model.estimator_[0].get_feature_names_out()) == ["standardscaler__sex", "standardscaler__a"]
    scores = model.predict_proba(NEW.drop(columns="sex"))[:, 1]
    assert (np.diff(scores[NEW["a"].argsort()]) >= 0).all() and roc_auc_score(NEW_Y, scores) > 0.8


def test_a_fitted_model_that_stopped_early_is_repaired_as_it_is():
    with warnings.catch_warnings(action="ignore"):
        fitted = LGBMClassifier(verbose=-1, n_jobs=1, early_stopping_rounds=5).fit(
            *rows(3000, 5), eval_set=[rows(999, 6)]
        )
    with pytest.warns(FairnessWarning, match="cv='prefit'"):
        assert_fair_and_useful(RepairedClassifier(fitted, "sex", method="maps").fit(X, Y))


@briefly_trained
def test_random_state_works_as_in_scikit_learn_and_no_global_generator_is_touched():
    def scores(random_state):
        model = RepairedClassifier(LogisticRegression(), "sex", method="network", cv=2, random_state=random_state)
        return model.fit(X[:1000], Y[:1000]).predict_proba(NEW[:9]).tolist()

    before = np.random.get_state()[1].tolist(), np.random.get_state()[2], torch.get_rng_state().tolist()  # noqa: NPY002
    with mock.patch("torch.cuda.manual_seed_all") as seeded:
        first, same, other, fresh = map(scores, [*map(np.random.RandomState, (1, 1, 2)), None])
    assert first == same
    assert first != other
    assert first != fresh
    assert not (seeded.called)
    assert before == (np.random.get_state()[1].tolist(), np.random.get_state()[2], torch.get_rng_state().tolist())  # noqa: NPY002
