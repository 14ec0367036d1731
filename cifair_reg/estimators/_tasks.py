"""The two estimators."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import _safe_indexing, check_array
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from ._base import RepairedEstimator
from ._inner import scores_of, threshold_of

_ROWS_FOR_A_THRESHOLD = 5000


class RepairedClassifier(ClassifierMixin, RepairedEstimator):
    """Any scikit-learn classifier or pipeline, with its probabilities repaired to keep a budget.

    15% of the rows are held out, to judge the repaired model on. An estimator that is not fitted is trained on the
    others. A fitted one is kept as it is, and is safest with rows that it has not seen. `predict` decides at the
    estimator's own threshold.

    Args:
        estimator: it gets `X` as you pass it.
        sensitive: names of columns of `X`, or positions in an array, whose combinations are the groups.
        adjustment_sets: as `graphs.identify` lists them. By default `[[]]`: nothing causes the sensitive columns.
        max_gap: the budget; 0.05 is 5 points between groups' selection rates, at any threshold.
        budget: in place of `max_gap`, a `Budget`. With a cut-off, `predict` decides there, and the probabilities are
            fair only there.
        admissible: columns through which the sensitive ones may act.
        pooled, missing: as in `fit_weights`. If some rows have no group, the sensitive columns are hidden.
        bins: edges by column, to make a numeric sensitive or admissible column discrete.
        hide_sensitive: neither the estimator nor the repair reads the sensitive columns, so predicting needs none.
        method: "maps", "network", or "auto" for the more accurate on rows held out for that.
        cv: a number of folds, a splitter, or "prefit" to say that the rows are new to a fitted estimator.

    Attributes:
        estimator_: the fitted estimator.
        method_: "given scores" if those kept the budget, "maps", "network", or "network and maps".
        gap_: the `DecisionGap` of the repaired scores on the held-out rows, with its interval and verdict.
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

    _own_threshold: float | None = None

    def _target(self, y: np.ndarray) -> torch.Tensor:
        if not (hasattr(self.estimator, "predict_proba") or hasattr(self.estimator, "decision_function")):
            raise ValueError(f"{type(self.estimator).__name__} gives no scores. Wrap it in CalibratedClassifierCV.")
        check_classification_targets(y := column_or_1d(y))
        self.classes_, indices = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("y holds only one class, so there is nothing to predict.")
        return torch.from_numpy(indices).long()

    def predict_proba(self, X: Any) -> np.ndarray:
        scores = self._scores(X)
        return np.column_stack([1 - scores, scores]) if scores.shape[1] == 1 else scores

    def _fitted(self, X: Any) -> None:
        self._own_threshold = None
        if len(self.classes_) == 2:
            some = _safe_indexing(X, np.arange(0, X.shape[0], X.shape[0] // _ROWS_FOR_A_THRESHOLD + 1))
            is_positive = np.asarray(self.estimator_.predict(some)) == self.classes_[1]
            self._own_threshold = threshold_of(scores_of(self.estimator_, some, self.classes_)[:, 0], is_positive)

    @property
    def _threshold(self) -> float | None:
        """For two classes, unless it is one half."""
        if self.thresholds_ is None or len(self.classes_) > 2:
            return self._own_threshold
        return float(self.thresholds_[0])

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "method_")
        if self.method_ == "given scores" and self.thresholds_ is None:
            return np.asarray(self.estimator_.predict(self._own_inputs(X)[1]))
        shares = self.predict_proba(X)
        return self.classes_[shares.argmax(1) if self._threshold is None else (shares[:, 1] >= self._threshold) * 1]

    @available_if(lambda self: hasattr(self.estimator, "decision_function"))
    def decision_function(self, X: Any) -> np.ndarray:
        """The repaired log odds: for two classes, over those of the threshold, and otherwise one column a class."""
        logs = np.log(self.predict_proba(X).clip(1e-300))
        if len(self.classes_) > 2:
            return logs
        threshold = np.clip(0.5 if self._threshold is None else self._threshold, 1e-12, 1 - 1e-12)
        return logs[:, 1] - logs[:, 0] - np.log(threshold / (1 - threshold))


class RepairedRegressor(RegressorMixin, RepairedEstimator):
    """`RepairedClassifier` for a regressor, with the same options. It may have several outputs.

    Examples:
        >>> from sklearn.linear_model import Ridge
        >>> X = np.column_stack([np.arange(2000) % 2, np.linspace(0, 1, 2000)])
        >>> pay = RepairedRegressor(Ridge(), sensitive=[0]).fit(X, X.sum(1)).predict(X)
        >>> bool(abs(pay[1::2].mean() - pay[::2].mean()) < 0.1)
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
