"""The user's estimator: which columns it gets, how it is fitted, and how its scores and its threshold are read."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import check_is_fitted, has_fit_parameter

from ..columns import listing, notify

_BY_POSITION = ("categorical_features", "cat_features", "monotonic_cst", "monotone_constraints", "interaction_cst")


def is_fitted(estimator: Any) -> bool:
    try:
        check_is_fitted(estimator)
    except NotFittedError:
        return False
    return True


def thawed(estimator: Any) -> Any:
    return estimator.estimator if type(estimator).__name__ == "FrozenEstimator" else estimator


def plain_parameters(estimator: Any, sample_weight: Any, groups: Any) -> dict[str, Any]:
    """Without metadata routing: these two under the names by which they reach the last step, and any search."""
    found, path = {}, ""
    for part in _nested(thawed(estimator)):
        if isinstance(part, Pipeline):
            path += f"{part.steps[-1][0]}__"
        elif groups is not None and hasattr(part, "cv") and (_is_search(part) or has_fit_parameter(part, "groups")):
            found[f"{path}groups"], groups = groups, None
        if sample_weight is not None and not isinstance(part, Pipeline) and has_fit_parameter(part, "sample_weight"):
            found[f"{path}sample_weight"], sample_weight = sample_weight, None
    if sample_weight is not None and not is_fitted(estimator):
        notify(f"{type(part).__name__} takes no sample weights, so only the repair uses them.")
    return found


def _is_search(estimator: Any) -> bool:
    return hasattr(estimator, "refit") and hasattr(estimator, "scoring") and hasattr(estimator, "estimator")


def _nested(estimator: Any) -> Iterator[Any]:
    """The estimator, and then each one that it hands its work to."""
    while estimator is not None:
        yield estimator
        if isinstance(estimator, Pipeline):
            estimator = estimator.steps[-1][1]
        else:
            inner = (vars(estimator).get(name) for name in ("best_estimator_", "estimator"))
            estimator = next((one for one in inner if hasattr(one, "fit")), None)


def trained(estimator: Any, X: Any, y: np.ndarray, rows: np.ndarray, parameters: dict[str, Any]) -> Any:
    """A clone, fitted to these rows. A parameter with a value for each row is cut to them."""

    def own(value: Any) -> Any:
        shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", ())
        return _safe_indexing(value, rows) if shape[:1] == (len(y),) else value

    model = clone(thawed(estimator))
    model.fit(_safe_indexing(X, rows), y[rows], **{name: own(value) for name, value in parameters.items()})
    return model


def scores_of(model: Any, X: Any, classes: np.ndarray | None) -> np.ndarray:
    """(rows, outputs): predictions, or probabilities. Of two classes only the second counts."""
    from scipy.special import softmax

    if classes is None:
        found = np.array(model.predict(X), dtype=float)
        return found.reshape(len(found), -1)
    if hasattr(model, "predict_proba"):
        known = np.asarray(model.predict_proba(X), dtype=float)
    else:
        known = softmax(_margins_by_class(model, np.asarray(model.decision_function(X), dtype=float)), axis=1)
    shares = np.zeros((len(known), len(classes)))  # a fold may lack a rare class
    shares[:, places_among(classes, model.classes_)] = known
    return shares[:, 1:] if len(classes) == 2 else shares


def places_among(classes: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Of two classes the positive one comes last, so they need not be sorted."""
    order = np.argsort(classes)
    return order[np.searchsorted(classes, labels, sorter=order)]


def _margins_by_class(model: Any, margins: np.ndarray) -> np.ndarray:
    if margins.ndim == 1:
        return np.column_stack([0 * margins, margins])
    if not any(vars(part).get("decision_function_shape") == "ovo" for part in _nested(model)):
        return margins
    # One margin for each pair of classes: count the votes, and let the margins' sum decide only among equals.
    count = len(model.classes_)
    signs = np.array([np.eye(count)[a] - np.eye(count)[b] for a, b in itertools.combinations(range(count), 2)])
    sums = margins @ signs
    return np.sign(margins) @ signs / 2 + sums / (3 * (np.abs(sums) + 1))


def threshold_of(scores: np.ndarray, is_positive: np.ndarray) -> float | None:
    """Where a classifier's own decisions part its scores, unless that is at one half or they follow no threshold."""
    highest_no, lowest_yes = scores[~is_positive].max(initial=0), scores[is_positive].min(initial=1)
    if highest_no <= 0.5 <= lowest_yes or highest_no >= lowest_yes:
        return None
    return float(highest_no + lowest_yes) / 2


class Columns:
    """Those that the estimator gets. A hidden one is left out, or made constant if that would shift a position."""

    def __init__(self, estimator: Any, frame: pd.DataFrame, X: Any, hidden: list[Any]) -> None:
        self.order = self.needed = [name for name in frame.columns if name not in hidden]
        self.constants = frame[[]].iloc[:1]
        if is_fitted(estimator):
            own = list(getattr(estimator, "feature_names_in_", ()))
            self.order = self.needed = own if own and set(own) <= set(frame.columns) else self.needed
            if read := [name for name in hidden if name in self.needed]:
                raise ValueError(f"The fitted estimator reads {listing(read)}. Train it without, or do not hide them.")
        elif hidden and _selects_by_position(estimator):
            if not isinstance(X, (pd.DataFrame, np.ndarray)):
                raise ValueError("The estimator picks columns by position, which hiding one would shift. Use names.")
            notify(
                f"The estimator picks columns by position, so {listing(hidden)} stays in its place, as a constant. "
                "Positions are those of X as you pass it."
            )
            self.order, self.constants = list(frame.columns), frame[hidden].iloc[:1].copy()

    @classmethod
    def just(cls, names: list[Any]) -> Columns:
        columns = cls.__new__(cls)
        columns.order, columns.needed, columns.constants = names, names, pd.DataFrame()
        return columns

    def of(self, X: Any, names: list[Any]) -> Any:
        """`names` are those of the columns of `X`."""
        if self.constants.shape[1] == 0:
            return X if names == self.order else _safe_indexing(X, [names.index(name) for name in self.order], axis=1)
        frame = pd.DataFrame(X).set_axis(names, axis=1)[self.needed].copy(deep=False)
        for name, column in self.constants.items():
            frame[name] = column.repeat(len(frame)).array
        return frame[self.order].to_numpy(X.dtype) if isinstance(X, np.ndarray) else frame[self.order]


def _selects_by_position(estimator: Any) -> bool:
    parameters = {"": estimator} | estimator.get_params()
    picks = [own for one in parameters.values() if isinstance(one, ColumnTransformer) for *_, own in one.transformers]
    picks += [value for name, value in parameters.items() if name.endswith(_BY_POSITION)]
    return any(map(_holds_positions, picks))


def _holds_positions(pick: Any) -> bool:
    if isinstance(pick, slice):
        return _holds_positions([pick.start, pick.stop])
    if isinstance(pick, (list, tuple, set, range, np.ndarray)):
        return any(map(_holds_positions, pick))
    return isinstance(pick, (numbers.Integral, np.bool_))
