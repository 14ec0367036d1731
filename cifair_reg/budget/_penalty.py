"""The paper's penalty as a budget trains with it.

Each person counts once. A sampler may draw some rows far more often than others, as a class-balanced one does, so a row
counts by one over the times that it has come. That evens out all who have come at least once.

No row may jolt the model. One that is rare for its group has a large weight, and in a small batch its gradient can undo
many steps. So the gradient goes by a weight of at most a few times the group's mean. The value is left as it is: such
rows still count in full in where the groups stand, and the other rows do the moving.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..measures import Budget, compared_outcomes
from ..penalty import InterventionalFairnessLoss, Memory, Sample
from ..weights import PropensityWeights, taken

_MAX_INFLUENCE = 3.0
_RING = 4096  # the rows that a check can look back on


class BudgetPenalty(InterventionalFairnessLoss):
    recent: Memory

    def __init__(self, table: PropensityWeights, **options: Any) -> None:
        super().__init__(table, **options)
        self.recent = Memory(max(self.memory, _RING), len(table), counts_draws=True)
        shares = (_MAX_INFLUENCE / table.normalised.amax(1, keepdim=True)).clamp_max(1).float()
        self._shares = shares if shares.min() < 1 else None

    def _with_memory(self, points: Tensor, rows: Tensor) -> Sample:
        sample = super()._with_memory(points, rows)
        if self._shares is None:
            return sample
        self._shares = self._shares.to(points.device)
        return sample._replace(gain=taken(self._shares, rows) * sample.gain)


def table_to_train_on(table: PropensityWeights, budget: Budget) -> PropensityWeights:
    """Capped; and for equal opportunity or odds, with each row twice, in a stratum of either outcome.

    Outcomes are known only batch by batch. A row's position is then its own plus its outcome times the table's length.
    """
    table = table.for_training(table.weights.any(1))
    if budget.equal == "selection":
        return table
    weights = torch.cat([table.weights * (outcome in compared_outcomes(budget)) for outcome in (0, 1)])
    strata = torch.cat([table.cells.stratum + outcome * table.cells.n_strata for outcome in (0, 1)])
    doubled = PropensityWeights(weights, table.group.repeat(2), strata, group_names=table.group_names)
    doubled.sample_weight = None if table.sample_weight is None else table.sample_weight.repeat(2)
    doubled.people = None if table.people is None else table.people.repeat(2)
    return doubled
