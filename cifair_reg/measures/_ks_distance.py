"""The decision gap: the weighted Kolmogorov-Smirnov distance between two groups' scores.

It is the largest difference between their selection rates at any threshold. Its interval is made in these steps:

1. Estimate: D = max over t of |F_g(t) - F_h(t)|, where F is a group's weighted distribution function. With a reference
   group, only the other group's shortfall counts.
2. Variance: for each group, the largest sandwich variance of F(t) over t, but at least that at a rate of one half. For
   weights s that add up to 1 in the group, and scores x:

       v = max(max over t of sum(s^2 (1[x <= t] - F(t))^2), sum(s^2) / 4)

   With person ids, v is multiplied by `_repetition_factors` and by the `design_effect` at five quantiles of the scores.
   Then se = sqrt(v_g + v_h), which bounds the standard error at any one threshold.
3. Lower bound: D - sqrt(2 ln(2 K / tail)) se. That critical value is from Kolmogorov's distribution, with Bonferroni's
   correction for all K comparisons, over pairs, adjustment sets, outputs and outcomes.
4. Upper bound: D + z(tail) se, where z is 1.96 at 95%. The true distance is attained by one pair at one threshold, so
   this bound needs no correction. Both bounds are clipped to [0, 1].

Two kinds of scores go another way. With at most 16 distinct values, each threshold gets the interval of
`RateDifference`, and K counts the thresholds too. Three or more classes without an order get that of `_at_any_split`.
In every case, `_gap.py` then widens the interval for the weights' errors.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..penalty import CENTRES, EDGES, FeatureTable, Setup, step_and_slope
from ..weights import PropensityWeights
from ._disparity import Disparity
from ._intervals import design_effect, normal_bounds, paired_rates, z_critical_value
from ._mean_difference import MeanDifference
from ._pairs import Estimand, GroupPair, compared_pairs, named_pairs
from ._power import AT_EVERY_THRESHOLD, Noise
from ._predictions import are_decisions, are_probabilities, deciding_outputs, logits_of
from ._rate_disparities import RateDifference, largest_at_edges
from ._selection import Selection

if TYPE_CHECKING:
    from ._budget import Budget

_VALUES_AT_ONCE = 2**21
_FEW_VALUES = 16  # with more distinct scores, Kolmogorov's bound is tighter than Bonferroni's
_SQUASHED_SPREAD = 0.43  # the standard deviation of tanh(z / 2), for a standard normal z
_NEGLIGIBLE = 1e-3  # times the largest singular value: weaker directions of the features are dropped
_BINS_PER_STEP = 4  # between two step features
_SHARED = 0.1  # in logits: the most of the outputs' mean that `scores_of` adds to each class's logit


class KSDistance(Disparity):
    """max over t of |F_g(t) - F_h(t)|: what `max_gap` limits where the budget has no cut-off."""

    noise = AT_EVERY_THRESHOLD
    is_rank_based = True
    axis_labels = "Decision gap{}, points", Disparity.axis_labels[1]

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

    def estimate(self, estimand: Estimand, table: PropensityWeights) -> tuple[list[GroupPair], Noise]:
        if are_decisions(estimand.scores):
            return _at_any_split(estimand, table), Noise.of_classes(estimand.scores.shape[1])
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
                return RateDifference(self.budget).at_thresholds(estimand, table, masks), Noise.of_values(count)
        return _at_every_threshold(estimand._replace(scores=scores), table, outputs), self.noise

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

    def who_is_selected(self, selection: Selection | None, rows: int, output: int) -> str:
        end = "lower" if self.selection.is_low else "higher"
        return "" if self.uses_published_penalty else f" At each threshold, the {end} scores are selected."


def _at_any_split(estimand: Estimand, table: PropensityWeights) -> list[GroupPair]:
    """Compares decisions in C classes without an order, by the worst split of the classes into selected and not.

    The estimate is the total variation distance, D = sum over classes of |p - q| / 2. Its standard error is se =
    sqrt(design effect * (1 / 4n + 1 / 4m)), where a group's size is the median of its classes' effective sizes, and at
    most Kish's. The bounds are D - z(tail / K) se and D + z(tail) se, where K counts each pair, adjustment set and
    outcome once for each of the 2^(C - 1) - 1 splits.
    """
    cells, classes = compared_pairs(table, estimand.reference), estimand.scores.shape[1]
    comparisons = cells.shape[1] * len(table.set_names) * len(estimand.compared) * (2.0 ** (classes - 1) - 1)
    criticals = z_critical_value(estimand.tail / max(comparisons, 1)), z_critical_value(estimand.tail)
    pairs: list[GroupPair] = []
    for outcome, mask in estimand.compared.items():
        rows, selected = estimand.rows[mask], estimand.scores[mask] > 0
        rates, sizes = paired_rates(table, rows, selected, cells)
        sizes = np.minimum(np.median(sizes, 3), table.effective_sizes(rows).flatten(0, 1).numpy()[cells])
        which, sets = np.nonzero((sizes > 0).all(0))
        values = np.abs(rates[0] - rates[1])[which, sets].sum(1) / 2
        errors = np.sqrt((0.25 / sizes[:, which, sets]).sum(0) * design_effect(table, rows, selected)[sets])
        figures = np.stack([values, *normal_bounds(values, errors, criticals), errors]).clip(0, 1)
        pairs += named_pairs(table, figures, cells[:, which], sets, 0, outcome)
    return pairs


def _at_every_threshold(estimand: Estimand, table: PropensityWeights, outputs: range) -> list[GroupPair]:
    """Compares continuous scores, which are oriented so that higher is favourable, by the module's four steps."""
    masks = estimand.compared
    if table.known is not None:
        masks = {outcome: mask & table.known[estimand.rows] for outcome, mask in masks.items()}
    reference = None if estimand.reference is None else int(table.cells.group_ids[estimand.reference])
    found = [
        (value, error, (*where, outcome))
        for outcome, mask in masks.items()
        for value, error, where in _comparisons(
            estimand.scores[mask].double(), table, estimand.rows[mask], outputs, reference
        )
    ]
    upper_critical = z_critical_value(estimand.tail)
    lower_critical = AT_EVERY_THRESHOLD.critical_value(estimand.tail / max(len(found), 1))
    values, errors = np.array([one[:2] for one in found]).reshape(-1, 2).T
    lows, highs = normal_bounds(values, errors, (lower_critical, upper_critical))
    return [
        GroupPair(value, low, high, error, *where)
        for (value, error, where), low, high in zip(found, lows.tolist(), highs.tolist(), strict=True)
    ]


def _repetition_factors(table: PropensityWeights, rows: Tensor) -> dict[tuple[int, int], np.ndarray]:
    """Returns, by (stratum, group), the (sets,) factors by which people's several rows inflate a variance.

    A factor is the sum of each person's squared total weight, over the sum of the rows' squared weights. That is the
    worst case, in which all of a person's rows fall on one side of any threshold. Without person ids it returns
    nothing.
    """
    if table.people is None:
        return {}
    weights = table.normalised[rows].double()
    factors = (table.squares(weights, rows) / table.cells.sums(weights.square(), rows)).nan_to_num(1)
    return dict(zip(table.cells.ids, factors.numpy(), strict=True))


def _comparisons(
    scores: Tensor, table: PropensityWeights, rows: Tensor, outputs: range, reference: int | None
) -> Iterator[tuple[float, float, tuple[tuple[int, int], int, int, int]]]:
    """Yields each pair's distance, its standard error, and its (groups, stratum, adjustment set, output).

    One sort serves all adjustment sets, and the loops keep the memory linear in the rows.
    """
    strata, repetition = table.stratum[rows], _repetition_factors(table, rows)
    design_effects = np.ones(len(table.set_names))
    if repetition and len(rows):
        cuts = torch.from_numpy(np.quantile(scores.numpy(), [0.1, 0.3, 0.5, 0.7, 0.9], 0, method="lower"))
        design_effects = design_effect(table, rows, (scores[:, None] > cuts).flatten(1))
    for stratum, output in itertools.product(strata.unique().tolist(), outputs):
        column = scores[strata == stratum, output].numpy()
        order = np.argsort(column, kind="stable")
        members = rows[strata == stratum].numpy()[order]
        names, groups = np.unique(table.group.numpy()[members], return_inverse=True)
        ordering, count = _Ordering.of(column[order], groups), len(table.set_names)
        first, second = np.triu_indices(len(names), 1)
        if reference is not None:
            first, second = np.nonzero(np.outer(names != reference, names == reference))
        for sets in np.array_split(np.arange(count), min(count * len(column) // _VALUES_AT_ONCE + 1, count)):
            weights = table.weights.numpy()[members[ordering.by_group], sets[0] : sets[-1] + 1]
            excess, variance = _largest_excess(weights.astype(float), ordering)
            if repetition:
                variance *= (
                    np.array([repetition[stratum, name][sets] for name in names.tolist()]) * design_effects[sets]
                )
            is_below = (excess[first, second] >= excess[second, first]) | (reference is not None)
            values = np.where(is_below, excess[first, second], excess[second, first]).clip(0, 1)
            errors = np.sqrt(variance[first] + variance[second])
            for place, pair in zip(*np.nonzero(np.isfinite(errors.T)), strict=True):
                two = int(names[first[pair]]), int(names[second[pair]])
                where = two[::-1] if is_below[pair, place] else two, stratum, int(sets[place]), output
                yield float(values[pair, place]), float(errors[pair, place]), where


class _Ordering(NamedTuple):
    """The rows of one stratum, in order of score.

    Attributes:
        groups: each row's group, numbered from 0.
        by_group: the permutation that sorts the rows by group, and within a group by score.
        starts: where each group begins in `by_group`, and where the last one ends.
        last_of_tie: for each row of `by_group`, the last row with the same score. A threshold cannot part tied scores.
    """

    groups: np.ndarray
    by_group: np.ndarray
    starts: np.ndarray
    last_of_tie: np.ndarray

    @classmethod
    def of(cls, ordered: np.ndarray, groups: np.ndarray) -> _Ordering:
        by_group = np.argsort(groups.astype(np.int16), kind="stable")
        last_of_tie = np.searchsorted(ordered, ordered, "right") - 1
        return cls(groups, by_group, np.append(0, np.bincount(groups).cumsum()), last_of_tie[by_group])


def _largest_excess(weights: np.ndarray, ordering: _Ordering) -> tuple[np.ndarray, np.ndarray]:
    """Returns max over t of F_g(t) - F_h(t), as (groups, groups, sets), and the module's v, as (groups, sets).

    F_g - F_h peaks at one of g's scores, so each row is compared with every group once. The (rows, sets) `weights` are
    in the order of `by_group`. A group without weight has a variance of NaN.
    """
    below, variances = [], []
    for group_weights in np.split(weights, ordering.starts[1:-1]):
        totals = group_weights.sum(0)
        shares = group_weights / totals.clip(1e-300)
        rates, squares = shares.cumsum(0), np.square(shares).cumsum(0)
        sandwich = squares * np.square(1 - rates) + (squares[-1] - squares) * np.square(rates)
        # The floor is the variance at a rate of one half, which a small sample can miss by luck.
        variances.append(np.where(totals > 0, np.maximum(sandwich.max(0), squares[-1] / 4), np.nan))
        below.append(rates)
    rate_at_row, excess = np.concatenate(below), []
    for group, rates in enumerate(below):
        counts = (ordering.groups == group).cumsum()[ordering.last_of_tie]
        differences = rate_at_row - np.concatenate([0 * rates[:1], rates]).take(counts, 0)
        excess.append([part.max(0) for part in np.split(differences, ordering.starts[1:-1])])
    return np.array(excess).swapaxes(0, 1), np.array(variances)
