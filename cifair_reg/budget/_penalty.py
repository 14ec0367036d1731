"""A budget's penalty before it is weighted, and its gradient, both from the fast histogram.

The penalty is the paper's: the squared distance between each group's mean features and their barycenter. Any reference
group takes the barycenter's place, and only falling short of it counts. A row's gradient is the derivative of its
features times the distance of its group's mean from the barycenter. It is scaled up by fast_rows / batch size, as if
the earlier rows had a gradient too. Nothing here reads a value, so nothing waits for a device.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.functional import pad

from ..penalty import (
    BINS,
    FeatureTable,
    Smoothing,
    barycenter_mmd,
    joined,
    mellowmax_with_slopes,
    namespace,
    on,
    parted,
    plus_product,
)
from ..ranks import rank_and_size, reduced
from ..weights import Array, take_rows
from ._gaps import Comparisons
from ._histograms import BatchSums, Histograms

_MAX_INFLUENCE = 3.0  # caps a row's weight in the gradient, in mean weights. A heavier row could undo many small steps.


class Batch(NamedTuple):
    """One rank's rows, as arrays on the scores' device.

    Attributes:
        scores, threshold: (rows, outputs), and any cut-off, both turned so that higher is favourable.
        keys, outcomes: as in `ScoredRows`.
        draw_weights: (rows, 1), or None if they are all 1.
        flags: (rows, 1) masks, whose totals over the ranks the caller wants to know.
    """

    scores: Array
    threshold: float | None
    keys: Tensor
    outcomes: Array | None
    draw_weights: Array | None
    flags: list[Array]


class HistogramPenalty:
    """Adds batches to the histograms that it is given, and computes the penalty there. It keeps only constants."""

    def __init__(
        self, comparisons: Comparisons, features: FeatureTable, memory: int, debias: bool, smoothing: Smoothing
    ) -> None:
        self.memory = round(memory * features.memory_share)
        self._features, self._debias, self._smoothing = features, debias, smoothing
        self._responses: Array = -features.directions * features.moment_weights
        self._reference, self._lookup = comparisons.reference, comparisons.lookup
        self._factors: Array = pad(comparisons.factors * features.scale, (0, 1))  # the sample weights' column counts 0

    def move_to(self, device: torch.device) -> None:
        self._factors, self._responses = on(device, self._factors), on(device, self._responses)
        arrays = ("values", "slopes", "directions", "moment_weights")
        self._features = self._features._replace(**{name: on(device, getattr(self._features, name)) for name in arrays})

    @np.errstate(all="ignore")
    def __call__(
        self,
        histograms: Histograms,
        batch: Batch,
        ranks: dist.ProcessGroup | None,
        usual_rows: int | None,
        weight: float,
    ) -> tuple[Array, Array, Array]:
        """Adds all ranks' batches to the histograms, by one all-reduce.

        They decay as for a batch of `usual_rows`. That is None for empty histograms that serve this batch alone.

        Returns the penalty and its derivative by this rank's scores, both times `weight`; and the totals, over the
        ranks, of the rows and of each of the batch's flags.
        """
        xp, (weights, cells), scores = namespace(batch.scores), self._lookup.arrays(batch.keys), batch.scores
        heaviest = weights[:, :1] if weights.shape[1] == 2 else xp.amax(weights[:, :-1], axis=1, keepdims=True)
        # A score that is not finite is left out, but must show in every rank's loss, where a gradient scaler looks.
        nan_or_zero = 0 * scores if scores.shape[1] == 1 else (0 * scores).sum(1)[:, None]
        is_finite = nan_or_zero == 0
        scores = np.where(is_finite, scores, 0) if xp is np else scores.nan_to_num(0, 0, 0)
        draw_weights = is_finite if batch.draw_weights is None else batch.draw_weights * is_finite
        weights, tallied = weights * draw_weights, [nan_or_zero, xp.ones_like(nan_or_zero), *batch.flags]
        if batch.outcomes is not None:
            cells = plus_product(cells, batch.outcomes, len(histograms.fast) // 2)
        if histograms.fast_rows == 0:
            histograms.begin_with(scores, draw_weights, ranks)
        given = scores, cells, weights, draw_weights, tallied, batch.threshold, self._features.needs_exact_means
        sums, places, inverse_spread = histograms.binned(*given)
        if ranks is not None:
            sums = BatchSums(*parted(reduced(ranks, joined(sums)), sums))
        decay = histograms.fast_decay(usual_rows or 1, self.memory)
        totals, new_inverse = histograms.add(sums, len(tallied), usual_rows or 1, decay)
        fast_rows = totals[1].clip(1) if usual_rows is None else histograms.fast_rows

        if new_inverse is not None:  # or a leap in the spread would make one in the gradient
            inverse_spread = xp.minimum(inverse_spread, new_inverse)
        value, by_bin = self._value_and_slopes(histograms, fast_rows)
        if len(self._responses):
            by_bin[..., -1] = self._projection(by_bin, histograms.fast)
        gradient = take_rows(by_bin.reshape(-1, weights.shape[1]), places) @ weights[..., None]
        n_ranks = 1 if ranks is None else rank_and_size(ranks)[1]  # DDP averages the ranks' gradients
        gain = weight * n_ranks * _MAX_INFLUENCE * fast_rows * inverse_spread / totals[1]
        return (
            plus_product(totals[0], value, weight),
            gradient[..., 0] * gain / heaviest.clip(_MAX_INFLUENCE),
            totals[1:],
        )

    def _value_and_slopes(self, histograms: Histograms, fast_rows: Array) -> tuple[Array, Array]:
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
            share_of_a_row = 1 / fast_rows
            everyone, selected = (
                plus_product(one.sum(1), histograms.total_draw_weight, share_of_a_row) for one in (totals, sums[..., 0])
            )
            factors = factors * (everyone / (selected + 1e-30))[:, None]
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
        pulls = self._features.directions @ (by_bin * fast).sum((0, 3))
        return self._features.moment_weights.T @ (pulls / (self._responses @ fast[..., -1].sum(0) - 1e-10))


def _shortfall(sums: Array, totals: Array, factors: Array, reference: int) -> tuple[Array, Array, Array]:
    """Like `barycenter_mmd`, for the sum over groups g of h_g |max(m_reference - m_g, 0)|^2.

    Here m is a group's mean features, and h_g the harmonic mean of the two groups' factors.
    """
    at_reference = slice(reference, reference + 1)
    totals, factors = totals.clip(1e-15), factors * (totals > 1e-15)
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
