"""The penalty, as plain functions. `_barycenter.py` gives the formula."""

from __future__ import annotations

from collections.abc import Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from ..weights import as_matrix, check_weights, checked_positions, on_host
from ._bandwidth import Bandwidth
from ._direct import direct_unfairness
from ._features import FeatureKind
from ._grid import grid_unfairness, suits_grid
from ._mellowmax import mellowmax
from ._sample import SCALES, Sample, Setup, to_device

HALF_FACTOR_SIZE = 100  # the effective size at which a group counts half as much as a very large one


def size_factors(effective_sizes: Tensor) -> Tensor:
    """How much each cell counts, from effective sizes of shape (strata, groups, sets). The largest counts 1."""
    squares = effective_sizes.square()
    factors = squares / (squares + HALF_FACTOR_SIZE**2)
    return factors / factors.amax((0, 1)).clamp_min(1e-30)


def unfairness_per_set(
    predictions: Tensor,
    weights: Tensor,
    group: Tensor,
    stratum: Tensor | None = None,
    *,
    n_groups: int,
    n_strata: int = 1,
    group_factors: Tensor | None = None,
    bandwidth: Bandwidth = None,
    scales: Sequence[float] = SCALES,
    n_features: int = 128,
    features: FeatureKind = "paired",
    debias: bool = True,
    seed: int = 0,
    sync: bool = True,
    process_group: dist.ProcessGroup | None = None,
    validate_args: bool = True,
) -> Tensor:
    """The squared barycenter MMD of a batch under each adjustment set. Pass the result to `mellowmax`.

    This is `InterventionalFairnessLoss.per_set` for data too large for one table; the other options are described
    there.

    Args:
        predictions: (rows,) or (rows, outputs).
        weights: (rows, sets) inverse propensities. Each group's are normalised within the batch. They get no gradient.
        group: (rows,) integers below `n_groups`.
        stratum: (rows,) integers below `n_strata`.
        group_factors: (strata, groups, sets) how much each group counts; by default all count 1. With `debias` the
            module uses n^2 / (n^2 + 100^2) over its largest value, for effective sizes n in the whole table.
        validate_args: False skips the checks of shapes and values, for speed.

    Returns:
        (sets,) values, in float64 for float64 predictions and otherwise in float32.
    """
    points = as_points(predictions)
    setup = Setup(n_strata, n_groups, bandwidth, tuple(scales), n_features, features, debias, seed, sync, process_group)
    if validate_args:
        setup.check()
        _check_batch(len(points), weights, group, stratum, group_factors, n_groups, n_strata)
    cells = to_device(group, points.device, torch.long)
    if stratum is not None:
        cells = torch.add(cells, to_device(stratum, points.device, torch.long), alpha=n_groups)
    factors = points.new_ones(1) if group_factors is None else to_device(group_factors, points.device, points.dtype)
    sample = Sample(to_device(weights.detach(), points.device, points.dtype), cells, factors)
    return unfairness_of(points, sample, setup)


def as_points(predictions: Tensor) -> Tensor:
    """The predictions as (rows, outputs) in float32, unless they are in float64."""
    points = as_matrix(predictions)
    return points if points.dtype in (torch.float32, torch.float64) else points.float()


def unfairness_of(points: Tensor, sample: Sample, setup: Setup, smoothing: tuple[float, bool] | None = None) -> Tensor:
    """The value of each set; or, given Mellowmax's `smoothing` as (temperature, relative), their smooth maximum."""

    def directly(points: Tensor) -> Tensor:
        values = direct_unfairness(points, sample, setup)
        return values if smoothing is None else mellowmax(values, smoothing[0], relative=smoothing[1])

    if suits_grid(points, setup):
        return grid_unfairness(points, sample, setup, smoothing, directly)
    return directly(points)


def _check_batch(
    n_rows: int,
    weights: Tensor,
    group: Tensor,
    stratum: Tensor | None,
    factors: Tensor | None,
    n_groups: int,
    n_strata: int,
) -> None:
    if weights.ndim != 2 or len(weights) != n_rows:
        raise ValueError(f"Expected weights of shape ({n_rows}, sets), but got {tuple(weights.shape)}.")
    if on_host(weights):
        check_weights(weights)
    checked_positions("group", group, n_rows, n_groups)
    if stratum is not None:
        checked_positions("stratum", stratum, n_rows, n_strata)
    shape = (n_strata, n_groups, weights.shape[1])
    if factors is not None and factors.shape != shape:
        raise ValueError(f"Expected group_factors of shape {shape}, but got {tuple(factors.shape)}.")
