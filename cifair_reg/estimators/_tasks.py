"""The two estimators."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import check_array
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from ._base import RepairedEstimator


class RepairedClassifier(ClassifierMixin, RepairedEstimator):
    """Any scikit-learn classifier or pipeline, with its probabilities repaired to keep a budget.

    An estimator that is not fitted is trained on all rows, and the repair learns from its out-of-fold scores. A fitted
    one is kept as it is. Its own scores are used, unless it seems to have trained on these very rows.

    Args:
        estimator: it gets `X` as you pass it.
        sensitive: names of columns of `X`, or positions in an array, whose combinations are the groups.
        adjustment_sets: as `graphs.identify` lists them. By default `[[]]`: nothing causes the sensitive columns.
        max_gap: the budget; 0.05 is 5 points between groups' selection rates, at any threshold.
        budget: in place of `max_gap`, a `Budget`. With a cut-off, `predict` decides there, and the probabilities are
            fair only there.
        admissible: columns through which the sensitive ones may act.
        bins: edges by column, to make a numeric sensitive or admissible column discrete.
        hide_sensitive: neither the estimator nor the repair reads the sensitive columns, so predicting needs none.
        method: "maps", "network", or "auto" for the more accurate on rows held out for that.
        cv: a number of folds, a splitter, or "prefit" to say that the rows are new to a fitted estimator.

    Attributes:
        estimator_: the fitted estimator.
        method_: "given scores" if those kept the budget, "maps", "network", or "network and maps".
        thresholds_: for a budget at a cut-off, each output's threshold; for a top share, as in the rows of `fit`.
        table_: the weights of the rows that `fit` got.

    Examples:
        >>> from sklearn.linear_model import LogisticRegression
        >>> rng = np.random.default_rng(0)
        >>> sex = rng.integers(2, size=4000)
        >>> X = np.column_stack([sex, sex + rng.normal(size=4000)])
        >>> y = X[:, 1] + rng.normal(size=4000) > 0.5
        >>> model = RepairedClassifier(LogisticRegression(), sensitive=[0], max_gap=0.05).fit(X, y)
        >>> chosen = model.predict(X)
        >>> model.method_, bool(abs(chosen[sex == 1].mean() - chosen[sex == 0].mean()) < 0.05)
        ('maps', True)
    """

    def _target(self, y: np.ndarray) -> torch.Tensor:
        check_classification_targets(y := column_or_1d(y))
        self.classes_, indices = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("y holds only one class, so there is nothing to predict.")
        return torch.from_numpy(indices).long()

    def predict_proba(self, X: Any) -> np.ndarray:
        scores = self._scores(X)
        return np.column_stack([1 - scores, scores]) if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        shares = self.predict_proba(X)
        if self.thresholds_ is not None and len(self.classes_) == 2:
            return self.classes_[(shares[:, 1] >= self.thresholds_[0]).astype(int)]
        return self.classes_[shares.argmax(1)]


class RepairedRegressor(RegressorMixin, RepairedEstimator):
    """`RepairedClassifier` for a regressor, with the same options. It may have several outputs.

    Examples:
        >>> from sklearn.linear_model import Ridge
        >>> X = np.column_stack([np.arange(2000) % 2, np.linspace(0, 1, 2000)])
        >>> pay = RepairedRegressor(Ridge(), sensitive=[0]).fit(X, X.sum(1)).predict(X)
        >>> bool(abs(pay[1::2].mean() - pay[::2].mean()) < 0.05)
        True
    """

    def _target(self, y: np.ndarray) -> torch.Tensor:
        self._is_flat = y.ndim == 1
        return torch.from_numpy(check_array(y, ensure_2d=False, dtype=np.float64, copy=True, input_name="y"))

    def _several_outputs(self, inner: Any) -> bool:
        return bool(inner.target_tags.multi_output)

    def predict(self, X: Any) -> np.ndarray:
        scores = self._scores(X)
        return scores[:, 0] if self._is_flat else scores
