"""The user's estimator: which columns and parameters it gets, how it is fitted, and how its scores are read.

Where its signature cannot tell what it takes, a small trial fit does.
"""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import check_is_fitted, has_fit_parameter

from ..columns import subsample
from ..diagnostics import listing, notify

_TRIAL_ROWS = 2000
_CODE_IF_REFUSED = {"sample_weight": "sample-weight-refused", "groups": "groups-refused"}


def is_fitted(estimator: Any) -> bool:
    try:
        check_is_fitted(estimator)
    except NotFittedError:
        return False
    return True


def _is_frozen(part: Any) -> bool:
    """Whether it is a frozen model that predicts. A frozen step before it, such as a pretrained encoder, is not."""
    return type(part).__name__ == "FrozenEstimator" and hasattr(part, "predict")


def holds_frozen(estimator: Any) -> bool:
    return any(map(_is_frozen, [estimator, *estimator.get_params().values()]))


def unfrozen(estimator: Any) -> Any:
    """Returns the estimator with an unfitted clone for each frozen model, since a frozen one survives cloning."""
    if _is_frozen(estimator):
        return unfrozen(estimator.estimator)
    frozen = {name: part for name, part in estimator.get_params().items() if _is_frozen(part)}
    if not frozen:
        return estimator
    return clone(estimator).set_params(**{name: clone(unfrozen(part)) for name, part in frozen.items()})


def nested(estimator: Any) -> Iterator[Any]:
    """Yields the estimator, and then each one that it hands its work to: a pipeline's last step, or a wrapped one."""
    while estimator is not None:
        yield estimator
        if isinstance(estimator, Pipeline):
            estimator = estimator.steps[-1][1]
        else:
            inner = (vars(estimator).get(name) for name in ("best_estimator_", "estimator"))
            estimator = next((one for one in inner if hasattr(one, "fit")), None)


def trained(
    estimator: Any, X: Any, y: np.ndarray, rows: np.ndarray, parameters: dict[str, Any], unfreeze: bool = True
) -> Any:
    """Returns a clone that is fitted to these rows. A parameter with a value for each row is cut to them."""

    def cut_to_rows(value: Any) -> Any:
        shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", ())
        return _safe_indexing(value, rows) if shape[:1] == (len(y),) else value

    model = clone(unfrozen(estimator) if unfreeze else estimator)
    model.fit(_safe_indexing(X, rows), y[rows], **{name: cut_to_rows(value) for name, value in parameters.items()})
    return model


def scores_of(model: Any, X: Any, classes: np.ndarray | None) -> np.ndarray:
    """Returns (rows, outputs) predictions, or probabilities in the order of `classes`.

    Of two, only the second counts.
    """
    from scipy.special import softmax

    if classes is None:
        found = np.array(model.predict(X), dtype=float)
        return found.reshape(len(found), -1)
    if hasattr(model, "predict_proba"):
        known = np.asarray(model.predict_proba(X), dtype=float)
    elif not hasattr(model, "decision_function"):  # only a fitted model can tell, as a stack shows
        raise ValueError(f"{type(model).__name__} gives no scores. Wrap it in CalibratedClassifierCV.")
    else:
        known = softmax(_margins_by_class(model, np.asarray(model.decision_function(X), dtype=float)), axis=1)
    shares = np.zeros((len(known), len(classes)))  # a fold may lack a rare class
    shares[:, places_among(classes, model.classes_)] = known
    return shares[:, 1:] if len(classes) == 2 else shares


def places_among(classes: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Returns each label's position in `classes`, which may be unsorted, since of two the positive one is last."""
    order = np.argsort(classes)
    return order[np.searchsorted(classes, labels, sorter=order)]


def _margins_by_class(model: Any, margins: np.ndarray) -> np.ndarray:
    """Converts the output of any `decision_function` to one column for each class."""
    if margins.ndim == 1:
        return np.column_stack([0 * margins, margins])
    if not any(vars(part).get("decision_function_shape") == "ovo" for part in nested(model)):
        return margins
    # One margin for each pair of classes: count the votes, and let the margins' sum decide only among equals.
    count = len(model.classes_)
    signs = np.array([np.eye(count)[a] - np.eye(count)[b] for a, b in itertools.combinations(range(count), 2)])
    sums = margins @ signs
    return np.sign(margins) @ signs / 2 + sums / (3 * (np.abs(sums) + 1))


def threshold_of(scores: np.ndarray, is_positive: np.ndarray) -> float | None:
    """Returns the threshold that a classifier's decisions follow. None if it is one half, or if they follow none."""
    highest_no, lowest_yes = scores[~is_positive].max(initial=0), scores[is_positive].min(initial=1)
    if highest_no <= 0.5 <= lowest_yes or highest_no >= lowest_yes:
        return None
    return float(highest_no + lowest_yes) / 2


class Columns:
    """The columns that the estimator gets, in `order`. Pickled estimators hold this class.

    `needed` come from the user's rows, and the others from the one row `constants`.
    """

    def __init__(self, order: list[Any], constants: pd.DataFrame | None = None) -> None:
        self.order = order
        self.constants = pd.DataFrame() if constants is None else constants
        self.needed = [name for name in order if name not in self.constants]

    def of(self, X: Any, names: list[Any]) -> Any:
        """Returns `X`, whose columns have these `names`, as the estimator gets it."""
        if self.constants.shape[1] == 0:
            return X if names == self.order else _safe_indexing(X, [names.index(name) for name in self.order], axis=1)
        if not isinstance(X, (pd.DataFrame, np.ndarray)):
            constants = (nw.lit(column.tolist()[0]).alias(name) for name, column in self.constants.items())
            return nw.from_native(X).with_columns(*constants).select(self.order).to_native()
        frame = pd.DataFrame(X).set_axis(names, axis=1)[self.needed].copy(deep=False)
        for name, column in self.constants.items():
            frame[name] = column.repeat(len(frame)).array
        return frame[self.order].to_numpy(X.dtype) if isinstance(X, np.ndarray) else frame[self.order]

    def within(self, parameter: Any, names: list[Any]) -> Any:
        """Returns a parameter of `fit` with these columns in any further rows that it holds, as for early stopping."""
        if names == self.needed:
            return parameter
        if type(parameter) in (list, tuple):
            return type(parameter)(self.within(part, names) for part in parameter)
        if hasattr(parameter, "columns") and set(self.needed) <= set(parameter.columns):
            return self.of(parameter, list(parameter.columns))
        if isinstance(parameter, np.ndarray) and parameter.shape[1:] in ((len(names),), (len(self.needed),)):
            return self.of(parameter, names if parameter.shape[1] == len(names) else self.needed)
        return parameter


def column_layouts(estimator: Any, frame: pd.DataFrame, hidden: list[Any]) -> list[Columns]:
    """Returns the ways to give the estimator its columns without the `hidden` ones, the best first.

    The best keeps a hidden column in its place as zeros, so that no position shifts. An estimator that refuses zeros
    may take the column's first value, or else do without the column.
    """
    without = [name for name in frame.columns if name not in hidden]
    if is_fitted(estimator) or holds_frozen(estimator):
        parts = [estimator, *filter(_is_frozen, estimator.get_params().values())]
        if isinstance(estimator, Pipeline):  # its later steps get other columns
            parts[1:] = [estimator.steps[0][1]]
        fitted_names = next((list(part.feature_names_in_) for part in parts if hasattr(part, "feature_names_in_")), [])
        order = fitted_names if fitted_names and set(fitted_names) <= set(frame.columns) else without
        read = [name for name in hidden if name in order]
        if read:
            raise ValueError(f"The fitted estimator reads {listing(read)}. Train it without, or do not hide them.")
        return [Columns(order)]
    if not hidden:
        return [Columns(without)]
    zeros = pd.DataFrame(0, range(1), hidden)
    first = frame[hidden].dropna().iloc[:1].copy()
    return [Columns(list(frame.columns), zeros), Columns(list(frame.columns), first), Columns(without)]


def offered_parameters(estimator: Any, sample_weight: Any, groups: Any) -> dict[str, Any]:
    """Returns `sample_weight` and `groups` under names that reach the last step and any search, without routing."""
    found, path = {}, ""
    for part in nested(unfrozen(estimator)):
        if isinstance(part, Pipeline):
            path += f"{part.steps[-1][0]}__"
        elif groups is not None and hasattr(part, "cv") and (_is_search(part) or has_fit_parameter(part, "groups")):
            found[f"{path}groups"] = groups
            groups = None
        if sample_weight is not None and not isinstance(part, Pipeline) and has_fit_parameter(part, "sample_weight"):
            found[f"{path}sample_weight"] = sample_weight
            sample_weight = None
    if sample_weight is not None:  # no signature names it, so the trial fit decides
        found[f"{path}sample_weight"] = sample_weight
    return found


def _is_search(estimator: Any) -> bool:
    return hasattr(estimator, "refit") and hasattr(estimator, "scoring") and hasattr(estimator, "estimator")


def accepted_arguments(
    estimator: Any,
    X: Any,
    y: np.ndarray,
    names: list[Any],
    layouts: Sequence[Columns],
    offered: dict[str, Any],
    given: dict[str, Any],
) -> tuple[Columns, dict[str, Any]]:
    """Returns the first of `layouts` that the estimator takes, with the `given` parameters and most of the `offered`.

    If it takes none, they are the first layout and all parameters, so that the real fit raises the estimator's error.
    """
    # The largest subsets first, but any with the sample weights before any without.
    subsets = [subset for size in range(len(offered), -1, -1) for subset in itertools.combinations(offered, size)]
    subsets.sort(key=lambda subset: not any(name.endswith("sample_weight") for name in subset))
    choices = [
        (columns, {name: offered[name] for name in subset} | {k: columns.within(v, names) for k, v in given.items()})
        for columns, subset in itertools.product(layouts, subsets)
    ]
    if len(choices) == 1:
        return choices[0]
    rows = subsample(len(y), _TRIAL_ROWS).rows
    working = (one for one in choices if _can_be_fitted(estimator, one[0].of(X, names), y, rows, one[1]))
    columns, parameters = next(working, choices[0])
    if not is_fitted(estimator):
        *_, last = nested(estimator)
        for name in offered.keys() - parameters.keys():
            refusing = last if isinstance(estimator, Pipeline) else estimator
            notify(_CODE_IF_REFUSED[name.rpartition("__")[2]], estimator=type(refusing).__name__)
    left_out = [name for name in layouts[0].order if name not in columns.order]
    if left_out:
        notify("hidden-columns-removed", columns=left_out)
    return columns, parameters


def _can_be_fitted(estimator: Any, X: Any, y: np.ndarray, rows: np.ndarray, parameters: dict[str, Any]) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            trained(estimator, X, y, rows, parameters)
    except Exception:  # each library raises other errors
        return False
    return True
