"""Fairness measures for a module that knows nothing of them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from typing import Any

import lightning
from torch import Tensor

from cifair_reg import PropensityWeights
from cifair_reg.measures import centred, probabilities
from cifair_reg.metrics import SplitScores

from ._calling import outputs_of, table_for
from ._logging import log_fairness, log_graph


class FairnessMonitor(lightning.Callback):
    """Logs `val/unfairness` and `val/gap` after each validation, and their `test/` twins, without changing training.

    Args:
        table: the weights. By default the data module's `table`.
        val_batches: batches that end in their rows, measured in place of the trainer's validation batches. With them
            the module's own batches need no rows. `test_batches` does the same for testing.
        predict: `predict(module, batch)` gives the predictions. By default the module is called on `batch[0]`.
        multiclass: the predictions are one logit per class.
    """

    def __init__(
        self,
        table: PropensityWeights | None = None,
        *,
        val_batches: Iterable[Any] | None = None,
        test_batches: Iterable[Any] | None = None,
        predict: Callable[[lightning.LightningModule, Any], Tensor] | None = None,
        multiclass: bool = False,
    ) -> None:
        self._table, self._predict, self._multiclass = table, predict, multiclass
        self._own_batches = {"val": val_batches, "test": test_batches}

    def setup(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule, stage: str) -> None:
        if stage != "predict":
            self._split = SplitScores(table_for(trainer, self._table)).to(trainer.strategy.root_device)

    def on_train_start(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        log_graph(trainer)

    def on_validation_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, *_: Any, **__: Any
    ) -> None:
        if self._own_batches["test" if trainer.testing else "val"] is None:
            self._update(pl_module, batch)

    on_test_batch_end = on_validation_batch_end

    def on_validation_epoch_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        stage = "test" if trainer.testing else "val"
        # Every rank holds the same batches, so each takes its turn.
        for batch in itertools.islice(self._own_batches[stage] or (), trainer.global_rank, None, trainer.world_size):
            self._update(pl_module, trainer.strategy.batch_to_device(trainer.precision_plugin.convert_input(batch)))
        points, rows = self._split.gathered()
        self._split.reset()
        if len(rows):
            views = (centred(points), probabilities(points)) if self._multiclass else (points, points)
            log_fairness(pl_module, stage, self._split.table, *views, rows)

    on_test_epoch_end = on_validation_epoch_end

    def _update(self, module: lightning.LightningModule, batch: Any) -> None:
        # In a batch of (inputs, target), class labels would pass for rows.
        if not isinstance(batch, (tuple, list)) or len(batch) < (2 if self._predict else 3):
            raise ValueError(
                "Expected batches of (inputs, target, rows). Wrap the data set in cifair_reg.WithRows, and pass its "
                "loader as val_batches if the module cannot take a third part."
            )
        with module.trainer.precision_plugin.forward_context():
            predictions = self._predict(module, batch) if self._predict else outputs_of(module, batch[0])
        self._split.update(predictions, batch[-1])
