"""A whole split's predictions, for each of a trainer's loaders."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import lightning
import torch
import torch.distributed as dist
from torch import Tensor

from cifair_reg.metrics import SplitScores
from cifair_reg.weights import Weights, as_matrix


class Split(NamedTuple):
    """All ranks' rows of one loader, on the CPU. `suffix` ends its tags, and `keys` are its weights or positions."""

    loader: int
    suffix: str
    outputs: Tensor
    target: Tensor | None
    keys: Tensor


class SplitCollector:
    """Collects the predictions of an epoch, apart for each loader."""

    def __init__(self, weights: Weights, process_group: dist.ProcessGroup | None = None) -> None:
        self.weights, self._process_group = weights, process_group
        self._by_loader: dict[int, SplitScores] = {}

    def update(self, loader: int, outputs: Tensor, keys: Any, target: Tensor | None = None) -> None:
        outputs = as_matrix(outputs).to(torch.promote_types(outputs.dtype, torch.float32))
        # The last column says how many are outputs, for a rank that gets no batch.
        widths = torch.full_like(outputs[:, :1], outputs.shape[1])
        targets = [] if target is None else [as_matrix(target).to(outputs)]
        self._of(loader).update(torch.cat([outputs, *targets, widths], 1), keys)

    def take(self, trainer: lightning.Trainer, n_loaders: int | None = None) -> Iterator[Split]:
        """Yields the loaders' splits, and forgets them. The trainer counts the loaders, as a rank may get no batch."""
        batches = trainer.num_test_batches if trainer.testing else trainer.num_val_batches
        n_loaders = n_loaders or len(trainer.num_sanity_val_batches if trainer.sanity_checking else batches)
        for loader in range(n_loaders):
            columns, keys = self._of(loader).to(trainer.strategy.root_device).gathered()
            del self._by_loader[loader]
            if len(keys):
                outputs, target = columns[:, :-1].tensor_split([int(columns[0, -1])], 1)
                suffix = f"/dataloader_idx_{loader}" if n_loaders > 1 else ""
                yield Split(loader, suffix, outputs, target if target.numel() else None, keys)

    def _of(self, loader: int) -> SplitScores:
        if loader not in self._by_loader:
            self._by_loader[loader] = SplitScores(self.weights, process_group=self._process_group)
        return self._by_loader[loader]
