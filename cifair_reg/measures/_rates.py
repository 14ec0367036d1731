"""At one cut-off: each group's selection rate and its ratio to the highest, its errors, and its calibration."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..weights import PropensityWeights, Rows, as_matrix, as_tensor, check_table
from ._budget import check_cut_off
from ._cut_off import at_or_above, cell_rates, cut_for, ratio_ends, spanning, wilson
from ._outlook import AT_A_CUT_OFF, UPPER
from ._predictions import checked_predictions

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
) -> pd.DataFrame:
    """A line for each output and each group, and for each value of each sensitive column if there are several.

    `rate` is the share selected and `ratio` that over the highest of its kind; each has `_low` and `_high`, a 95%
    interval. The same columns after `intervened_` are under intervention, for the `adjustment_set` with the lowest
    ratio. There every line has the overall mix of strata and of the other sensitive columns. Rows without a group
    get a last line, "(no group)", whose ratio is to all rows that have one.

    Args:
        threshold: scores at or above it are selected.
        top: the share to select, as nearly as ties allow. By default a half: those above the pooled median.
        target: the truth for these rows, NaN where unknown. It adds `mean_score` and `mean_outcome`; for classes
            `false_positive_rate`, `false_negative_rate` and `calibration_error`, and for quantities `rmse`.

    Examples:
        >>> table = PropensityWeights(torch.ones(8), [0, 0, 0, 0, 1, 1, 1, 1], group_names={0: "a", 1: "b"})
        >>> selection_rates([1, 2, 3, 9, 4, 7, 8, 9], table, threshold=5)[["group", "rate", "ratio"]].round(2)
          group  rate  ratio
        0     a  0.25   0.33
        1     b  0.75   1.00
    """
    check_table(table)
    check_cut_off(threshold, top)
    given, rows = checked_predictions(predictions, table, rows)
    scores, observed = given.double(), table.unadjusted()
    if len(scores) == 0:
        raise ValueError("Expected some predictions, but got none.")
    everyone = np.ones(len(rows)) if table.sample_weight is None else table.sample_weight[rows].numpy()
    known = np.ones(len(rows), bool) if table.known is None else table.known[rows].numpy()
    truth, counted = _truth(target, scores), observed.weights[rows, 0].double().numpy()
    groups, lines = table.cells.group[rows].numpy(), []
    for output, column in enumerate(scores.T.numpy()):
        cut = cut_for(column, everyone, top or 0.5) if threshold is None else threshold
        selected = at_or_above(given[:, output], [cut])
        rates, sizes = cell_rates(table, rows, selected)
        opposed = spanning(table, rows, selected[:, None]).max()
        for by, names, labels, others in _kinds(table):
            of_row = labels[groups]
            merged = PropensityWeights(np.append(counted, np.zeros(len(names))), np.append(of_row, range(len(names))))
            if table.people is not None:
                merged = merged.with_ids(table.people[rows], torch.arange(len(rows)))
            seen = _compared(*cell_rates(merged, torch.arange(len(rows)), selected), opposed)
            forced = _compared(*_mixed(table, rates, sizes, labels, others), opposed)
            worst = int(np.nan_to_num(forced["ratio"], nan=1).min(0).argmin())
            for label, name in enumerate(names):
                own = (of_row == label) & known
                line = {"output": output, "threshold": cut, "by": by, "group": name, "rows": int(own.sum())}
                line |= {"selected": int(selected[own].sum())} | {key: values[label, 0] for key, values in seen.items()}
                line |= {f"intervened_{key}": values[label, worst] for key, values in forced.items()}
                line["adjustment_set"] = table.set_names[worst]
                if truth is not None:
                    line |= _errors(column, selected.numpy(), truth[:, output], counted * own)
                lines.append(line)
        if not known.all():
            line = {"output": output, "threshold": cut, "by": "group on record", "group": NO_GROUP}
            line |= _of_the_unknown(table, rows, selected, known, everyone)
            if truth is not None:
                line |= _errors(column, selected.numpy(), truth[:, output], everyone * ~known)
            lines.append(line)
    return pd.DataFrame(lines)


def _of_the_unknown(
    table: PropensityWeights, rows: Tensor, selected: Tensor, known: np.ndarray, counted: np.ndarray
) -> dict[str, Any]:
    """Their line. Its ratio is to all rows that have a group, and so can be over 1."""
    people = None if table.people is None else table.people[rows]
    rates, sizes = cell_rates(PropensityWeights(counted, known, ids=people), torch.arange(len(rows)), selected)
    own, others = (wilson(rates[side, 0], sizes[side, 0], UPPER) for side in (0, -1))
    figures = [*own, own[0] / others[0].clip(1e-300), *ratio_ends(own, others)]
    counts = {"rows": int((~known).sum()), "selected": int(selected[~known].sum())}
    return counts | dict(zip(_FIGURES, map(float, figures), strict=True))


def _truth(target: Rows | None, scores: Tensor) -> np.ndarray | None:
    if target is None:
        return None
    truth = as_matrix(as_tensor(target)).detach().cpu().double().numpy()
    if truth.shape == (len(scores), 1) and scores.shape[1] > 1:
        truth = np.where(np.isnan(truth), np.nan, truth == np.arange(scores.shape[1]))
    if truth.shape != scores.shape:
        raise ValueError(f"Expected a target of shape {tuple(scores.shape)}, but got {truth.shape}.")
    return truth


def _kinds(table: PropensityWeights) -> Iterator[tuple[str, list[str], np.ndarray, np.ndarray]]:
    """What lines are by, their names, each group's line, and a number for its values of the other columns."""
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
    """Each line's rate and effective size, as a mix of its cells that have rows."""
    cells = table.cells
    people = np.bincount(cells.index, table.sample_weight, len(cells)).reshape(cells.n_strata, cells.n_groups)
    mix = (people.sum(1)[:, None] * np.bincount(others, people.sum(0))[others]).reshape(-1, 1) * (sizes > 0)
    members = np.equal.outer(np.arange(labels.max() + 1), np.tile(labels, cells.n_strata)).astype(float)
    with np.errstate(all="ignore"):
        totals = members @ mix
        return members @ (mix * np.nan_to_num(rates)) / totals, totals**2 / (members @ (mix**2 / sizes.clip(1e-300)))


def _compared(rates: np.ndarray, sizes: np.ndarray, opposed: float) -> dict[str, np.ndarray]:
    """The interval of each rate, and of its ratio to the highest.

    Which group is truly the highest is not known, so each end is the least of the ratios to all others. A ratio can
    seem low against any of them by chance, so the upper end allows for all pairs. `opposed` is from `spanning`.
    """
    count = len(rates)
    reaches = UPPER, AT_A_CUT_OFF.exceeded(0.05 / max(count * (count - 1) / 2, 1))
    ends = []
    for end, reach in enumerate(reaches):
        each = wilson(rates, sizes / opposed, reach)
        against = ratio_ends(*(tuple(np.expand_dims(part, axis) for part in each) for axis in (1, 0)))[end]  # type: ignore[arg-type]
        counts = ~np.eye(count, dtype=bool)[..., None] & (sizes > 0)
        ends.append(np.where(counts, against, 1).min(1).clip(max=1))
    with np.errstate(all="ignore"):
        ratio = rates / np.nan_to_num(rates).max(0)
    least, most = (np.where(np.isnan(ratio), np.nan, end) for end in ends)
    return dict(zip(_FIGURES, [*wilson(rates, sizes, UPPER), ratio, np.minimum(least, ratio), most], strict=True))


def _errors(scores: np.ndarray, selected: np.ndarray, truth: np.ndarray, counted: np.ndarray) -> dict[str, Any]:
    known = ~np.isnan(truth)
    is_label, are_shares = np.isin(truth[known], (0, 1)).all(), scores.min() >= 0 and scores.max() <= 1
    scores, selected, truth, counted = (values[known & (counted > 0)] for values in (scores, selected, truth, counted))

    def mean(values: np.ndarray, among: Any = slice(None)) -> float:
        return float(np.average(values[among], weights=counted[among])) if counted[among].size else math.nan

    found = {"mean_score": mean(scores), "mean_outcome": mean(truth)}
    if not is_label:
        return found | {"rmse": mean((scores - truth) ** 2) ** 0.5}
    found |= {
        "false_positive_rate": mean(selected, truth == 0),
        "false_negative_rate": mean(~selected, truth == 1),
    }
    if are_shares and len(scores):
        tenths = np.minimum(10 * scores, 9).astype(int)
        found["calibration_error"] = np.abs(np.bincount(tenths, counted * (scores - truth))).sum() / counted.sum()
    return found
