"""From a frame and its adjustment sets to a table of weights."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..columns import Frame, as_numbers, check_usable, joint_values, listing, notify, notify_of_codes
from ._cells import MAX_CELLS
from ._checks import Rows, as_positions, checked_sample_weight, person_numbers
from ._factors import Factors
from ._propensity import FitRows, Propensity
from ._sets import AdjustmentSet, Factor, as_parents, checked_roles, factors_of
from ._table import PropensityWeights

_LOW_EFFECTIVE_SHARE = 0.1
_UNREACHABLE_SHARE = 0.05
_WAYS_TO_BALANCE = "Loosen any `clip=`, bin or merge those columns, or rule out false causes with background knowledge."


def fit_weights(
    data: Frame,
    adjustment_sets: Sequence[AdjustmentSet],
    sensitive: Sequence[Any],
    admissible: Sequence[Any] = (),
    *,
    weight: Any = None,
    ids: Any = None,
    fit_rows: Rows | None = None,
    clip: float | None = None,
    estimator: Any = None,
    seed: int = 0,
) -> PropensityWeights:
    """Weighs each row by one over the product of its propensities, under each adjustment set.

    The table remembers the sets and the columns, so `balance_weights` needs only the frame. If the weights
    surely leave a set's columns unbalanced, a notice says so, and no verdict from them is "met".

    Args:
        data: a pandas or polars DataFrame, an Arrow table, or a 2-D array with positions for names. Rows are positions.
        adjustment_sets: each maps tuples of intervened columns to the columns their propensity is conditioned on.
            A plain list of columns conditions one joint propensity on them; `[[]]` adjusts for nothing.
        sensitive: discrete columns whose combinations are the groups.
        admissible: discrete columns whose combinations are the strata.
        weight: a column of sample weights, as surveys have, or the weights themselves.
        ids: a column of people's ids, or the ids themselves, if people have several rows. Intervals then count people.
        fit_rows: positions, or a mask, of the rows to learn from. All rows get a weight.
        clip: caps each weight at this multiple of its group's mean weight. It trades bias for variance.
        estimator: a scikit-learn classifier to use in place of the built-in model. It is not cross-fitted.
        seed: fixes the folds and the model's start.

    Examples:
        >>> from datamodules import loans
        >>> fit_weights(loans(2000), [["region"], []], "married")
        PropensityWeights(rows=2000, sets=2, groups=2, strata=1)
    """
    frame, sensitive, admissible = checked_roles(data, sensitive, admissible)
    if clip is not None and not clip >= 1:
        raise ValueError(f"Expected `clip` to be a multiple of the mean weight, 1 or more, but got {clip}.")
    parents = as_parents(adjustment_sets, sensitive + admissible)
    sets = factors_of(frame, parents, sensitive + admissible)
    rows = np.arange(len(frame)) if fit_rows is None else np.unique(as_positions(fit_rows, len(frame)).numpy())
    if len(rows) == 0:
        raise ValueError("Expected at least one row in fit_rows, but got none.")

    sample_weight = None if weight is None else sample_weights_in(frame, weight)
    if sample_weight is not None and not len(rows := rows[sample_weight[rows] > 0]):
        raise ValueError("Expected a row with a sample weight above 0 in fit_rows, but got none.")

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
    notify_of_codes(frame.iloc[rows], dict.fromkeys(name for _, parents in distinct for name in parents))
    counted = np.ones(len(frame)) if sample_weight is None else sample_weight
    people = np.arange(len(frame)) if ids is None else person_numbers(_column_or_values(frame, ids), len(frame)).numpy()
    factors = Factors(frame, distinct, FitRows(rows, counted, people, seed), estimator)
    fitted = factors.fitted()
    weights = np.empty((len(frame), len(sets)), dtype=np.float32)
    for index, own in enumerate(sets):
        column = 1 / np.prod([fitted[factor].own for factor in own], axis=0)
        weights[:, index] = column if clip is None else _clipped(column, stratum * len(group_names) + group, rows, clip)

    table = PropensityWeights(
        weights,
        group,
        stratum,
        group_names=group_names,
        stratum_names=stratum_names,
        set_names=[_in_words(own) for own in sets],
        adjustment_sets=parents,
        sensitive=sensitive,
        admissible=admissible,
        sample_weight=sample_weight,
        ids=None if ids is None else people,
    )
    examples = frame[sensitive].iloc[np.unique(group, return_index=True)[1]]
    table.group_values = dict(
        enumerate(map(list, zip(*(map(str, cells) for _, cells in examples.items()), strict=True)))
    )
    weighing = {factor: one.own for factor, one in fitted.items()}
    if clip is not None:
        weighing = {f: 1 / _clipped(1 / own, joint_values(frame, f[0])[0], rows, clip) for f, own in weighing.items()}
    if unbalanced := factors.unbalanced(weighing):
        table.unbalanced = unbalanced
        notify(f"The weights do not balance their columns: {unbalanced}. No verdict will be 'met'. {_WAYS_TO_BALANCE}")
    _report_overlap(table, frame, fitted)
    return table


def sample_weights_in(frame: pd.DataFrame, given: Any) -> np.ndarray:
    """With mean 1, from a column's name or the weights themselves."""
    if isinstance(given := _column_or_values(frame, given), pd.Series):
        try:
            given = as_numbers(given)
        except ValueError:
            raise ValueError(f"Sample weights must be numbers, but {given.name!r} holds text. Name another.") from None
    return checked_sample_weight(given, len(frame)).numpy()


def _column_or_values(frame: pd.DataFrame, given: Any) -> Any:
    if not pd.api.types.is_scalar(given):
        return given
    check_usable(frame, [given])
    return frame[given]


def _clipped(weights: np.ndarray, cells: np.ndarray, rows: np.ndarray, clip: float) -> np.ndarray:
    means = pd.Series(weights[rows]).groupby(cells[rows]).mean()
    return np.minimum(weights, clip * means.reindex(cells, fill_value=np.inf).to_numpy())


def _in_words(factors: list[Factor]) -> str:
    def joined(names: tuple[Any, ...]) -> str:
        return ", ".join(map(str, names)) or "nothing"

    return "; ".join(f"{joined(columns)} given {joined(parents)}" for columns, parents in factors)


def _report_overlap(table: PropensityWeights, frame: pd.DataFrame, fitted: dict[Factor, Propensity]) -> None:
    """One warning if weights rest on a few rows, or if a group has no rows at all for some parent values."""
    lines = table.summary()
    unadjusted = table.reweighted(table.unadjusted().weights.expand_as(table.weights)).summary()
    shares = (lines["effective_size"] / unadjusted["effective_size"]).fillna(1)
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
    notify(f"{message} Rule out false causes with background knowledge, or cap the weights with `clip=20`.")
