"""Batches as the penalty needs them: with their rows' positions, and with enough rows of each group."""

from __future__ import annotations

import inspect
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch.utils.data import Dataset, IterableDataset, Sampler, Subset

from ..diagnostics import notify
from ..ranks import rank_and_size
from ..weights import PropensityWeights, Rows, as_positions, carried_cells, check_table, ignoring_default_device


class WithRows(Dataset[Any]):
    """Adds each item's position: `(x, y)` becomes `(x, y, row)`, and any other item `(item, row)`.

    Wrap the whole data set, before any split, so that positions stay those of the table.

    Args:
        key: for items that are dicts, as Hugging Face's are. They keep their shape and gain this key.

    Examples:
        >>> WithRows([("x0", "y0"), ("x1", "y1")])[1]
        ('x1', 'y1', 1)
    """

    def __init__(self, dataset: Any, *, key: str | None = None) -> None:
        if isinstance(dataset, IterableDataset) or not hasattr(dataset, "__len__"):
            raise TypeError(
                f"Expected a data set with positions and a length, but got {type(dataset).__name__}. "
                "A stream needs no wrapper: let each item carry its line from PropensityModel.transform."
            )
        if _is_selection(dataset):
            notify("subset-renumbered")
        self.dataset, self.key = dataset, key

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, index: int) -> Any:
        item = self.dataset[index]
        row = int(index) % len(self)
        if self.key is None:
            return (*item, row) if isinstance(item, (tuple, list)) else (item, row)
        if not isinstance(item, Mapping) or self.key in item:
            got = f"one that has {self.key!r} already" if isinstance(item, Mapping) else type(item).__name__
            raise ValueError(f"Expected items as dicts to add the key {self.key!r} to, but got {got}. Change the key.")
        return {**item, self.key: row}


def _is_selection(dataset: Any) -> bool:
    """Whether this data set renumbers the rows of another data set, at any depth."""
    if isinstance(dataset, Subset) and any(int(index) != place for place, index in enumerate(dataset.indices)):
        return True
    if getattr(dataset, "_indices", None) is not None:  # a Hugging Face Dataset after select, shuffle or a split
        return True
    inner = getattr(dataset, "datasets", [getattr(dataset, "dataset", None)])
    parts = inner.values() if isinstance(inner, Mapping) else inner
    return isinstance(dataset, Dataset) and any(map(_is_selection, (part for part in parts if part is not dataset)))


@ignoring_default_device
class GroupBalancedBatchSampler(Sampler[list[int]]):
    """Batches of table positions in which small groups appear more often.

    Multiply each row's task loss by `loss_weights[rows]`, or `loss_weights_of(batch["fairness"])`, before taking the
    mean, and its expectation is that of plain shuffling. The penalty needs no correction, as it normalises within each
    group.

    Args:
        table: the weights of the data set's rows, in its order. Their groups and strata are balanced.
        batch_size: rows in the global batch. Under DDP each rank gets a different part of the same batch, also
            after `accelerator.prepare`.
        rows: the training rows; by default all.
        balance: the share of each batch that is divided equally among groups. The rest follows their sizes, so no
            loss weight exceeds 1 / (1 - balance).
        seed: must be equal on all ranks. Each pass draws new batches; `set_epoch` chooses the pass.
    """

    def __init__(
        self,
        table: PropensityWeights,
        batch_size: int,
        *,
        rows: Rows | None = None,
        balance: float = 0.5,
        seed: int = 0,
        process_group: dist.ProcessGroup | None = None,
    ) -> None:
        check_table(table)
        if batch_size < 1 or not 0 <= balance <= 1:
            raise ValueError(f"Expected batch_size >= 1 and balance from 0 to 1, but got {batch_size} and {balance}.")
        chosen = np.arange(len(table)) if rows is None else as_positions(rows, len(table)).numpy()
        if len(chosen) == 0:
            raise ValueError("Expected at least one row to sample from, but got none.")
        present, cells, sizes = np.unique(table.cells.codes.numpy()[chosen], return_inverse=True, return_counts=True)
        self._members = np.split(chosen[np.argsort(cells, kind="stable")], sizes.cumsum()[:-1])
        self._batch_size = min(batch_size, len(chosen))
        self._length = math.ceil(len(chosen) / self._batch_size)
        wanted = self._batch_size * (balance / len(sizes) + (1 - balance) * sizes / len(chosen))
        self._quotas = _capped(wanted, sizes)
        self._by_cell, self.loss_weights = torch.ones(len(table.cells)), torch.zeros(len(table))
        self._by_cell[present.astype(int)] = torch.tensor(sizes / len(chosen) * self._batch_size / self._quotas).float()
        self.loss_weights[chosen] = self._by_cell[present.astype(int)[cells]]
        self._seed = seed
        self._epoch = 0
        self._process_group = process_group

    def loss_weights_of(self, carried: torch.Tensor) -> torch.Tensor:
        """The `loss_weights` of a batch, from the lines that `PropensityModel.transform` gave its rows."""
        self._by_cell = self._by_cell.to(carried.device)
        return self._by_cell[carried_cells(carried)]

    @property
    def sampler(self) -> GroupBalancedBatchSampler:
        """Where Lightning looks for `set_epoch`."""
        return self

    def set_epoch(self, epoch: int) -> None:
        self._epoch = epoch

    def __len__(self) -> int:
        return self._length * (_accelerate_shards() or 1)

    def __iter__(self) -> Iterator[list[int]]:
        rank, size = rank_and_size(self._process_group)
        shards = _accelerate_shards()
        if shards:
            return self._parts(range(shards), shards)
        return self._parts([rank], size)

    def _parts(self, ranks: Iterable[int], size: int) -> Iterator[list[int]]:
        """Draws one pass of global batches, and yields the part of each that falls to each of `ranks`, of `size`."""
        if size > self._batch_size:
            raise ValueError(
                f"Expected a global batch of at least {size} rows, one a rank, but got {self._batch_size}."
            )
        rng = np.random.default_rng([self._seed, self._epoch])
        self._epoch += 1
        cumulative = self._quotas.cumsum()
        cumulative[-1] = self._batch_size
        for _ in range(self._length):
            # Systematic rounding: the counts sum to the batch size, and each has its quota as its mean.
            counts = np.diff(np.floor(cumulative + rng.random()).astype(int), prepend=0)
            drawn = [
                rng.choice(members, min(count, len(members)), replace=False)
                for members, count in zip(self._members, counts, strict=True)
            ]
            batch = rng.permutation(np.concatenate(drawn))
            yield from (batch[rank::size].tolist() for rank in ranks)


def _accelerate_shards() -> int | None:
    """The number of ranks, if the sampler's caller is Accelerate's `BatchSamplerShard`; otherwise None.

    That class hands batches to the ranks in turn, so it must be given every rank's part, or each rank would keep only a
    part of its part. It does not tell the sampler that it wraps it, so the call stack is inspected.
    """
    caller = inspect.currentframe()
    for _ in range(2):
        caller = caller and caller.f_back
    shard = caller and caller.f_locals.get("self")
    return getattr(shard, "num_processes", None) if type(shard).__name__ == "BatchSamplerShard" else None


def _capped(wanted: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Quotas with the same sum in which no group gives more rows than it has: debiasing assumes distinct rows."""
    quotas = np.minimum(wanted, sizes)
    room = sizes - quotas
    return quotas + room * (wanted.sum() - quotas.sum()) / max(room.sum(), 1e-9)
