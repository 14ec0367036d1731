"""Patterns in the data under which an interval, however narrow, cannot bear a verdict."""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd
from torch import Tensor

from ..weights import PropensityWeights, Rows, as_matrix, as_tensor
from ._cut_off import deciding_outputs

Doubt = Literal["direction", "decisions", "outcome", "selective outcomes", "probable groups"]

_SURELY_REVERSED = 3.0  # standard errors
_SELECTIVE = 0.2  # a correlation between having an outcome on record and being selected
_UNLIKE = 0.1  # or, where few have one, by how much more often than everyone those are selected
_SPLIT_IDS = 0.05  # the share of ids that must have rows in several groups,
_EQUAL_TOTALS = 0.9  # and the share of those whose weights must have the same total,
_ROUNDING = 0.025  # to within this share of it


def runs_against(scores: Tensor, target: Rows | None) -> np.ndarray:
    """Masks the deciding outputs whose higher scores go with a significantly lower target, which may hold NaN.

    The test is Spearman's correlation * sqrt(rows) < -3. A weaker reversal does not count, since scores without skill
    have either sign by luck. Nor does a target that is not a number for each output, such as several classes' indices.
    """
    columns = scores[:, deciding_outputs(scores)].double().numpy()
    found = np.zeros(columns.shape[1], bool)
    try:
        truth = None if target is None else as_matrix(as_tensor(target)).detach().cpu().double().numpy()
    except ValueError:
        return found
    if truth is not None and truth.shape == columns.shape:
        for output, known in enumerate(~np.isnan(truth.T)):
            correlation = _correlation(ranked(columns[known, output]), ranked(truth[known, output]))
            found[output] = correlation * known.sum() ** 0.5 < -_SURELY_REVERSED
    return found


def has_selective_outcomes(scores: Tensor, selected: Tensor | None, is_known: Tensor) -> bool:
    """Whether outcomes are on record mostly for the selected, as a lender's are. Without a cut-off, for one end."""
    known = is_known.numpy()
    if not known.any():
        return False
    # Without a cut-off, a row is selected at the share of thresholds that its rank says.
    chances = ranked(scores[:, -1].double()) / len(scores) if selected is None else selected[:, -1].numpy()
    if selected is not None and np.ptp(1 * chances[known]) == 0:  # the others' rows may have been dropped
        return True
    return abs(_correlation(chances, known)) > _SELECTIVE or abs(chances[known].mean() - chances.mean()) > _UNLIKE


def weighs_probable_groups(table: PropensityWeights) -> bool:
    """Whether people have a row in each group, weighted by how likely it is theirs, as from a surname.

    Each such id's weights then add up to 1. The table's weights are rescaled, so equal totals stand for that.
    """
    if table.people is None:
        return False
    people, groups = table.people.numpy(), table.cells.group.numpy()
    weights = (table.weights[:, 0] if table.sample_weight is None else table.sample_weight).double().numpy()
    rows = np.bincount(people)
    first_group = np.zeros(len(rows), groups.dtype)
    first_group[people] = groups
    is_split = np.bincount(people, groups != first_group[people]) > 0
    if is_split.sum() < _SPLIT_IDS * np.count_nonzero(rows):
        return False
    totals = np.bincount(people, weights)[is_split]
    typical = np.median(totals)
    have_equal_totals = np.mean(np.abs(totals - typical) <= _ROUNDING * typical) >= _EQUAL_TOTALS
    # Couples have equal totals too, but there a row's weight is the same throughout its group.
    in_split = is_split[people]
    spreads = pd.Series(weights[in_split]).groupby(groups[in_split]).std()
    return bool(have_equal_totals and spreads.max() > _ROUNDING * typical)


def ranked(values: Tensor | np.ndarray) -> np.ndarray:
    """Returns each column's ranks, from 1 up, in the shape of `values`. Ties share their mean rank."""
    return pd.DataFrame(np.asarray(values, float)).rank().to_numpy().reshape(values.shape)


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    """0 if either is constant."""
    if len(first) == 0:
        return 0.0
    first, second = first - first.mean(), second - second.mean()
    return float(first @ second / max(np.sqrt((first @ first) * (second @ second)), 1e-300))
