"""The base of `FairModule`: what its outputs mean, predicting, and measuring whole validation and test splits."""

from __future__ import annotations

import math
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from cifair_reg import Budget
from cifair_reg.columns import notify
from cifair_reg.measures import Measured, beats_a_constant, selection_of, weighted_mean
from cifair_reg.weights import as_matrix

from ._calling import accepted_by, from_datamodule, outputs_of, unpacked
from ._logging import log_fairness, log_values
from ._splits import Splits


class EvaluationModule(lightning.LightningModule):
    """Runs a backbone, and logs its accuracy and fairness on each split. `FairModule` sets its attributes."""

    backbone: nn.Module
    budget: Budget | None
    _splits: Splits

    def losses_of(self, outputs: Tensor, target: Tensor) -> Tensor:
        """Each row's task loss. Here and below, `outputs` are the backbone's, as (rows, outputs)."""
        raise NotImplementedError

    def accuracy_of(self, outputs: Tensor, target: Tensor, weights: Tensor | None = None) -> dict[str, float]:
        """The task's measures by name, for outputs on the CPU and any sample `weights`."""
        raise NotImplementedError

    def points_of(self, outputs: Tensor) -> Tensor:
        """What the penalty sees."""
        return outputs

    def scores_of(self, outputs: Tensor) -> Tensor:
        """What a user acts on."""
        return outputs

    def forward(self, inputs: Any) -> Tensor:
        return outputs_of(self.backbone, inputs)

    def _outputs(self, inputs: Any) -> Tensor:
        outputs = as_matrix(self(inputs))
        return outputs if outputs.dtype == torch.float64 else outputs.float()

    def _budgeted_scores(self, outputs: Tensor) -> Tensor:
        """The scores that the budget is on. A mean gap is a share, so any standardising of the target is undone."""
        scores = self.scores_of(outputs)
        coding = from_datamodule(self.trainer, "target_coding") if self.budget and self.budget.is_mean else None
        if coding is None or not coding.scale:
            return scores
        return scores * scores.new_tensor(coding.scale) + scores.new_tensor(coding.mean)

    def _outcomes(self, target: Tensor) -> Tensor:
        """The target; for equal opportunity or odds, 1 if it is favourable. That is label 0 if low scores are."""
        if self.budget is None or self.budget.equal == "selection":
            return target
        return selection_of(self.budget).favourable_outcomes(target)

    def validation_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        inputs, target, rows = unpacked(batch)
        self._collect(dataloader_idx, self._outputs(inputs), target, rows)

    @torch.compiler.disable
    def _collect(self, loader: int, outputs: Tensor, target: Tensor, rows: Tensor) -> None:
        self.losses_of(outputs, target)  # for its check of the shapes
        # The last column says how many are outputs, for a rank that gets no batch.
        widths = torch.full_like(outputs[:, :1], outputs.shape[1])
        self._splits.update(loader, torch.cat([outputs, as_matrix(target).to(outputs.dtype), widths], 1), rows)

    def test_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        # As in Lightning, a subclass's step may leave out the batch's index, and that of a sole loader.
        arguments = batch, batch_idx, dataloader_idx
        self.validation_step(*(arguments if dataloader_idx else accepted_by(self.validation_step, arguments)))

    def on_validation_epoch_end(self) -> None:
        self._log_splits("val")

    def on_test_epoch_end(self) -> None:
        self._log_splits("test")

    def _log_splits(self, stage: str) -> None:
        """Logs every measure on each loader's whole split, with each row once."""
        table, trainer = self._splits.table, self.trainer
        for loader, suffix, collected, rows in self._splits.take(trainer):
            width = int(collected[0, -1])
            outputs, target = collected[:, :width], collected[:, width:-1]
            weights = table.sample_weight_of(rows)
            loss = weighted_mean(self.losses_of(outputs, target), weights)
            points, scores = self.points_of(outputs), self._budgeted_scores(outputs)
            outcomes = self._outcomes(target)
            measured = log_fairness(
                self, stage, suffix, table, points, scores, rows, budget=self.budget, target=outcomes
            )
            accuracy = self.accuracy_of(outputs, target, weights)
            objective = math.nan if measured is None else self._validation_objective(loss, measured)
            log_values(self, stage, {"loss": loss, "objective": objective, **accuracy}, suffix)
            if stage == "test" and trainer.is_global_zero and not beats_a_constant(self.scores_of(outputs), target):
                notify("On the test rows the model predicts no better than a constant, which meets every budget.")

            if loader == 0 and trainer.state.fn == "fit" and not trainer.sanity_checking:
                self._on_validated(measured, rows)

    def _validation_objective(self, loss: float, measured: Measured) -> float:
        """The figure to choose a checkpoint by. Lower is better."""
        raise NotImplementedError

    def _on_validated(self, measured: Measured | None, rows: Tensor) -> None:
        """Called during training with the first validation loader's measures, or None if there are none."""
        raise NotImplementedError

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """Probabilities for a classifier, and the outputs for a regressor: (rows,) or (rows, outputs)."""
        inputs = batch[0] if isinstance(batch, (tuple, list)) else batch
        return self.scores_of(self._outputs(inputs)).squeeze(1)
