"""The penalty: the paper's squared distance between the groups' mean features, and its gradient.

A row's gradient is that of its own features, times how far its cell's recent mean is from the barycenter. It is scaled
up as if the earlier rows had a gradient too. Any reference group takes the barycenter's place, and only falling
short of it counts. Nothing here reads a value, so nothing waits for a device.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..penalty import BINS, FeatureTable, barycenter_mmd, mellowmax_with_slopes, namespace, on
from ..weights import Array, take_rows
from ._comparisons import Comparisons
from ._histograms import Batch, Histograms

_MAX_INFLUENCE = 3.0  # in mean weights. In a small batch, the gradient of a heavier row could undo many steps.


class Rows(NamedTuple):
    """The rows of a batch, by the keys that a `Reader` takes. A row's share is how much it counts."""

    keys: Tensor
    outcomes: Array | None
    shares: Array


class _Constants(NamedTuple):
    """All that does not change in training, on the device of the scores."""

    factors: Array
    values: Array
    slopes: Array
    directions: Array
    moment_weights: Array


class Term:
    """The penalty of a `FairnessBudget`, before it is weighted."""

    def __init__(
        self, comparisons: Comparisons, features: FeatureTable, memory: int, debias: bool, smoothing: tuple[float, bool]
    ) -> None:
        self.memory = round(memory * features.memory_share)
        self._debias, self._smoothing, self._is_relative = debias, smoothing, features.is_relative
        self._reference, self._needs_exact_means = comparisons.reference, features.needs_exact_means
        self._lookup = comparisons.lookup
        self._constants = _Constants(
            factors=pad(comparisons.factors * features.scale, (0, 1)),  # the last column is no set, and counts 0
            values=features.values,
            slopes=features.slopes,
            directions=features.directions,
            moment_weights=features.moment_weights,
        )

    def move_to(self, device: torch.device) -> None:
        self._constants = _Constants(*(on(device, part) for part in self._constants))

    @np.errstate(all="ignore")
    def __call__(
        self, histograms: Histograms, rows: Rows, scores: Array, threshold: float | None
    ) -> tuple[Array, Array]:
        """Adds a batch to the histograms. Returns the penalty, and its derivative by each of the batch's scores."""
        xp, (weights, cells) = namespace(scores), self._lookup.arrays(rows.keys)
        heaviest = weights[:, :1] if weights.shape[1] == 2 else xp.amax(weights[:, :-1], axis=1, keepdims=True)
        influence = xp.minimum(_MAX_INFLUENCE / heaviest, xp.ones_like(heaviest))
        nan_or_zero = (0 * scores).sum(1)
        is_finite = nan_or_zero == 0
        shares = rows.shares * is_finite
        if rows.outcomes is not None:
            cells = cells + rows.outcomes * (len(histograms.recent) // 2)
        weights = weights * shares[:, None]
        batch = Batch(xp.where(is_finite[:, None], scores, 0), cells, weights, shares)
        places = histograms.add(batch, self.memory, threshold, self._needs_exact_means)

        value, by_bin = self._penalty(histograms)
        by_bin[..., -1] = self._projection(by_bin, histograms.recent)
        gradient = take_rows(by_bin.reshape(-1, weights.shape[1]), places) @ weights[..., None]
        gain = histograms.recent_rows / len(scores) * histograms.per_spread
        # A score that is not finite must show in the loss, where a gradient scaler looks for it.
        return value + nan_or_zero.sum(), gradient[..., 0] * influence * gain

    def _penalty(self, histograms: Histograms) -> tuple[Array, Array]:
        """The penalty, summed over the outputs and under the worst set; and its derivative by a score of weight 1.

        The derivative has the shape of the histograms.
        """
        xp, constants, outputs = namespace(histograms.recent), self._constants, histograms.outputs
        strata, groups, columns = constants.factors.shape
        weights = histograms.recent.reshape(strata, groups, BINS, outputs * columns).mT
        sums, totals = weights @ constants.values, weights.sum(3)
        squares, factors = histograms.squares.reshape(constants.factors.shape), constants.factors
        if outputs > 1:
            squares, factors = (xp.tile(part, (1, 1, outputs)) for part in (squares, factors))
        if self._is_relative:  # one more selected row keeps the rate from 0
            one_row = histograms.shares / histograms.recent_rows + 1e-30
            factors = factors * ((totals.sum(1) + one_row) / (sums[..., 0].sum(1) + one_row))[:, None]
        if self._reference is None:
            values, slopes, rates = barycenter_mmd(sums, totals, squares, factors, self._debias)
        else:
            values, slopes, rates = _shortfall(sums, totals, factors, self._reference)
        if outputs > 1:
            values = values.reshape(outputs, columns).sum(0)
        value = values[0]
        if columns > 2:
            value, parts = mellowmax_with_slopes(values, *self._smoothing)
            rates = rates * xp.tile(parts, (outputs,))
        return value, (constants.slopes @ slopes.mT * rates[:, :, None]).reshape(histograms.recent.shape)

    def _projection(self, by_bin: Array, recent: Array) -> Array:
        """A (bins, outputs) derivative for all rows. It projects out the part that would shift or shrink all scores."""
        directions, moment_weights = self._constants.directions, self._constants.moment_weights
        pulls = directions @ (by_bin * recent).sum((0, 3))
        responses = (directions * moment_weights) @ recent[..., -1].sum(0)
        return moment_weights.T @ (pulls / -(responses + 1e-10))


def _shortfall(sums: Array, totals: Array, factors: Array, reference: int) -> tuple[Array, Array, Array]:
    """Like `barycenter_mmd`, for the squared amounts by which the groups' mean features are under the reference's."""
    is_present, own = totals > 0, slice(reference, reference + 1)
    totals, counts = totals + ~is_present, is_present * factors
    means = sums / totals[..., None]
    shortfalls = (means[:, own] - means).clip(0)
    pair_counts = 2 * counts * counts[:, own] / (counts + counts[:, own] + 1e-30)
    slopes = -pair_counts[..., None] * shortfalls
    values = -(slopes * shortfalls).sum((0, 1, 3))
    slopes[:, reference] = -slopes.sum(1)
    return values, slopes, 2 / totals


def with_gradient(scores: Tensor, value: Array, gradient: Array) -> Tensor:
    """The value, as a function of the scores that has this derivative."""
    if isinstance(gradient, np.ndarray):
        value, gradient = float(value), torch.from_numpy(gradient)
    result = (scores * gradient).sum()
    result.data.fill_(value)  # autograd needs no sum's value, and this is quicker than adding to it
    return result
