"""The penalty as functions and as a loss, and the batches that it needs."""

from ._batches import GroupBalancedBatchSampler, WithRows
from ._functional import HALF_COUNTED, as_points, size_factors, unfairness_per_set
from ._loss import InterventionalFairnessLoss, is_training_call
from ._mellowmax import mellowmax
from ._memory import Memory
from ._sample import Sample, moved

__all__ = [
    "HALF_COUNTED",
    "GroupBalancedBatchSampler",
    "InterventionalFairnessLoss",
    "Memory",
    "Sample",
    "WithRows",
    "as_points",
    "is_training_call",
    "mellowmax",
    "moved",
    "size_factors",
    "unfairness_per_set",
]
