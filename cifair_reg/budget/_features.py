"""The features of a score. They are all that tells one kind of budget's penalty from another's.

Scores are standardised and sorted into bins, so the features are a table with a line for each bin. The bins are even
in tanh(score / 2): narrow in the bulk, and wide in the tails. The edge in the middle is at 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..measures import Budget
from ..penalty import Setup
from ._arrays import Array, namespace

BINS = 64
EDGES = 2 * np.arctanh(np.linspace(-1, 1, BINS + 1)[1:-1])
CENTRES = 2 * torch.linspace(-1, 1, 2 * BINS + 1, dtype=torch.float32, device="cpu")[1::2].atanh()

_SQUASHED_SPREAD = 0.43  # of a normal score
_NEGLIGIBLE = 1e-3  # of the largest singular value
_STEP_WIDTH = 0.25  # in spreads: that of the sigmoid which gives a step its surrogate gradient
_STAIR = 4  # bins between two thresholds


class Features(NamedTuple):
    """The table, and what the penalty must know to use it.

    Attributes:
        values, slopes: (bins, features), and their derivatives by the standardised score.
        movements: (count, bins) ways for all scores to move that must gain nothing, such as shrinking.
        deciders: (count, bins) how much a row in each bin decides each of those.
        edges: those between the bins at which the budget compares selection rates.
        scale: a factor on the squared distance.
        first_weight: a weight that just begins to matter, for a task loss near 1.
        memory_share: of the budget's memory, over which their means are taken.
        is_relative: whether the distance is divided by the first feature's mean, so that its pull goes by the ratio.
        is_linear: whether the feature is the score itself, whose mean the bins must then hold exactly.
    """

    values: Tensor
    slopes: Tensor
    movements: Tensor
    deciders: Tensor
    edges: slice
    scale: float
    first_weight: float
    memory_share: float = 1.0
    is_relative: bool = False
    is_linear: bool = False


def bins_of(standardised: Array) -> Array:
    xp = namespace(standardised)
    from_middle = xp.floor(xp.tanh(standardised / 2) * (BINS / 2 - 1e-3))  # a tanh of 1 stays in the last bin
    return xp.asarray(from_middle, dtype=xp.int64) + BINS // 2


def centres_of(bins: Array) -> Array:
    xp = namespace(bins)
    squashed = xp.asarray(2 * bins + 1 - BINS, dtype=xp.float32) / BINS
    return 2 * xp.atanh(squashed)


def features_for(budget: Budget, setup: Setup) -> Features:
    if budget.is_mean:
        return _linear_features()
    if not budget.has_cut_off:
        return _fourier_features(setup) if budget.reference is None else _staircase_features()
    # At the usual limits of 0.05 and 0.8, these scales make the weight the force on a selection rate. A ratio is never
    # many times its limit, as a gap can be. So its weight grows more slowly, and must begin higher.
    scale, first_weight = (2.5, 0.2) if budget.is_ratio else (10, 0.015)
    features = _step_features(scale, first_weight, is_relative=budget.is_ratio)
    if budget.reference is None:
        return features
    return features._replace(values=features.values[:, :1], slopes=features.slopes[:, :1])  # only selection counts


def _fourier_features(setup: Setup) -> Features:
    """The paper's, for a budget at every threshold. Scores are measured from their mean."""
    squashed = (CENTRES[:, None] / 2).tanh()
    basis = setup.basis(squashed)
    angles = basis.angles(squashed / _SQUASHED_SPREAD)
    rates = basis.frequency * (1 - squashed.square()) / (2 * _SQUASHED_SPREAD)
    values, slopes = basis.amplitude * angles.cos(), -basis.amplitude * angles.sin() * rates
    # Over these bins they span only about ten directions. Turned into those, they keep their distances and cost less.
    _, sizes, directions = torch.linalg.svd(values, full_matrices=False)
    turn = directions[sizes > _NEGLIGIBLE * sizes[0]].T
    return _at_every_threshold(values @ turn, slopes @ turn, scale=1.0, first_weight=0.5)


def _staircase_features() -> Features:
    """Whether a row is selected at each of some thresholds. Unlike the paper's, these show which group is ahead."""
    thresholds = torch.tensor(EDGES[_STAIR - 1 :: _STAIR], dtype=torch.float32, device="cpu")
    selected, bump = _step_and_slope(CENTRES[:, None] - thresholds)
    return _at_every_threshold(selected, bump, scale=20 / len(thresholds), first_weight=0.015)


def _at_every_threshold(values: Tensor, slopes: Tensor, scale: float, first_weight: float) -> Features:
    ones = torch.ones_like(CENTRES)
    return Features(
        values=values,
        slopes=slopes,
        movements=torch.stack([ones, CENTRES]),  # shifting and stretching
        deciders=torch.stack([ones, CENTRES.sign()]),
        edges=slice(None),
        scale=scale,
        first_weight=first_weight,
    )


def _linear_features() -> Features:
    """The score itself, for a budget on means. Shifting all scores gains nothing."""
    ones = torch.ones_like(CENTRES)
    return Features(
        values=CENTRES[:, None],
        slopes=ones[:, None],
        movements=ones[None],
        deciders=ones[None],
        edges=slice(0),
        scale=1.0,
        first_weight=0.3,
        memory_share=0.5,
        is_linear=True,
    )


def _step_and_slope(distances: Tensor) -> tuple[Tensor, Tensor]:
    """A step at 0, with the slope of a logistic one."""
    smooth = (distances / _STEP_WIDTH).sigmoid()
    return (distances > 0).float(), smooth * (1 - smooth) / _STEP_WIDTH


def _step_features(scale: float, first_weight: float, is_relative: bool) -> Features:
    """Whether a row is selected, and whether it is not. Scores are measured from the cut-off.

    Shifting gains nothing, so the task alone decides how many are selected.
    """
    selected, bump = _step_and_slope(CENTRES)
    return Features(
        values=torch.stack([selected, 1 - selected], 1),
        slopes=torch.stack([bump, -bump], 1),
        movements=torch.ones_like(bump)[None],
        deciders=bump[None],
        edges=slice(BINS // 2 - 1, BINS // 2),
        scale=scale,
        first_weight=first_weight,
        memory_share=0.5,  # a few rows near the cut-off move a rate quickly, so a longer lag makes it swing
        is_relative=is_relative,
    )
