"""The penalty, as plain functions.

For one adjustment set and stratum, let m_g be group g's weighted mean of the Fourier features, a_g how much the group
counts, and b = sum(a_g m_g) / sum(a_g) their barycenter. The unfairness of the set is the sum over strata of

    sum_g a_g |m_g - b|^2  -  sum_g a_g (1 - a_g / sum(a)) v_g,

floored at 0. The second sum is what sampling noise adds to the first: v_g = (1 - |m_g|^2) q_g / (1 - q_g) estimates
the variance of m_g, where 1 / q_g is the group's effective size in the batch. Without debiasing, a_g = 1 and v_g = 0,
which is the penalty of Chikahara (2026).
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..ranks import running_group, sum_over_ranks
from ..weights import as_matrix, check_weights, checked_positions, on_host
from ._bandwidth import Bandwidth, check_bandwidth, in_bandwidths
from ._embedding import direct_sums, grid_sums
from ._features import FeatureKind, check_features, fourier_features
from ._summing import sums_by_cell

SCALES = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0)
HALF_COUNTED = 100  # the effective size at which a group counts half as much as a very large one
_STEPS_PER_SCALE = 4


def check_options(bandwidth: Bandwidth, scales: Sequence[float], n_features: int, features: str, debias: bool) -> None:
    check_bandwidth(bandwidth)
    check_features(scales, n_features, features)
    if debias and features == "phase":
        raise ValueError("Debiasing needs features of norm 1. Use features='paired', or debias=False.")


def check_temperature(temperature: float) -> None:
    if not temperature > 0:
        raise ValueError(f"Expected a temperature above 0 (inf is the hard maximum), but got {temperature}.")


def size_factors(effective_sizes: Tensor) -> Tensor:
    """How much each cell counts, from effective sizes of shape (strata, groups, sets). The largest counts 1."""
    squares = effective_sizes.square()
    factors = squares / (squares + HALF_COUNTED**2)
    return factors / factors.amax((0, 1)).clamp_min(1e-30)


def mellowmax(values: Tensor, temperature: float = 10.0, *, relative: bool = True) -> Tensor:
    """A smooth maximum: the mean as `temperature` nears 0, the maximum as it grows (Asadi and Littman, 2017).

    With `relative`, the temperature is divided by the largest value, so small values are not merely averaged.
    """
    check_temperature(temperature)
    if values.ndim != 1 or len(values) == 0:
        raise ValueError(f"Expected one value per adjustment set, but got shape {tuple(values.shape)}.")
    if len(values) == 1 or temperature == math.inf:
        return values.amax()
    largest = values.detach().amax()
    width = largest.abs().clamp_min(1e-12) / temperature if relative else 1 / temperature
    return largest + ((values - largest) / width).expm1().mean().log1p() * width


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
    points = as_matrix(predictions)
    if validate_args:
        check_options(bandwidth, scales, n_features, features, debias)
        _check_batch(len(points), weights, group, stratum, group_factors, n_groups, n_strata)
    points = points if points.dtype == torch.float64 else points.float()
    weights, shape = weights.detach().to(points.dtype), (n_strata, n_groups, weights.shape[1])
    cells = group.long() if stratum is None else torch.add(group.long(), stratum.long(), alpha=n_groups)

    ranks = running_group(sync, process_group)
    with _without_autocast(points.device.type):
        points = in_bandwidths(points, bandwidth, ranks)
        basis = fourier_features(points, scales, n_features, features, seed)
        if bandwidth in (None, "robust") and _suits_grid(points):
            sums = grid_sums(points, weights, cells, n_strata * n_groups, basis, min(scales) / _STEPS_PER_SCALE)
        else:
            sums = direct_sums(points, weights, cells, n_strata * n_groups, basis)
        sums, totals, squares = sum_over_ranks(
            ranks, sums, sums_by_cell(weights, cells, len(sums)), sums_by_cell(weights * weights, cells, len(sums))
        )
        factors = None if group_factors is None else group_factors.to(totals)
        return _BarycenterMMD.apply(
            sums.view(*shape, n_features), totals.view(shape), squares.view(shape), factors, debias
        )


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


def _without_autocast(device_type: str) -> contextlib.AbstractContextManager[object]:
    if device_type != "meta" and torch.is_autocast_enabled(device_type):
        return torch.autocast(device_type, enabled=False)
    return contextlib.nullcontext()


def _suits_grid(points: Tensor) -> bool:
    """float64 asks for exact features, and a NaN must reach the result, where a gradient scaler looks for it."""
    one_output = points.shape[1] == 1 and points.dtype == torch.float32
    return one_output and on_host(points) and len(points) > 0 and math.isfinite(points.detach().sum())


class _BarycenterMMD(torch.autograd.Function):
    """The module docstring's formula, from sums over (strata, groups, sets) of w * features, w and w^2.

    Autograd's bookkeeping would cost more than this arithmetic, so the gradient is written out. It is short because the
    barycenter minimises the sum, and so contributes nothing.
    """

    @staticmethod
    def forward(
        ctx: Any, sums: Tensor, totals: Tensor, squares: Tensor, factors: Tensor | None, debias: bool
    ) -> Tensor:
        present = totals > 0
        totals = torch.where(present, totals, 1)
        concentration = squares / (totals * totals)
        if debias:
            # One row gives no estimate of its group's variance, so the group sits this batch out.
            present = present & (concentration < 0.99)
        counts = present.to(sums.dtype) if factors is None else present * factors
        shares = counts / counts.sum(1, keepdim=True).clamp_min(1e-30)

        means = sums / totals.unsqueeze(3)
        slopes = means - (means * shares.unsqueeze(3)).sum(1, keepdim=True)
        distances = torch.linalg.vecdot(slopes, slopes)
        if debias:
            noise = (1 - shares) * concentration / (1 - concentration).clamp_min(0.01)
            distances = torch.addcmul(distances - noise, noise, torch.linalg.vecdot(means, means))
            slopes = torch.addcmul(slopes, noise.unsqueeze(3), means)
        values = (counts * distances).sum((0, 1)).relu()
        ctx.save_for_backward(slopes, 2 * values.sign() * counts / totals)
        return values

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None, None]:
        slopes, rates = ctx.saved_tensors
        return slopes * (rates * gradient).unsqueeze(3), None, None, None, None
