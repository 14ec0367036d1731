"""The paper's penalty as a budget trains with it.

Each person counts once. A sampler may draw some rows far more often than others, as a class-balanced one does, so a row
counts by one over the times that it has come. That evens out all who have come at least once.

No row may jolt the model. One that is rare for its group has a large weight, and in a small batch its gradient can undo
many steps. So the gradient goes by a weight of at most a few times the group's mean. The value is left as it is: such
rows still count in full in where the groups stand, and the other rows do the moving.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..measures import Budget, compared_outcomes
from ..penalty import InterventionalFairnessLoss, Memory, Sample
from ..weights import PropensityWeights, sliced_table, taken

_MAX_INFLUENCE = 3.0
_RING = 4096  # the rows that a check can look back on


class BudgetPenalty(InterventionalFairnessLoss):
    recent: Memory

    def __init__(self, table: PropensityWeights, **options: Any) -> None:
        super().__init__(table, **options)
        self.recent = Memory(max(self.memory, _RING), len(table), counts_draws=True)
        shares = (_MAX_INFLUENCE / table.normalised.amax(1, keepdim=True)).clamp_max(1).float()
        self._shares = shares if shares.min() < 1 else None
        self._sets: Tensor | None = None

    def focus_on(self, sets: np.ndarray) -> None:
        """Training calls then see only these columns of the table."""
        with torch.inference_mode(False):
            self._sets = torch.from_numpy(sets)

    def _with_memory(self, points: Tensor, rows: Tensor) -> Sample:
        sample = super()._with_memory(points, rows)
        if self._sets is not None:
            self._sets = self._sets.to(points.device)
            weights, factors = (part.index_select(-1, self._sets) for part in (sample.weights, sample.factors))
            sample = sample._replace(weights=weights, factors=factors)
        if self._shares is None:
            return sample
        self._shares = self._shares.to(points.device)
        return sample._replace(gain=taken(self._shares, rows) * sample.gain)


def table_to_train_on(table: PropensityWeights, budget: Budget) -> PropensityWeights:
    """Capped, and with any slices as further sets. For equal opportunity or odds, each row is there twice.

    Outcomes are known only batch by batch. A row's position is then its own plus its outcome times the table's length,
    and its outcome is part of its stratum.
    """
    table = table.for_training(table.weights.any(1))
    sliced = sliced_table(table)
    if budget.equal == "selection" and sliced is None:
        return table
    weights, strata = (
        table.weights if sliced is None else torch.cat([table.weights, sliced.weights], 1),
        table.cells.stratum,
    )
    copies = 1 if budget.equal == "selection" else 2
    if copies == 2:
        weights = torch.cat([weights * (outcome in compared_outcomes(budget)) for outcome in (0, 1)])
        strata = torch.cat([strata, strata + table.cells.n_strata])
    known, counted, people = (
        None if part is None else part.repeat(copies) for part in (table.known, table.sample_weight, table.people)
    )
    found = PropensityWeights(weights, table.group.repeat(copies), strata, group_names=table.group_names, known=known)
    found.sample_weight, found.people = counted, people
    return found
