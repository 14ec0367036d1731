"""The penalty as functions and as a loss, and the batches that it needs."""

from ._arrays import CPU, namespace, on, rounded_to_float32, sums_at
from ._bandwidth import NORMAL_SPREAD
from ._barycenter import barycenter_mmd
from ._batches import GroupBalancedBatchSampler, WithRows
from ._bins import BINS, CENTRES, EDGES, FeatureTable, bins_of, centres_of, step_and_slope
from ._direct import without_autocast
from ._functional import HALF_FACTOR_SIZE, as_points, size_factors, unfairness_per_set
from ._loss import InterventionalFairnessLoss, is_training_call
from ._mellowmax import check_temperature, mellowmax, mellowmax_with_slopes
from ._sample import Setup, to_device
