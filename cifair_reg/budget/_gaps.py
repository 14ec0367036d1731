"""A budget's two estimates of the gap: `Gaps`, from a histogram of training batches, and `HeldOut`, from held-out rows.

The first moves the penalty weight. The second corrects the target gap, and ranks models. Both are in the budget's
terms, so for a ratio the gap is 1 minus the ratio.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from ..measures import (
    AT_A_CUT_OFF,
    MIN_EFFECTIVE_ROWS,
    Budget,
    DecisionGap,
    NoShareError,
    are_measurable,
    compared_outcomes,
    compared_pairs,
    disparity_of,
    large_groups_of,
    reference_in,
    small_groups,
    surely_at_least,
)
from ..penalty import rounded_to_float32, size_factors
from ..weights import Reader

_BEYOND = 1000.0  # added to the objective of a model beyond the budget. It is more than the asinh of any loss.
_FALSE_ALARMS = 0.05  # the significance level of the test for `is_beyond`


class Gaps(NamedTuple):
    """The gaps in a histogram: one for each pair of cells, output, and set or slice that has rows enough to steer by.

    Attributes:
        signed: positive where the group with the higher id is ahead. With a reference group, the other's shortfall.
        errors: their standard errors.
        is_whole: true for a gap between whole groups, and false for one within a slice.
        pairs: each gap's index into `Comparisons.pairs`.
        smallest_share: the effective size of the smallest group that is compared, over the number of rows.
        lowest_mean: under a budget on means, the lowest of the groups' means.
    """

    signed: np.ndarray
    errors: np.ndarray
    is_whole: np.ndarray
    pairs: np.ndarray
    smallest_share: float
    lowest_mean: float

    @property
    def widest(self) -> float | None:
        """The widest gap between whole groups, with its sign."""
        whole = self.signed[self.is_whole]
        return float(whole[np.abs(whole).argmax()]) if len(whole) else None

    def among(self, pairs: np.ndarray) -> np.ndarray:
        """Masks the gaps between the whole groups of these pairs."""
        return self.is_whole & np.isin(self.pairs, pairs)

    def check_means_are_positive(self) -> None:
        """A gap in means is a share of a mean, and so is not defined otherwise."""
        if self.lowest_mean <= 0:
            raise NoShareError.of("that of a group in the training batches", self.lowest_mean)


class Comparisons:
    """Which cells a budget compares, and their effective sizes under the weights that it trains on.

    Those weights are capped, and any slices follow the adjustment sets as further sets. A cell is a group in a stratum.
    For equal opportunity or odds it is also of one outcome, and its number is cell + outcome * the number of cells.

    Attributes:
        drawable_rows: how many rows training may draw.
        group_shares: each group's share of the sample weight.
        factors: (strata, groups, sets) how much each cell counts in the penalty. For equal opportunity or odds each
            stratum comes twice, once for each outcome.
        pairs: (2, pairs) the cells that are compared.
    """

    def __init__(self, reader: Reader, budget: Budget, debias: bool) -> None:
        self.lookup = reader.lookup(for_budget=True)
        table, scaling = reader.layout, self.lookup.scaling
        sizes = scaling.sizes
        self.small_groups = small_groups(table, sizes[..., : len(table.set_names)], scaling.counts)
        self.drawable_rows = scaling.drawn
        self._n_groups, self._cell_ids = table.cells.n_groups, table.cells.ids
        self.group_shares = self.shares_of_groups(scaling.people)

        self._sizes_per_row = sizes.flatten(0, 1).numpy() / self.drawable_rows
        self._is_whole = np.arange(sizes.shape[2]) < len(table.set_names)

        compared = (0,) if budget.equal == "selection" else compared_outcomes(budget)
        self._n_outcomes = max(compared) + 1
        factors = size_factors(sizes) if debias else torch.ones_like(sizes)
        self.factors = torch.cat([factors * (outcome in compared) for outcome in range(self._n_outcomes)])
        self.reference = reference_in(table, budget.reference)
        pairs = compared_pairs(table, self.reference)
        pairs = pairs[:, self._sizes_per_row[pairs].any(2).all(0)]
        self.pairs = np.concatenate([pairs + outcome * len(table.cells) for outcome in compared], 1)

    def gaps(self, histogram: np.ndarray, amounts: np.ndarray, budget: Budget, rows: float) -> Gaps:
        """Estimates the gaps in a (cells, bins, outputs, sets + 1) histogram.

        Args:
            amounts: (bins, outputs) the score at each bin's centre.
            rows: the standard errors are those of a sample of so many rows.
        """
        counts = histogram[..., :-1]
        totals = counts.sum(1, dtype=float)
        by_outcome = totals.reshape(self._n_outcomes, -1, *totals.shape[1:])
        sizes_per_row = self._sizes_per_row[:, None] * by_outcome / by_outcome.sum(0).clip(1e-300)
        shares = sizes_per_row.reshape(totals.shape)[self.pairs]
        sizes = rows * shares

        signed, errors, lowest_means = disparity_of(budget).in_histograms(counts, amounts, self.pairs, sizes)
        smaller = sizes.min(0)
        is_whole = are_measurable(smaller * self._is_whole)
        steers = (is_whole | (smaller >= MIN_EFFECTIVE_ROWS)) & (lowest_means > 0)
        smallest_share = shares.min(initial=1, where=are_measurable(self.drawable_rows * shares * self._is_whole))
        lowest_mean = float(lowest_means.min(initial=np.inf, where=is_whole))
        pairs = steers.nonzero()[0]
        return Gaps(signed[steers], errors[steers], is_whole[steers], pairs, float(smallest_share), lowest_mean)

    def left_out_of(self, gap: DecisionGap) -> tuple[np.ndarray, list[tuple[int, int]]]:
        """Finds the pairs that are large enough to steer by, but that a held-out `gap` has too few rows to measure.

        Returns their indices into `pairs`, and the (stratum, group) ids of the cells that lack rows.
        """
        measured = {(pair.stratum, group) for pair in large_groups_of(gap).pairs for group in pair.groups}
        is_measured = np.array([cell in measured for cell in self._cell_ids])
        is_large = (self.drawable_rows * self._sizes_per_row[:, self._is_whole]).min(1) >= MIN_EFFECTIVE_ROWS
        cells = self.pairs % len(self._cell_ids)
        places = np.flatnonzero(is_large[cells].all(0) & ~is_measured[cells].all(0))
        return places, [self._cell_ids[cell] for cell in np.unique(cells[:, places]) if not is_measured[cell]]

    def shares_of_groups(self, by_cell: np.ndarray) -> np.ndarray:
        by_group = by_cell.reshape(-1, self._n_groups).sum(0)
        return by_group / max(by_group.sum(), 1e-30)


@dataclass(frozen=True)
class HeldOut:
    """One measurement of a model on held-out rows. If `rows` is 0, there has been none.

    Groups that are too small to measure are left out.

    Attributes:
        value, low, high: the gap and its confidence bounds, as in `DecisionGap`.
        signed: the gap, positive where the group with the higher id is ahead, or any reference group.
        over, error: the gap minus the budget's limit, and its standard error. Where the rows are too few to measure the
            budget, the gap that a fair model shows by chance replaces the limit. A slice counts by its lower bound.
        likely: the gap less its selection bias, since the largest of many comparisons runs high.
        is_beyond: whether a one-sided test, Bonferroni-corrected over the pairs, finds the gap over the budget.
        is_surely_beyond: whether the whole confidence interval is over the budget.
        is_penalised: whether the penalty weight was above 0.
        objective: what `ranked` gave it.
    """

    rows: int = 0
    value: float = 0.0
    low: float = 0.0
    high: float = 1.0
    signed: float = 0.0
    over: float = 1.0
    error: float = 1.0
    likely: float = 0.0
    is_beyond: bool = False
    is_surely_beyond: bool = False
    is_penalised: bool = False
    objective: float = math.inf

    @classmethod
    def of(cls, found: DecisionGap) -> HeldOut:
        budget, gap = found.budget, large_groups_of(found)
        assert budget is not None
        if gap.worst is None:
            return cls.unknown(found.rows)
        values, errors = np.array([(pair.value, pair.standard_error) for pair in gap.pairs]).T
        overs = values - budget.aim(errors, margin=0)
        over_in_slices = max((pair.low for _, pair in found.slices), default=-1) - budget.limit
        noise = disparity_of(budget).noise
        selection_bias = noise.median_maximum(len(values)) - noise.median_maximum(1)  # in standard errors
        critical_z = AT_A_CUT_OFF.critical_value(2 * _FALSE_ALARMS / len(values))
        is_surely_beyond = surely_at_least(found) > budget.limit
        ahead, behind = gap.worst.groups
        return cls(
            rows=found.rows,
            value=rounded_to_float32(gap.value),
            low=rounded_to_float32(gap.low),
            high=rounded_to_float32(gap.high),
            signed=rounded_to_float32(gap.value if ahead > behind or budget.reference is not None else -gap.value),
            over=rounded_to_float32(max(overs.max(), over_in_slices)),
            error=rounded_to_float32(errors[overs.argmax()]),
            likely=rounded_to_float32(budget.limit + max((overs - selection_bias * errors).max(), over_in_slices)),
            is_beyond=is_surely_beyond or bool((overs > critical_z * errors).any()),
            is_surely_beyond=is_surely_beyond,
        )

    @classmethod
    def unknown(cls, rows: int) -> HeldOut:
        """The measurement of rows that hold no two groups to compare."""
        return cls(rows, value=math.nan, signed=math.nan, over=math.nan)

    @classmethod
    def diverged(cls, rows: int) -> HeldOut:
        """The measurement of scores that are not finite."""
        return dataclasses.replace(cls.unknown(rows), over=math.inf)

    def under(self, limit: float) -> HeldOut:
        """The same measurement, judged under another limit."""
        is_beyond = self.low > limit
        return dataclasses.replace(self, over=abs(self.signed) - limit, is_beyond=is_beyond, is_surely_beyond=is_beyond)

    def ranked(self, loss: float) -> HeldOut:
        """Sets the objective: asinh(loss), plus 1000 * (1 + max(over - error, 0)) if the gap is over the budget.

        So models within the budget rank first, by loss. Those up to a standard error over it follow, by loss too.
        """
        beyond = 0 if self.over <= 0 else _BEYOND * (1 + max(0, self.over - self.error))
        return dataclasses.replace(self, objective=math.inf if math.isnan(loss) else math.asinh(loss) + beyond)

    def optimism(self, training_gap: float) -> float:
        """By how much the training rows understate the gap, less one standard error, with the gap's sign."""
        return math.copysign(max(self.likely - self.error - training_gap, 0), self.signed)

    def scalars(self, budget: Budget) -> dict[str, float]:
        figures = disparity_of(budget).figures(self.value, self.low, self.high)
        return figures | {"signed_gap": self.signed, "over_budget": self.over}
