"""How well scores predict a target, and in which direction.

A constant meets every budget, so a verdict needs this too.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ..weights import Rows, as_matrix, as_tensor
from ._predictions import are_classes, are_indicators, are_probabilities, deciding_outputs, probabilities, ranked

_SURELY_SKILLED = 2.0  # standard errors
_LEAST_CORRELATION = 0.03  # an AUC of about 0.52
_SURELY_REVERSED = 3.0  # standard errors


def accuracy_on(scores: Tensor, target: Tensor, weights: Tensor | None = None) -> dict[str, float]:
    """Returns the RMSE for a target of floats, and otherwise the mean AUC over the labels or classes that occur."""
    truth = as_matrix(target)
    if truth.is_floating_point():
        return {"rmse": weighted_mean((scores - truth).square().mean(1), weights) ** 0.5}
    if truth.shape[1] < scores.shape[1]:
        return {"auc": mean_auc(scores, truth[:, 0], weights)}
    each = [mean_auc(torch.stack([-s, s], 1), t, weights) for s, t in zip(scores.T, truth.T, strict=True)]
    each = [auc for auc in each if not math.isnan(auc)] or each
    return {"auc": sum(each) / len(each)}


def classifier_accuracy(logits: Tensor, target: Tensor, weights: Tensor | None = None) -> dict[str, float]:
    """Returns AUC and accuracy. With a target for each logit, they are means over the labels with both answers."""
    if logits.shape[1] > 1 and target.shape == logits.shape:
        each = [
            classifier_accuracy(column[:, None], truth, weights)
            for column, truth in zip(logits.T, target.T, strict=True)
        ]
        each = [one for one in each if not math.isnan(one["auc"])] or each
        return {name: sum(one[name] for one in each) / len(each) for name in each[0]}
    labels = target.flatten().long()
    scores = probabilities(logits) if logits.shape[1] > 1 else torch.cat([-logits, logits], 1)
    return {"auc": mean_auc(scores, labels, weights), "accuracy": weighted_mean(scores.argmax(1) == labels, weights)}


def accuracy_of_any(outputs: Tensor, target: Tensor | None, weights: Tensor | None) -> dict[str, float]:
    """Guesses the task from the (rows, k) target, and returns a classifier's measures, the RMSE, or nothing."""
    if target is None or target.shape[1] not in (1, outputs.shape[1]):
        return {}
    classes = 2 if target.shape == outputs.shape else outputs.shape[1]
    if torch.isin(target, torch.arange(classes, dtype=target.dtype)).all():
        return classifier_accuracy(outputs.logit(1e-12) if are_probabilities(outputs) else outputs, target, weights)
    return accuracy_on(outputs, target, weights) if target.shape == outputs.shape else {}


def matched_target(target: Tensor, scores: Tensor) -> Tensor | None:
    """Returns the target as another model's scores predict it, or None if their shapes rule that out.

    Three or more classes may come in any order. Each is renumbered as the column whose ranks go with it best. Columns
    that `are_rivals` each get the whole target.
    """
    from scipy.optimize import linear_sum_assignment

    truth = as_matrix(target)
    if are_rivals(scores, truth):
        return truth.expand_as(scores).clone()
    if truth.is_floating_point():
        return truth if truth.shape == scores.shape else None
    if truth.shape == scores.shape and truth.max() <= 1:
        return truth
    if truth.shape[1] > 1 or int(truth.max()) + 1 != scores.shape[1]:
        return None
    if scores.shape[1] == 2:  # the second column decides
        return truth
    ranks = torch.tensor(ranked(scores))
    members = torch.eye(scores.shape[1], dtype=ranks.dtype)[truth[:, 0]]
    return torch.from_numpy(linear_sum_assignment(members.T @ (ranks - ranks.mean(0)), maximize=True)[1])[truth]


def are_rivals(scores: Tensor, target: Tensor) -> bool:
    """Whether several columns of scores each predict the one (rows, 1) target, and are not one for each class.

    Classes' probabilities add up to 1, and their logits do not all rise with the same class.
    """
    if scores.shape[1] == 1 or target.shape != (len(scores), 1) or are_classes(scores):
        return False
    known = ~target[:, 0].isnan()
    scores, truth = scores[known], target[known, 0].double()
    if not are_indicators(truth):
        return target.is_floating_point() and not torch.isin(truth, torch.arange(scores.shape[1]).double()).all()
    return len({correlation_of(column, truth.numpy()) > 0 for column in ranked(scores).T}) == 1


def accuracy_where_known(scores: Tensor, truth: Tensor, weights: Tensor | None) -> dict[str, float]:
    """`accuracy_on` for a `matched_target` in which NaN marks the rows without an outcome."""
    known = ~as_matrix(truth).isnan().any(1)
    truth = as_matrix(truth)[known]
    is_of_classes = truth.shape[1] < scores.shape[1] or are_indicators(truth)
    return accuracy_on(
        scores[known], truth.long() if is_of_classes else truth, None if weights is None else weights[known]
    )


def as_predicted(target: Tensor, scores: Tensor) -> Tensor:
    """Returns labels of 0 or 1 flipped where the scores run against them, as a risk does. Other targets stay."""
    is_reversed = torch.from_numpy(runs_against(scores, target))
    are_labels = bool(((target == 0) | (target == 1) | target.isnan()).all())
    return torch.where(is_reversed, 1 - target, target) if are_labels and is_reversed.any() else target


def beats_a_constant(scores: Tensor, target: Tensor) -> bool:
    """Whether some output has a rank correlation with its target that is both significant and of some size.

    Significant means over sqrt((4 + 2 ln(outputs)) / rows): two standard errors, with a correction for the outputs. A
    single column of class indices serves all outputs.
    """
    values, truth = as_matrix(scores).double().numpy(), as_matrix(target).double().numpy()
    if truth.shape[1] < values.shape[1]:
        truth = (truth == np.arange(values.shape[1])).astype(float)
    first, second = (ranks - ranks.mean(0) for ranks in (ranked(values), ranked(truth)))
    correlations = (first * second).sum(0) / np.sqrt((first**2).sum(0) * (second**2).sum(0)).clip(1e-300)
    needed = math.sqrt(_SURELY_SKILLED**2 + 2 * math.log(values.shape[1])) / math.sqrt(len(values))
    # At any AUC, a rare class correlates less than a common one, so the least size goes with the labels' spread.
    spread = np.where(np.isin(truth, (0, 1)).all(0), truth.std(0), 0.5)
    return bool((correlations > np.maximum(needed, _LEAST_CORRELATION * 2 * spread)).any())


def runs_against(scores: Tensor, target: Rows | None) -> np.ndarray:
    """Masks the deciding outputs whose higher scores go with a significantly lower target, which may hold NaN.

    The test is Spearman's correlation * sqrt(rows) < -3. A weaker reversal does not count, since scores without skill
    have either sign by luck. Nor does a target that is not a number for each output, such as several classes' indices.
    """
    columns = scores[:, deciding_outputs(scores)].double().numpy()
    found = np.zeros(columns.shape[1], bool)
    try:
        truth = None if target is None else as_matrix(as_tensor(target)).detach().cpu().double().numpy()
    except ValueError:
        return found
    if truth is not None and truth.shape == columns.shape:
        for output, known in enumerate(~np.isnan(truth.T)):
            correlation = correlation_of(ranked(columns[known, output]), ranked(truth[known, output]))
            found[output] = correlation * known.sum() ** 0.5 < -_SURELY_REVERSED
    return found


def correlation_of(first: np.ndarray, second: np.ndarray) -> float:
    """Returns Pearson's correlation, or 0 if either side is constant or empty."""
    if len(first) == 0:
        return 0.0
    first, second = first - first.mean(), second - second.mean()
    return float(first @ second / max(np.sqrt((first @ first) * (second @ second)), 1e-300))


def mean_auc(scores: Tensor, labels: Tensor, weights: Tensor | None = None) -> float:
    """Returns the mean AUC of each class that occurs against the rest. `scores` has a column for every class."""
    classes = (labels if weights is None else labels[weights > 0]).unique().tolist()
    if len(classes) < 2 or not scores.isfinite().all():
        return math.nan
    sample_weight = np.ones(len(labels)) if weights is None else weights.double().numpy()
    each = [_auc(scores[:, label].double().numpy(), (labels == label).numpy(), sample_weight) for label in classes]
    return sum(each) / len(each)


def _auc(scores: np.ndarray, is_positive: np.ndarray, weights: np.ndarray) -> float:
    """Returns the probability that a positive row outscores a negative one, where a tie counts half.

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
