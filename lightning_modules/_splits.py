"""A whole split's predictions, for each of a trainer's loaders."""

from __future__ import annotations

from collections.abc import Iterator

import lightning
import torch.distributed as dist
from torch import Tensor

from cifair_reg import PropensityWeights
from cifair_reg.metrics import SplitScores


class Splits:
    """Collects the predictions of an epoch, apart for each loader."""

    def __init__(self, table: PropensityWeights, process_group: dist.ProcessGroup | None = None) -> None:
        self.table, self._process_group = table, process_group
        self._by_loader: dict[int, SplitScores] = {}

    def update(self, loader: int, predictions: Tensor, rows: Tensor) -> None:
        self._of(loader).update(predictions, rows)

    def take(
        self, trainer: lightning.Trainer, n_loaders: int | None = None
    ) -> Iterator[tuple[int, str, Tensor, Tensor]]:
        """Yields each loader's index, the suffix of its tags, and all ranks' predictions and rows, and forgets them."""
        n_loaders = _count_loaders(trainer) if n_loaders is None else n_loaders
        for loader in range(n_loaders):
            predictions, rows = self._of(loader).to(trainer.strategy.root_device).gathered()
            del self._by_loader[loader]
            if len(rows):
                suffix = f"/dataloader_idx_{loader}" if n_loaders > 1 else ""
                yield loader, suffix, predictions, rows

    def _of(self, loader: int) -> SplitScores:
        if loader not in self._by_loader:
            self._by_loader[loader] = SplitScores(self.table, process_group=self._process_group)
        return self._by_loader[loader]


def _count_loaders(trainer: lightning.Trainer) -> int:
    """The number of loaders. The trainer is asked, since a rank may get no batch from one."""
    if trainer.sanity_checking:
        return len(trainer.num_sanity_val_batches)
    return len(trainer.num_test_batches if trainer.testing else trainer.num_val_batches)
