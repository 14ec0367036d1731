"""A classifier's logits, (rows, outputs), as the penalty and as a decision see them. One logit is for two classes."""

import math

from torch import Tensor


def centred(logits: Tensor) -> Tensor:
    """Softmax ignores a shift of a whole row, so the penalty must too: else a model could hide behind one."""
    return logits - logits.mean(1, keepdim=True) if logits.shape[1] > 1 else logits


def probabilities(logits: Tensor) -> Tensor:
    return logits.softmax(1) if logits.shape[1] > 1 else logits.sigmoid()


def mean_auc(scores: Tensor, labels: Tensor, weights: Tensor | None = None) -> float:
    """The mean of each class against the rest, over the classes that occur. `scores` has a column for every class."""
    from sklearn.metrics import roc_auc_score

    classes = (labels if weights is None else labels[weights > 0]).unique().tolist()
    if len(classes) < 2 or not scores.isfinite().all():
        return math.nan
    each = [roc_auc_score(labels == label, scores[:, label], sample_weight=weights) for label in classes]
    return float(sum(each) / len(each))


def weighted_mean(values: Tensor, weights: Tensor | None) -> float:
    values = values.double()
    return float(values.mean() if weights is None else (values * weights).sum() / weights.sum())
