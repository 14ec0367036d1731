"""Patterns in the data under which an interval, however narrow, cannot bear a verdict."""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd
from torch import Tensor

from ..weights import PropensityWeights, Rows, as_matrix, as_tensor
from ._cut_off import deciding_outputs

Doubt = Literal["direction", "decisions", "outcome", "selective outcomes", "probable groups"]

_SURE = 3.0  # standard errors
_SELECTIVE = 0.2  # a correlation between having an outcome on record and being selected
_UNLIKE = 0.1  # or, where few have one, by how much more often than everyone those are selected
_SPLIT_IDS = 0.05  # the share of ids that must have rows in several groups,
_EQUAL_TOTALS = 0.9  # and the share of those whose weights must have the same total,
_ROUNDING = 0.025  # to within this share of it


def runs_against(scores: Tensor, target: Rows | None) -> np.ndarray:
    """For each deciding output, whether higher scores surely go with a lower target, which may have NaN.

    Only a sure reversal counts, since scores without skill have either sign by luck.
    """
    columns = scores[:, deciding_outputs(scores)].double().numpy()
    truth = _matching(target, columns.shape)
    if truth is None:
        return np.zeros(columns.shape[1], bool)
    found = []
    for own, outcomes in zip(columns.T, truth.T, strict=True):
        known = ~np.isnan(outcomes)
        found.append(_correlation(_ranks(own[known]), _ranks(outcomes[known])) * known.sum() ** 0.5 < -_SURE)
    return np.array(found)


def has_selective_outcomes(scores: Tensor, selected: Tensor | None, is_known: Tensor) -> bool:
    """Whether outcomes are on record mostly for the selected, as a lender's are. Without a cut-off, for one end."""
    known = is_known.numpy()
    if not known.any():
        return False
    # Without a cut-off, a row is selected at the share of thresholds that its rank says.
    chances = _ranks(scores[:, -1].double().numpy()) / len(scores) if selected is None else selected[:, -1].numpy()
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


def _matching(target: Rows | None, shape: tuple[int, ...]) -> np.ndarray | None:
    """The target as numbers of this shape. None if it is something else, such as indices of several classes."""
    if target is None:
        return None
    try:
        truth = as_matrix(as_tensor(target)).detach().cpu().double().numpy()
    except ValueError:
        return None
    return truth if truth.shape == shape else None


def _ranks(values: np.ndarray) -> np.ndarray:
    return pd.Series(values).rank().to_numpy()


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    """0 if either is constant."""
    if len(first) == 0:
        return 0.0
    first, second = first - first.mean(), second - second.mean()
    return float(first @ second / max(np.sqrt((first @ first) * (second @ second)), 1e-300))
