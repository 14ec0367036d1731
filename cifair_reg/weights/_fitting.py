"""From a frame and its adjustment sets to a table of weights."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from tqdm.auto import tqdm

from ..columns import Frame, as_numbers, check_discrete, check_usable, joint_values, listing, notify, notify_of_codes
from ._cells import MAX_CELLS
from ._checks import Rows, as_positions, checked_sample_weight, person_numbers
from ._factors import Factors
from ._pooling import Pooling, of_the_groups, pools
from ._prognosis import CORRECTABLE, set_columns_of
from ._propensity import FitRows, Propensity
from ._sets import AdjustmentSet, Factor, Parents, as_parents, checked_roles, factors_of
from ._slices import slices_of, who_differs
from ._table import PropensityWeights
from ._unknown import notify_of_unknown_levels, standing_for_all

_LOW_EFFECTIVE_SHARE = 0.1
_UNREACHABLE_SHARE = 0.05
_WORTH_A_NOTICE = 0.01  # a share of the rows
_WAYS_TO_POOL = (
    "Make such columns admissible too, or drop them. If only the groups and their causes come before the admissible "
    "columns, say so with `admissible_first=True`."
)
_WAYS_TO_BALANCE = "Loosen any `clip=`, bin or merge those columns, or rule out false causes with background knowledge."


def fit_weights(
    data: Frame,
    adjustment_sets: Sequence[AdjustmentSet],
    sensitive: Sequence[Any],
    admissible: Sequence[Any] = (),
    *,
    pooled: bool | None = None,
    missing: Literal["error", "keep"] = "error",
    weight: Any = None,
    ids: Any = None,
    fit_rows: Rows | None = None,
    clip: float | None = None,
    estimator: Any = None,
    seed: int = 0,
) -> PropensityWeights:
    """Weighs each row by one over the product of its propensities, under each adjustment set.

    The table remembers the sets and the columns, so `balance_weights` needs only the frame. If the weights leave a
    set's columns a little unbalanced, the measures correct for that. If they fail, a notice says so, and no verdict
    from them is "met".

    Args:
        data: a pandas or polars DataFrame, an Arrow table, or a 2-D array with positions for names. Rows are positions.
        adjustment_sets: each maps tuples of intervened columns to the columns their propensity is conditioned on.
            A plain list of columns conditions one joint propensity on them; `[[]]` adjusts for nothing.
        sensitive: discrete columns whose combinations are the groups.
        admissible: columns that are held fixed, so that like is compared with like.
        pooled: True gives one comparison over all admissible values, of any type. False compares within each
            combination of them, a stratum. By default they are pooled if they have missing cells or too many values.
        missing: "keep" lets rows lack a group. They get no weight, and the others are weighted to stand for all, which
            assumes that the other columns of `data` explain whose group is on record.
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
    known = _known_rows(frame, sensitive, missing)
    pooled = pools(frame[known], sensitive, admissible, pooled)
    held = [] if pooled else admissible
    for name in held:
        check_discrete(frame[name], "admissible", "Pool them with `pooled=True`", "pool it with `pooled=True`")
    set_names = [_in_words(own) for own in factors_of(frame, parents, sensitive + admissible)]
    sets = factors_of(
        frame, [of_the_groups(one, sensitive) for one in parents] if pooled else parents, sensitive + held
    )

    sample_weight = None if weight is None else sample_weights_in(frame, weight)
    counted = np.ones(len(frame)) if sample_weight is None else sample_weight
    people = np.arange(len(frame)) if ids is None else person_numbers(_column_or_values(frame, ids), len(frame)).numpy()
    rows = FitRows(_rows_to_learn_from(fit_rows, counted, known), counted, people, seed)
    if not known.all():
        # A sensitive column that everyone has can tell who lacks the others.
        incomplete = [name for name in sensitive if frame[name].isna().any()]
        unused = [*incomplete, *(name for name in (weight, ids) if pd.api.types.is_scalar(name))]
        rows = standing_for_all(frame.drop(columns=unused, errors="ignore"), known, rows, incomplete)
        frame = frame.copy(deep=False)
        for name in sensitive:  # any group will do for a row without weight
            frame[name] = frame[name].iloc[np.where(known, np.arange(len(frame)), known.argmax())].array

    group, group_names = joint_values(frame, sensitive)
    stratum, stratum_names = joint_values(frame, held)
    if len(group_names) * len(stratum_names) > MAX_CELLS:
        raise ValueError(
            f"The columns {listing(sensitive + held)} give {len(group_names)} groups in {len(stratum_names)} "
            f"strata, and the limit on their product is {MAX_CELLS}. Bin or merge their values."
        )
    if unseen := sorted(set(group_names) - set(np.unique(group[rows.positions]).tolist())):
        notify(f"No training row is in {listing((group_names[g] for g in unseen), separator='; ')}: left unadjusted.")

    distinct = list(dict.fromkeys(factor for factors in sets for factor in factors))
    notify_of_codes(frame.iloc[rows.positions], dict.fromkeys(name for _, causes in distinct for name in causes))
    factors = Factors(frame, distinct, rows, estimator)
    fitted = factors.fitted()
    pooling = Pooling(frame, sensitive, admissible, group, rows) if pooled else None
    weights, cells = np.empty((len(frame), len(sets)), dtype=np.float32), stratum * len(group_names) + group
    for index in tqdm(_neighbours_in_turn(parents), "Weighing", delay=2, leave=False, disable=None):
        column = rows.sample_weight / np.prod([fitted[factor].own for factor in sets[index]], axis=0)
        column = (column if pooling is None else pooling.weights(parents[index], column)) / counted.clip(1e-300)
        weights[:, index] = column if clip is None else _clipped(column, cells, rows.positions, clip)

    table = PropensityWeights(
        weights,
        group,
        stratum,
        group_names=group_names,
        stratum_names=stratum_names,
        set_names=set_names,
        adjustment_sets=parents,
        sensitive=sensitive,
        admissible=admissible,
        sample_weight=sample_weight,
        ids=None if ids is None else people,
        known=None if known.all() else known,
    )
    examples = frame[sensitive].iloc[np.unique(group, return_index=True)[1]]
    table.group_values = dict(
        enumerate(map(list, zip(*(map(str, cells) for _, cells in examples.items()), strict=True)))
    )
    if pooling is not None:
        if pooling.holds_fixed:
            shared = [pooling.shared_under(one) for one in parents]
            table.set_columns = set_columns_of(frame, shared, rows.sample_weight * pooling.comparable)
        _describe_pooling(table, pooling, clip is not None)
    else:
        # With several factors, the groups may cause a factor's columns, and need not be alike in them.
        if not held and all(len(one) == 1 for one in sets):
            table.set_columns = set_columns_of(frame, [causes for ((_, causes),) in sets], rows.sample_weight)
        weighing = {factor: one.own for factor, one in fitted.items()}
        if clip is not None:
            weighing = {
                factor: 1 / _clipped(1 / own, joint_values(frame, factor[0])[0], rows.positions, clip)
                for factor, own in weighing.items()
            }
        _record_faults(table, factors.unbalanced(weighing))
    _report_overlap(table, frame, fitted)
    return table


def _known_rows(frame: pd.DataFrame, sensitive: list[Any], missing: str) -> np.ndarray:
    """A mask of the rows that have a group."""
    if missing not in ("error", "keep"):
        raise ValueError(f"Expected `missing` to be 'error' or 'keep', but got {missing!r}.")
    known = frame[sensitive].notna().all(axis=1).to_numpy() | (missing == "error")
    if not known.any():
        raise ValueError(f"No row has a value in {listing(sensitive)}, so there are no groups. Choose another column.")
    for name in sensitive:
        check_discrete(frame[name][known], "sensitive")
        notify_of_unknown_levels(frame[name])
    return known


def _rows_to_learn_from(fit_rows: Rows | None, counted: np.ndarray, known: np.ndarray) -> np.ndarray:
    rows = np.arange(len(counted)) if fit_rows is None else np.unique(as_positions(fit_rows, len(counted)).numpy())
    if len(rows) == 0:
        raise ValueError("Expected at least one row in fit_rows, but got none.")
    if not (counted * known)[rows].any():
        raise ValueError("Expected a row with a group and a sample weight above 0 in fit_rows, but got none.")
    return rows[counted[rows] > 0]


def _neighbours_in_turn(sets: list[Parents]) -> list[int]:
    """An order of the sets in which each mostly differs from the one before by a column or two."""
    return sorted(range(len(sets)), key=lambda index: [sorted(map(str, own)) for own in sets[index].values()])


def _record_faults(table: PropensityWeights, faults: dict[str, float]) -> None:
    if not faults:
        return
    worst = sorted(faults, key=lambda words: -faults[words])
    table.unbalanced, table.imbalance = listing(worst, 3, "; "), faults[worst[0]]
    if table.set_columns is not None:
        table.set_columns = table.set_columns._replace(are_unbalanced=True)
        if table.imbalance <= CORRECTABLE:
            return
    ways_out = _WAYS_TO_POOL if table.pooled else _WAYS_TO_BALANCE
    notify(f"The weights do not balance their columns: {table.unbalanced}. No verdict will be 'met'. {ways_out}")


def _describe_pooling(table: PropensityWeights, pooling: Pooling, is_clipped: bool) -> None:
    frame, left_out = pooling.frame, ~pooling.comparable
    table.pooled = True
    slices = slices_of(frame, pooling.admissible, pooling.rows.positions)
    table.slices = {name: torch.from_numpy(mask.copy()) for name, mask in slices.items()}
    if left_out.any():
        words = (
            f"{left_out.sum():,} of {len(frame):,} rows could not be compared, as some group has hardly anyone with "
            f"such admissible values; {who_differs(frame, pooling.admissible, left_out)}."
        )
        table.uncompared = float(left_out.mean()), words
        if left_out.mean() >= _WORTH_A_NOTICE:
            notify(f"{words} The gap and the budget say nothing of them.")
    if is_clipped:
        pooling.check(table.weights[:, 0].double().numpy(), pooling.admissible, by_trees=False)
    _record_faults(table, pooling.faults)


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
    message += " Rule out false causes with background knowledge, or cap the weights with `clip=20`."
    notify(
        message + " One comparison over all strata, `pooled=True`, needs far less overlap." * (table.cells.n_strata > 1)
    )
