"""The table of selection rates at one cut-off: each group's rate and ratio, its errors, and its calibration."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..weights import PropensityWeights, Rows, as_matrix, as_tensor, check_same_index, check_table, clustered_by_row
from ._accuracy import runs_against
from ._budget import ANY_GAP
from ._gap import corrected_for
from ._intervals import Interval, cell_rates, design_effect, rate_interval, ratio_bounds, z_critical_value
from ._pairs import MIN_EFFECTIVE_ROWS, has_group, reference_in, sample_weights
from ._power import Z_95
from ._predictions import apply_selection, are_probabilities, checked_predictions, with_classes
from ._selection import Favourable, Selection

NO_GROUP = "(no group)"
_FIGURES = ("rate", "rate_low", "rate_high", "ratio", "ratio_low", "ratio_high")


def selection_rates(
    predictions: Rows,
    table: PropensityWeights,
    rows: Rows | None = None,
    *,
    threshold: float | None = None,
    top: float | None = None,
    target: Rows | None = None,
    favourable: Favourable | None = None,
    reference: Any = None,
    positive: Any = None,
) -> pd.DataFrame:
    """A line for each output and each group, and for each value of each sensitive column if there are several.

    `rate` is the share selected and `ratio` that over the highest of its kind; each has `_low` and `_high`, a 95%
    interval. The same columns after `intervened_` are under intervention, for the `adjustment_set` with the lowest
    ratio. There every line has the overall mix of strata and of the other sensitive columns. Rows without a group
    get a last line, "(no group)", whose ratio is to all rows that have one. A line with under 40 effective rows is
    `too_small`: no other line is compared with it, and its own ratio can be over 1.

    Args:
        threshold: scores at or above it are selected.
        top: the share to select, as nearly as ties allow. By default a half. The column `threshold` then
            has the last score that is selected.
        target: the truth for these rows, NaN where unknown. It adds `mean_score` and `mean_outcome`; for classes, with
            1 for the favourable one, `false_positive_rate`, `false_negative_rate` and `calibration_error`; and for
            quantities `rmse`.
        favourable, reference: as in `Budget`. With a reference, each ratio is to that group's line, and can be over 1.
        positive: as in `decision_gap`.

    Examples:
        >>> table = PropensityWeights(torch.ones(8), [0, 0, 0, 0, 1, 1, 1, 1], group_names={0: "a", 1: "b"})
        >>> selection_rates([1, 2, 3, 9, 4, 7, 8, 9], table, threshold=5)[["group", "rate", "ratio"]].round(2)
          group  rate  ratio
        0     a  0.25   0.33
        1     b  0.75   1.00
    """
    check_table(table)
    selection = Selection(threshold, top, favourable)
    scores, positions, classes = checked_predictions(predictions, table, rows, positive)
    check_same_index(target, table, None if rows is None else positions, "target")
    return rates_under(with_classes(selection, classes), scores, table, positions, target, reference)


def rates_under(
    selection: Selection, scores: Tensor, table: PropensityWeights, rows: Tensor, target: Rows | None, reference: Any
) -> pd.DataFrame:
    """`selection_rates` for checked scores."""
    if len(scores) == 0:
        raise ValueError("Expected some predictions, but got none.")
    table = corrected_for(scores, clustered_by_row(table, rows), rows, ANY_GAP)
    selection, all_selected = apply_selection(selection, scores, table, rows)
    truth = _truth(target, scores)
    place = reference_in(table, reference)
    lines = []
    known, everyone = has_group(table, rows), sample_weights(table, rows)
    for output, (column, selected) in enumerate(zip(scores.double().T, all_selected.T, strict=True)):
        is_stated = selection.threshold is not None or bool(selection.classes)
        cut_off = {"output": output, "threshold": (selection.thresholds if is_stated else selection.marginal)[output]}
        found = list(_lines_of_groups(table, rows, selected, known, place))
        if not known.all():
            found.append((_of_the_unknown(table, rows, selected, known, everyone), ~known))
        if truth is not None:
            # Scores that run against the target are taken for probabilities of its opposite.
            chances = 1 - column if runs_against(column[:, None], truth[:, output]).any() else column
            for line, members in found:
                line |= _prediction_errors(
                    column.numpy(), chances.numpy(), selected.numpy(), truth[:, output], everyone * members
                )
        lines += [cut_off | line for line, _ in found]
    return pd.DataFrame(lines)


def _lines_of_groups(
    table: PropensityWeights, rows: Tensor, selected: Tensor, known: np.ndarray, reference: int | None
) -> Iterator[tuple[dict[str, Any], np.ndarray]]:
    """Yields each line of the result that is about a group or a column's value, with a mask of that line's rows."""
    groups, sample_weight = table.cells.group[rows].numpy(), sample_weights(table, rows) * known
    rates, sizes = cell_rates(table, rows, selected)
    design = design_effect(table, rows, selected[:, None]).max()
    for by, names, labels, others in _breakdowns(table):
        of_row = labels[groups]
        merged = PropensityWeights(np.append(sample_weight, np.zeros(len(names))), np.append(of_row, range(len(names))))
        if table.people is not None:
            merged = merged.with_ids(table.people[rows], torch.arange(len(rows)))
        is_large = merged.effective_sizes().flatten().numpy() >= MIN_EFFECTIVE_ROWS
        is_measurable = is_large if is_large.any() else np.ones_like(is_large)
        bases = is_measurable
        if reference is not None:  # a reference that is too small gives no ratios
            bases = is_measurable & (np.arange(len(names)) == labels[reference])
        observed = _compared(*cell_rates(merged, torch.arange(len(rows)), selected), design, bases)
        intervened = _compared(*_mixed(table, rates, sizes, labels, others), design, bases)
        worst = int(np.nan_to_num(intervened["ratio"], nan=1)[is_measurable].min(0).argmin())
        for label, name in enumerate(names):
            members = (of_row == label) & known
            line = {"by": by, "group": name, "rows": int(members.sum()), "selected": int(selected[members].sum())}
            line |= {key: values[label, 0] for key, values in observed.items()}
            line |= {f"intervened_{key}": values[label, worst] for key, values in intervened.items()}
            yield line | {"adjustment_set": table.set_names[worst], "too_small": not is_large[label]}, members


def _of_the_unknown(
    table: PropensityWeights, rows: Tensor, selected: Tensor, known: np.ndarray, sample_weight: np.ndarray
) -> dict[str, Any]:
    """Returns the line of the rows without a group. Its ratio is to all rows that have one, and so can be over 1."""
    person_ids = None if table.people is None else table.people[rows]
    rates, sizes = cell_rates(
        PropensityWeights(sample_weight, known, ids=person_ids), torch.arange(len(rows)), selected
    )
    unknown, others = (rate_interval(rates[side], sizes[side], Z_95) for side in (0, -1))
    figures = [*unknown, unknown[0] / others[0].clip(1e-300), *ratio_bounds(unknown, others)]
    line = {"by": "group on record", "group": NO_GROUP, "rows": int((~known).sum())}
    line |= {"selected": int(selected[~known].sum()), "too_small": bool(sizes[0, 0] < MIN_EFFECTIVE_ROWS)}
    return line | {name: figure.item() for name, figure in zip(_FIGURES, figures, strict=True)}


def _truth(target: Rows | None, scores: Tensor) -> np.ndarray | None:
    """Returns the target in the scores' shape. One column of class indices becomes an indicator for each class."""
    if target is None:
        return None
    truth = as_matrix(as_tensor(target)).detach().cpu().double().numpy()
    if truth.shape == (len(scores), 1) and scores.shape[1] > 1:
        truth = np.where(np.isnan(truth), np.nan, truth == np.arange(scores.shape[1]))
    if truth.shape != scores.shape:
        raise ValueError(f"Expected a target of shape {tuple(scores.shape)}, but got {truth.shape}.")
    return truth


def _breakdowns(table: PropensityWeights) -> Iterator[tuple[str, list[str], np.ndarray, np.ndarray]]:
    """Yields each way to break the rows down: by each sensitive column if there are several, and by whole groups.

    A way has its title, its lines' names, each group's line, and a code for each group's values of the other columns.
    """
    ids = table.cells.group_ids.tolist()
    if table.group_values is not None and len(table.sensitive) > 1:
        values = [table.group_values[id_] for id_ in ids]
        for place, column in enumerate(table.sensitive):
            labels, names = pd.factorize(pd.Series([one[place] for one in values]))
            others = pd.factorize(pd.Series([repr(one[:place] + one[place + 1 :]) for one in values]))[0]
            yield str(column), [f"{column}={name}" for name in names], labels, others
    by = ", ".join(map(str, table.sensitive)) or "group"
    yield by, [table.group_names[id_] for id_ in ids], np.arange(len(ids)), np.zeros(len(ids), int)


def _mixed(
    table: PropensityWeights, rates: np.ndarray, sizes: np.ndarray, labels: np.ndarray, others: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns each line's rate and effective size, (lines, sets), at the overall mix of strata and other columns.

    For a mix m over the line's cells that have rows, the rate is sum(m p) / sum(m), and the size is sum(m)^2 / sum(m^2
    / n).
    """
    cells = table.cells
    totals_by_cell = np.bincount(cells.index, table.sample_weight, len(cells)).reshape(cells.n_strata, cells.n_groups)
    mix = (totals_by_cell.sum(1)[:, None] * np.bincount(others, totals_by_cell.sum(0))[others]).reshape(-1, 1) * (
        sizes > 0
    )
    members = np.equal.outer(np.arange(labels.max() + 1), np.tile(labels, cells.n_strata)).astype(float)
    with np.errstate(all="ignore"):
        totals = members @ mix
        return members @ (mix * np.nan_to_num(rates)) / totals, totals**2 / (members @ (mix**2 / sizes.clip(1e-300)))


def _compared(rates: np.ndarray, sizes: np.ndarray, design: float, bases: np.ndarray) -> dict[str, np.ndarray]:
    """Returns the `_FIGURES`: each rate, and its ratio to the highest of those that `bases` marks, with 95% intervals.

    Which base is truly the highest is not known, so each bound of a ratio is the least over all bases. A ratio can seem
    low by chance against any base, so its upper bound has Bonferroni's correction for all such pairs. The ratios' sizes
    are divided by the `design` effect.
    """
    count, base_count = len(rates), int(bases.sum())
    pairs = base_count * (base_count - 1) / 2 + base_count * (count - base_count)
    criticals = Z_95, z_critical_value(0.025 / max(pairs, 1))
    is_base = bases[:, None] & (sizes > 0)
    bounds = []
    for side, critical in enumerate(criticals):
        each = rate_interval(rates, sizes / design, critical)
        rate, base = (Interval(*(np.expand_dims(part, axis) for part in each)) for axis in (1, 0))
        against = np.where(np.eye(count, dtype=bool)[..., None], 1, ratio_bounds(rate, base)[side])
        bounds.append(against.min(1, where=is_base, initial=np.inf))
    with np.errstate(all="ignore"):
        ratio = rates / rates.max(0, where=is_base, initial=0)
    ratio[np.isinf(ratio)] = np.nan
    least, most = (np.where(np.isnan(ratio), np.nan, side) for side in bounds)
    figures = [*rate_interval(rates, sizes, Z_95), ratio, np.minimum(least, ratio), most]
    return dict(zip(_FIGURES, figures, strict=True))


def _prediction_errors(
    scores: np.ndarray, chances: np.ndarray, selected: np.ndarray, truth: np.ndarray, weights: np.ndarray
) -> dict[str, Any]:
    """Returns one line's mean score and outcome, and its RMSE or error rates. `weights` are 0 outside the line.

    The calibration error is the weighted mean of |mean probability - mean outcome| over ten equal bins of `chances`.
    """
    known = ~np.isnan(truth)
    is_label = np.isin(truth[known], (0, 1)).all()
    are_shares = are_probabilities(scores)
    kept = known & (weights > 0)
    scores, chances, selected, truth, weights = (one[kept] for one in (scores, chances, selected, truth, weights))

    def mean(values: np.ndarray, among: Any = slice(None)) -> float:
        return float(np.average(values[among], weights=weights[among])) if weights[among].size else math.nan

    found = {"mean_score": mean(scores), "mean_outcome": mean(truth)}
    if not is_label:
        return found | {"rmse": mean((scores - truth) ** 2) ** 0.5}
    found |= {
        "false_positive_rate": mean(selected, truth == 0),
        "false_negative_rate": mean(~selected, truth == 1),
    }
    if are_shares and len(scores):
        tenths = np.minimum(10 * chances, 9).astype(int)
        found["calibration_error"] = np.abs(np.bincount(tenths, weights * (chances - truth))).sum() / weights.sum()
    return found
