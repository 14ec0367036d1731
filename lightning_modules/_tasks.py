"""Classification and regression."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

from cifair_reg.measures import centred, mean_auc, probabilities
from cifair_reg.weights import as_matrix

from ._module import FairModule


def _shaped_like(target: Tensor, shape: tuple[int, ...]) -> Tensor:
    if as_matrix(target).shape != shape:
        raise ValueError(f"Expected a target of shape {shape} for these outputs, but got {tuple(target.shape)}.")
    return as_matrix(target)


class FairClassifier(FairModule):
    """The backbone gives one logit for two classes, or a logit per class. Targets are class indices."""

    _ACCURACY = "auc"

    def points_of(self, outputs: Tensor) -> Tensor:
        return centred(outputs)

    def scores_of(self, outputs: Tensor) -> Tensor:
        return probabilities(outputs)

    def losses_of(self, outputs: Tensor, target: Tensor) -> Tensor:
        labels = _shaped_like(target, (len(outputs), 1))[:, 0]
        if outputs.shape[1] > 1:
            return functional.cross_entropy(outputs, labels.long(), reduction="none")
        return functional.binary_cross_entropy_with_logits(outputs[:, 0], labels.to(outputs.dtype), reduction="none")

    def accuracy_of(self, outputs: Tensor, target: Tensor) -> dict[str, float]:
        labels = target.flatten().long()
        scores = probabilities(outputs) if outputs.shape[1] > 1 else torch.cat([-outputs, outputs], 1)
        return {"auc": mean_auc(scores, labels), "accuracy": float((scores.argmax(1) == labels).double().mean())}


class FairRegressor(FairModule):
    """The backbone gives one or more outputs, trained by mean squared error. Standardise the targets first."""

    _ACCURACY = "rmse"

    def losses_of(self, outputs: Tensor, target: Tensor) -> Tensor:
        return (outputs - _shaped_like(target, tuple(outputs.shape))).square().mean(1)

    def accuracy_of(self, outputs: Tensor, target: Tensor) -> dict[str, float]:
        return {"rmse": float(self.losses_of(outputs, target).mean().sqrt())}
