"""The decision gap: the weighted Kolmogorov-Smirnov distance between two groups' scores.

It is the largest difference between their selection rates at any threshold. Its interval is made in these steps:

1. Estimate: D = max over t of |F_g(t) - F_h(t)|, where F is a group's distribution function under the corrected weights
   of `_estimate.py`. With a reference group, only the other group's shortfall counts.
2. Standard error: the largest se of F_g(t) - F_h(t) at five quantiles of the scores, and at least that of two simple
   samples of the groups' effective sizes, at a rate of one half (`normal_bounds`).
3. Lower bound: D - sqrt(2 ln(2 K / tail)) se. That critical value is from Kolmogorov's distribution, with Bonferroni's
   correction for all K comparisons, over pairs, adjustment sets, outputs and outcomes.
4. Upper bound: D + z(tail) se, where z is 1.96 at 95%. The true distance is attained by one pair at one threshold, so
   this bound needs no correction. Both bounds are clipped to [0, 1].

Two kinds of scores go another way. With at most 16 distinct values, each threshold gets the interval of
`RateDifference`, and K counts the thresholds too. Three or more classes without an order get that of `_at_any_split`.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..penalty import CENTRES, EDGES, FeatureTable, Setup, step_and_slope
from ..weights import PropensityWeights
from ._disparity import Disparity
from ._estimate import Measurement, Paired
from ._intervals import normal_bounds, z_critical_value
from ._mean_difference import MeanDifference
from ._pairs import Estimand, GroupPair, named_pairs
from ._power import AT_EVERY_THRESHOLD, Noise
from ._predictions import are_decisions, are_probabilities, deciding_outputs, logits_of
from ._rate_disparities import RateDifference, largest_at_edges, paired_rates
from ._selection import Selection

if TYPE_CHECKING:
    from ._budget import Budget
    from ._verdict import DecisionGap

_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)  # of the scores, at which the standard error is estimated
_PLACES_KEPT = 2**23  # places of one cell's scores among another's, from one adjustment set to the next
_FEW_VALUES = 16  # with more distinct scores, Kolmogorov's bound is tighter than Bonferroni's
_SQUASHED_SPREAD = 0.43  # the standard deviation of tanh(z / 2), for a standard normal z
_NEGLIGIBLE = 1e-3  # times the largest singular value: weaker directions of the features are dropped
_BINS_PER_STEP = 4  # between two step features
_SHARED = 0.1  # in logits: the most of the outputs' mean that `scores_of` adds to each class's logit


class KSDistance(Disparity):
    """max over t of |F_g(t) - F_h(t)|: what `max_gap` limits where the budget has no cut-off."""

    noise = AT_EVERY_THRESHOLD
    is_rank_based = True
    axis_labels = "Gap at the worst threshold{}, points", Disparity.axis_labels[1]

    def __init__(self, budget: Budget) -> None:
        super().__init__(budget)
        if budget.equal == "selection" and budget.reference is None:  # as a bare `max_gap` means
            self.name, self.uses_published_penalty = "gap", True

    @classmethod
    def serves(cls, budget: Budget) -> bool:
        return super().serves(budget) and not budget.has_cut_off

    def are_amounts(self, scores: Tensor, table: PropensityWeights, rows: Tensor) -> bool:
        """Guesses from the scores, since the budget does not tell: amounts have many values, and positive means."""
        has_many_values = len(scores.unique()) > _FEW_VALUES and not are_probabilities(scores)
        return has_many_values and MeanDifference(self.budget).can_measure(scores, table, rows)

    def notify_of_guessed_class(self, label: str, role: str, option: str) -> None:
        if not self.uses_published_penalty:  # everyone's gap is the same for either class
            super().notify_of_guessed_class(label, role, option)

    def estimate(self, estimand: Estimand, measurement: Measurement) -> tuple[list[GroupPair], Noise]:
        if are_decisions(estimand.scores):
            return _at_any_split(estimand, measurement), Noise.of_classes(estimand.scores.shape[1])
        scores = self.selection.oriented(estimand.scores)
        outputs = range(scores.shape[1]) if estimand.reference is None else deciding_outputs(estimand.scores)
        if len(scores) and all(len(column[:1000].unique()) <= _FEW_VALUES for column in scores.T):
            distinct = [column.unique() for column in scores.T]
            count = max(map(len, distinct))
            if count <= _FEW_VALUES:
                # The lowest value selects everyone, so it is a threshold only if there is no other.
                thresholds = [values[1:] if len(values) > 1 else values for values in distinct]
                masks = {output: scores[:, output, None] >= thresholds[output] for output in outputs}
                # At each threshold the distance is a difference in rates, and that estimate reads no cut-off.
                return RateDifference(self.budget).at_thresholds(estimand, measurement, masks), Noise.of_values(count)
        return _at_every_threshold(estimand._replace(scores=scores), measurement, outputs), self.noise

    def favourable_values(self, scores: Tensor, selection: Selection | None, output: int) -> list[Tensor]:
        scores = self.selection.oriented(scores)
        return [scores >= cut for cut in np.quantile(scores.double(), np.arange(1, 20) / 20)]

    def scores_of(self, outputs: Tensor, multiclass: bool | None) -> Tensor:
        """Unless told, several outputs may be used each by itself or through a softmax, so both are made fair."""
        if outputs.shape[1] == 1 or multiclass is not None:
            return super().scores_of(outputs, multiclass)
        # Outputs that all but agree differ only by noise, which the penalty would magnify. A little of what they share
        # drowns that, and is too little to hide the classes' logits behind.
        shared = _SHARED * (outputs.mean(1, keepdim=True) / 2).tanh()
        return torch.cat([outputs, logits_of(super().scores_of(outputs, True)) + shared], 1)

    def features(self, setup: Setup) -> FeatureTable:
        """Returns the paper's Fourier features; or, with a reference, steps, which also show which group is ahead.

        A shift of all scores and a change of their scale are projected out.
        """
        ones = torch.ones_like(CENTRES)
        shift_and_scale = torch.stack([ones, CENTRES]), torch.stack([ones, CENTRES.sign()])
        if self.budget.reference is not None:
            cuts = torch.tensor(EDGES[_BINS_PER_STEP - 1 :: _BINS_PER_STEP], dtype=torch.float32, device="cpu")
            return FeatureTable(*step_and_slope(CENTRES[:, None] - cuts), *shift_and_scale, 20 / len(cuts), 0.015)
        squashed = (CENTRES[:, None] / 2).tanh()
        basis = setup.basis(squashed)
        angles = basis.angles(squashed / _SQUASHED_SPREAD)
        rates = basis.frequency * (1 - squashed.square()) / (2 * _SQUASHED_SPREAD)
        values, slopes = basis.amplitude * angles.cos(), -basis.amplitude * angles.sin() * rates
        # Over these bins the features span only about ten directions. A rotation into those keeps all distances.
        _, sizes, directions = torch.linalg.svd(values, full_matrices=False)
        turn = directions[sizes > _NEGLIGIBLE * sizes[0]].T
        return FeatureTable(values @ turn, slopes @ turn, *shift_and_scale, scale=1.0, first_weight=0.5)

    def in_histograms(
        self, counts: np.ndarray, amounts: np.ndarray, pairs: np.ndarray, sizes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return largest_at_edges(self, counts, slice(None), pairs, sizes)

    def generalisation_margin(self, errors: np.ndarray) -> np.ndarray:
        """Returns min(50 * se, 1.5), tuned on the steering benchmark. Without it, small tables end over the budget."""
        return (50.0 * errors).clip(max=1.5)

    def repair_margin(self, pairs: int) -> float:
        """Returns 2 for any number of pairs, since monotone maps fit the sampling noise at every threshold."""
        return 2.0

    def finding(self, gap: DecisionGap) -> str:
        if gap.are_amounts:
            return "the shares of {ahead} and of {behind} who reach any given amount differ by up to {figure}"
        return "at the worst threshold, " * gap.noise.is_maximum + super().finding(gap)

    def who_is_selected(self, selection: Selection | None, rows: int, output: int) -> str:
        end = "lower" if self.selection.is_low else "higher"
        return "" if self.uses_published_penalty else f" At each threshold, the {end} scores are selected."


def _at_any_split(estimand: Estimand, measurement: Measurement) -> list[GroupPair]:
    """Compares decisions in C classes without an order, by the worst split of the classes into selected and not.

    The estimate is the total variation distance, D = sum over classes of |p - q| / 2. The bounds are D - z(tail / K) se
    and D + z(tail) se, where K counts each pair, adjustment set and outcome once for each of the 2^(C - 1) - 1 splits.
    """
    classes = estimand.scores.shape[1]
    found = paired_rates(estimand, measurement, {one: estimand.scores[:, one, None] > 0 for one in range(classes)})
    lower_tail = estimand.lower_tail(sum(len(one.sets) for one in found) / classes * (2.0 ** (classes - 1) - 1))
    pairs: list[GroupPair] = []
    for outcome in estimand.compared:
        each = [one for one in found if one.outcome == outcome]
        two = Paired(*np.concatenate([one.fields for one in each], -1))
        values = np.abs(two.means[0] - two.means[1]).sum(1) / 2
        figures = normal_bounds(two, values, (z_critical_value(lower_tail), z_critical_value(estimand.tail)))
        pairs += named_pairs(measurement.table, figures, each[0].cells, each[0].sets, 0, outcome)
    return pairs


def _at_every_threshold(estimand: Estimand, measurement: Measurement, outputs: range) -> list[GroupPair]:
    """Compares continuous scores, which are oriented so that higher is favourable, by the module's four steps."""
    scores = estimand.scores.double().numpy()
    if len(scores) == 0:
        return []
    cuts, cells = np.quantile(scores, _QUANTILES, 0, method="lower"), measurement.table.cells
    masks = {output: torch.from_numpy(scores[:, output, None] > cuts[:, output]) for output in outputs}
    sweeps = {output: _Sweep(scores[:, output], cells.index.numpy(), len(cells)) for output in outputs}
    found = paired_rates(estimand, measurement, masks, lambda output, *given: sweeps[output].leads(*given))
    lower = AT_EVERY_THRESHOLD.critical_value(estimand.lower_tail(sum(len(one.sets) for one in found)))
    pairs: list[GroupPair] = []
    for outcome, output, two, sets, fields, (lead, lag) in found:
        is_ahead = (lead > lag) | (estimand.reference is not None)
        figures = normal_bounds(
            Paired(*fields), np.choose(is_ahead, (lag, lead)), (lower, z_critical_value(estimand.tail))
        )
        pairs += named_pairs(measurement.table, figures, np.where(is_ahead, two, two[::-1]), sets, output, outcome)
    return pairs


class _Sweep:
    """Compares cells' distribution functions at every threshold. One sort of the (rows,) scores serves all weights."""

    def __init__(self, scores: np.ndarray, cells: np.ndarray, count: int) -> None:
        order = np.argsort(scores)
        order = order[np.argsort(cells[order].astype(np.int16), kind="stable")]
        self._rows = np.split(order, np.bincount(cells, minlength=count).cumsum()[:-1])
        by_cell = [scores[rows] for rows in self._rows]
        places = functools.lru_cache(_PLACES_KEPT * count // len(scores))
        self._places = places(lambda cell, other: by_cell[cell].searchsorted(by_cell[other], "right"))

    def leads(self, weights: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        """Returns (2, pairs): by how much the first cell's selection rate is ahead at most, and the second's."""
        sums = {cell: np.append(0, weights[self._rows[cell]].cumsum()) for cell in np.unique(pairs)}

        def at_scores_of(cell: int, other: int) -> np.ndarray:
            return np.asarray(sums[cell][self._places(cell, other)] / sums[cell][-1])

        # F_h - F_g peaks at one of h's scores.
        own = {cell: at_scores_of(cell, cell) for cell in sums}
        found = [[(own[h] - at_scores_of(g, h)).max() for g, h in order.T] for order in (pairs, pairs[::-1])]
        return np.reshape(found, pairs.shape)
