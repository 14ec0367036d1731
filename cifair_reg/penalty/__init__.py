"""The penalty as functions and as a loss, and the batches that it needs."""

from ._bandwidth import NORMAL_SPREAD
from ._barycenter import barycenter_mmd
from ._batches import GroupBalancedBatchSampler, WithRows
from ._direct import without_autocast
from ._functional import HALF_FACTOR_SIZE, as_points, size_factors, unfairness_per_set
from ._loss import InterventionalFairnessLoss, is_training_call
from ._mellowmax import check_temperature, mellowmax, mellowmax_with_slopes
from ._sample import Setup, to_device
from ._summing import sums_by_cell

__all__ = [
    "HALF_FACTOR_SIZE",
    "NORMAL_SPREAD",
    "GroupBalancedBatchSampler",
    "InterventionalFairnessLoss",
    "Setup",
    "WithRows",
    "as_points",
    "barycenter_mmd",
    "check_temperature",
    "is_training_call",
    "mellowmax",
    "mellowmax_with_slopes",
    "size_factors",
    "sums_by_cell",
    "to_device",
    "unfairness_per_set",
    "without_autocast",
]
