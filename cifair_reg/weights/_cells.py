"""A cell is one group in one stratum."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..columns import chunk_slices

MAX_CELLS = 4096


class Cells:
    """Groups, strata and cells numbered from 0 without holes, in order of id.

    Attributes:
        codes: each row's cell in int16: `stratum * n_groups + group`. A row without a group has no weight, and is
            numbered like the first group.
        index, group, stratum: each row's number of each, in int64. They take 8 bytes a row from their first use.
        occurring: a mask of the cells that have rows. For a part of a table, or for new rows, it is that of the whole
            table or of the rows that were learned from, so a cell that is absent here is known to be unmeasured.
        ids: the (stratum id, group id) of every cell, whether or not it has rows.
    """

    def __init__(
        self,
        codes: Tensor,
        group_ids: Tensor,
        stratum_ids: Tensor,
        known: Tensor | None = None,
        occurring: Tensor | None = None,
    ) -> None:
        self.codes, self.group_ids, self.stratum_ids, self._known = codes, group_ids, stratum_ids, known
        self.n_strata, self.n_groups = len(stratum_ids), len(group_ids)
        self.ids = [(s, g) for s in stratum_ids.tolist() for g in group_ids.tolist()]
        if occurring is not None:
            self.occurring = occurring

    @classmethod
    def of(cls, group: Tensor, stratum: Tensor | None, known: Tensor | None) -> Cells:
        """Numbers the cells, given each row's group id and stratum id."""
        group_ids = _distinct(group if known is None else group[known])
        stratum_ids = torch.zeros(1, dtype=torch.long) if stratum is None else _distinct(stratum)
        if len(group_ids) * len(stratum_ids) > MAX_CELLS:
            raise ValueError(
                f"Expected at most {MAX_CELLS} groups times strata, but got {len(group_ids)} groups in "
                f"{len(stratum_ids)} strata. Bin or merge the values of the sensitive and admissible columns."
            )
        codes = torch.empty(len(group), dtype=torch.int16)
        for span in chunk_slices(len(group)):
            codes[span] = torch.searchsorted(group_ids, group[span].long().contiguous())
            if known is not None:
                codes[span] *= known[span]
            if stratum is not None:
                codes[span] += len(group_ids) * torch.searchsorted(stratum_ids, stratum[span].long().contiguous())
        return cls(codes, group_ids, stratum_ids, known)

    def __len__(self) -> int:
        return self.n_strata * self.n_groups

    @cached_property
    def index(self) -> Tensor:
        return self.codes.long()

    @cached_property
    def group(self) -> Tensor:
        return (self.codes % self.n_groups).long()

    @cached_property
    def stratum(self) -> Tensor:
        return (self.codes // self.n_groups).long()

    @cached_property
    def occurring(self) -> Tensor:
        return self.counts() > 0

    def of_rows(self, codes: Tensor, known: Tensor | None) -> Cells:
        """The same cells, for other rows."""
        return Cells(codes, self.group_ids, self.stratum_ids, known, self.occurring)

    def counts(self, rows: Tensor | slice | None = None) -> Tensor:
        if rows is None:
            by_chunk = map(self.counts, chunk_slices(len(self.codes)))
            return sum(by_chunk, torch.zeros(len(self), dtype=torch.long))
        codes = self.codes[rows] if self._known is None else self.codes[rows][self._known[rows]]
        return codes.bincount(minlength=len(self))

    def pairs(self) -> np.ndarray:
        """(2, count): every two cells of one stratum."""
        within = np.stack(np.triu_indices(self.n_groups, 1))
        return (within[:, None] + self.n_groups * np.arange(self.n_strata)[:, None]).reshape(2, -1)

    def sums(self, values: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        """(cells, k) sums of the (len(rows), k) `values` of these rows."""
        return values.new_zeros(len(self), values.shape[1]).index_add_(0, self.codes[rows].long(), values)


def _distinct(ids: Tensor) -> Tensor:
    return torch.cat([ids[span].long().unique() for span in chunk_slices(len(ids))]).unique()
