"""What the user's estimator is fitted with. Where its signature cannot tell what it takes, a small trial fit does."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from ..columns import listing, notify, thinned
from ._inner import Columns, is_fitted, nested, thawed, trained

_TRIAL_ROWS = 2000
_WITHOUT = {
    "sample_weight": "takes no sample weights, so only the repair uses them",
    "groups": "takes no groups, so its own folds may part one person's rows",
}


def offered_parameters(estimator: Any, sample_weight: Any, groups: Any) -> dict[str, Any]:
    """Without metadata routing: these two under the names by which they would reach the last step, and any search."""
    found, path = {}, ""
    for part in nested(thawed(estimator)):
        if isinstance(part, Pipeline):
            path += f"{part.steps[-1][0]}__"
        elif groups is not None and hasattr(part, "cv") and (_is_search(part) or has_fit_parameter(part, "groups")):
            found[f"{path}groups"], groups = groups, None
        if sample_weight is not None and not isinstance(part, Pipeline) and has_fit_parameter(part, "sample_weight"):
            found[f"{path}sample_weight"], sample_weight = sample_weight, None
    return found if sample_weight is None else found | {f"{path}sample_weight": sample_weight}


def _is_search(estimator: Any) -> bool:
    return hasattr(estimator, "refit") and hasattr(estimator, "scoring") and hasattr(estimator, "estimator")


def accepted_arguments(
    estimator: Any,
    X: Any,
    y: np.ndarray,
    names: list[Any],
    ways: Sequence[Columns],
    offered: dict[str, Any],
    given: dict[str, Any],
) -> tuple[Columns, dict[str, Any]]:
    """The first of the `ways` that the estimator takes, with the `given` parameters and as many `offered` as it takes.

    If it takes none, they are the first with all parameters, so that the real fit raises its own error.
    """
    subsets = [own for count in range(len(offered), -1, -1) for own in itertools.combinations(offered, count)]
    subsets.sort(key=lambda own: not any(name.endswith("sample_weight") for name in own))
    choices = [
        (columns, {name: offered[name] for name in subset} | {k: columns.within(v, names) for k, v in given.items()})
        for columns, subset in itertools.product(ways, subsets)
    ]
    if len(choices) == 1:
        return choices[0]
    rows = thinned(len(y), _TRIAL_ROWS).rows
    working = (one for one in choices if _fits(estimator, one[0].of(X, names), y, rows, one[1]))
    columns, parameters = next(working, choices[0])
    if not is_fitted(estimator):
        *_, last = nested(estimator)
        for name in offered.keys() - parameters.keys():
            refusing = last if isinstance(estimator, Pipeline) else estimator
            notify(f"{type(refusing).__name__} {_WITHOUT[name.rpartition('__')[2]]}.")
    left_out = [name for name in ways[0].order if name not in columns.order]
    if left_out:
        notify(
            f"The estimator cannot be fitted with {listing(left_out)} as a constant, so it gets X without. Any columns "
            "that it picks by position are counted among the others."
        )
    return columns, parameters


def _fits(estimator: Any, X: Any, y: np.ndarray, rows: np.ndarray, parameters: dict[str, Any]) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            trained(estimator, X, y, rows, parameters)
    except Exception:  # each library has errors of its own
        return False
    return True
