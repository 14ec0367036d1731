"""Fairness measures for a module that knows nothing of them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import lightning
import torch
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor

from cifair_reg import Budget, PropensityWeights
from cifair_reg.columns import notify
from cifair_reg.measures import centred, checked_outcomes, probabilities
from cifair_reg.weights import as_matrix

from ._calling import in_eval_mode, outputs_of, table_for
from ._logging import log_fairness, log_graph
from ._splits import Splits


class FairnessMonitor(lightning.Callback):
    """Logs `val/unfairness` and `val/gap` after each validation, and their `test/` twins, without changing training.

    Args:
        table: the weights. By default the data module's `table`.
        val_batches: batches that end in their rows, measured in place of the trainer's validation batches. With them
            the module's own batches need no rows, and a trainer that never validates is measured after each epoch.
            `test_batches` does the same for testing.
        predict: `predict(module, batch)` gives the predictions. By default the module is called on `batch[0]`.
        multiclass: the predictions are one logit per class.
        budget: also log what this `Budget` limits. Its threshold is put on the predictions, or with `multiclass` on
            their softmax. For equal opportunity or odds, a batch's second part is the target, with 1 for the
            favourable outcome.
    """

    def __init__(
        self,
        table: PropensityWeights | None = None,
        *,
        val_batches: Iterable[Any] | None = None,
        test_batches: Iterable[Any] | None = None,
        predict: Callable[[lightning.LightningModule, Any], Tensor] | None = None,
        multiclass: bool = False,
        budget: Budget | None = None,
    ) -> None:
        self._table, self._predict, self._multiclass = table, predict, multiclass
        self._budget = budget
        given = {"val": val_batches, "test": test_batches}
        # An iterator would be spent after the first pass.
        self._own_batches = {stage: list(one) if isinstance(one, Iterator) else one for stage, one in given.items()}

    def setup(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule, stage: str) -> None:
        if stage != "predict":
            self._splits = Splits(table_for(trainer, self._table))

    def on_train_start(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        log_graph(trainer)
        if not _validates(trainer) and self._own_batches["val"] is None:
            notify("This trainer does not validate, so FairnessMonitor has nothing to measure. Give it val_batches.")

    def on_train_epoch_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        if not _validates(trainer) and self._own_batches["val"] is not None:
            with torch.no_grad(), in_eval_mode(pl_module):
                self._measure(trainer, pl_module, "val", steps_ago=1)

    def on_validation_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0
    ) -> None:
        if self._own_batches["test" if trainer.testing else "val"] is None:
            with isolate_rng():
                self._update(pl_module, dataloader_idx, batch)

    on_test_batch_end = on_validation_batch_end

    def on_validation_epoch_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        self._measure(trainer, pl_module, "test" if trainer.testing else "val")

    on_test_epoch_end = on_validation_epoch_end

    def _measure(
        self, trainer: lightning.Trainer, module: lightning.LightningModule, stage: str, steps_ago: int = 0
    ) -> None:
        own = self._own_batches[stage]
        if own is not None:
            with isolate_rng():  # even a loader that does not shuffle draws a seed
                for batch in _batches_of_rank(own, trainer.global_rank, trainer.world_size):
                    batch = trainer.strategy.batch_to_device(trainer.precision_plugin.convert_input(batch))
                    self._update(module, 0, batch)
        for _, suffix, points, rows in self._splits.take(trainer, None if own is None else 1):
            target = None
            if self._budget is not None and self._budget.equal != "selection":
                points, target = points[:, :-1], points[:, -1]
            views = (centred(points), probabilities(points)) if self._multiclass else (points, points)
            log_fairness(module, stage, suffix, self._splits.table, *views, rows, steps_ago, self._budget, target)

    def _update(self, module: lightning.LightningModule, loader: int, batch: Any) -> None:
        # In a batch of (inputs, target), class labels would pass for rows.
        if not isinstance(batch, (tuple, list)) or len(batch) < (2 if self._predict else 3):
            raise ValueError(
                "Expected batches of (inputs, target, rows). Wrap the data set in cifair_reg.WithRows, and pass its "
                "loader as val_batches if the module cannot take a third part."
            )
        with module.trainer.precision_plugin.forward_context():
            predictions = self._predict(module, batch) if self._predict else outputs_of(module, batch[0])
        if self._budget is not None and self._budget.equal != "selection":  # the outcomes travel as one more output
            outcomes = checked_outcomes(self._budget, batch[1], len(predictions), gaps=False)
            predictions = torch.cat([as_matrix(predictions), outcomes[:, None].to(predictions)], 1)
        self._splits.update(loader, predictions, batch[-1])


def _validates(trainer: lightning.Trainer) -> bool:
    return trainer.enable_validation and any(trainer.num_val_batches)


def _batches_of_rank(batches: Iterable[Any], rank: int, size: int) -> Iterator[Any]:
    """This rank's share of batches that every rank holds.

    A sharded model needs all ranks in each pass, so one that the last round does not reach repeats a batch.
    """
    index = -1
    for index, batch in enumerate(batches):
        if index % size == rank:
            yield batch
    if index < 0:
        raise ValueError("FairnessMonitor's batches are empty. Give a loader or list that can be read many times.")
    if index % size < rank:
        yield batch
