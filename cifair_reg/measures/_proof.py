"""What a test split could prove, known before any training."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..weights import PropensityWeights, Rows, as_positions, check_table
from ._outlook import provable
from ._verdict import cell_in_words, points

_LOWEST_AIM, _SPARE = 0.005, 1.1


@dataclass(frozen=True)
class Provable:
    """What `provable_budget` returns.

    Attributes:
        budget: the tightest at which a perfectly fair model would be "met" about three times in four.
        group, rows: the group that limits it, and how many of the rows are its own.
    """

    budget: float
    group: str
    rows: int

    def aim_for(self, max_gap: float) -> float | None:
        """The budget to train with so that these rows should prove `max_gap`, or None if that is out of reach."""
        return max(max_gap - _SPARE * self.budget, _LOWEST_AIM) if self.budget <= max_gap else None

    def in_words(self, max_gap: float | None = None) -> str:
        if self.rows == 0:
            return f"The test rows can prove no budget, as none of them is in {self.group}."
        words = f"The tightest budget that the test rows could prove is about {points(self.budget)} points."
        if max_gap is None or self.budget <= max_gap:
            return words
        needed = int(float(f"{1.05 * self.rows * (self.budget / max_gap) ** 2:.2g}"))
        return (
            f"{words} Proving {100 * max_gap:g} would take about {needed:,} test rows of {self.group} in place of "
            f"{self.rows:,}, and other groups in proportion."
        )


def provable_budget(table: PropensityWeights, rows: Rows | None = None) -> Provable:
    """From the effective sizes of the groups in these test `rows` alone.

    Examples:
        >>> found = provable_budget(PropensityWeights(np.ones(4000), np.arange(4000) % 2))
        >>> round(found.budget, 2), round(found.aim_for(0.1), 2)
        (0.06, 0.03)
    """
    check_table(table)
    chosen = as_positions(np.arange(len(table)) if rows is None else rows, len(table))
    cells, sizes = table.cells, table.effective_sizes(chosen).amin(2).numpy()
    sizes = np.where(cells.counts().view(sizes.shape).numpy() > 0, sizes.clip(1e-9), np.nan)
    first, second = np.triu_indices(cells.n_groups, 1)
    errors = np.sqrt(1 / sizes[:, first] + 1 / sizes[:, second]).ravel() / 2
    smallest = int(np.nanargmin(sizes))
    budget = provable(errors[errors > 0]) if (errors > 0).any() else 1.0
    return Provable(budget, cell_in_words(table, *cells.ids[smallest]), int((cells.index[chosen] == smallest).sum()))
