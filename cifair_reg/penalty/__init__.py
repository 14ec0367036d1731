"""The penalty on unfairness, as functions and as a loss, and the batches that it needs.

Read in this order:

1. `_loss.py`: the interface, as a module and as a function.
2. `_formula.py`: the penalty from sums of features, and its derivative.
3. `_kernel.py`: the features, and the bandwidth.
4. `_direct.py`: the plain way to those sums. `_grid.py` is a quicker way, for one output on the CPU.
5. `_memory.py`: earlier predictions that join a small batch.

`_batches.py` has a data set and a sampler for users. `_bins.py` has the bins that a budget sorts scores into, and
`_arrays.py` the array operations that all of these share.
"""

from ._arrays import (
    CPU,
    joined,
    namespace,
    on,
    parted,
    plus_product,
    rounded_to_float32,
    sums_at,
    to_device,
    without_autocast,
)
from ._batches import GroupBalancedBatchSampler, WithRows
from ._bins import BINS, CENTRES, EDGES, FeatureTable, bins_of, step_and_slope
from ._formula import (
    HALF_FACTOR_SIZE,
    Setup,
    Smoothing,
    barycenter_mmd,
    check_temperature,
    mellowmax,
    mellowmax_with_slopes,
    size_factors,
)
from ._kernel import NORMAL_SPREAD
from ._loss import InterventionalFairnessLoss, as_points, checked_memory, is_training_call, unfairness_per_set
