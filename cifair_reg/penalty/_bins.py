"""The bins that a budget sorts standardised scores into, and a table of features for those bins.

The bins are even in tanh(score / 2): narrow in the bulk, and wide in the tails. The edge in the middle is at 0.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..weights import Array
from ._arrays import on

BINS = 64
EDGES = 2 * np.arctanh(np.linspace(-1, 1, BINS + 1)[1:-1])
CENTRES = 2 * torch.linspace(-1, 1, 2 * BINS + 1, dtype=torch.float32, device="cpu")[1::2].atanh()
_STEP_WIDTH = 0.25  # in standard deviations: that of the sigmoid which gives a step its surrogate gradient


class FeatureTable(NamedTuple):
    """The features of each bin. A budget's penalty is the squared distance between the groups' mean features.

    Attributes:
        values, slopes: (bins, features) at each bin's centre, and their derivatives by the standardised score.
        directions: (count, bins) how far each bin's scores move in a shift of all scores, or in a change of scale.
            These are projected out of the gradient, so that the model gains nothing by them.
        moment_weights: (count, bins) the bins' weights in the moment that each direction changes: 1 for the mean.
        scale: a factor on the squared distance.
        first_weight: a penalty weight that just begins to matter, for a task loss near 1.
        memory_share: the share of the budget's memory over which the mean features are taken.
        is_relative: whether the distance is divided by the first feature's overall mean, as suits a ratio.
        needs_exact_means: whether the features are amounts, so that the bins must keep each group's mean exactly.
    """

    values: Tensor
    slopes: Tensor
    directions: Tensor
    moment_weights: Tensor
    scale: float
    first_weight: float
    memory_share: float = 1.0
    is_relative: bool = False
    needs_exact_means: bool = False


def bins_of(standardised: Array) -> Array:
    """Returns each score's bin. A score of 0 is in the first bin of the upper half."""
    if isinstance(standardised, Tensor):
        return torch.bucketize(standardised, _edges_on(standardised.device), right=True)
    return np.floor(np.tanh(standardised / 2) * (BINS / 2 - 1e-5)).astype(np.int64) + BINS // 2  # 1 is in the last bin


@functools.cache
def _edges_on(device: torch.device) -> Tensor:
    return on(device, EDGES.astype(np.float32))


def step_and_slope(distances: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the indicator of `distances > 0`, and as its surrogate derivative that of a narrow sigmoid."""
    smooth = (distances / _STEP_WIDTH).sigmoid()
    return (distances > 0).float(), smooth * (1 - smooth) / _STEP_WIDTH
