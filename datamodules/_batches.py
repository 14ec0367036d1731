"""A data loader that slices batches from whole tensors, divides them among ranks, and resumes within an epoch."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cifair_reg import GroupBalancedBatchSampler
from cifair_reg.ranks import rank_and_size


def check_batch_size(batch_size: int | None) -> None:
    if batch_size is not None and batch_size < 2:
        raise ValueError(f"Expected `batch_size` to be at least 2, but got {batch_size}.")


class Batches:
    """Yields `(inputs, target, rows)`. Each rank takes its part of one global batch, so no row is repeated as padding.

    The order depends on the seed and the epoch alone, and the position within an epoch is checkpointed.

    Args:
        inputs, target: the tensors of all the study's rows.
        rows: the positions of the rows to serve.
        batch_size: the rows in a global batch, over all ranks.
        seed: shuffles the rows. Without one, they are served in order.
        balanced: a sampler that chooses each batch's rows instead.
    """

    batch_sampler = None  # Lightning expects it of anything with a `sampler`

    def __init__(
        self,
        inputs: Tensor,
        target: Tensor,
        rows: np.ndarray,
        batch_size: int,
        seed: int | None = None,
        balanced: GroupBalancedBatchSampler | None = None,
        *,
        process_group: Any = None,
    ) -> None:
        self._inputs = inputs
        self._target = target
        self._rows = rows
        self._batch_size = batch_size
        self._seed = seed
        self._balanced = balanced
        self._process_group = process_group
        self._epoch = 0
        self._batches_done = 0
        self._resumed = False
        # Under max_steps, Lightning resumes from an epoch's end with an empty epoch, and its count then runs ahead.
        self._trainer_epoch: int | None = None
        self._epoch_offset = 0

    @property
    def sampler(self) -> Batches:
        """This object itself, since Lightning calls `set_epoch` on a loader's `sampler`."""
        return self

    @property
    def dataset(self) -> np.ndarray:
        """The rows' positions. Lightning's batch size tuner stops at their number."""
        return self._rows

    def set_epoch(self, epoch: int) -> None:
        self._trainer_epoch = epoch
        if not self._resumed:
            self._epoch = epoch - self._epoch_offset
            self._batches_done = 0

    def state_dict(self) -> dict[str, int]:
        return {"epoch": self._epoch, "done": self._batches_done}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self._epoch = state["epoch"]
        self._batches_done = state["done"]
        self._resumed = True

    def __len__(self) -> int:
        return math.ceil(len(self._rows) / self._batch_size)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        if self._batches_done == len(self):
            self._epoch += 1
            self._batches_done = 0
        if self._resumed and self._trainer_epoch is not None:
            self._epoch_offset = max(self._trainer_epoch - self._epoch, 0)
        start = self._batches_done if self._resumed else 0
        self._resumed = False
        for index, positions in itertools.islice(enumerate(self._positions()), start, None):
            rows = torch.as_tensor(positions, dtype=torch.long)
            self._batches_done = index + 1
            yield self._inputs.index_select(0, rows), self._target.index_select(0, rows), rows

    def _positions(self) -> Iterable[np.ndarray | list[int]]:
        if self._balanced is not None:
            self._balanced.set_epoch(self._epoch)
            return self._balanced
        rank, size = rank_and_size(self._process_group)
        rows = self._rows
        if self._seed is not None:
            rows = np.random.default_rng([self._seed, self._epoch]).permutation(rows)
        # Batches of nearly equal size: a short last one would give the penalty a noisy step.
        return [batch[rank::size].copy() for batch in np.array_split(rows, len(self))] if len(rows) else []
