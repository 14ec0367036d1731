"""Predictions in units of the kernel's bandwidth."""

from __future__ import annotations

import math
from numbers import Real
from typing import Literal

import torch
import torch.distributed as dist
from torch import Tensor

from ..columns import subsample
from ..ranks import mean_over_ranks, rows_of_all_ranks

Bandwidth = float | Literal["robust", "median"] | None

NORMAL_SPREAD = math.sqrt(math.pi / 2)  # standard deviation over mean absolute deviation, for a normal variable
SQUASH_SPREADS = 2  # 1 squashes the bulk too, and then cannot reach the smallest gaps
_MEDIAN_ROWS = 2048


def check_bandwidth(bandwidth: object) -> None:
    is_number = isinstance(bandwidth, (int, float, Real)) and 0 < float(bandwidth) < math.inf
    if not (is_number or bandwidth in (None, "robust", "median")):
        raise ValueError(
            f"Expected bandwidth to be None, 'robust', 'median' or a positive number, but got {bandwidth!r}."
        )


def in_bandwidths(
    predictions: Tensor, bandwidth: Bandwidth, ranks: dist.ProcessGroup | None, counted: Tensor | None
) -> Tensor:
    """The predictions, scaled so that the kernel's bandwidth is 1.

    `counted` weighs the rows. For a median it only leaves out those that count 0.
    """
    if bandwidth is None:
        return _standardised(predictions, ranks, counted)
    if bandwidth == "robust":
        squashed = torch.tanh(_standardised(predictions, ranks, counted) / SQUASH_SPREADS)
        return _standardised(squashed, ranks, counted)
    if bandwidth == "median":
        own = predictions if counted is None else predictions.detach()[counted > 0]
        return predictions / _median_distance(rows_of_all_ranks(ranks, own))
    return predictions / bandwidth


def rounding_error(dtype: torch.dtype) -> float:
    """The share of the mean under which a spread is only rounding. Such an output maps to 0 and gets no gradient."""
    return 2.0**-50 if dtype == torch.float64 else 2.0**-21


def _standardised(predictions: Tensor, ranks: dist.ProcessGroup | None, counted: Tensor | None) -> Tensor:
    """Each output over its spread in the global batch, gradient included, so shrinking the scores gains nothing."""
    mean = mean_over_ranks(ranks, predictions, counted)
    deviations = predictions - mean
    spread = mean_over_ranks(ranks, deviations.abs(), counted)
    rounding = (mean.detach().abs() * rounding_error(predictions.dtype)).clamp_min(1e-20)
    return deviations / (spread.masked_fill(spread <= rounding, math.inf) * NORMAL_SPREAD)


def _median_distance(points: Tensor) -> Tensor:
    if len(points) < 2:
        return points.new_ones(())
    points = points[torch.from_numpy(subsample(len(points), _MEDIAN_ROWS).rows)]
    if points.is_cpu or points.is_cuda:
        distances = torch.pdist(points)
    else:  # pdist has no kernel for MPS
        first, second = torch.triu_indices(len(points), len(points), 1).to(points.device)
        distances = (points[first] - points[second]).norm(dim=1)
    # Where over half of all pairs tie, the median is 0 and says nothing of the scale.
    median = distances.median()
    distance = torch.where(median > 0, median, distances.mean())
    return distance.masked_fill(distance == 0, 1)
