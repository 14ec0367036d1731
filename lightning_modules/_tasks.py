"""Classification and regression."""

from __future__ import annotations

import math

import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor
from torch.nn import functional

from cifair_reg._checks import as_matrix

from ._module import FairModule


def centred(logits: Tensor) -> Tensor:
    """Softmax ignores a shift of a whole row, so the penalty must too: else a model could hide behind one."""
    return logits - logits.mean(1, keepdim=True) if logits.shape[1] > 1 else logits


def probabilities(logits: Tensor) -> Tensor:
    return logits.softmax(1) if logits.shape[1] > 1 else logits.sigmoid()


def _shaped_like(target: Tensor, shape: tuple[int, ...]) -> Tensor:
    if as_matrix(target).shape != shape:
        raise ValueError(f"Expected a target of shape {shape} for these outputs, but got {tuple(target.shape)}.")
    return as_matrix(target)


class FairClassifier(FairModule):
    """The backbone gives one logit for two classes, or a logit per class. Targets are class indices."""

    _ACCURACY = "auc"

    def _points(self, outputs: Tensor) -> Tensor:
        return centred(outputs)

    def _scores(self, outputs: Tensor) -> Tensor:
        return probabilities(outputs)

    def _row_losses(self, outputs: Tensor, target: Tensor) -> Tensor:
        labels = _shaped_like(target, (len(outputs), 1))[:, 0]
        if outputs.shape[1] > 1:
            return functional.cross_entropy(outputs, labels.long(), reduction="none")
        return functional.binary_cross_entropy_with_logits(outputs[:, 0], labels.to(outputs.dtype), reduction="none")

    def _accuracy(self, outputs: Tensor, target: Tensor) -> dict[str, float]:
        """AUC is the mean of each class against the rest, over the classes that occur."""
        labels = target.flatten().long()
        scores = probabilities(outputs) if outputs.shape[1] > 1 else torch.cat([-outputs, outputs], 1)
        classes = labels.unique().tolist()
        auc = math.nan
        if len(classes) > 1 and scores.isfinite().all():
            auc = sum(roc_auc_score(labels == label, scores[:, label]) for label in classes) / len(classes)
        return {"auc": float(auc), "accuracy": float((scores.argmax(1) == labels).double().mean())}


class FairRegressor(FairModule):
    """The backbone gives one or more outputs, trained by mean squared error. Standardise the targets first."""

    _ACCURACY = "rmse"

    def _row_losses(self, outputs: Tensor, target: Tensor) -> Tensor:
        return (outputs - _shaped_like(target, tuple(outputs.shape))).square().mean(1)

    def _accuracy(self, outputs: Tensor, target: Tensor) -> dict[str, float]:
        return {"rmse": float(self._row_losses(outputs, target).mean().sqrt())}
