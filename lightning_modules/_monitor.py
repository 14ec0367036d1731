"""Fairness measures for a module that knows nothing of them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import lightning
import torch
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor

from cifair_reg import Budget
from cifair_reg.diagnostics import notify
from cifair_reg.measures import centred, probabilities
from cifair_reg.weights import Weights

from ._calling import in_eval_mode, outputs_of, unpacked
from ._logging import log_graph
from ._tracking import Tracker


class FairnessMonitor(lightning.Callback):
    """Logs `val/unfairness` and `val/gap` after each validation, and their `test/` twins, without changing training.

    Args:
        table: as in `FairClassifier`, like the batches. By default the data module's `table`.
        val_batches: batches with rows, measured in place of the trainer's validation batches. With them
            the module's own batches need no rows, and a trainer that never validates is measured after each epoch.
            `test_batches` does the same for testing.
        predict: `predict(module, batch)` gives the predictions. By default the module is called on the batch's inputs.
        multiclass: the predictions are one logit per class.
        budget: also log what this `Budget` limits. Its threshold is put on the predictions, or with `multiclass` on
            their softmax. For equal opportunity or odds, the target must be 1 for the favourable outcome.
    """

    def __init__(
        self,
        table: Weights | None = None,
        *,
        val_batches: Iterable[Any] | None = None,
        test_batches: Iterable[Any] | None = None,
        predict: Callable[[lightning.LightningModule, Any], Tensor] | None = None,
        multiclass: bool = False,
        budget: Budget | None = None,
    ) -> None:
        self._tracker = Tracker(table, budget)
        self._predict, self._multiclass = predict, multiclass
        given = {"val": val_batches, "test": test_batches}
        # An iterator would be spent after the first pass.
        self._own_batches = {stage: list(one) if isinstance(one, Iterator) else one for stage, one in given.items()}

    def setup(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule, stage: str) -> None:
        if stage != "predict":
            self._tracker.set_up(pl_module)

    def on_train_start(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        log_graph(trainer)
        if not _validates(trainer) and self._own_batches["val"] is None:
            notify("nothing-to-monitor")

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
        for split in self._tracker.collector.take(trainer, None if own is None else 1):
            outputs = split.outputs
            views = (centred(outputs), probabilities(outputs)) if self._multiclass else (outputs, outputs)
            self._tracker.log_split(module, split, (*views, split.target), {}, steps_ago=steps_ago)

    def _update(self, module: lightning.LightningModule, loader: int, batch: Any) -> None:
        by_outcome = self._tracker.budget is not None and self._tracker.budget.equal != "selection"
        # In a batch of (inputs, target), class labels would pass for positions.
        needs_target = by_outcome or not (self._predict or isinstance(batch, Mapping))
        inputs, target, keys = unpacked(batch, needs_target=needs_target)
        with module.trainer.precision_plugin.forward_context():
            predictions = self._predict(module, batch) if self._predict else outputs_of(module, inputs)
        self._tracker.collector.update(loader, predictions, keys, target if by_outcome else None)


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
