"""Predictions in units of the kernel's bandwidth."""

from __future__ import annotations

import math
from numbers import Real
from typing import Literal

import torch
import torch.distributed as dist
from torch import Tensor

from ..ranks import mean_over_ranks, rows_of_all_ranks

Bandwidth = float | Literal["robust", "median"] | None

_NORMAL_SPREAD = math.sqrt(math.pi / 2)  # standard deviation over mean absolute deviation, for a normal variable
_SQUASH_SPREADS = 2  # 1 squashes the bulk too, and then cannot reach the smallest gaps
_MEDIAN_ROWS = 2048


def check_bandwidth(bandwidth: object) -> None:
    is_number = isinstance(bandwidth, (int, float, Real)) and 0 < float(bandwidth) < math.inf
    if not (is_number or bandwidth in (None, "robust", "median")):
        raise ValueError(
            f"Expected bandwidth to be None, 'robust', 'median' or a positive number, but got {bandwidth!r}."
        )


def in_bandwidths(predictions: Tensor, bandwidth: Bandwidth, ranks: dist.ProcessGroup | None) -> Tensor:
    if bandwidth is None:
        return _standardised(predictions, ranks)
    if bandwidth == "robust":
        return _standardised(torch.tanh(_standardised(predictions, ranks) / _SQUASH_SPREADS), ranks)
    if bandwidth == "median":
        return predictions / _median_distance(rows_of_all_ranks(ranks, predictions))
    return predictions / bandwidth


def _standardised(predictions: Tensor, ranks: dist.ProcessGroup | None) -> Tensor:
    """Each output over its spread in the global batch, gradient included, so shrinking the scores gains nothing."""
    mean = mean_over_ranks(ranks, predictions)
    deviations = predictions - mean
    spread = mean_over_ranks(ranks, deviations.abs())
    # A spread within the rounding error of the mean is a constant output: it maps to 0 and gets no gradient.
    rounding = (mean.detach().abs() * (4 * torch.finfo(predictions.dtype).eps)).clamp_min(1e-20)
    return deviations / (spread.masked_fill(spread <= rounding, math.inf) * _NORMAL_SPREAD)


def _median_distance(points: Tensor) -> Tensor:
    if len(points) < 2:
        return points.new_ones(())
    distances = torch.pdist(points[:: -(-len(points) // _MEDIAN_ROWS)].contiguous())
    # Where over half of all pairs tie, the median is 0 and says nothing of the scale.
    median = distances.median()
    distance = torch.where(median > 0, median, distances.mean())
    return distance.masked_fill(distance == 0, 1)
