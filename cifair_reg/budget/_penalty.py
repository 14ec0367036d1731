"""A budget's penalty before it is weighted, and its gradient, both from the fast histogram.

The penalty is the paper's: the squared distance between each group's mean features and their barycenter. Any reference
group takes the barycenter's place, and only falling short of it counts. A row's gradient is the derivative of its
features times the distance of its group's mean from the barycenter. It is scaled up by fast_rows / batch size, as if
the earlier rows had a gradient too. Nothing here reads a value, so nothing waits for a device.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..penalty import BINS, FeatureTable, Smoothing, barycenter_mmd, mellowmax_with_slopes, namespace, on
from ..weights import Array, take_rows
from ._gaps import Comparisons
from ._histograms import Histograms

_MAX_INFLUENCE = 3.0  # caps a row's weight in the gradient, in mean weights. A heavier row could undo many small steps.


class HistogramPenalty:
    """Adds batches to the histograms that it is given, and computes the penalty there. It keeps only constants."""

    def __init__(
        self, comparisons: Comparisons, features: FeatureTable, memory: int, debias: bool, smoothing: Smoothing
    ) -> None:
        self.memory = round(memory * features.memory_share)
        self._features, self._debias, self._smoothing = features, debias, smoothing
        self._reference, self._lookup = comparisons.reference, comparisons.lookup
        self._factors: Array = pad(comparisons.factors * features.scale, (0, 1))  # the sample weights' column counts 0

    def move_to(self, device: torch.device) -> None:
        self._factors = on(device, self._factors)
        arrays = ("values", "slopes", "directions", "moment_weights")
        self._features = self._features._replace(**{name: on(device, getattr(self._features, name)) for name in arrays})

    @np.errstate(all="ignore")
    def __call__(
        self,
        histograms: Histograms,
        scores: Array,
        keys: Tensor,
        outcomes: Array | None,
        draw_weights: Array,
        threshold: float | None,
    ) -> tuple[Array, Array]:
        """Adds a batch to the histograms. Returns the penalty, and its derivative by the (rows, outputs) scores."""
        xp, (weights, cells) = namespace(scores), self._lookup.arrays(keys)
        heaviest = weights[:, :1] if weights.shape[1] == 2 else xp.amax(weights[:, :-1], axis=1, keepdims=True)
        damping = xp.minimum(_MAX_INFLUENCE / heaviest, xp.ones_like(heaviest))
        nan_or_zero = (0 * scores).sum(1)
        is_finite = nan_or_zero == 0
        draw_weights = draw_weights * is_finite
        weights = weights * draw_weights[:, None]
        if outcomes is not None:
            cells = cells + outcomes * (len(histograms.fast) // 2)
        decay = histograms.fast_decay(len(scores), self.memory)
        standardised = histograms.standardise(xp.where(is_finite[:, None], scores, 0), draw_weights, decay, threshold)
        places = histograms.add(standardised, cells, weights, decay, self._features.needs_exact_means)

        value, by_bin = self._value_and_slopes(histograms)
        by_bin[..., -1] = self._projection(by_bin, histograms.fast)
        gradient = take_rows(by_bin.reshape(-1, weights.shape[1]), places) @ weights[..., None]
        gain = histograms.fast_rows / len(scores) * histograms.inverse_spread
        # A score that is not finite must show in the loss, where a gradient scaler looks for it.
        return value + nan_or_zero.sum(), gradient[..., 0] * damping * gain

    def _value_and_slopes(self, histograms: Histograms) -> tuple[Array, Array]:
        """Returns the penalty, summed over the outputs and under the worst set, and its derivative.

        That is by the standardised score of a row of weight 1 in each bin, and has the shape of a histogram.
        """
        xp, features, outputs = namespace(histograms.fast), self._features, histograms.outputs
        strata, groups, columns = self._factors.shape
        weights = histograms.fast.reshape(strata, groups, BINS, outputs * columns).mT
        sums, totals = weights @ features.values, weights.sum(3)
        squares, factors = histograms.squares.reshape(self._factors.shape), self._factors
        if outputs > 1:
            squares, factors = (xp.tile(part, (1, 1, outputs)) for part in (squares, factors))
        if features.is_relative:  # divides by the overall selection rate, which one more selected row keeps from 0
            one_row = histograms.total_draw_weight / histograms.fast_rows + 1e-30
            factors = factors * ((totals.sum(1) + one_row) / (sums[..., 0].sum(1) + one_row))[:, None]
        if self._reference is None:
            values, slopes, scales = barycenter_mmd(sums, totals, squares, factors, self._debias)
        else:
            values, slopes, scales = _shortfall(sums, totals, factors, self._reference)
        if outputs > 1:
            values = values.reshape(outputs, columns).sum(0)
        value = values[0]
        if columns > 2:
            value, by_set = mellowmax_with_slopes(values, *self._smoothing)
            scales = scales * xp.tile(by_set, (outputs,))
        return value, (features.slopes @ slopes.mT * scales[:, :, None]).reshape(histograms.fast.shape)

    def _projection(self, by_bin: Array, fast: Array) -> Array:
        """A (bins, outputs) derivative that cancels the gradient's pull along each of the features' `directions`.

        Every row gets it, times its sample weight. So the model gains nothing by shifting or shrinking all scores.
        """
        directions, moment_weights = self._features.directions, self._features.moment_weights
        pulls = directions @ (by_bin * fast).sum((0, 3))
        responses = (directions * moment_weights) @ fast[..., -1].sum(0)
        return moment_weights.T @ (pulls / -(responses + 1e-10))


def _shortfall(sums: Array, totals: Array, factors: Array, reference: int) -> tuple[Array, Array, Array]:
    """Like `barycenter_mmd`, for the sum over groups g of h_g |max(m_reference - m_g, 0)|^2.

    Here m is a group's mean features, and h_g the harmonic mean of the two groups' factors.
    """
    is_present, at_reference = totals > 0, slice(reference, reference + 1)
    totals, factors = totals + ~is_present, is_present * factors
    means = sums / totals[..., None]
    shortfalls = (means[:, at_reference] - means).clip(0)
    pair_factors = 2 * factors * factors[:, at_reference] / (factors + factors[:, at_reference] + 1e-30)
    slopes = -pair_factors[..., None] * shortfalls
    values = -(slopes * shortfalls).sum((0, 1, 3))
    slopes[:, reference] = -slopes.sum(1)
    return values, slopes, 2 / totals


def with_gradient(scores: Tensor, value: Array, gradient: Array) -> Tensor:
    """Returns `value` as a tensor whose gradient by `scores` is `gradient`."""
    if isinstance(gradient, np.ndarray):
        value, gradient = float(value), torch.from_numpy(gradient)
    result = (scores * gradient).sum()
    result.data.fill_(value)  # autograd needs no sum's value, and this is quicker than adding to it
    return result
