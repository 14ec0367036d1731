"""The two estimators, `RepairedClassifier` and `RepairedRegressor`: how each reads its target, and how it predicts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import _safe_indexing, check_array
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from ..columns import classes_among, classes_of
from ..diagnostics import listing
from ..measures import Budget, Selection, disparity_of, selection_of
from ..repair import Method
from ..weights import ignoring_default_device
from ._base import USUAL_GAP_AS_FLOAT, RepairedEstimator
from ._inner import places_among, scores_of, threshold_of

_ROWS_FOR_A_THRESHOLD = 5000  # the most rows on which the estimator's threshold is inferred from its decisions


@ignoring_default_device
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
            fair only there. Three or more classes take no cut-off, as `predict` gives the likeliest.
        pos_label: of two classes, the one whose probability is the score that a budget speaks of. By default it is the
            higher number, a yes, a word such as "hired", or else the last. The columns of `predict_proba` stay in the
            order of `classes_`.
        admissible: columns through which the sensitive ones may act.
        pooled, missing: as in `fit_weights`. If some rows have no group, the sensitive columns are hidden.
        bins: edges by column, to make a numeric sensitive or admissible column discrete.
        hide_sensitive: neither the estimator nor the repair reads the sensitive columns, so predicting needs none.
        level_up: nobody's score gets worse than the estimator's own, and so no decision at the budget's cut-off.
        method: "maps", "network", or "auto" for the most accurate on rows held out for that.
        cv: a number of folds, a splitter, or "prefit" to say that the rows are new to a fitted estimator.

    Attributes:
        estimator_: the fitted estimator.
        method_: "given scores" if those kept the budget; else "maps", "shift", "network", "shift and maps" or
            "network and maps".
        changes_: `who_gains` from the repair, in the rows of `fit`. It is None for several outputs.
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
    _is_positive_first = False
    pos_label: Any = None

    def __init__(
        self,
        estimator: Any,
        sensitive: Any,
        adjustment_sets: Sequence[Any] | None = None,
        max_gap: float = USUAL_GAP_AS_FLOAT,
        *,
        budget: Budget | None = None,
        pos_label: Any = None,
        admissible: Any = (),
        pooled: bool | None = None,
        missing: Literal["error", "keep"] = "error",
        bins: Mapping[Any, Sequence[float]] | None = None,
        hide_sensitive: bool = False,
        level_up: bool = False,
        method: Method = "auto",
        cv: Any = 5,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        super().__init__(
            estimator,
            sensitive,
            adjustment_sets,
            max_gap,
            budget=budget,
            admissible=admissible,
            pooled=pooled,
            missing=missing,
            bins=bins,
            hide_sensitive=hide_sensitive,
            level_up=level_up,
            method=method,
            cv=cv,
            random_state=random_state,
        )
        self.pos_label = pos_label

    def _target(self, y: np.ndarray, budget: Budget) -> tuple[torch.Tensor, torch.Tensor]:
        y = column_or_1d(y)
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        if len(self.classes_) < 2:
            raise ValueError("y holds only one class, so there is nothing to predict.")
        if len(self.classes_) > 2 and (selection_of(budget).is_stated or self.pos_label is not None):
            raise ValueError(
                f"Of {len(self.classes_)} classes, predict gives the likeliest, so a cut-off or a pos_label would say "
                "nothing of its decisions. Merge the classes into selected and not, or use a budget without a cut-off."
            )
        self._is_positive_first = len(self.classes_) == 2 and self._positive_class(budget) == str(self.classes_[0])
        target = torch.from_numpy(places_among(self._scored_classes, y)).long()
        if len(self.classes_) > 2:  # none is favourable, so they are numbered as they first occur
            return target, torch.from_numpy(pd.factorize(y)[0])
        return target, selection_of(budget).favourable_outcomes(target)

    def _positive_class(self, budget: Budget) -> str:
        column = pd.Series(self.classes_, name="y")
        if self.pos_label is not None and not classes_among(column, [self.pos_label]):
            raise ValueError(f"pos_label={self.pos_label!r} is not in y. Choose from {listing(self.classes_)}.")
        classes = classes_of(column, [] if self.pos_label is None else [self.pos_label])
        if classes.is_guess:
            disparity_of(budget).notify_of_guessed_class(classes.labels[0], "outcome", "pos_label")
        return classes.labels[0]

    @property
    def _scored_classes(self) -> np.ndarray:
        return self.classes_[::-1] if self._is_positive_first else self.classes_

    def predict_proba(self, X: Any) -> np.ndarray:
        scores = self._scores(X)
        if scores.shape[1] > 1:
            return scores
        return np.column_stack([scores, 1 - scores] if self._is_positive_first else [1 - scores, scores])

    def _after_fit(self, X: Any) -> None:
        self._own_threshold = None
        classes = self._scored_classes
        if len(classes) == 2:
            stride = X.shape[0] // _ROWS_FOR_A_THRESHOLD + 1
            some = _safe_indexing(X, np.arange(0, X.shape[0], stride))
            is_positive = np.asarray(self.estimator_.predict(some)) == classes[1]
            self._own_threshold = threshold_of(scores_of(self.estimator_, some, classes)[:, 0], is_positive)

    @property
    def _selection(self) -> Selection | None:
        """The threshold that `predict` decides at, or None where it gives the likeliest class."""
        if self.thresholds_ is not None and len(self.classes_) == 2:
            return Selection(favourable=self._favourable, thresholds=self._thresholds)
        return None if self._own_threshold is None else Selection(thresholds=(self._own_threshold,))

    def _threshold_of_decisions(self) -> float:
        return 0.5 if self._selection is None else self._selection.thresholds[0]

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "method_")
        if self.method_ == "given scores" and self.thresholds_ is None:
            return np.asarray(self.estimator_.predict(self._checked_inputs(X)[1]))
        selection = self._selection
        if selection is None:
            return self.classes_[self.predict_proba(X).argmax(1)]
        is_selected = selection.selects(self._scores(X)[:, 0])
        return self._scored_classes[selection.favourable_outcomes(is_selected.astype(int))]

    @available_if(lambda self: hasattr(self.estimator, "decision_function"))
    def decision_function(self, X: Any) -> np.ndarray:
        """The repaired log odds: for two classes, over those of the threshold, and otherwise one column a class."""
        logs = np.log(self.predict_proba(X).clip(1e-300))
        if len(self.classes_) > 2:
            return logs
        threshold = np.clip(self._threshold_of_decisions(), 1e-12, 1 - 1e-12)
        offset = np.log(threshold / (1 - threshold))
        return logs[:, 1] - logs[:, 0] + (offset if self._is_positive_first else -offset)


@ignoring_default_device
class RepairedRegressor(RegressorMixin, RepairedEstimator):
    """`RepairedClassifier` for a regressor, with the same options but `pos_label`. It may have several outputs.

    Examples:
        >>> from sklearn.linear_model import Ridge
        >>> X = np.column_stack([np.arange(2000) % 2, np.linspace(0, 1, 2000)])
        >>> pay = RepairedRegressor(Ridge(), sensitive=[0]).fit(X, X.sum(1)).predict(X)
        >>> bool(abs(pay[1::2].mean() - pay[::2].mean()) < 0.1)
        True
    """

    def _target(self, y: np.ndarray, budget: Budget) -> tuple[torch.Tensor, torch.Tensor]:
        self._is_flat = y.ndim == 1
        target = torch.from_numpy(check_array(y, ensure_2d=False, dtype=np.float64, copy=True, input_name="y"))
        return target, target if budget.equal == "selection" else selection_of(budget).favourable_outcomes(target)

    def predict(self, X: Any) -> np.ndarray:
        scores = self._scores(X)
        return scores[:, 0] if self._is_flat else scores
