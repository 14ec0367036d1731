"""A sensitivity analysis: how strong a cause that nobody measured would have to be to overturn a verdict.

In the marginal sensitivity model, such a cause multiplies or divides each row's odds against being in its group by at
most the odds ratio. An inverse propensity is 1 plus those odds, so a row's weight has a *fixed* part, its sample
weight, and a *free* part, which the cause can scale. A group's rate at a threshold is then highest when all rows on one
side take their largest weight and all others their smallest. Each pair's confidence bounds move by what that adds to
its distance, so at an odds ratio of 1 they are unchanged.

That bound assumes a cause that also decides the score. A real one rarely does, so the measured causes serve as a second
yardstick: each is left out in turn, as if it were hidden.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ..columns import Frame
from ..diagnostics import listing
from ..weights import PropensityWeights, Rows, check_table, ignoring_default_device, with_columns
from ._budget import UNDECIDED, Budget, any_budget_of, disparity_of, selection_of
from ._explaining import moves_without_each_cause
from ._gap import corrected_for, decision_gap
from ._pairs import GroupPair, compared_rows
from ._predictions import are_decisions, checked_predictions, selected_by
from ._verdict import DecisionGap, measured_budget

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_THRESHOLDS = (16, 256)  # the fewest and the most thresholds to search, as memory allows
_VALUES_AT_ONCE = 2**22
_LARGEST = 100.0  # the largest odds ratio that is tried
_SLIGHT_CAUSE = 1.2  # the odds ratio whose bounds are given where there is no verdict to overturn


@ignoring_default_device
class HiddenConfounding:
    """What `hidden_confounding` returns.

    Attributes:
        gap: the measured `DecisionGap`.
        odds_ratio: the smallest that could overturn the verdict; None if there is none to overturn. It stops at 100.
        measured_odds_ratio: for comparison, how far the measured causes of the strongest set shift the odds, for nine
            rows in ten. It is 1 where nothing is adjusted for.
        is_settled: whether knowledge rules out any hidden cause.
        moves: by measured cause of the groups, how far the gap moves if it is left out. The strongest comes first.
        withstands: whether the verdict would stand against a hidden cause as strong as that; None without either.
    """

    def __init__(
        self,
        scores: torch.Tensor,
        table: PropensityWeights,
        rows: torch.Tensor,
        gap: DecisionGap,
        max_gap: float | None,
        target: Rows | None = None,
        data: Frame | None = None,
        exogenous: bool = False,
    ) -> None:
        self.gap, self.max_gap = gap, max_gap
        self._measure = measured_budget(gap)
        self._budget = gap.budget or any_budget_of(max_gap, None)
        corrected = corrected_for(scores, table, rows, self._measure, target)
        if are_decisions(scores) and gap.worst is not None and gap.selection is None:
            scores = _worst_split(scores, corrected, rows, gap.worst)
        self.is_settled = exogenous and not table.admissible
        self.moves = {} if data is None else moves_without_each_cause(scores, table, data, rows, gap, target)

        weights, sample_weight = _inverse_propensities(corrected, rows)
        self.measured_odds_ratio = _measured_odds_ratio(corrected, rows, weights, sample_weight)
        fixed_and_free = torch.cat([weights.minimum(sample_weight), (weights - sample_weight).clamp_min(0)], 1)
        self._sum_by_threshold(scores, corrected, rows, fixed_and_free, compared_rows(self._measure, target, len(rows)))
        self._lows, self._highs = np.array([(pair.low, pair.high) for pair in gap.pairs]).reshape(-1, 2).T
        self._without_cause = self._distances(1) if gap.pairs else None

        self.odds_ratio, self.withstands = None, None
        if self._budget is not None and gap.verdict(self._budget) != UNDECIDED:
            self.odds_ratio = self._overturning(self._budget)
            if self.moves:
                move = max(self.moves.values())
                self.withstands = self._budget.verdict(gap.low - move, gap.high + move) != UNDECIDED

    def _sum_by_threshold(
        self,
        scores: torch.Tensor,
        table: PropensityWeights,
        rows: torch.Tensor,
        parts: torch.Tensor,
        compared: dict[int | None, torch.Tensor],
    ) -> None:
        """Sums the fixed and the free `parts` of the weights below each threshold, and indexes each pair's sums."""
        gap, cells = self.gap, table.cells
        cell_of_row = cells.index[rows]
        if gap.selection is not None:
            count, levels = 2, selected_by(gap.selection, scores).long().T
        else:
            count = int(np.clip(_VALUES_AT_ONCE // max(len(gap.pairs), 1), *_THRESHOLDS))
            oriented = selection_of(self._measure).oriented(scores.double())
            levels = torch.stack([_levels(column, count) for column in oriented.T.contiguous()])

        def below(values: torch.Tensor) -> np.ndarray:
            """Returns weighted sums, as (fixed or free part, outcomes times outputs, cells, sets, thresholds)."""
            empty = parts.new_zeros(len(cells) * count, parts.shape[1])
            sums = [
                empty.index_add(0, (cell_of_row * count + level)[mask], (parts * column[:, None])[mask])
                for mask in compared.values()
                for level, column in zip(levels, values.T, strict=True)
            ]
            return torch.stack(sums).view(len(sums), len(cells), count, 2, -1).cumsum(2).permute(3, 0, 1, 4, 2).numpy()

        self._below = below(torch.ones_like(scores))
        self._amounts_below = below(scores) if any(pair.amounts for pair in gap.pairs) else None
        cell = {ids: index for index, ids in enumerate(cells.ids)}
        first = {outcome: index * len(levels) for index, outcome in enumerate(compared)}
        places = [
            [(first[p.outcome] + p.output, cell[p.stratum, p.groups[side]], p.adjustment_set) for p in gap.pairs]
            for side in (0, 1)
        ]
        self._pairs = [tuple(np.array(side).T) for side in places]

    def _distances(self, odds_ratio: float) -> tuple[np.ndarray, np.ndarray]:
        """Returns each pair's least and greatest distance at this odds ratio, without sampling error."""
        least, most = self._extremes(odds_ratio)
        (g, h), distance = self._pairs, self._measure.distance
        orders = [(g, h), (h, g)] if self._measure.reference is None else [(g, h)]
        nearest = np.max([distance(least[ahead], most[behind]) for ahead, behind in orders], (0, 2))
        furthest = np.max([distance(most[ahead], least[behind]) for ahead, behind in orders], (0, 2))
        return nearest.clip(0), furthest.clip(0)

    def _extremes(self, odds_ratio: float) -> tuple[np.ndarray, np.ndarray]:
        """Returns each cell's least and most favourable rate at each threshold, or least and most favourable mean."""

        def totals(sums: np.ndarray, odds: float) -> tuple[np.ndarray, np.ndarray]:
            """Returns the sum up to each threshold, and the total. Free parts are * odds above it and / odds below."""
            lower, upper = sums[0] + sums[1] / odds, sums[0] + sums[1] * odds
            return lower, lower + upper[..., -1:] - upper

        found, is_low = [], selection_of(self._measure).is_low
        for odds in (1 / odds_ratio, odds_ratio):
            turned_down, everyone = totals(self._below, odds)
            if self._amounts_below is None:  # the last level turns everyone down, and tells nothing
                found.append(1 - (turned_down / everyone.clip(1e-300))[..., :-1])
                continue
            means = totals(self._amounts_below, odds)[1] / everyone.clip(1e-300)
            is_highest = (odds > 1) != is_low
            found.append(means.max(-1, keepdims=True) if is_highest else means.min(-1, keepdims=True))
        # Without a reference, a mean gap counts from the higher mean, even where low scores are favourable.
        is_turned = is_low and self._amounts_below is not None and self._measure.reference is None
        return (found[1], found[0]) if is_turned else (found[0], found[1])

    def bounds(self, odds_ratio: float) -> tuple[float, float]:
        """The gap's interval, if an unmeasured cause may be this strong."""
        if not odds_ratio >= 1:
            raise ValueError(f"Expected an odds ratio of 1 or more, but got {odds_ratio}.")
        if self._without_cause is None:
            return 0.0, 1.0
        nearer, further = np.subtract(self._distances(odds_ratio), self._without_cause)
        return max(float((self._lows + nearer).max()), 0.0), min(float((self._highs + further).max()), 1.0)

    def _overturning(self, budget: Budget) -> float:
        """Returns the least odds ratio that changes the verdict, by bisection on its logarithm."""
        verdict, low, high = self.gap.verdict(budget), 1.0, _LARGEST
        for _ in range(13):
            middle = math.sqrt(low * high)
            low, high = (middle, high) if budget.verdict(*self.bounds(middle)) == verdict else (low, middle)
        return high

    def in_words(self) -> str:
        if self.is_settled:
            return "You declared that nothing causes the groups. If so, no hidden cause can change this result."
        sentences, disparity = [], disparity_of(self._measure)
        if self.moves:
            each = (f"{name} {disparity.scale * move:.{disparity.digits}f}" for name, move in self.moves.items())
            sentences.append(f"Leaving out one measured cause moves the {disparity.change}: {listing(each, 4)}.")
        if self.withstands is not None:
            could = "would not" if self.withstands else "could"
            sentences.append(f"A hidden cause as strong as {next(iter(self.moves))} {could} overturn the verdict.")
        return " ".join([*sentences, self._about_bounds(), self._about_measured_causes()])

    def _about_bounds(self) -> str:
        if self.odds_ratio is not None:
            return (
                "To overturn this verdict, an unmeasured cause that also decided the score would have to shift the "
                f"odds of belonging to a group by {self.odds_ratio:.3g} times or more."
            )
        disparity = disparity_of(self._measure)
        bounds = disparity.interval_in_words(*self.bounds(_SLIGHT_CAUSE)).replace(" to ", " and ")
        return (
            f"An unmeasured cause that shifted the odds of belonging to a group by {_SLIGHT_CAUSE} times would leave "
            f"the {disparity.noun} between {bounds}{disparity.unit}."
        )

    def _about_measured_causes(self) -> str:
        if self.measured_odds_ratio <= 1.01:
            return "No measured cause was adjusted for."
        rows, factor = "For nine rows in ten", f"at most {self.measured_odds_ratio:.3g}"
        if self.measured_odds_ratio >= _LARGEST:
            rows, factor = "For one row in ten", f"over {_LARGEST:g}"
        causes = "causes and admissible columns" if self.gap.basis == "like for like" else "causes"
        return f"{rows}, the measured {causes} shift those odds by {factor} times."

    def figure(self) -> Figure:
        """The bounds against the odds ratio."""
        from matplotlib.figure import Figure

        end = max(2.0, 1.15 * (self.odds_ratio or 1), min(1.15 * self.measured_odds_ratio, 5))
        ratios, disparity = np.geomspace(1, end, 20), disparity_of(self._measure)
        lows, highs = disparity.on_axis(np.array([self.bounds(ratio) for ratio in ratios]).T)
        figure = Figure(figsize=(8, 3.4), layout="constrained")
        axes = figure.add_subplot(xlabel="Odds ratio of an unmeasured cause", ylabel=disparity.axis_label)
        axes.fill_between(ratios, lows, highs, color="#0072b2", alpha=0.25, linewidth=0, label="where it could be")
        if self._budget is not None:
            axes.axhline(disparity.on_axis(self._budget.limit), color="#666666", linestyle="--", label="budget")
        if self.odds_ratio is not None:
            axes.axvline(self.odds_ratio, color="#d55e00", label="verdict overturned")
        if 1.01 < self.measured_odds_ratio < end:
            axes.axvline(self.measured_odds_ratio, color="#009e73", linestyle=":", label="the measured causes")
        axes.set(xlim=(1, end), ylim=(0, None))
        figure.legend(loc="outside right center", frameon=False)
        return figure


def _inverse_propensities(table: PropensityWeights, rows: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Returns (rows, sets) weights under which each group stands for everyone, and the (rows, 1) sample weights.

    The ratio of the two is 1 plus the odds against the group that the row is in.
    """
    sample_weight = (
        torch.ones(len(rows), 1).double() if table.sample_weight is None else table.sample_weight[rows, None]
    )
    if table.known is not None:
        sample_weight = sample_weight * table.known[rows, None]
    weights = table.normalised[rows].double()
    totals = table.cells.sums(weights, rows)[table.cells.index[rows]]
    return (weights * sample_weight.sum() / totals).nan_to_num(0), sample_weight


def _measured_odds_ratio(
    table: PropensityWeights, rows: torch.Tensor, weights: torch.Tensor, sample_weight: torch.Tensor
) -> float:
    """Returns the 90th percentile of the factor between a row's odds and its group's overall odds, in the worst set."""
    overall_odds = sample_weight.sum() / table.cells.sums(sample_weight, rows)[table.cells.index[rows]] - 1
    row_odds = weights / sample_weight - 1
    shifts = (row_odds.clamp_min(1e-9) / overall_odds.clamp_min(1e-9)).log().abs()[weights.any(1)]
    if len(shifts) == 0:
        return 1.0
    return min(math.exp(np.quantile(shifts.numpy(), 0.9, axis=0).max()), _LARGEST)


def _worst_split(
    decisions: torch.Tensor, table: PropensityWeights, rows: torch.Tensor, pair: GroupPair
) -> torch.Tensor:
    """Merges classes without an order into a yes or no: whether the pair's first group gets that class more often."""
    weights = table.weights[rows, pair.adjustment_set].double() * (table.stratum[rows] == pair.stratum)
    first, second = (weights * (table.group[rows] == group) for group in pair.groups)
    is_more_common = (first / first.sum() - second / second.sum()) @ decisions.double() > 0
    return decisions.double() @ is_more_common.double()[:, None]


def _levels(column: torch.Tensor, count: int) -> torch.Tensor:
    """Returns each score's bin among `count` quantile bins."""
    cuts = np.quantile(column.numpy(), np.arange(1, count) / count, method="lower")
    return torch.bucketize(column, torch.from_numpy(cuts))


@ignoring_default_device
def hidden_confounding(
    predictions: Rows,
    table: PropensityWeights,
    rows: Rows | None = None,
    *,
    max_gap: float | None = None,
    ids: Any = None,
    budget: Budget | None = None,
    target: Rows | None = None,
    data: Frame | None = None,
    exogenous: bool = False,
    positive: Any = None,
) -> HiddenConfounding:
    """Bounds on the gap if a cause of the groups is missing from the table. Most arguments are `decision_gap`'s.

    Args:
        data: the frame that `table` was fitted to, to see how far the gap moves when each measured cause is left out.
        exogenous: you know that nothing causes the groups. Without admissible columns, `in_words` then says only that.

    Examples:
        >>> table = PropensityWeights(torch.ones(20_000), torch.arange(20_000) % 2)
        >>> found = hidden_confounding(torch.arange(20_000.0), table, max_gap=0.1)
        >>> round(found.odds_ratio, 2), round(found.bounds(2)[1], 2)
        (1.19, 0.35)
    """
    check_table(table)
    budget, table = any_budget_of(max_gap, budget), with_columns(table, data)
    gap = decision_gap(predictions, table, rows, ids=ids, budget=budget, target=target, positive=positive)
    scores, positions, _ = checked_predictions(predictions, table, rows, positive)
    return HiddenConfounding(scores, table, positions, gap, max_gap, target, data, exogenous)


def hidden_causes_in_brief(hidden: HiddenConfounding) -> str:
    """Returns one plain sentence, for a report."""
    if hidden.is_settled:
        return "You declared that nothing causes the groups. If so, no hidden cause can change this result."
    caused = "the groups or the admissible columns" if hidden.gap.basis == "like for like" else "the groups"
    cause = f"A cause of {caused} that is missing from the table"
    if hidden.withstands is not None:
        could = "would not" if hidden.withstands else "could"
        return f"{cause} {could} overturn the verdict, if it were as strong as {next(iter(hidden.moves))}."
    return f"{cause} could change this result, and no data can rule one out."
