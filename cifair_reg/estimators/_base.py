"""What the classifier and the regressor share."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator, MetaEstimatorMixin
from sklearn.utils.validation import check_is_fitted, column_or_1d

from ..columns import Encoder, as_frame, as_names, binned, check_columns, check_usable, column_names, is_usable, notify
from ..measures import Budget, budget_of, compared_rows, thresholds_for
from ..repair import USUAL_GAP, Method, Repaired, Repairs, assembled
from ..weights import PropensityWeights, balance_weights, checked_sample_weight, fit_weights
from ._scoring import Scorer

_HELD_OUT = 0.15  # of the rows, to choose between maps and the network


class RepairedEstimator(MetaEstimatorMixin, BaseEstimator):
    def __init__(
        self,
        estimator: Any,
        sensitive: Any,
        adjustment_sets: Sequence[Any] | None = None,
        max_gap: float = USUAL_GAP,
        *,
        budget: Budget | None = None,
        admissible: Any = (),
        bins: Mapping[Any, Sequence[float]] | None = None,
        hide_sensitive: bool = False,
        method: Method = "auto",
        cv: Any = 5,
        random_state: int | None = 0,
    ) -> None:
        self.estimator = estimator
        self.sensitive = sensitive
        self.adjustment_sets = adjustment_sets
        self.max_gap = max_gap
        self.budget = budget
        self.admissible = admissible
        self.bins = bins
        self.hide_sensitive = hide_sensitive
        self.method = method
        self.cv = cv
        self.random_state = random_state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A default `max_gap` is told from a given one by its identity, which pickling loses."""
        state = {"budget": None, "thresholds_": None} | state if "method_" in state else {"budget": None} | state
        super().__setstate__(state | ({"max_gap": USUAL_GAP} if state["max_gap"] == USUAL_GAP else {}))

    def _target(self, y: np.ndarray) -> torch.Tensor:
        raise NotImplementedError

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """`groups` holds an id for each row, such as a person's, to keep in one fold and count once."""
        budget = budget_of(self.max_gap, self.budget, USUAL_GAP)
        frame, X = _checked(X)
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        y = np.asarray(y)
        y = column_or_1d(y, warn=True) if y.ndim == 2 and y.shape[1] == 1 else y
        if len(y) != len(frame) or len(y) < 2:
            raise ValueError(
                f"Expected a target for each of 2 or more rows, but got {len(y)} for {len(frame)} samples."
            )
        target, sensitive = self._target(y), column_names(self.sensitive, "sensitive column")
        compared_rows(budget, target, len(target))  # for its check of the target
        check_columns(frame, named := [*sensitive, *as_names(self.admissible), *(self.bins or {})])
        if sample_weight is not None:
            checked_sample_weight(sample_weight, len(frame))
        self.n_features_in_, self._columns = frame.shape[1], list(frame.columns)
        if all(isinstance(name, str) for name in self._columns):
            self.feature_names_in_ = np.array(self._columns, dtype=object)

        hidden = sensitive * self.hide_sensitive
        self._scorer = Scorer(self.estimator, self._columns, hidden, getattr(self, "classes_", None))
        scores = torch.from_numpy(self._scorer.fit(X, y, self.cv, sample_weight, groups, self._seed))
        self.estimator_ = self._scorer.estimator
        check_usable(frame, named)
        features = frame.copy(deep=False)
        for name, edges in (self.bins or {}).items():
            features[name] = binned(frame[name], sorted(as_names(edges))).array
        sensitive = [name for name in sensitive if features[name].nunique(dropna=False) > 1]
        if not sensitive:
            notify("All rows are in one group, so there is nothing to repair. Check the sensitive columns.")
            self.method_, self._repaired, self._encoder = "given scores", Repaired(), Encoder([])
            everyone = PropensityWeights(np.ones(len(y)), np.zeros(len(y)), sample_weight=sample_weight)
            self.thresholds_ = _thresholds(budget, scores, everyone)
            return self

        sets = [[]] if self.adjustment_sets is None else self.adjustment_sets
        self.table_ = fit_weights(
            features, sets, sensitive, self.admissible, weight=sample_weight, ids=groups, seed=self._seed
        )
        read = [name for name, column in frame.items() if name not in hidden and is_usable(column)]
        encoder = Encoder.fit(frame[read], {name: sorted(as_names(edges)) for name, edges in (self.bins or {}).items()})
        self._repair(scores, target, balance_weights(self.table_, features), budget, encoder, frame)
        return self

    @property
    def _seed(self) -> int:
        return int(self.random_state) if isinstance(self.random_state, numbers.Integral) else 0

    def _repair(
        self,
        scores: torch.Tensor,
        target: torch.Tensor,
        table: PropensityWeights,
        budget: Budget,
        encoder: Encoder,
        frame: Any,
    ) -> None:
        inputs, order = (
            torch.from_numpy(encoder.transform(frame)),
            np.random.default_rng(self._seed).permutation(len(frame)),
        )
        val, train = np.split(order, [max(int(_HELD_OUT * len(order)), 1)])
        repairs = Repairs(scores, inputs, target, table, train, val, budget, self._seed)
        candidates = repairs.candidates(self.method, not self.hide_sensitive)
        best = repairs.chosen(candidates)
        if best.name == "maps":  # those need no validation rows, so all can shape them
            best = dataclasses.replace(repairs, train=order).mapped(candidates[0])
        self.method_ = best.name
        self._repaired, self._encoder = assembled(best, table, encoder, inputs)
        self.thresholds_ = _thresholds(budget, best.repaired(scores, inputs, table), table)

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "method_")
        frame, X = _checked(X)
        if not hasattr(self, "feature_names_in_") or isinstance(X, np.ndarray):
            if frame.shape[1] != self.n_features_in_:
                raise ValueError(
                    f"X has {frame.shape[1]} features, but {type(self).__name__} is expecting {self.n_features_in_} "
                    "features as input."
                )
            frame = frame.set_axis(self._columns, axis=1)
        check_columns(frame, [*self._scorer.columns, *self._encoder.names])
        scores, inputs = self._scorer.scores(X, list(frame.columns)), self._encoder.transform(frame)
        with torch.no_grad():
            return self._repaired(torch.from_numpy(scores), torch.from_numpy(inputs)).numpy()

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import get_tags

        tags, inner = super().__sklearn_tags__(), get_tags(self.estimator)
        tags.input_tags.allow_nan, tags.target_tags.multi_output = (
            inner.input_tags.allow_nan,
            self._several_outputs(inner),
        )
        return tags

    def _several_outputs(self, inner: Any) -> bool:
        return False


def _thresholds(budget: Budget, scores: torch.Tensor, table: PropensityWeights) -> np.ndarray | None:
    return np.array(thresholds_for(budget, scores, table, torch.arange(len(table)))) if budget.has_cut_off else None


def _checked(X: Any) -> tuple[pd.DataFrame, Any]:
    """As a frame, and as the estimator gets it: a frame stays of its own kind, and all else becomes an array."""
    if hasattr(X, "toarray"):
        raise TypeError("Sparse input is not supported. Pass the raw columns, and encode them inside the estimator.")
    if not hasattr(X, "columns"):
        X = np.asarray(X)
        if X.ndim != 2 or 0 in X.shape or X.dtype.kind == "c":
            from sklearn.utils import check_array

            check_array(X)  # for its message
    return as_frame(X), X
