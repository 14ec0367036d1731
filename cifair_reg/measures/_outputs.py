"""A classifier's logits, (rows, outputs), as the penalty and as a decision see them. One logit is for two classes."""

import math

import numpy as np
from torch import Tensor


def centred(logits: Tensor) -> Tensor:
    """Softmax ignores a shift of a whole row, so the penalty must too: else a model could hide behind one."""
    return logits - logits.mean(1, keepdim=True) if logits.shape[1] > 1 else logits


def probabilities(logits: Tensor) -> Tensor:
    return logits.softmax(1) if logits.shape[1] > 1 else logits.sigmoid()


def logits_of(probabilities: Tensor) -> Tensor:
    return probabilities.logit(1e-7)


def mean_auc(scores: Tensor, labels: Tensor, weights: Tensor | None = None) -> float:
    """The mean of each class against the rest, over the classes that occur. `scores` has a column for every class."""
    classes = (labels if weights is None else labels[weights > 0]).unique().tolist()
    if len(classes) < 2 or not scores.isfinite().all():
        return math.nan
    counted = np.ones(len(labels)) if weights is None else weights.double().numpy()
    each = [_auc(scores[:, label].double().numpy(), (labels == label).numpy(), counted) for label in classes]
    return sum(each) / len(each)


def _auc(scores: np.ndarray, is_positive: np.ndarray, weights: np.ndarray) -> float:
    """The chance that a positive row outscores a negative one, where a tie counts half.

    scikit-learn's `roc_auc_score` is the same, but its input checks are slow for a call at every epoch.
    """
    _, rank = np.unique(scores, return_inverse=True)
    positives = np.bincount(rank, weights * is_positive)
    negatives = np.bincount(rank, weights * ~is_positive)
    negatives_below = negatives.cumsum() - negatives / 2
    return float((positives * negatives_below).sum() / (positives.sum() * negatives.sum()))


def weighted_mean(values: Tensor, weights: Tensor | None) -> float:
    values = values.double()
    return float(values.mean() if weights is None else (values * weights).sum() / weights.sum())
