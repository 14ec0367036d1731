"""What the classifier and the regressor share: fitting the estimator, the weights and the repair, and scoring."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import torch
from sklearn import get_config
from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin
from sklearn.utils import check_array, check_random_state
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.validation import check_is_fitted, column_or_1d
from torch import Tensor

from ..columns import (
    Encoder,
    as_frame,
    as_names,
    binned,
    check_columns,
    check_usable,
    column_names,
    duplicate_ids,
    is_usable,
    joint_values,
)
from ..diagnostics import notify
from ..measures import (
    Budget,
    Changes,
    DecisionGap,
    Measured,
    Selection,
    apply_selection,
    budget_of,
    compared_rows,
    decision_gap,
    disparity_of,
    is_surely_over,
    notify_of_cuts,
    selection_of,
    small_cells_in_words,
)
from ..repair import USUAL_GAP, Method, Repaired, Repairs, Result, assembled, notify_if_memorised
from ..weights import (
    PropensityWeights,
    balance_weights,
    checked_sample_weight,
    fit_weights,
    ignoring_default_device,
    without_columns,
)
from ._inner import Columns, accepted_arguments, column_layouts, offered_parameters, scores_of
from ._scoring import CrossFitter, ScoredModel

USUAL_GAP_AS_FLOAT = float(USUAL_GAP)  # scikit-learn wants defaults of the plain types


@ignoring_default_device
class RepairedEstimator(MetaEstimatorMixin, BaseEstimator):
    gap_: DecisionGap | None
    changes_: Changes | None

    def __init__(
        self,
        estimator: Any,
        sensitive: Any,
        adjustment_sets: Sequence[Any] | None = None,
        max_gap: float = USUAL_GAP_AS_FLOAT,
        *,
        budget: Budget | None = None,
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
        self.estimator = estimator
        self.sensitive = sensitive
        self.adjustment_sets = adjustment_sets
        self.max_gap = max_gap
        self.budget = budget
        self.admissible = admissible
        self.pooled = pooled
        self.missing = missing
        self.bins = bins
        self.hide_sensitive = hide_sensitive
        self.level_up = level_up
        self.method = method
        self.cv = cv
        self.random_state = random_state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fills in the attributes that the pickles of earlier releases lack."""
        state = {"budget": None, "pooled": None, "missing": "error", "level_up": False, "_favourable": None} | state
        if "_scorer" in state:
            state |= {"_read": Columns(state.pop("_scorer").columns), "thresholds_": None}
        super().__setstate__(state)

    def _target(self, y: np.ndarray, budget: Budget) -> tuple[torch.Tensor, torch.Tensor]:
        """Checks `y`, and returns it as two tensors: as the scores predict it, and with 1 for a favourable outcome."""
        raise NotImplementedError

    @property
    def _scored_classes(self) -> np.ndarray | None:
        """The classes in the order of the scores, or None for a regressor. Of two, the positive one is last."""
        return None

    def _after_fit(self, X: Any) -> None:
        """Called at the end of `fit`, with `X` as the estimator gets it."""

    def get_metadata_routing(self) -> MetadataRouter:
        mapping = MethodMapping().add(caller="fit", callee="fit")
        return (
            MetadataRouter(owner=type(self).__name__)
            .add_self_request(self)
            .add(estimator=self.estimator, method_mapping=mapping)
        )

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, **fit_params: Any) -> Self:
        """Fits the estimator, unless it is fitted already, and then its repair.

        `groups` holds an id for each row, such as a person's, to keep in one fold and count once. `fit_params` go to
        the estimator's `fit`, by metadata routing if that is enabled.
        """
        is_default_gap = self.budget is not None and self.max_gap == USUAL_GAP_AS_FLOAT
        budget = budget_of(None if is_default_gap else self.max_gap, self.budget)
        frame, X = _checked(X)
        y = self._checked_y(y, len(frame))
        target, outcomes = self._target(y, budget)
        sensitive = column_names(self.sensitive, "sensitive column")
        compared_rows(budget, target, len(target))  # for its check of the target
        named = [*sensitive, *as_names(self.admissible), *(self.bins or {})]
        check_columns(frame, named)
        if sample_weight is not None:
            sample_weight = np.asarray(sample_weight)
            checked_sample_weight(sample_weight, len(frame))
        if isinstance(X, np.ndarray) and not all(is_usable(frame[name]) for name in named):
            check_array(X)  # for scikit-learn's message
        check_usable(frame, named)
        self._reset_for(frame)

        seed = self._seed()
        features = frame.copy(deep=False)
        for name, edges in self._edges.items():
            features[name] = binned(frame[name], edges).array
        hidden = sensitive if self.hide_sensitive or self._must_hide(frame, sensitive) else []
        layouts = column_layouts(self.estimator, frame, hidden)
        offered, required = self._parameters(sample_weight, groups, fit_params)
        self._read, parameters = accepted_arguments(self.estimator, X, y, self._columns, layouts, offered, required)
        person_ids = duplicate_ids(frame, pd.DataFrame(y.reshape(len(y), -1))) if groups is None else groups
        X = self._read.of(X, self._columns)
        group = joint_values(features, sensitive)[0]
        classes = self._scored_classes
        fitter = CrossFitter(self.estimator, X, y, outcomes.numpy(), classes, group, person_ids, parameters, seed)
        scored = fitter.fit_and_score(self.cv)
        self.estimator_ = scored.estimator

        sensitive = [name for name in sensitive if features[name].nunique(dropna=False) > 1]
        if sensitive:
            sets = [[]] if self.adjustment_sets is None else self.adjustment_sets
            options: dict[str, Any] = {"pooled": self.pooled, "missing": self.missing, "weight": sample_weight}
            # The scores and the outcome can tell whose group is on record.
            if features[sensitive].isna().any(axis=None):
                telling = np.column_stack([scored.scores, target])
                features = features.assign(**{f"(score or outcome {n})": column for n, column in enumerate(telling.T)})
            self.table_ = fit_weights(features, sets, sensitive, self.admissible, **options, ids=person_ids, seed=seed)
            read = [name for name, column in frame.items() if name not in hidden and is_usable(column)]
            encoder = Encoder.fit(frame[read], self._edges)
            table = balance_weights(self.table_, features, rows=scored.train)
            inputs = torch.from_numpy(encoder.transform(frame))
            scores = torch.from_numpy(scored.scores)
            rows = scored.train, scored.held_out
            repairs = Repairs(scores, inputs, target, outcomes, table, *rows, budget, seed, self.level_up)
            result = self._repair(repairs, scored, encoder, reads_groups=not hidden)
        else:
            notify("one-group-only")
            self.method_ = "given scores"
            self.gap_ = None
            self._repaired, self._encoder = Repaired(), Encoder([])
            everyone = PropensityWeights(np.ones(len(y)), np.zeros(len(y)), sample_weight=sample_weight)
            self.thresholds_ = _thresholds_for(budget, torch.from_numpy(scored.scores), everyone, np.arange(len(y)))
        self._favourable = budget.favourable
        self._after_fit(X)
        self.changes_ = self._changes(result, frame, budget, repairs.outcomes) if sensitive else None
        return self

    def _checked_y(self, y: Any, n_rows: int) -> np.ndarray:
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        y = np.asarray(y)
        if y.ndim == 2 and y.shape[1] == 1:
            y = column_or_1d(y, warn=True)
        if len(y) != n_rows or len(y) < 2:
            raise ValueError(f"Expected a target for each of 2 or more rows, but got {len(y)} for {n_rows} samples.")
        return y

    def _reset_for(self, frame: pd.DataFrame) -> None:
        """Records the columns of this fit, and removes the attributes of an earlier one that it may not set."""
        for name in ("feature_names_in_", "table_"):
            self.__dict__.pop(name, None)
        self.n_features_in_ = frame.shape[1]
        self._columns = list(frame.columns)
        if all(isinstance(name, str) for name in self._columns):
            self.feature_names_in_ = np.array(self._columns, dtype=object)

    def _changes(self, result: Result, frame: pd.DataFrame, budget: Budget, outcomes: Tensor | None) -> Changes | None:
        """Returns who gains and loses from the repair, with a notice of any large loss; None for several outputs."""
        before, after = result.scores
        if are_amounts := disparity_of(budget).are_amounts(before, self.table_, torch.arange(len(before))):
            notify_of_cuts(before, after, budget.favourable)
        if before.shape[1] > 1:
            return None
        threshold = None if are_amounts or budget.top is not None else self._threshold_of_decisions()
        return result.changes(frame, 0, Selection(threshold, budget.top, budget.favourable), True, outcomes)

    def _threshold_of_decisions(self) -> float | None:
        return self._thresholds[0] if self._thresholds else None

    @property
    def _edges(self) -> dict[Any, list[float]]:
        return {name: sorted(as_names(edges)) for name, edges in (self.bins or {}).items()}

    def _seed(self) -> int:
        """Returns the seed of one fit.

        With `random_state=None` it is new each time, and no global generator is touched.
        """
        if isinstance(self.random_state, numbers.Integral):
            return int(self.random_state)
        generator = np.random.RandomState() if self.random_state is None else check_random_state(self.random_state)
        return int(generator.randint(2**31 - 1))

    def _must_hide(self, frame: pd.DataFrame, sensitive: list[Any]) -> bool:
        """Whether some rows have no group, so that nothing may read the sensitive columns. If so, it gives a notice."""
        if self.missing != "keep" or not frame[sensitive].isna().any(axis=None):
            return False
        notify("sensitive-columns-hidden", columns=sensitive)
        return True

    def _parameters(
        self, sample_weight: Any, groups: Any, others: dict[str, Any]
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Returns the parameters that the estimator's `fit` is offered, and those that it must take."""
        if not get_config()["enable_metadata_routing"]:
            return offered_parameters(self.estimator, sample_weight, groups), others
        given = {"sample_weight": sample_weight, "groups": groups} | others
        routed = process_routing(self, "fit", **{name: value for name, value in given.items() if value is not None})
        return {}, dict(routed.estimator.fit)

    def _repair(self, repairs: Repairs, scored: ScoredModel, encoder: Encoder, reads_groups: bool) -> Result:
        """Chooses a repair, and measures it on the held-out rows."""
        scores, inputs, budget = repairs.scores, repairs.inputs, repairs.budget
        rows = scored.held_out
        if scored.is_unchecked:
            notify_if_memorised(scores, inputs, repairs.target)
        candidates = repairs.candidates(self.method, reads_groups)
        best = repairs.chosen(candidates)
        self.method_ = best.name
        repaired = best.repaired(scores, inputs, repairs.table)
        self._repaired, self._encoder = assembled(best, repairs.table, encoder, inputs)
        self.thresholds_ = _thresholds_for(budget, repaired, repairs.table, np.union1d(scored.train, rows))
        assert repairs.outcomes is not None
        selection = dataclasses.replace(selection_of(budget), thresholds=self._thresholds)
        held_out, outcomes = repaired[rows], repairs.outcomes[rows]
        final = Measured.of(self.table_, rows, held_out, held_out, None, budget, outcomes, selection)
        self.gap_ = final.judged
        small = small_cells_in_words(decision_gap(repaired, self.table_, budget=budget, target=repairs.outcomes))
        if small:
            notify("groups-too-small-to-repair", groups=small)
        if is_surely_over(self.gap_):
            notify("repair-over-budget", rows=len(rows), gap=self.gap_)
        self.table_ = without_columns(self.table_)  # a pickled estimator holds none of the user's columns
        return Result(final, None, candidates, best, (scores, repaired))

    @property
    def _thresholds(self) -> tuple[float, ...]:
        return () if self.thresholds_ is None else tuple(self.thresholds_.tolist())

    def _checked_inputs(self, X: Any) -> tuple[pd.DataFrame, Any]:
        """Checks new rows against those of `fit`, and returns them as a frame, and as the estimator gets them."""
        check_is_fitted(self, "method_")
        frame, X = _checked(X)
        if not hasattr(self, "feature_names_in_") or isinstance(X, np.ndarray):
            if frame.shape[1] != self.n_features_in_:
                raise ValueError(
                    f"X has {frame.shape[1]} features, but {type(self).__name__} is expecting {self.n_features_in_} "
                    "features as input."
                )
            frame = frame.set_axis(self._columns, axis=1)
        check_columns(frame, [*self._read.needed, *self._encoder.names])
        return frame, self._read.of(X, list(frame.columns))

    def _scores(self, X: Any) -> np.ndarray:
        frame, X = self._checked_inputs(X)
        scores = scores_of(self.estimator_, X, self._scored_classes)
        inputs = self._encoder.transform(frame)
        with torch.no_grad():
            return self._repaired(torch.from_numpy(scores), torch.from_numpy(inputs)).numpy()

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import get_tags

        tags, inner = super().__sklearn_tags__(), get_tags(self.estimator)
        tags.input_tags.allow_nan = inner.input_tags.allow_nan
        tags.target_tags.multi_output = isinstance(self, RegressorMixin) and bool(inner.target_tags.multi_output)
        return tags


def _thresholds_for(
    budget: Budget, scores: torch.Tensor, table: PropensityWeights, rows: np.ndarray
) -> np.ndarray | None:
    """Returns each output's threshold for the budget's cut-off in these rows, or None without a cut-off."""
    if not selection_of(budget).is_stated:
        return None
    selection, _ = apply_selection(selection_of(budget), scores[rows], table, torch.from_numpy(rows))
    return np.array(selection.thresholds)


def _checked(X: Any) -> tuple[pd.DataFrame, Any]:
    """Returns `X` as a pandas frame, and as the estimator gets it: a frame of any kind as it is, else as an array."""
    if hasattr(X, "toarray"):
        raise TypeError("Sparse input is not supported. Pass the raw columns, and encode them inside the estimator.")
    if not hasattr(X, "columns"):
        X = np.asarray(X)
        if X.ndim != 2 or 0 in X.shape or X.dtype.kind == "c":
            check_array(X)  # for its message
    return as_frame(X), X
