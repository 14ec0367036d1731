"""An estimator's scores for rows that it was not trained on."""

from __future__ import annotations

import copy
import numbers
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold, check_cv
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import check_is_fitted

from ..columns import listing, notify

_OVERFITS = 0.9  # a training error under this share of the held-out one


class Scorer:
    """Scores are (rows, outputs): predictions, or probabilities. Of two classes only the second counts."""

    def __init__(self, estimator: Any, names: list[Any], hidden: list[Any], classes: np.ndarray | None) -> None:
        if classes is not None and not (hasattr(estimator, "predict_proba") or hasattr(estimator, "decision_function")):
            raise ValueError(f"{type(estimator).__name__} gives no scores. Wrap it in CalibratedClassifierCV.")
        self.estimator, self._names, self._classes = estimator, names, classes
        self.columns = [name for name in names if name not in hidden]
        try:
            check_is_fitted(estimator)
        except NotFittedError:
            self._is_fitted = False
            return
        self._is_fitted, own = True, list(getattr(estimator, "feature_names_in_", ()))
        if own and set(own) <= set(names):
            self.columns = own
        if read := [name for name in hidden if name in self.columns]:
            raise ValueError(f"The fitted estimator reads {listing(read)}. Train it without, or do not hide them.")
        if classes is not None and not np.array_equal(classes, estimator.classes_):
            raise ValueError(f"The estimator knows the classes {estimator.classes_}, but y holds {classes}.")

    def fit(self, X: Any, y: np.ndarray, cv: Any, weights: Any, groups: Any, seed: int) -> np.ndarray:
        """Fits the estimator unless it is fitted, and returns a score for each row as if that row were new."""
        X, weights = self._own(X, self._names), None if weights is None else np.asarray(weights)
        is_prefit = (isinstance(cv, str) and cv == "prefit") or type(self.estimator).__name__ == "FrozenEstimator"
        if is_prefit and not self._is_fitted:
            raise ValueError("With cv='prefit' the estimator must be fitted. Cloning, as GridSearchCV does, undoes it.")
        everyone = np.arange(len(y))
        self.estimator = copy.deepcopy(self.estimator) if self._is_fitted else self._trained(X, y, weights, everyone)
        own = self._scores(self.estimator, X)
        if is_prefit:
            return own

        scores = np.full_like(own, np.nan)
        for index, (train, test) in enumerate(self._folds(cv, y, groups, seed).split(X, y, groups)):
            fold = self._scores(self._trained(X, y, weights, train), X)
            if self._is_fitted and index == 0:
                seen, unseen = (self._error(fold[rows], y[rows]) for rows in (train, test))
                if seen > _OVERFITS * unseen or self._error(own, y) > (seen + unseen) / 2:
                    return own
                notify(
                    "The fitted estimator seems to have trained on these rows, so the repair goes by out-of-fold "
                    "scores of its clones. If the rows are new to it, pass cv='prefit'."
                )
            scores[test] = self._on_its_scale(fold[test], fold[train], own[train])
        if np.isnan(scores).any():
            raise ValueError("Expected cv to hold out every row once, as KFold does, and scores without NaN.")
        return scores

    def _on_its_scale(self, scores: np.ndarray, fold: np.ndarray, own: np.ndarray) -> np.ndarray:
        """A fold's `scores` as the estimator would give them, going by both one's scores for rows that both trained on.

        A model with more rows or rounds is bolder, and maps made for the folds would then be off in its tails.
        """
        if self._classes is not None and len(self._classes) > 2:
            return scores
        moved = []
        for values, theirs, ours in zip(scores.T, np.sort(fold, 0).T, np.sort(own, 0).T, strict=True):
            distinct, first, counts = np.unique(theirs, return_index=True, return_counts=True)
            shifted = values + np.interp(values, distinct, ours[first + counts // 2] - distinct)
            is_coarse = len(distinct) < len(theirs) / 10  # as a small tree's are: they share no scale with another's
            moved.append(values if is_coarse else shifted if self._classes is None else shifted.clip(0, 1))
        return np.column_stack(moved)

    def scores(self, X: Any, names: list[Any]) -> np.ndarray:
        return self._scores(self.estimator, self._own(X, names))

    def _own(self, X: Any, names: list[Any]) -> Any:
        return X if names == self.columns else _safe_indexing(X, [names.index(name) for name in self.columns], axis=1)

    def _folds(self, cv: Any, y: np.ndarray, groups: Any, seed: int) -> Any:
        if not isinstance(cv, numbers.Integral):
            return check_cv(cv, y, classifier=self._classes is not None)
        if groups is not None:
            return GroupKFold(cv)
        stratifies = self._classes is not None and np.unique(y, return_counts=True)[1].min() >= int(cv)
        return (StratifiedKFold if stratifies else KFold)(min(int(cv), len(y)), shuffle=True, random_state=seed)

    def _trained(self, X: Any, y: np.ndarray, weights: np.ndarray | None, rows: np.ndarray) -> Any:
        model = last = clone(self.estimator)
        steps = []
        while isinstance(last, Pipeline):
            name, last = last.steps[-1]
            steps.append(name)
        options = {} if weights is None else {"__".join([*steps, "sample_weight"]): weights[rows]}
        model.fit(_safe_indexing(X, rows), y[rows], **options)
        return model

    def _scores(self, model: Any, X: Any) -> np.ndarray:
        from scipy.special import softmax

        if self._classes is None:
            return np.array(found := model.predict(X), dtype=float).reshape(len(found), -1)
        if hasattr(model, "predict_proba"):
            known = np.asarray(model.predict_proba(X), dtype=float)
        else:
            margins = np.asarray(model.decision_function(X), dtype=float)
            known = softmax(margins if margins.ndim == 2 else np.column_stack([0 * margins, margins]), axis=1)
        shares = np.zeros((len(known), len(self._classes)))  # a fold may lack a rare class
        shares[:, np.searchsorted(self._classes, model.classes_)] = known
        return shares[:, 1:] if len(self._classes) == 2 else shares

    def _error(self, scores: np.ndarray, y: np.ndarray) -> float:
        truth = y.reshape(len(y), -1) if self._classes is None else np.equal.outer(y, self._classes)
        return float(np.square(scores - truth[:, -scores.shape[1] :]).mean())
