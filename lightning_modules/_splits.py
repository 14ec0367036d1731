"""Gathering a whole split's predictions from all batches and ranks.

A gap cannot be averaged over batches, so it is measured once the split is complete. `OrderedPredictions` offers users
the same gathering for `trainer.predict`.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import lightning
import torch
import torch.distributed as dist
from torch import Tensor

from cifair_reg import PropensityWeights
from cifair_reg.metrics import SplitScores
from cifair_reg.weights import Weights, as_matrix

from ._calling import weights_for


class Split(NamedTuple):
    """All ranks' rows of one loader, on the CPU.

    Attributes:
        suffix: ends the loader's tags in the logs, if there are several loaders.
        outputs, target: (rows, outputs) and (rows, targets).
        keys: the rows' lines from `PropensityModel.transform`, or their positions in the weights.
    """

    loader: int
    suffix: str
    outputs: Tensor
    target: Tensor | None
    keys: Tensor


class SplitCollector:
    """Collects the predictions of an epoch, apart for each loader."""

    def __init__(self, weights: Weights, process_group: dist.ProcessGroup | None = None) -> None:
        self.weights = weights
        self._by_loader = defaultdict[int, SplitScores](partial(SplitScores, weights, process_group=process_group))

    def update(self, loader: int, outputs: Tensor, keys: Any, target: Tensor | None = None) -> None:
        outputs = as_matrix(outputs).to(torch.promote_types(outputs.dtype, torch.float32))
        # The last column says how many are outputs, for a rank that gets no batch.
        widths = torch.full_like(outputs[:, :1], outputs.shape[1])
        targets = [] if target is None else [as_matrix(target).to(outputs)]
        self._by_loader[loader].update(torch.cat([outputs, *targets, widths], 1), keys)

    def take(self, trainer: lightning.Trainer, n_loaders: int | None = None) -> Iterator[Split]:
        """Yields the loaders' splits, and forgets them. The trainer counts the loaders, as a rank may get no batch."""
        batches = trainer.num_test_batches if trainer.testing else trainer.num_val_batches
        n_loaders = n_loaders or len(trainer.num_sanity_val_batches if trainer.sanity_checking else batches)
        for loader in range(n_loaders):
            columns, keys = self._by_loader[loader].to(trainer.strategy.root_device).gathered()
            del self._by_loader[loader]
            if len(keys):
                outputs, target = columns[:, :-1].tensor_split([int(columns[0, -1])], 1)
                suffix = f"/dataloader_idx_{loader}" if n_loaders > 1 else ""
                yield Split(loader, suffix, outputs, target if target.numel() else None, keys)


class OrderedPredictions(lightning.Callback):
    """After `trainer.predict`, every rank holds all `predictions` on the CPU, one for each of the ascending `rows`.

    Batches must end in their rows. A row that a sampler repeats as padding counts once, and several loaders are pooled.

    Args:
        table: the weights that the rows index. By default the data module's `table`.
    """

    def __init__(self, table: PropensityWeights | None = None) -> None:
        self._table = table
        self.predictions: Tensor | None = None
        self.rows: Tensor | None = None

    def on_predict_start(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        self._collector = SplitCollector(weights_for(trainer, self._table))
        self.predictions = self.rows = None

    def on_predict_batch_end(self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, *_: Any, **__: Any) -> None:
        if not isinstance(batch, (tuple, list)) or len(batch) < 2:
            raise ValueError("Expected batches that end in their rows. cifair_reg.WithRows adds them.")
        self._collector.update(0, outputs, batch[-1])

    def on_predict_epoch_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        for split in self._collector.take(trainer, 1):
            self.predictions, self.rows = split.outputs.squeeze(1), split.keys
