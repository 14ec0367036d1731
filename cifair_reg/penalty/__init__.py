"""The penalty as functions and as a loss, and the batches that it needs."""

from ._batches import GroupBalancedBatchSampler, WithRows
from ._functional import HALF_COUNTED, mellowmax, size_factors, unfairness_per_set
from ._loss import InterventionalFairnessLoss

__all__ = [
    "HALF_COUNTED",
    "GroupBalancedBatchSampler",
    "InterventionalFairnessLoss",
    "WithRows",
    "mellowmax",
    "size_factors",
    "unfairness_per_set",
]
