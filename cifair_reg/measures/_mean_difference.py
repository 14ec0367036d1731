"""The mean gap: the difference between two groups' mean scores, as a share of the base mean.

The base is the higher mean, or the reference group's. The interval is made in these steps:

1. Estimate: 1 - b / a, for the base's weighted mean a and the other group's b, and at least 0. With a reference group
   and `favourable="low"` it is b / a - 1. Where the weights carry a prognostic score, the means are adjusted by a
   regression on it.
2. Variance: the sandwich covariance of the two means, clustered by person (`estimated_means`).
3. Bounds: Fieller's for b / a (`fieller_bounds`), turned into bounds of the estimate.
4. Critical values: Student's t, with Welch and Satterthwaite's degrees of freedom (`_TwoMeans`). The lower bound uses
   t(tail / K), which is Bonferroni's correction for all K comparisons, over pairs, adjustment sets and outputs. The
   upper bound uses t(tail). Without a reference group, the upper bound is the larger of those for the two orders of the
   groups, since either mean may truly be the higher. Both bounds are at least 0. If a is not significantly positive at
   a bound's critical value, that bound is 0, or max(estimate, 1).

A pair also has the difference in the scores' units, with the interval a - b -+ t(tail) se(a - b). `_gap.py` then widens
both intervals for the weights' errors.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..diagnostics import amount_in_words
from ..penalty import CENTRES, FeatureTable, Setup
from ..weights import PropensityWeights
from ._disparity import Disparity, Inequalities
from ._intervals import clustered_products, fieller_bounds, t_critical_value
from ._pairs import MIN_EFFECTIVE_ROWS, Estimand, GroupPair, are_measurable, cell_in_words, compared_pairs, named_pairs
from ._power import Z_95, Noise
from ._predictions import deciding_outputs

if TYPE_CHECKING:
    from ._budget import Budget

# A normal mean moves by about this many standard deviations, times the share of the rows that crosses its median.
_SHIFT_PER_SHARE = 2.5


class NoShareError(ValueError):
    """A group's mean is not surely positive, so a share of it means nothing."""

    @classmethod
    def of(cls, whose: str, mean: float) -> NoShareError:
        return cls(
            f"`max_mean_gap` is a share of a mean, but {whose} is not surely positive: it is {amount_in_words(mean)}. "
            "Give amounts in their own units, and not standardised, as logits or as changes; or use `max_gap`."
        )


class MeanDifference(Disparity):
    """(a - b) / a, for mean scores a >= b. With a reference group, a is its mean, and only a worse b counts."""

    option, name = "max_mean_gap", "mean_gap"
    takes_amounts = True

    unit = "%"
    titles = "mean gap", "mean gap"
    axis_labels = "Mean gap, %", "Mean gap to the reference, %"
    phrase, short_phrase = "a mean gap of {}%", "{}%"
    subject, evidence = "the means of {}", "differ by {}%, and by at least {}%"
    change = "gap by this many percentage points"
    example = "0.05 for 5%"

    def __init__(self, budget: Budget) -> None:
        super().__init__(budget)
        self.what_is_allowed = f"A {'lower' if self.selection.is_low else 'higher'} mean than that group's is allowed."

    def check(self) -> None:
        super().check()
        if self.selection.is_stated or self.budget.equal != "selection":
            raise ValueError(f"`{self.option}` compares everyone's amounts. Leave out `threshold`, `top` and `equal`.")

    def distance(self, rate: np.ndarray, other: np.ndarray) -> np.ndarray:
        if self.budget.reference is not None:
            return self.selection.oriented(rate - other) / rate.clip(1e-30)
        return (rate - other) / np.maximum(rate, other).clip(1e-30)

    def check_scores(self, scores: Tensor, table: PropensityWeights, rows: Tensor) -> None:
        """Raises unless the scores are finite, and each measurable group's observed mean is positive.

        With 40 effective rows or more, a mean must be 1.96 standard errors over 0.
        """
        if len(rows) == 0:
            return
        if not scores.isfinite().all():
            raise ValueError("Expected finite amounts, since a mean is taken, but some are infinite.")
        observed, rows = table.take(rows).unadjusted(), torch.arange(len(rows))
        for output in deciding_outputs(scores):
            means = estimated_means(observed, rows, scores[:, output].double().numpy(), 0, output)
            errors = Z_95 * np.sqrt(means.covariance.diagonal())
            is_large = means.sizes >= MIN_EFFECTIVE_ROWS
            is_doubtful = are_measurable(means.sizes) & (means.values <= np.where(is_large, errors, 0))
            if is_doubtful.any():
                cell = int(is_doubtful.argmax())
                group = cell_in_words(observed, *observed.cells.ids[cell])
                raise NoShareError.of(f"that of {group}", means.values[cell])

    def prognostic_target(self, scores: Tensor, is_unbalanced: bool) -> np.ndarray | None:
        """Returns the scores themselves, even for balanced weights: the correction always makes a mean more precise."""
        return scores.double().numpy()

    def estimate(self, estimand: Estimand, table: PropensityWeights) -> tuple[list[GroupPair], Noise]:
        scores, rows, _, _, tail, reference = estimand
        if len(rows) == 0:
            return [], self.noise
        places = [(index, output) for index in range(len(table.set_names)) for output in deciding_outputs(scores)]
        columns = scores.double().numpy().T
        each = [estimated_means(table, rows, columns[output], index, output) for index, output in places]
        compared = compared_pairs(table, reference)
        present = [compared[:, (means.sizes[compared] > 0).all(0)] for means in each]
        comparisons = max(sum(cells.shape[1] for cells in present), 1)
        pairs: list[GroupPair] = []
        for (index, output), means, cells in zip(places, each, present, strict=True):
            if reference is None:
                cells = np.where(means.values[cells[0]] >= means.values[cells[1]], cells, cells[::-1])
            figures = self._compared(means, cells, tail / comparisons, tail)
            pairs += named_pairs(table, figures, cells, np.full(cells.shape[1], index), output, None)
        return pairs, self.noise

    def _compared(self, means: CellMeans, cells: np.ndarray, lower_tail: float, upper_tail: float) -> np.ndarray:
        """Returns the (8, pairs) figures that `named_pairs` takes, for (2, pairs) `cells` with the bases first.

        The standard error is that of b / a by the delta method. It plays no part in the interval.
        """
        two = _TwoMeans.of(means, cells)
        base, other, variances = two.base, two.other, two.variances

        def shortfall_bounds(tail: float) -> np.ndarray:
            bounds = two.share_bounds(tail)
            return bounds if self.budget.reference is None else np.sort(self.selection.oriented(bounds), 0)

        values = np.where(base > 0, self.distance(base, other), 0).clip(0)
        lows, _ = shortfall_bounds(lower_tail)
        least, highs = shortfall_bounds(upper_tail)
        if self.budget.reference is None:  # either may truly be the higher
            highs = np.maximum(highs, 1 - 1 / (1 - least).clip(1e-300))
        highs = np.where(np.isfinite(highs), highs.clip(0), np.maximum(values, 1))

        ratio = other / base.clip(1e-30)
        errors = np.sqrt((variances[1] - 2 * ratio * variances[2] + ratio**2 * variances[0]).clip(0)) / base.clip(1e-30)
        return np.stack(
            [values, lows.clip(0), highs, errors.clip(1e-12, 1), base, other, *two.difference_bounds(upper_tail)]
        )

    def with_bias(self, pair: GroupPair, bias: float, scores: Tensor) -> GroupPair:
        """Widens the difference by 2.5 * bias * sd(scores) on each side, and the share by that over the base mean.

        That is the shift of a normal distribution which changes the selection rate at its median by `bias`.
        """
        assert pair.amounts is not None
        in_units = bias * _SHIFT_PER_SHARE * float(scores[:, pair.output].double().std(correction=0))
        amounts = pair.amounts._replace(low=pair.amounts.low - in_units, high=pair.amounts.high + in_units)
        share = in_units / max(amounts.first, 1e-30)
        return super().with_bias(dataclasses.replace(pair, amounts=amounts), share, scores)

    def planned_errors(self, from_sizes: np.ndarray, measure: Callable[[], np.ndarray]) -> np.ndarray:
        return measure()

    def is_exceeded_by(self, rates: np.ndarray, highest: np.ndarray) -> np.ndarray:
        return np.zeros(len(rates), bool)

    def excess(self, at_margin: Callable[[float], float], in_slices: float, lower_bound: float) -> float:
        """Asks for no margin, and of slices only their lower bounds: a repair of means lands just on the limit."""
        return max(at_margin(0), lower_bound)

    def features(self, setup: Setup) -> FeatureTable:
        """Returns the score itself. A shift of all scores is projected out."""
        ones = torch.ones_like(CENTRES)
        linear = FeatureTable(CENTRES[:, None], ones[:, None], ones[None], ones[None], scale=1.0, first_weight=0.3)
        return linear._replace(memory_share=0.5, needs_exact_means=True)

    def in_histograms(
        self, counts: np.ndarray, amounts: np.ndarray, pairs: np.ndarray, sizes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        shares = counts / counts.sum(1, dtype=float, keepdims=True).clip(1e-300)
        means = (shares * amounts[..., None]).sum(1)
        variances = (shares * np.square(amounts[..., None] - means[:, None])).sum(1).clip(0)[pairs]
        distances = self.distance(*means[pairs])
        errors = np.sqrt((variances / sizes.clip(1e-30)).sum(0)) / means[pairs].max(0).clip(1e-30)
        return -distances if self.budget.reference is None else distances.clip(0), errors, means[pairs].min(0)

    def inequalities(self, ahead: np.ndarray, behind: np.ndarray, targets: np.ndarray) -> Inequalities:
        if self.budget.reference is not None and self.selection.is_low:  # the other may exceed the reference this much
            return behind, ahead, np.ones_like(targets), np.log1p(targets)
        return ahead, behind, np.ones_like(targets), -np.log((1 - targets).clip(1e-9))


class CellMeans(NamedTuple):
    """Each cell's mean and effective size under one adjustment set, and the (cells, cells) covariance of the means."""

    values: np.ndarray
    sizes: np.ndarray
    covariance: np.ndarray

    def of(self, cells: list[int]) -> CellMeans:
        return CellMeans(self.values[cells], self.sizes[cells], self.covariance[np.ix_(cells, cells)])


def estimated_means(table: PropensityWeights, rows: Tensor, scores: np.ndarray, index: int, output: int) -> CellMeans:
    """Estimates each cell's mean of one output's (rows,) `scores`, under the adjustment set of this `index`.

    For weights s that add up to 1 in each cell, and scores x:

        mean = sum(s x)
        effective size n = 1 / sum(s^2)
        covariance = `clustered_products` of s e / sqrt(1 - 1 / n), for the residuals e = x - mean

    A person's weights in a cell are added up before they are squared. Two things can change those figures:

    - If the weights carry a prognostic score, each cell with n >= 40 regresses x on that score, with a slope b. The
      cell's mean moves to the fitted value at everyone's mean prognostic score, e becomes the regression's residual,
      and the covariance of cells g and h gains b_g b_h times the variance of that overall mean.
    - A cell with n < 40 gets a variance of at least (everyone's mean of e^2) / n, since a few rows can lie close
      together by luck.
    """
    cells, n_cells = table.cells.index[rows].numpy(), len(table.cells)
    person_ids = np.arange(len(rows)) if table.people is None else table.people[rows].numpy()
    weights = table.weights[rows, index].double().numpy()
    shares = weights / np.bincount(cells, weights, n_cells).clip(1e-300)[cells]

    def by_cell(values: np.ndarray) -> np.ndarray:
        return np.bincount(cells, shares * values, n_cells)

    squares = clustered_products(shares, person_ids, cells, n_cells).diagonal()
    sizes = np.where(squares > 0, 1 / squares.clip(1e-300), 0)
    means = by_cell(scores)
    residuals, shared = scores - means[cells], np.zeros((n_cells, n_cells))
    if table.prognosis is not None and weights.any():
        everyone = table.prognosis.counted[rows] * (weights > 0)
        everyone = everyone / max(everyone.sum(), 1e-300)
        prognosis = table.prognosis.of_set(index, output)[rows].astype(float)
        prognosis -= everyone @ prognosis
        imbalance = by_cell(prognosis)
        centred = prognosis - imbalance[cells]
        slopes = by_cell(centred * residuals) / by_cell(centred**2).clip(1e-12) * (sizes >= MIN_EFFECTIVE_ROWS)
        means, residuals = means - slopes * imbalance, residuals - slopes[cells] * centred
        shared = np.outer(slopes, slopes) * np.square(np.bincount(person_ids, everyone * prognosis)).sum()

    terms = shares * (residuals / np.sqrt((1 - squares).clip(1e-12))[cells])
    covariance = clustered_products(terms, person_ids, cells, n_cells)
    pooled_variance = np.average(residuals**2, weights=weights) if weights.any() else 0.0
    lacking = (pooled_variance * squares - covariance.diagonal()).clip(0) * (sizes < MIN_EFFECTIVE_ROWS)
    return CellMeans(means, sizes, covariance + np.diag(lacking) + shared)


def signed_figures(means: CellMeans, of_the_first: bool) -> dict[str, float]:
    """Returns the first of two means minus the second, in units and as a share, each with a plain 95% interval.

    The share is `of_the_first` mean, or else of the higher one.
    """
    two = _TwoMeans.of(means, np.array([[0], [1]]))
    shares = np.array([1 - two.other / two.base.clip(1e-30), *two.share_bounds(0.025)])[:, 0]
    if not of_the_first:
        shares = np.where(shares >= 0, shares, 1 / (1 - shares).clip(1e-300) - 1).clip(max=max(shares[0], 1))
    figures = np.concatenate([two.base - two.other, *two.difference_bounds(0.025), shares])
    return dict(zip(("difference", "low", "high", "share", "share_low", "share_high"), figures.tolist(), strict=True))


class _TwoMeans(NamedTuple):
    """Pairs of means, each field along a last axis of pairs.

    Attributes:
        variances: v_a of the base, v_b of the other, and their covariance.
        freedom: Welch and Satterthwaite's degrees, (v_a + v_b)^2 / (v_a^2 / (n_a - 1) + v_b^2 / (n_b - 1)).
    """

    base: np.ndarray
    other: np.ndarray
    variances: np.ndarray
    freedom: np.ndarray

    @classmethod
    def of(cls, means: CellMeans, cells: np.ndarray) -> _TwoMeans:
        variances = means.covariance[cells[[0, 1, 0]], cells[[0, 1, 1]]]
        parts = (variances[:2] + 1e-300) / (variances[:2] + 1e-300).sum(0)
        freedom = 1 / (parts**2 / (means.sizes[cells] - 1).clip(1e-3)).sum(0)
        return cls(means.values[cells[0]], means.values[cells[1]], variances, freedom)

    def difference_bounds(self, tail: float) -> np.ndarray:
        """Returns the (2, pairs) bounds a - b -+ t(tail) sqrt(v_a + v_b - 2 cov)."""
        error = np.sqrt((self.variances[0] + self.variances[1] - 2 * self.variances[2]).clip(0))
        return self.base - self.other + np.array([[-1], [1]]) * t_critical_value(tail, self.freedom) * error

    def share_bounds(self, tail: float) -> np.ndarray:
        """Returns the (2, pairs) bounds of 1 - b / a, from Fieller's at t(tail)."""
        least, most = fieller_bounds(self.base, self.other, self.variances, t_critical_value(tail, self.freedom))
        return np.stack([1 - most, 1 - least])
