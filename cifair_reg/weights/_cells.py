"""A cell is one group in one stratum."""

from __future__ import annotations

import numpy as np
from torch import Tensor

MAX_CELLS = 4096


class Cells:
    """Groups, strata and cells numbered from 0 without holes, in order of id.

    Attributes:
        group, stratum, index: each row's number of each. A cell's is `stratum * n_groups + group`. A row without a
            group has no weight, and is numbered like the first group.
        ids: the (stratum id, group id) of every cell, whether or not it has rows.
    """

    def __init__(self, group: Tensor, stratum: Tensor, known: Tensor | None = None) -> None:
        self._known = known
        if known is not None:
            group = group.where(known, group[known].min())
        self.group_ids, self.group = group.unique(return_inverse=True)
        self.stratum_ids, self.stratum = stratum.unique(return_inverse=True)
        self.n_strata, self.n_groups = len(self.stratum_ids), len(self.group_ids)
        if len(self) > MAX_CELLS:
            raise ValueError(
                f"Expected at most {MAX_CELLS} groups times strata, but got {self.n_groups} groups in "
                f"{self.n_strata} strata. Bin or merge the values of the sensitive and admissible columns."
            )
        self.index = self.stratum * self.n_groups + self.group
        self.ids = [(s, g) for s in self.stratum_ids.tolist() for g in self.group_ids.tolist()]

    def __len__(self) -> int:
        return self.n_strata * self.n_groups

    def counts(self, rows: Tensor | slice = slice(None)) -> Tensor:
        index = self.index[rows] if self._known is None else self.index[rows][self._known[rows]]
        return index.bincount(minlength=len(self))

    def pairs(self) -> np.ndarray:
        """(2, count): every two cells of one stratum."""
        within = np.stack(np.triu_indices(self.n_groups, 1))
        return (within[:, None] + self.n_groups * np.arange(self.n_strata)[:, None]).reshape(2, -1)

    def sums(self, values: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        """(cells, k) sums of the (len(rows), k) `values` of these rows."""
        return values.new_zeros(len(self), values.shape[1]).index_add_(0, self.index[rows], values)
