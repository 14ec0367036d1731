"""Correcting for the imbalance that weights leave, as far as it bears on some scores.

The scores are predicted from each set's columns, out of fold. That prediction is the *prognostic score*. Each group's
weights are then tilted until the group has the same distribution of the prognostic score as all rows. As with any
doubly robust estimator, the bias that is left is the error of the weights times the error of the prediction. The result
is `PropensityWeights` like any other.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from ._calibration import calibrated
from ._features import Features
from ._table import Prognosis, PropensityWeights, SetColumns, replaced

# The largest imbalance that is left to the prediction alone. Beyond it, the weights have failed.
MAX_CORRECTABLE = 0.05
_MAX_MODELS = 16  # each takes about a second
_FOLDS = 3
_MIN_ROWS = 40  # a smaller group is not tilted
_MAX_ROWS = 40_000  # to fit the prognostic score to
_HINGES = (0.1, 0.3, 0.5, 0.7, 0.9)  # quantiles of the prognostic score, at which its features bend
_CACHE_SIZE = 4  # corrected copies that each `PropensityWeights` keeps
_TREES = {"max_iter": 40, "learning_rate": 0.2, "max_leaf_nodes": 12, "min_samples_leaf": 30, "max_bins": 64}


def set_columns_of(
    frame: pd.DataFrame, by_set: Sequence[Sequence[Any]], target_weight: np.ndarray
) -> SetColumns | None:
    """Collects the columns to predict scores from. Returns None if there are none, or if they need too many models."""
    keys = [tuple(sorted(set(names), key=str)) for names in by_set]
    distinct = list(dict.fromkeys(keys))
    names = list(dict.fromkeys(name for key in distinct for name in key))
    if not names or len(distinct) > _MAX_MODELS:
        return None
    return SetColumns(frame[names], distinct, np.array([distinct.index(key) for key in keys]), target_weight)


def corrected_table(table: PropensityWeights, scores: np.ndarray, rows: np.ndarray) -> PropensityWeights:
    """Corrects the weights for the (rows, outputs) scores of these positions.

    The weights are returned unchanged if they have no `set_columns`, if the rows are few, or if the sets and outputs
    together need too many models.
    """
    columns = table.set_columns
    if columns is None or len(rows) < _MIN_ROWS or len(columns.distinct) * scores.shape[1] > _MAX_MODELS:
        return table
    key = hashlib.sha256(scores.tobytes() + rows.tobytes()).digest()
    # A report measures the same scores in several ways. Like a `cached_property`, this is neither pickled nor saved.
    cached: dict[bytes, PropensityWeights] = vars(table).setdefault("_corrected", {})
    if key not in cached:
        if len(cached) == _CACHE_SIZE:
            del cached[next(iter(cached))]
        cached[key] = _corrected(table, columns, scores, rows)
    return cached[key]


def _corrected(
    table: PropensityWeights, columns: SetColumns, scores: np.ndarray, rows: np.ndarray
) -> PropensityWeights:
    target_weight = np.zeros(len(table))
    target_weight[rows] = columns.counted[rows] * table.weights[rows].any(1).numpy()
    scores, rows = scores[target_weight[rows] > 0], rows[target_weight[rows] > 0]
    if len(rows) < _MIN_ROWS:
        return table
    group = table.cells.group[rows].numpy()
    features = Features(columns.frame.iloc[rows], np.arange(len(rows)))
    person_ids = None if table.people is None else table.people[rows].numpy()
    values = np.zeros((len(table), len(columns.distinct), scores.shape[1]), np.float32)
    for model, names in enumerate(columns.distinct):
        for output, one_output in enumerate(scores.T):
            values[rows, model, output] = _out_of_fold(features, names, one_output, group, person_ids)

    weights = table.weights.numpy().copy()
    moved = 0.0  # the largest Kolmogorov distance by which tilting moves a group's scores
    sizeable = [np.flatnonzero(group == one) for one in np.flatnonzero(np.bincount(group) >= _MIN_ROWS)]
    for model in range(len(columns.distinct)):
        hinges = _centred_hinges(values[rows, model], target_weight[rows])
        for members in sizeable:
            orders = np.argsort(scores[members], 0)
            for index in np.flatnonzero(columns.model_of_set == model):
                before = weights[rows[members], index].astype(float)
                after = calibrated(hinges[members], before)
                weights[rows[members], index] = after
                moved = max(moved, np.abs((after - before)[orders].cumsum(0)).max() / max(before.sum(), 1e-300))

    has_failed = (table.imbalance or 0) > MAX_CORRECTABLE
    return replaced(
        table,
        weights=torch.from_numpy(weights),
        set_columns=None,
        prognosis=Prognosis(values, columns.model_of_set, target_weight),
        unbalanced=table.unbalanced if has_failed else None,
        # The prediction is trusted to have found three quarters of what bears on the scores.
        imbalance=float(moved) / 3 if has_failed else None,
    )


def _out_of_fold(
    features: Features, names: Sequence[Any], scores: np.ndarray, group: np.ndarray, person_ids: np.ndarray | None
) -> np.ndarray:
    """Predicts one output's standardised scores from these columns, each row by models that did not see it.

    The prediction is a ridge regression on splines, plus boosted trees on its residuals. Both learn only from
    differences within groups, so that the effect of the group itself is left out.
    """
    from sklearn.ensemble import HistGradientBoostingRegressor

    splines = features.matrix([(name,) for name in names], np.arange(len(scores))).astype(float)
    if splines.shape[1] == 0 or np.ptp(scores) == 0:
        return np.zeros(len(scores))
    inputs = features.inputs(names)
    target = (scores - scores.mean()) / scores.std()
    rank = _fold_order(inputs, target, person_ids)
    linear, flexible, unexplained = np.zeros((3, len(scores)))
    for fold in range(_FOLDS):
        is_held_out = rank % _FOLDS == fold
        stride = len(scores) // _MAX_ROWS + 1
        train = np.flatnonzero(~is_held_out & (rank // _FOLDS % stride == 0))
        if len(train) == 0 or not is_held_out.any():
            continue
        within = _within_groups(splines[train], group[train])
        slopes = np.linalg.solve(within.T @ within + np.eye(within.shape[1]), within.T @ target[train])
        predicted = (splines - splines[train].mean(0)) @ slopes
        residuals = _within_groups((target - predicted)[:, None], group)[:, 0]
        trees = HistGradientBoostingRegressor(**_TREES, early_stopping=False, random_state=0)
        trees.fit(inputs[train], residuals[train])
        linear[is_held_out], unexplained[is_held_out] = predicted[is_held_out], residuals[is_held_out]
        flexible[is_held_out] = trees.predict(inputs[is_held_out])
    shrinkage = np.clip(
        unexplained @ flexible / (flexible @ flexible + 1e-300), 0, 1
    )  # with few rows, trees fit mostly noise
    return linear + shrinkage * flexible


def _fold_order(inputs: np.ndarray, target: np.ndarray, person_ids: np.ndarray | None) -> np.ndarray:
    """Ranks the rows for dealing into folds, by their values and not their positions. A person's rows share a rank."""
    content = inputs @ np.random.default_rng(0).normal(size=inputs.shape[1])
    rank = np.empty(len(target), int)
    rank[np.lexsort([np.abs(target).round(9), content.round(6)])] = np.arange(len(target))
    if person_ids is None:
        return rank
    return np.unique(pd.Series(rank).groupby(person_ids).transform("min"), return_inverse=True)[1]


def _within_groups(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Subtracts each group's means from the (rows, k) values."""
    return values - pd.DataFrame(values).groupby(group).transform("mean").to_numpy()


def _centred_hinges(values: np.ndarray, target_weight: np.ndarray) -> np.ndarray:
    """Returns the standardised (rows, outputs) values x and |x - knot| for each knot, centred on the target mean."""
    values = values / values.std(0).clip(1e-12)
    hinges = np.hstack([values, *(np.abs(values - knot) for knot in np.quantile(values, _HINGES, axis=0))])
    return (hinges - np.average(hinges, 0, target_weight)).astype(np.float32)
