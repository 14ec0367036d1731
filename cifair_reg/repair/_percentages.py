"""Maps for a budget on means: all amounts of a group in a stratum change by the same percentage."""

from __future__ import annotations

import dataclasses

import numpy as np
import torch
from torch import Tensor

from ..measures import DecisionGap, GroupPair, are_probabilities, compared_rows, sample_weights, selection_of
from ..weights import PropensityWeights
from ._maps import Knots
from ._multipliers import PairConstraints, ScaledAmounts, least_multipliers, scaled

_FAR = 1e6  # times the largest amount. Beyond its last knot, a map would add the same sum to all.
_PROBABILITIES = np.concatenate([[0], 1 / (1 + np.exp(-np.linspace(-12, 12, 97))), [1]])


def percentage_maps(
    scores: np.ndarray,
    output: int,
    gap: DecisionGap,
    table: PropensityWeights,
    rows: Tensor,
    margin: float,
    level_up: bool,
) -> dict[int, Knots]:
    """By cell, for one output's scores. Probabilities change in their odds.

    Raising one group can only ask more of the others. So under `level_up` there is a least percentage for each group,
    and together those have the least total.
    """
    budget = gap.budget
    assert budget is not None
    compared = compared_rows(budget, None, len(rows))
    pairs = [pair for pair in gap.pairs if not (level_up and _has_small_group_ahead(gap, pair))]
    held = dataclasses.replace(gap, pairs=tuple(pairs), slices=())
    constraints = PairConstraints.of(held, scores, output, table, rows, compared, margin)
    beyond = {pair.stratum for pair in pairs if pair.output == output and pair.value > budget.limit}
    is_probability, cells = are_probabilities(scores), table.cells.index[rows].numpy()
    before = torch.from_numpy(_PROBABILITIES if is_probability else np.array([0, _FAR * scores.max()]))
    rule = ScaledAmounts(scores, sample_weights(table, rows))
    sign = selection_of(budget).oriented(1) if level_up else 0
    found = {}
    for stratum in beyond:
        own = np.array([cell for cell, ids in enumerate(table.cells.ids) if ids[0] == stratum])
        shifts = least_multipliers(1.0 * np.equal.outer(cells, own), rule, constraints.among(own), sign)
        for cell, shift in zip(own.tolist(), shifts, strict=True):
            if abs(shift) > 1e-7:
                found[cell] = before.numpy(), scaled(before, torch.tensor(shift), is_probability).numpy()
    return found


def _has_small_group_ahead(gap: DecisionGap, pair: GroupPair) -> bool:
    """A large group is not raised to the mean of a few. A pair has the reference first, or else the higher mean."""
    assert gap.budget is not None
    is_reversed = gap.budget.reference is None and selection_of(gap.budget).is_low
    ahead, behind = pair.groups[::-1] if is_reversed else pair.groups
    return (pair.stratum, ahead) in gap.small and (pair.stratum, behind) not in gap.small
