"""From a frame and its adjustment sets to a table of weights."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from tqdm.auto import tqdm

from ._columns import as_names, check_columns, check_discrete, joint_values
from ._encoding import Encoder
from ._notices import listing, notify
from ._propensity import Propensity, fit_propensity
from ._table import MAX_CELLS, PropensityWeights, Rows, as_positions

AdjustmentSet = Mapping[Any, Sequence[Any]] | Sequence[Any]
_Factor = tuple[tuple[Any, ...], tuple[Any, ...]]  # intervened columns, and the columns they are conditioned on

_LOW_EFFECTIVE_SHARE = 0.1
_UNREACHABLE_SHARE = 0.05


def fit_weights(
    data: pd.DataFrame,
    adjustment_sets: Sequence[AdjustmentSet],
    sensitive: Sequence[Any],
    admissible: Sequence[Any] = (),
    *,
    fit_rows: Rows | None = None,
    clip: float | None = None,
    estimator: Any = None,
    seed: int = 0,
) -> PropensityWeights:
    """Weighs each row by one over the product of its propensities, under each adjustment set.

    Args:
        data: the table. Rows are positions; its index is ignored.
        adjustment_sets: each maps tuples of intervened columns to the columns their propensity is conditioned on.
            A plain list of columns conditions one joint propensity on them; `[[]]` adjusts for nothing.
        sensitive: discrete columns whose combinations are the groups.
        admissible: discrete columns whose combinations are the strata.
        fit_rows: positions, or a mask, of the rows to learn from. All rows get a weight.
        clip: caps each weight at this multiple of its group's mean weight. It trades bias for variance.
        estimator: a scikit-learn classifier to use in place of the built-in model. It is not cross-fitted.
        seed: fixes the folds and the model's start.
    """
    frame, sensitive, admissible = checked_roles(data, sensitive, admissible)
    if clip is not None and not clip >= 1:
        raise ValueError(f"Expected clip to be a multiple of the mean weight, 1 or more, but got {clip}.")
    sets = factors_of(frame, adjustment_sets, sensitive + admissible)
    rows = np.arange(len(frame)) if fit_rows is None else np.unique(as_positions(fit_rows, len(frame)).numpy())
    if len(rows) == 0:
        raise ValueError("Expected at least one row in fit_rows, but got none.")

    group, group_names = joint_values(frame, sensitive)
    stratum, stratum_names = joint_values(frame, admissible)
    if len(group_names) * len(stratum_names) > MAX_CELLS:
        raise ValueError(
            f"The columns {listing(sensitive + admissible)} give {len(group_names)} groups in {len(stratum_names)} "
            f"strata, and the limit on their product is {MAX_CELLS}. Bin or merge their values."
        )
    if unseen := sorted(set(group_names) - set(np.unique(group[rows]).tolist())):
        notify(f"No training row is in {listing((group_names[g] for g in unseen), separator='; ')}: left unadjusted.")

    distinct = list(dict.fromkeys(factor for factors in sets for factor in factors))
    fitted = {
        factor: _fit_factor(frame, factor, rows, estimator, seed)
        for factor in tqdm(distinct, "Fitting propensities", delay=2, leave=False, disable=None)
    }
    weights = np.empty((len(frame), len(sets)), dtype=np.float32)
    for index, factors in enumerate(sets):
        column = 1 / np.prod([fitted[factor].own for factor in factors], axis=0)
        weights[:, index] = column if clip is None else _clipped(column, stratum * len(group_names) + group, rows, clip)

    names = [_in_words(factors) for factors in sets]
    table = PropensityWeights(
        weights, group, stratum, group_names=group_names, stratum_names=stratum_names, set_names=names
    )
    _report_overlap(table, frame, fitted)
    return table


def checked_roles(
    data: pd.DataFrame, sensitive: Sequence[Any], admissible: Sequence[Any]
) -> tuple[pd.DataFrame, list[Any], list[Any]]:
    frame = data if isinstance(data, pd.DataFrame) else pd.DataFrame(data)
    sensitive, admissible = as_names(sensitive), as_names(admissible)
    if not sensitive or len(frame) == 0:
        raise ValueError(f"Expected a sensitive column and some rows, but got {sensitive} and {len(frame)} rows.")
    intervened = sensitive + admissible
    check_columns(frame, intervened)
    if twice := {name for name in intervened if intervened.count(name) > 1}:
        raise ValueError(f"Name each sensitive or admissible column once, but got {listing(twice)} twice.")
    for name in intervened:
        check_discrete(frame[name], "sensitive" if name in sensitive else "admissible")
    return frame, sensitive, admissible


def factors_of(
    frame: pd.DataFrame, adjustment_sets: Sequence[AdjustmentSet], intervened: list[Any]
) -> list[list[_Factor]]:
    if isinstance(adjustment_sets, (str, Mapping)) or len(adjustment_sets) == 0:
        raise ValueError("Expected a list of one or more adjustment sets. Pass [[]] if nothing causes the groups.")
    return [_factors(frame, one, intervened) for one in adjustment_sets]


def _factors(frame: pd.DataFrame, adjustment_set: AdjustmentSet, intervened: list[Any]) -> list[_Factor]:
    """One adjustment set in a canonical form, so that equal factors are fitted once."""
    if isinstance(adjustment_set, str):
        raise ValueError(
            f"Expected each adjustment set as a list or dict, such as [[{adjustment_set!r}]], but got text."
        )
    mapping = adjustment_set if isinstance(adjustment_set, Mapping) else {tuple(intervened): adjustment_set}
    factors = [
        (tuple(name for name in intervened if name in as_names(key)), tuple(sorted(set(as_names(parents)), key=str)))
        for key, parents in mapping.items()
    ]
    keys = [name for key in mapping for name in as_names(key)]
    if len(keys) != len(intervened) or set(keys) != set(intervened):
        raise ValueError(
            f"Expected the keys of an adjustment set to hold each sensitive and admissible column once, {intervened}, "
            f"but got {keys}. List the sets for the same clusters that you pass here."
        )
    for columns, parents in factors:
        check_columns(frame, parents)
        if own := set(columns) & set(parents):
            raise ValueError(f"An adjustment set conditions {listing(own)} on itself. Remove it from that set.")
    return factors


def _fit_factor(frame: pd.DataFrame, factor: _Factor, rows: np.ndarray, estimator: Any, seed: int) -> Propensity:
    columns, parents = factor
    classes = joint_values(frame, columns)[0]
    features = Encoder.fit(frame[list(parents)].iloc[rows]).transform(frame)
    return fit_propensity(features, classes, rows, seed, None if estimator is None else clone(estimator))


def _clipped(weights: np.ndarray, cells: np.ndarray, rows: np.ndarray, clip: float) -> np.ndarray:
    means = pd.Series(weights[rows]).groupby(cells[rows]).mean()
    return np.minimum(weights, clip * means.reindex(cells, fill_value=np.inf).to_numpy())


def _in_words(factors: list[_Factor]) -> str:
    def joined(names: tuple[Any, ...]) -> str:
        return ", ".join(map(str, names)) or "nothing"

    return "; ".join(f"{joined(columns)} given {joined(parents)}" for columns, parents in factors)


def _report_overlap(table: PropensityWeights, frame: pd.DataFrame, fitted: dict[_Factor, Propensity]) -> None:
    """One warning if weights rest on a few rows, or if a group has no rows at all for some parent values."""
    lines = table.summary()
    shares = lines["effective_size"] / lines["rows"]
    worst = lines.iloc[int(shares.argmin())]
    factor = max(fitted, key=lambda one: fitted[one].unreachable.max())
    unreachable = fitted[factor].unreachable
    if shares.min() >= _LOW_EFFECTIVE_SHARE and unreachable.max() < _UNREACHABLE_SHARE:
        return
    place = worst["group"] + (f" with {worst['stratum']}" if len(table.stratum_names) > 1 else "")
    message = (
        f"Poor overlap: the effective sample size of {place} falls to {worst['effective_size']:.0f} "
        f"of {worst['rows']} rows."
    )
    if unreachable.max() >= _UNREACHABLE_SHARE:
        name = joint_values(frame, factor[0])[1][int(unreachable.argmax())]
        message += (
            f" {name} almost never occurs with the values of {listing(factor[1])} that {unreachable.max():.0%} of rows "
            "have, and no weighting can stand in for those rows."
        )
    notify(f"{message} Rule out false causes with background knowledge, or cap the weights with clip (--clip 20).")
