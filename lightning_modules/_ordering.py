"""Predictions from several ranks, back in the order of their rows."""

from __future__ import annotations

from typing import Any

import lightning
from torch import Tensor

from cifair_reg import PropensityWeights

from ._calling import weights_for
from ._splits import SplitCollector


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
