"""What the user's estimator is fitted with. Where its signature cannot tell what it takes, a small trial fit does."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from ..columns import subsample
from ..diagnostics import notify
from ._inner import Columns, is_fitted, nested, trained, unfrozen

_TRIAL_ROWS = 2000
_CODE_IF_REFUSED = {"sample_weight": "sample-weight-refused", "groups": "groups-refused"}


def offered_parameters(estimator: Any, sample_weight: Any, groups: Any) -> dict[str, Any]:
    """`sample_weight` and `groups`, named so as to reach the last step and any search without metadata routing."""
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
    """The first of `layouts` that the estimator takes, with the `given` parameters and as many `offered` as it takes.

    If it takes none, they are the first with all parameters, so that the real fit raises its own error.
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
    except Exception:  # each library has errors of its own
        return False
    return True
