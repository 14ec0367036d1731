"""The gap in the scores' own units: each group's mean, and every two compared as a difference and as a share.

A share is a ratio of two estimates, so its interval is Fieller's. Where the table has a prognostic score, only the
residuals from that make a difference noisy. The lower end takes Bonferroni's correction for all comparisons.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..diagnostics import amount_in_words, points
from ..penalty import CENTRES, FeatureTable, Setup
from ..weights import PropensityWeights
from ._cut_off import deciding_outputs
from ._disparity import Disparity, Inequalities
from ._intervals import fieller_ends, t_critical_value
from ._pairs import MIN_EFFECTIVE_ROWS, Amounts, Estimand, GroupPair, are_measurable, cell_in_words, compared_pairs
from ._power import Z_95, Noise

if TYPE_CHECKING:
    from ._budget import Budget

_SHIFT_PER_SHARE = (
    2.5  # standard deviations that a normal mean moves, for each share of the rows that crosses its median
)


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
    example, unit, change, subject = "0.05 for 5%", "%", "gap by this many percentage points", "the means of {}"
    labels = "Mean gap, %", "Mean gap to the reference, %"
    titles = "mean gap", "mean gap"
    sizes = "a mean gap of {}%", "{}%"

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
        """Each group that is large enough to measure must have a mean that is surely over 0, as observed."""
        if len(rows) == 0:
            return
        if not scores.isfinite().all():
            raise ValueError("Expected finite amounts, since a mean is taken, but some are infinite.")
        observed, rows = table.take(rows).unadjusted(), torch.arange(len(rows))
        for output in deciding_outputs(scores):
            means = cell_means(observed, rows, scores[:, output].double().numpy(), 0, output)
            errors = Z_95 * np.sqrt(means.covariance.diagonal())
            is_large = means.sizes >= MIN_EFFECTIVE_ROWS
            is_doubtful = are_measurable(means.sizes) & (means.values <= np.where(is_large, errors, 0))
            if is_doubtful.any():
                cell = int(is_doubtful.argmax())
                group = cell_in_words(observed, *observed.cells.ids[cell])
                raise NoShareError.of(f"that of {group}", means.values[cell])

    def prognostic_target(self, scores: Tensor, is_unbalanced: bool) -> np.ndarray | None:
        """The scores themselves. A mean always gains precision by the correction."""
        return scores.double().numpy()

    def estimate(self, estimand: Estimand, table: PropensityWeights) -> tuple[list[GroupPair], Noise]:
        scores, rows, _, _, tail, reference = estimand
        if len(rows) == 0:
            return [], self.noise
        places = [(index, output) for index in range(len(table.set_names)) for output in deciding_outputs(scores)]
        columns = scores.double().numpy().T
        each = [cell_means(table, rows, columns[output], index, output) for index, output in places]
        compared = compared_pairs(table, reference)
        present = [compared[:, (means.sizes[compared] > 0).all(0)] for means in each]
        count = max(sum(cells.shape[1] for cells in present), 1)
        pairs = []
        for (index, output), means, cells in zip(places, each, present, strict=True):
            if reference is None:
                cells = np.where(means.values[cells[0]] >= means.values[cells[1]], cells, cells[::-1])
            figures = self._compared(means, cells, tail / count, tail)
            for (first, second), own in zip(cells.T.tolist(), figures.T.tolist(), strict=True):
                (stratum, one), (_, other) = table.cells.ids[first], table.cells.ids[second]
                value, low, high, noise, *amounts = own
                where = (one, other), stratum, index, output
                pairs.append(GroupPair(value, low, high, noise, *where, amounts=Amounts(*amounts)))
        return pairs, self.noise

    def _compared(self, means: CellMeans, cells: np.ndarray, tail_below: float, tail_above: float) -> np.ndarray:
        """(figures, pairs): those of a `GroupPair`, and then those of its `Amounts`. The first cells are the bases."""
        two = _TwoMeans.of(means, cells)
        base, other, variances = two.base, two.other, two.variances

        def shortfall_ends(tail: float) -> np.ndarray:
            ends = two.share_ends(tail)
            return ends if self.budget.reference is None else np.sort(self.selection.oriented(ends), 0)

        values = np.where(base > 0, self.distance(base, other), 0).clip(0)
        lows, _ = shortfall_ends(tail_below)
        least, highs = shortfall_ends(tail_above)
        if self.budget.reference is None:  # either may truly be the higher
            highs = np.maximum(highs, 1 - 1 / (1 - least).clip(1e-300))
        highs = np.where(np.isfinite(highs), highs.clip(0), np.maximum(values, 1))

        ratio = other / base.clip(1e-30)
        noise = np.sqrt((variances[1] - 2 * ratio * variances[2] + ratio**2 * variances[0]).clip(0)) / base.clip(1e-30)
        return np.stack(
            [values, lows.clip(0), highs, noise.clip(1e-12, 1), base, other, *two.difference_ends(tail_above)]
        )

    def with_bias(self, pair: GroupPair, bias: float, scores: Tensor) -> GroupPair:
        """Turns the bias into the scores' units, as if they were normal."""
        assert pair.amounts is not None
        in_units = bias * _SHIFT_PER_SHARE * float(scores[:, pair.output].double().std(correction=0))
        amounts = pair.amounts._replace(low=pair.amounts.low - in_units, high=pair.amounts.high + in_units)
        share = in_units / max(amounts.first, 1e-30)
        return super().with_bias(dataclasses.replace(pair, amounts=amounts), share, scores)

    def planned_errors(self, from_sizes: np.ndarray, measure: Callable[[], np.ndarray]) -> np.ndarray:
        return measure()

    def is_exceeded_by(self, rates: np.ndarray, highest: np.ndarray) -> np.ndarray:
        return np.zeros(len(rates), bool)

    def excess(self, at_margin: Callable[[float], float], in_slices: float, surely: float) -> float:
        """A repair of means lands just on the limit, and its slices scatter around that."""
        return max(at_margin(0), surely)

    def features(self, setup: Setup) -> FeatureTable:
        """The score itself. A shift of all scores is projected out."""
        ones = torch.ones_like(CENTRES)
        table = FeatureTable(CENTRES[:, None], ones[:, None], ones[None], ones[None], scale=1.0, first_weight=0.3)
        return table._replace(memory_share=0.5, needs_exact_means=True)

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

    def evidence_in_words(self, pair: GroupPair) -> str:
        return f"differ by {points(pair.value)}%, and by at least {points(pair.low)}%"


class CellMeans(NamedTuple):
    """Under one set: each cell's mean and effective size, and the (cells, cells) covariance of the means."""

    values: np.ndarray
    sizes: np.ndarray
    covariance: np.ndarray

    def of(self, cells: list[int]) -> CellMeans:
        return CellMeans(self.values[cells], self.sizes[cells], self.covariance[np.ix_(cells, cells)])


def cell_means(table: PropensityWeights, rows: Tensor, scores: np.ndarray, index: int, output: int) -> CellMeans:
    """Of one output's `scores` for these rows, under the set of this `index`."""
    from scipy.sparse import csr_array

    cells, count = table.cells.index[rows].numpy(), len(table.cells)
    people = np.arange(len(rows)) if table.people is None else table.people[rows].numpy()
    weights = table.weights[rows, index].double().numpy()
    shares = weights / np.bincount(cells, weights, count).clip(1e-300)[cells]

    def by_cell(values: np.ndarray) -> np.ndarray:
        return np.bincount(cells, shares * values, count)

    def products(values: np.ndarray) -> np.ndarray:
        """Of the cells' sums, where each person's rows are added up first."""
        by_person = csr_array((shares * values, (people, cells)), shape=(people.max() + 1, count))
        return (by_person.T @ by_person).toarray()

    squares = products(np.ones(len(rows))).diagonal()
    sizes = np.where(squares > 0, 1 / squares.clip(1e-300), 0)
    means = by_cell(scores)
    residuals, shared = scores - means[cells], np.zeros((count, count))
    if table.prognosis is not None and weights.any():
        everyone = table.prognosis.counted[rows] * (weights > 0)
        everyone = everyone / max(everyone.sum(), 1e-300)
        prognosis = table.prognosis.of_set(index, output)[rows].astype(float)
        prognosis -= everyone @ prognosis
        imbalance = by_cell(prognosis)
        centred = prognosis - imbalance[cells]
        slopes = by_cell(centred * residuals) / by_cell(centred**2).clip(1e-12) * (sizes >= MIN_EFFECTIVE_ROWS)
        means, residuals = means - slopes * imbalance, residuals - slopes[cells] * centred
        shared = np.outer(slopes, slopes) * np.square(np.bincount(people, everyone * prognosis)).sum()

    covariance = products(residuals / np.sqrt((1 - squares).clip(1e-12))[cells])
    # A few rows can lie close together by luck, so their variance is taken to be at least everyone's.
    usual = np.average(residuals**2, weights=weights) if weights.any() else 0.0
    lacking = (usual * squares - covariance.diagonal()).clip(0) * (sizes < MIN_EFFECTIVE_ROWS)
    return CellMeans(means, sizes, covariance + np.diag(lacking) + shared)


def signed_figures(means: CellMeans, of_the_first: bool) -> dict[str, float]:
    """The first of two means minus the second, in units and as a share of the first or of the higher, at 95%."""
    two = _TwoMeans.of(means, np.array([[0], [1]]))
    shares = np.array([1 - two.other / two.base.clip(1e-30), *two.share_ends(0.025)])[:, 0]
    if not of_the_first:
        shares = np.where(shares >= 0, shares, 1 / (1 - shares).clip(1e-300) - 1).clip(max=max(shares[0], 1))
    figures = np.concatenate([two.base - two.other, *two.difference_ends(0.025), shares])
    return dict(zip(("difference", "low", "high", "share", "share_low", "share_high"), figures.tolist(), strict=True))


class _TwoMeans(NamedTuple):
    """For many pairs. `variances` are the base's, the other's and their covariance."""

    base: np.ndarray
    other: np.ndarray
    variances: np.ndarray
    freedom: np.ndarray  # Welch and Satterthwaite's degrees

    @classmethod
    def of(cls, means: CellMeans, cells: np.ndarray) -> _TwoMeans:
        variances = means.covariance[cells[[0, 1, 0]], cells[[0, 1, 1]]]
        parts = (variances[:2] + 1e-300) / (variances[:2] + 1e-300).sum(0)
        freedom = 1 / (parts**2 / (means.sizes[cells] - 1).clip(1e-3)).sum(0)
        return cls(means.values[cells[0]], means.values[cells[1]], variances, freedom)

    def difference_ends(self, tail: float) -> np.ndarray:
        error = np.sqrt((self.variances[0] + self.variances[1] - 2 * self.variances[2]).clip(0))
        return self.base - self.other + np.array([[-1], [1]]) * t_critical_value(tail, self.freedom) * error

    def share_ends(self, tail: float) -> np.ndarray:
        """Of the difference over the base."""
        least, most = fieller_ends(self.base, self.other, self.variances, t_critical_value(tail, self.freedom))
        return np.stack([1 - most, 1 - least])
