"""The table of selection rates at one cut-off: each group's rate and ratio, its errors, and its calibration."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..columns import Frame
from ..diagnostics import notify
from ..weights import (
    Cells,
    PropensityWeights,
    Rows,
    as_matrix,
    as_tensor,
    check_same_index,
    check_table,
    ignoring_default_device,
    lacks_columns,
    replaced,
    with_columns,
)
from ._accuracy import are_rivals, runs_against
from ._estimate import Estimate, Estimator, Measurement, Paired
from ._intervals import implied_sizes, rate_interval, rate_intervals, ratio_bounds, z_critical_value
from ._outcome_model import target_weights
from ._pairs import MIN_EFFECTIVE_ROWS, has_group, reference_in, sample_weights
from ._power import Z_95
from ._predictions import apply_selection, are_probabilities, checked_predictions, with_classes
from ._selection import Favourable, Selection

NO_GROUP = "(no group)"
_FIGURES = ("rate", "rate_low", "rate_high", "ratio", "ratio_low", "ratio_high")


@ignoring_default_device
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
    data: Frame | None = None,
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
        positive, data: as in `decision_gap`.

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
    if lacks_columns(table := with_columns(table, data)):
        notify("by-weights-alone")
    return rates_under(with_classes(selection, classes), scores, table, positions, target, reference)


def rates_under(
    selection: Selection, scores: Tensor, table: PropensityWeights, rows: Tensor, target: Rows | None, reference: Any
) -> pd.DataFrame:
    """`selection_rates` for checked scores."""
    if len(scores) == 0:
        raise ValueError("Expected some predictions, but got none.")
    measurement = Measurement.of(table, rows, scores, are_amounts=False)
    selection, all_selected = apply_selection(selection, scores, table, rows)
    truth = _truth(target, scores)
    place = reference_in(table, reference)
    lines = []
    known, everyone = has_group(table, rows), sample_weights(table, rows)
    for output, (column, selected) in enumerate(zip(scores.double().T, all_selected.T, strict=True)):
        is_stated = selection.threshold is not None or bool(selection.classes)
        cut_off = {"output": output, "threshold": (selection.thresholds if is_stated else selection.marginal)[output]}
        found = list(_lines_of_groups(measurement, output, selected.numpy(), known, place))
        if not known.all():
            found.append((_of_the_unknown(measurement.table, selected.numpy(), known), ~known))
        if truth is not None:
            # Scores that run against the target are taken for probabilities of its opposite.
            chances = 1 - column if runs_against(column[:, None], truth[:, output]).any() else column
            for line, members in found:
                line |= _prediction_errors(
                    column.numpy(), chances.numpy(), selected.numpy(), truth[:, output], everyone * members
                )
        lines += [cut_off | line for line, _ in found]
    return pd.DataFrame(lines)


def _observed(table: PropensityWeights, selected: np.ndarray, labels: np.ndarray, count: int) -> Estimate:
    """Estimates the plain rate of the rows with each label from 0 to `count` - 1. A label of -1 leaves a row out."""
    weights = torch.from_numpy(sample_weights(table, torch.arange(len(table))) * (labels >= 0))[:, None]
    cells = Cells(torch.from_numpy(labels.clip(0)).short(), torch.arange(count), torch.zeros(1).long())
    return Estimator(Measurement(replaced(table.unadjusted(), weights=weights, cells=cells)), 0).estimate(selected)


def _lines_of_groups(
    measurement: Measurement, output: int, selected: np.ndarray, known: np.ndarray, reference: int | None
) -> Iterator[tuple[dict[str, Any], np.ndarray]]:
    """Yields each line of the result that is about a group or a column's value, with a mask of that line's rows."""
    table, cells = measurement.table, measurement.table.cells
    estimates = [estimator.estimate(selected) for estimator in measurement.estimators([output])]
    totals = np.bincount(cells.index, target_weights(table) * known, len(cells)).reshape(cells.n_strata, -1)
    for by, names, labels, others in _breakdowns(table):
        of_row = np.where(known, labels[cells.group.numpy()], -1)
        plain = _observed(table, selected, of_row, len(names))
        is_large = plain.sizes >= MIN_EFFECTIVE_ROWS - 1e-6
        is_measurable = is_large if is_large.any() else np.ones_like(is_large)
        bases = is_measurable
        if reference is not None:  # a reference that is too small gives no ratios
            bases = is_measurable & (np.arange(len(names)) == labels[reference])
        # Every line gets the overall mix of strata and of the other sensitive columns.
        mix = np.outer(totals.sum(1), np.bincount(others, totals.sum(0))[others]).ravel()
        mix = mix * np.equal.outer(np.arange(len(names)), np.tile(labels, cells.n_strata))
        observed, intervened = _compared([plain], bases), _compared([one.mixed(mix) for one in estimates], bases)
        worst = int(np.nan_to_num(intervened["ratio"], nan=1)[is_measurable].min(0).argmin())
        for label, name in enumerate(names):
            members = of_row == label
            line = {"by": by, "group": name, "rows": int(members.sum()), "selected": int(selected[members].sum())}
            line |= {key: values[label, 0] for key, values in observed.items()}
            line |= {f"intervened_{key}": values[label, worst] for key, values in intervened.items()}
            yield line | {"adjustment_set": table.set_names[worst], "too_small": not is_large[label]}, members


def _of_the_unknown(table: PropensityWeights, selected: np.ndarray, known: np.ndarray) -> dict[str, Any]:
    """Returns the line of the rows without a group. Its ratio is to all rows that have one, and so can be over 1."""
    plain = _observed(table, selected, known.astype(int), 2)
    line = {"by": "group on record", "group": NO_GROUP, "rows": int((~known).sum())}
    line |= {"selected": int(selected[~known].sum()), "too_small": bool(plain.sizes[0] < MIN_EFFECTIVE_ROWS - 1e-6)}
    return line | {name: values[0, 0] for name, values in _compared([plain], np.array([False, True])).items()}


def _truth(target: Rows | None, scores: Tensor) -> np.ndarray | None:
    """Returns the target in the scores' shape. One column of class indices becomes an indicator for each class."""
    if target is None:
        return None
    truth = as_matrix(as_tensor(target)).detach().cpu().double().numpy()
    if are_rivals(scores, torch.from_numpy(truth)):
        truth = truth.repeat(scores.shape[1], 1)
    elif truth.shape == (len(scores), 1) and scores.shape[1] > 1:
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


def _compared(estimates: list[Estimate], bases: np.ndarray) -> dict[str, np.ndarray]:
    """Returns the (lines, sets) `_FIGURES`: each rate, and its ratio to the highest of the `bases`, with 95% intervals.

    Which base is truly the highest is not known, so each bound of a ratio is the least over all bases. A ratio can seem
    low by chance against any base, so its upper bound has Bonferroni's correction for all such pairs.
    """
    count, base_count = len(bases), int(bases.sum())
    pairs = base_count * (base_count - 1) / 2 + base_count * (count - base_count)
    two = Paired(*np.stack([one.paired(np.indices((count, count))) for one in estimates], -1))
    rates, spreads, sizes = (field[0, :, 0] for field in (two.means, two.spreads, two.sizes))
    is_base, bounds = bases[:, None] & (sizes > 0), []
    for side, critical in enumerate((Z_95, z_critical_value(0.025 / max(pairs, 1)))):
        against = np.where(np.eye(count, dtype=bool)[..., None], 1, ratio_bounds(*rate_intervals(two, critical))[side])
        bounds.append(against.min(1, where=is_base, initial=np.inf))
    with np.errstate(all="ignore"):
        ratio = rates / rates.max(0, where=is_base, initial=0)
    ratio[np.isinf(ratio)] = np.nan
    least, most = (np.where(np.isnan(ratio), np.nan, side) for side in bounds)
    figures = [*rate_interval(rates, implied_sizes(rates, spreads, sizes), Z_95), ratio, np.minimum(least, ratio), most]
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
