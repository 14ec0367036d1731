"""Reads a budget's state of format version 1 or 2: a vector of numbers, and a ring of recent rows.

The weight, the gap and each row's count of draws carry over, and the recent rows fill the histograms.
"""

from __future__ import annotations

import math

import numpy as np
from torch import Tensor

from ..measures import Budget
from ..penalty import rounded_to_float32
from ._comparisons import Comparisons
from ._state import OTHER_KIND
from ._steering import Steering

RING_KEY = "_loss.recent._extra_state"


def migrated_steering(state: Tensor, budget: Budget, comparisons: Comparisons, first_weight: float) -> Steering:
    numbers = state.cpu().double().numpy()
    if budget.is_mean or (numbers[0] == 1 and not budget.is_plain):
        raise ValueError(OTHER_KIND)
    if numbers[0] == 1:
        weight, variance, gap = numbers[[4, 6, 11]]
        weight /= len(comparisons.factors)
        checks = 20 if weight > 0 else 0
        widest = gap
    else:
        checks, gap, widest, variance = numbers[7:11]
        weight = _weight_of_version_2(int(numbers[6]), numbers[11:], budget, comparisons)
    return Steering(
        level=rounded_to_float32(1 + weight / first_weight),
        variance=rounded_to_float32(variance),
        has_gap=bool(gap >= 0),
        gap=rounded_to_float32(max(gap, 0)),
        widest=rounded_to_float32(max(widest, 0)),
        aim=rounded_to_float32(budget.limit),
        checks=int(checks),
    )


def _weight_of_version_2(outputs: int, arrays: np.ndarray, budget: Budget, comparisons: Comparisons) -> float:
    """At a cut-off it had a level for each ordered pair, set and output, and otherwise just one."""
    strata, groups, sets = comparisons.factors.shape
    cells = strata * groups
    if budget.has_cut_off:
        each = 2 * comparisons.pairs.shape[1] * sets
        count, fixed, by_output = each * outputs, cells + 1, 3 * (each + cells * sets + 1)
        first_weight = 0.03 / math.sqrt(sets * max(groups - 1, 1) * strata)
    else:
        count, fixed, by_output = 1, cells + 4, 32 * cells * sets
        first_weight = 0.5 / strata
    if len(arrays) != fixed + by_output * max(min(2**16 // by_output, 32), 1, outputs):
        raise ValueError(OTHER_KIND)
    levels, excesses, floors = arrays[: 3 * count].reshape(3, count)
    return first_weight * float((levels * np.exp(0.8 * excesses)).clip(floors, 400).sum())


def migrated_ring(ring: Tensor, table_rows: int, budget: Budget, memory: int) -> tuple[np.ndarray, ...]:
    """The latest scores, their rows, their outcomes, and how often each row has come. Nothing, for other rows."""
    numbers = ring.cpu().numpy()
    copies = 1 if budget.equal == "selection" else 2
    _, saved_rows, size, outputs = numbers[:4].tolist()
    if saved_rows != copies * table_rows:
        return ()
    slots = size + 1 if outputs else 0
    rows, ages, bits = np.split(numbers[6 : 6 + slots * (2 + outputs)], [slots, 2 * slots])
    is_recent = ages <= max(memory, ages.min(initial=2**31 - 2))
    draws = numbers[6 + (size + 1) * (2 + max(outputs, 32)) :]
    draws = draws.reshape(copies, -1).sum(0) if len(draws) else np.zeros(table_rows)
    scores = bits.view(np.float32).reshape(slots, outputs)
    outcomes, rows = np.divmod(rows[is_recent].astype(np.int64), table_rows)
    return scores[is_recent], rows, outcomes, draws.astype(np.float32)
