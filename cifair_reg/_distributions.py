"""A weighted sample, summarised for plotting."""

import torch
from torch import Tensor


def weighted_quantiles(values: Tensor, weights: Tensor, count: int) -> Tensor:
    """`count` evenly spaced quantiles: an unweighted sample of the weighted distribution."""
    ordered, order = values.sort()
    cumulative = weights[order].double().cumsum(0)
    levels = (torch.arange(count, dtype=torch.float64) + 0.5) / count
    return ordered[torch.searchsorted(cumulative, levels * cumulative[-1])]
