"""Classification and regression."""

from __future__ import annotations

import math
from typing import Any

from torch import Tensor
from torch.nn import functional

from cifair_reg.diagnostics import notify
from cifair_reg.measures import centred, classifier_accuracy, probabilities, weighted_mean
from cifair_reg.weights import as_matrix

from ._module import FairModule


def _shaped_like(target: Tensor, shape: tuple[int, ...]) -> Tensor:
    if as_matrix(target).shape != shape:
        raise ValueError(f"Expected a target of shape {shape} for these outputs, but got {tuple(target.shape)}.")
    return as_matrix(target)


class FairClassifier(FairModule):
    """The backbone gives one logit for two classes, or a logit per class, and targets are class indices.

    A target with a 0 or 1 for each of several logits makes each a label of its own. It minimises cross-entropy plus the
    weighted fairness penalty, on batches `(inputs, target, rows)`. A dict batch has the rows under "fairness", the
    target under "y", "target", "label" or "labels", and nothing else but the inputs.

    Args:
        backbone: maps inputs (a tensor, tuple or dict) to (rows,) or (rows, outputs).
        table: a fitted `PropensityModel`, whose `transform` gives the `rows`; or `PropensityWeights`, in which they are
            positions. By default the data module's `table`, and for the penalty its `fit_table` if it has one.
        max_gap: a budget on the decision gap. The weight then steers itself, as in `FairnessBudget`, which observes the
            first validation loader.
        budget: in place of `max_gap`, a `Budget`, or its fields as a dict. A threshold is put on the probabilities, or
            on a regressor's outputs. A mean gap is of the same, but in the target's own units if one of this library's
            data modules has standardised it.
        penalty_weight: a fixed weight, by default 10, in place of a budget.
        warmup_steps: the penalty weight rises from 0 over this many steps.
        learning_rate: of AdamW, like `weight_decay`. Override `configure_optimizers` for another optimiser.
        decoupled_weight_decay: False makes the decay an L2 term of the loss, whose strength does not drift with the
            size of the penalty's gradients.
        schedule: "cosine" takes the learning rate to 0 at the trainer's last step.
        penalty_options: for `InterventionalFairnessLoss`, or with a budget for `FairnessBudget`.
        loss_weights: factors for the task loss: a `GroupBalancedBatchSampler`'s `loss_weights` for positions, or else
            its `loss_weights_of`. By default the data module's, if it has any. Any sample weights multiply them.
        simulate: take half the penalty from the data module's `simulation`, where it has one. The backbone must then
            accept that module's encoded inputs. It does not apply at a cut-off or by outcome.

    Examples:
        >>> import lightning, torch
        >>> from datamodules import TabularDataModule, loans
        >>> data = TabularDataModule(loans(1000), target="repaid", sensitive="married")
        >>> module = FairClassifier(torch.nn.Linear(data.n_features, 1), max_gap=0.1)
        >>> trainer = lightning.Trainer(max_epochs=1, devices=1, enable_progress_bar=False, enable_model_summary=False)
        >>> trainer.fit(module, data)
        >>> "val/gap" in trainer.callback_metrics
        True
    """

    _ACCURACY = "auc"
    _multilabel = False  # set by the shape of the first target

    def points_of(self, outputs: Tensor) -> Tensor:
        return outputs if self._multilabel else centred(outputs)

    def scores_of(self, outputs: Tensor) -> Tensor:
        return outputs.sigmoid() if self._multilabel else probabilities(outputs)

    def _is_multiclass(self) -> bool:
        return not self._multilabel

    def losses_of(self, outputs: Tensor, target: Tensor) -> Tensor:
        if outputs.shape[1] > 1 and target.shape == outputs.shape and not self._multilabel:
            self._multilabel = True
            if len(target) >= 16 and bool((target.float().sum(1) - 1).abs().max() < 1e-3):
                notify("one-hot-target")
        if outputs.shape[1] > 1 and not self._multilabel:
            classes = _shaped_like(target, (len(outputs), 1))[:, 0].long()
            return functional.cross_entropy(outputs, classes, reduction="none")
        labels = _shaped_like(target, tuple(outputs.shape)).to(outputs.dtype)
        return functional.binary_cross_entropy_with_logits(outputs, labels, reduction="none").mean(1)

    def accuracy_of(self, outputs: Tensor, target: Tensor, weights: Tensor | None = None) -> dict[str, float]:
        """AUC and accuracy. For several labels, their means over the labels in which both answers occur."""
        return classifier_accuracy(outputs, target, weights)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["cifair_multilabel"] = self._multilabel

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._multilabel = checkpoint.get("cifair_multilabel", False)


class FairRegressor(FairModule):
    """The backbone gives one or more outputs, trained by mean squared error. Standardise the targets first.

    The options are those of `FairClassifier`.
    """

    _ACCURACY = "rmse"

    def losses_of(self, outputs: Tensor, target: Tensor) -> Tensor:
        return (outputs - _shaped_like(target, tuple(outputs.shape))).square().mean(1)

    def accuracy_of(self, outputs: Tensor, target: Tensor, weights: Tensor | None = None) -> dict[str, float]:
        return {"rmse": math.sqrt(weighted_mean(self.losses_of(outputs, target), weights))}
