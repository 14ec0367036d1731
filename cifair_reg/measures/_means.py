"""The gap in the scores' own units: each group's mean, and every two compared as a difference and as a share.

A share is a ratio of two estimates, so its interval is Fieller's. Where the table has a prognostic score, only the
residuals from that make a difference noisy. The ends allow for several comparisons as those of `_pairs.py` do.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..weights import PropensityWeights
from . import _wording
from ._budget import MIN_EFFECTIVE_ROWS, Budget, are_measurable, at_every_threshold, selection_of
from ._cut_off import are_probabilities, deciding_outputs
from ._intervals import fieller_ends, t_critical_value
from ._power import Z_95
from ._reference import compared_pairs
from ._verdict import Amounts, GroupPair

_FEW_VALUES = 16  # scores with no more are grades, not amounts


class NoShareError(ValueError):
    """A group's mean is not surely positive, so a share of it means nothing."""


class CellMeans(NamedTuple):
    """Under one set: each cell's mean and effective size, and the (cells, cells) covariance of the means."""

    values: np.ndarray
    sizes: np.ndarray
    covariance: np.ndarray

    def of(self, cells: list[int]) -> CellMeans:
        return CellMeans(self.values[cells], self.sizes[cells], self.covariance[np.ix_(cells, cells)])


def are_amounts(scores: Tensor, table: PropensityWeights, rows: Tensor, budget: Budget | None) -> bool:
    """Whether they could be pay or prices. Unless the budget tells, those have many values and a positive mean."""
    if budget is not None and not at_every_threshold(budget):
        return budget.is_mean
    has_many_values = len(scores.unique()) > _FEW_VALUES and bool(scores.isfinite().all())
    return has_many_values and not are_probabilities(scores) and has_shares(scores, table, rows)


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


def mean_pairs(
    scores: Tensor, table: PropensityWeights, rows: Tensor, budget: Budget, error: float, reference: int | None
) -> list[GroupPair]:
    """Every comparison of two groups. `reference` is any reference group's place."""
    if len(rows) == 0:
        return []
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
        figures = _compared(means, cells, budget, error / count, error)
        for (first, second), own in zip(cells.T.tolist(), figures.T.tolist(), strict=True):
            (stratum, one), (_, other) = table.cells.ids[first], table.cells.ids[second]
            value, low, high, noise, *amounts = own
            where = (one, other), stratum, index, output
            pairs.append(GroupPair(value, low, high, noise, *where, amounts=Amounts(*amounts)))
    return pairs


def _compared(means: CellMeans, cells: np.ndarray, budget: Budget, error_below: float, error: float) -> np.ndarray:
    """(figures, pairs): those of a `GroupPair`, and then those of its `Amounts`. The first cells are the bases."""
    two = _TwoMeans.of(means, cells)
    base, other, variances = two.base, two.other, two.variances

    def shortfall_ends(tail: float) -> np.ndarray:
        ends = two.share_ends(tail)
        return ends if budget.reference is None else np.sort(selection_of(budget).oriented(ends), 0)

    values = np.where(base > 0, budget.distance(base, other), 0).clip(0)
    lows, _ = shortfall_ends(error_below)
    least, highs = shortfall_ends(error)
    if budget.reference is None:  # either may truly be the higher
        highs = np.maximum(highs, 1 - 1 / (1 - least).clip(1e-300))
    highs = np.where(np.isfinite(highs), highs.clip(0), np.maximum(values, 1))

    ratio = other / base.clip(1e-30)
    noise = np.sqrt((variances[1] - 2 * ratio * variances[2] + ratio**2 * variances[0]).clip(0)) / base.clip(1e-30)
    return np.stack([values, lows.clip(0), highs, noise.clip(1e-12, 1), base, other, *two.difference_ends(error)])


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


def has_shares(scores: Tensor, table: PropensityWeights, rows: Tensor) -> bool:
    try:
        check_positive(scores, table, rows)
    except NoShareError:
        return False
    return True


def check_positive(scores: Tensor, table: PropensityWeights, rows: Tensor) -> None:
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
            group = _wording.cell_in_words(observed, *observed.cells.ids[cell])
            raise NoShareError(_wording.no_share_in_words(f"that of {group}", means.values[cell]))
