"""`RepairedClassifier` around twelve kinds of model, judged on new rows."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import GradientBoostingClassifier, HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import TunedThresholdClassifierCV
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier

from cifair_reg import FairnessWarning, PropensityWeights, RepairedClassifier, decision_gap
from cifair_reg.columns import Encoder
from cifair_reg.diagnostics import BudgetWarning
from datamodules.builtin import OULAD

from .frontier import mortgages
from .peers import whole_adult

BUDGET, ROWS, NEW_ROWS = 0.05, 12_000, 16_000
MODELS: dict[str, Callable[[int], Any]] = {
    "Linear": lambda seed: LogisticRegression(max_iter=300),
    "A tree of depth 3": lambda seed: DecisionTreeClassifier(max_depth=3, random_state=seed),
    "Ten boosted stumps": lambda seed: GradientBoostingClassifier(n_estimators=10, max_depth=1, random_state=seed),
    "A forest": lambda seed: RandomForestClassifier(40, random_state=seed),
    "scikit-learn's boosting": lambda seed: HistGradientBoostingClassifier(random_state=seed),
    "LightGBM": lambda seed: LGBMClassifier(random_state=seed, verbose=-1, n_jobs=1),
    "15 nearest neighbours": lambda seed: KNeighborsClassifier(15),
    "Naive Bayes": lambda seed: GaussianNB(),
    "A linear SVM": lambda seed: LinearSVC(random_state=seed),
    "A small network": lambda seed: MLPClassifier(16, max_iter=25, learning_rate_init=0.005, random_state=seed),
    "A tree, calibrated": lambda seed: CalibratedClassifierCV(
        DecisionTreeClassifier(max_depth=6, random_state=seed), method="isotonic", cv=3
    ),
    "Linear, threshold-tuned": lambda seed: TunedThresholdClassifierCV(
        LogisticRegression(max_iter=300), cv=0.25, random_state=seed
    ),
}


def _table(data: str, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Encoded and shuffled, with the sensitive column as `group`."""
    if data == "Adult":
        frame = pd.concat(whole_adult())
        y, group = frame.pop("y"), frame.pop("sex") == "Female"
    elif data == "HMDA":
        frame = mortgages(0)
        y, group = frame.pop("high_priced"), frame.pop("race") == "Black"
    else:
        study = OULAD()
        frame, y = study.features.copy(), study.encoded.labels
        group = pd.factorize(frame.pop(study.sensitive[0]))[0]
    order = np.random.default_rng(seed).permutation(len(frame))[: ROWS + NEW_ROWS]
    encoded = pd.DataFrame(Encoder.fit(frame).transform(frame)).add_prefix("x").assign(group=np.asarray(group, int))
    return encoded.iloc[order].reset_index(drop=True), np.asarray(y).ravel()[order]


def repaired(model: str, data: str, hide: bool, seed: int) -> dict[str, Any]:
    """A gap is within sampling error of the budget if the lower end of its interval on the new rows is."""
    X, y = _table(data, seed)
    known, new, read = slice(ROWS), slice(ROWS, None), X.columns.drop(["group"] * hide)
    start = time.perf_counter()
    alone = clone(MODELS[model](seed)).fit(X[known][read], y[known])
    middle = time.perf_counter()
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always", FairnessWarning)
        fair = RepairedClassifier(MODELS[model](seed), "group", max_gap=BUDGET, hide_sensitive=hide, random_state=seed)
        fair.fit(X[known], y[known])
    end, scores = time.perf_counter(), fair.predict_proba(X[new])[:, 1]
    given = (
        alone.predict_proba(X[new][read])[:, 1]
        if hasattr(alone, "predict_proba")
        else alone.decision_function(X[new][read])
    )
    gap = decision_gap(scores, PropensityWeights(np.ones(len(scores)), X["group"][new]))
    is_said = any(issubclass(one.category, BudgetWarning) for one in notices)
    return {
        "gap": gap.value,
        "beyond": gap.low > BUDGET,
        "in silence": gap.low > BUDGET and not is_said,
        "notice": is_said,
        "AUC": roc_auc_score(y[new], scores),
        "AUC alone": roc_auc_score(y[new], given),
        "seconds": end - middle,
        "seconds alone": middle - start,
        "method": fair.method_,
    }
