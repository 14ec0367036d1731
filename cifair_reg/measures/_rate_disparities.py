"""The difference and the ratio of two groups' selection rates at one cut-off."""

from __future__ import annotations

import dataclasses
import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..penalty import BINS, CENTRES, FeatureTable, Setup, step_and_slope
from ..weights import PropensityWeights
from ._cut_off import applied, cell_rates, deciding_outputs, design_effect
from ._disparity import Disparity, Inequalities
from ._intervals import Interval, difference_ends, rate_interval, ratio_ends
from ._pairs import Estimand, GroupPair, compared_pairs, named_pairs
from ._power import AT_A_CUT_OFF, Noise
from ._selection import Selection

if TYPE_CHECKING:
    from ._budget import Budget

_VALUES_AT_ONCE = 2**22


class RateDifference(Disparity):
    """p - q, for the shares of two groups that a cut-off selects. Its interval is Newcombe's."""

    _edges = slice(BINS // 2 - 1, BINS // 2)  # in training, scores are measured from the cut-off

    @classmethod
    def serves(cls, budget: Budget) -> bool:
        return super().serves(budget) and budget.has_cut_off

    def standard_error(self, rates: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """sqrt(p (1 - p) / n + q (1 - q) / m). A group without rows makes it infinite."""
        rates = _away_from_ends(rates, sizes)
        with np.errstate(divide="ignore"):
            return np.sqrt((rates * (1 - rates) / sizes).sum(0))

    def selected(
        self, selection: Selection, scores: Tensor, table: PropensityWeights, rows: Tensor
    ) -> tuple[Selection, Tensor | None]:
        return applied(selection, scores, table, rows)

    def estimate(self, estimand: Estimand, table: PropensityWeights) -> tuple[list[GroupPair], Noise]:
        assert estimand.selected is not None
        steps = {output: estimand.selected[:, output, None] for output in deciding_outputs(estimand.scores)}
        return self.at_thresholds(estimand, table, steps), self.noise

    def at_thresholds(self, estimand: Estimand, table: PropensityWeights, steps: dict[int, Tensor]) -> list[GroupPair]:
        """Estimates the largest distance over a few thresholds. `steps` has a (rows, thresholds) mask by output."""
        cells = compared_pairs(table, estimand.reference)
        found = []
        is_one_sided = estimand.reference is not None
        for (outcome, mask), (output, selected) in itertools.product(estimand.compared.items(), steps.items()):
            rows, selected = estimand.rows[mask], selected[mask]
            each = [cell_rates(table, rows, column) for column in selected.T]
            rates, sizes = (
                np.stack(part, 2)[cells] for part in zip(*each, strict=True)
            )  # (2, pairs, sets, thresholds)
            sizes = sizes / design_effect(table, rows, selected)[:, None]
            which, index = np.nonzero((sizes[..., 0] > 0).all(0))
            found.append((outcome, output, cells[:, which], index, rates[:, which, index], sizes[:, which, index]))

        # The lower end takes Bonferroni's correction, since the largest of many estimates runs high. The upper end
        # needs none, since it must hold only for the one comparison that is truly the largest.
        count = max(sum(rates[0].size for *_, rates, _ in found), 1)
        criticals = (
            AT_A_CUT_OFF.critical_value(2 * estimand.tail / count),
            AT_A_CUT_OFF.critical_value(2 * estimand.tail),
        )
        pairs: list[GroupPair] = []
        for outcome, output, own, index, rates, sizes in found:
            is_ahead = (rates[0] >= rates[1]) | is_one_sided
            rates, sizes = (np.where(is_ahead, part, part[::-1]) for part in (rates, sizes))
            values, ends = self.distance(*rates), []
            for end, critical in enumerate(criticals):
                ahead, behind = (rate_interval(rates[side], sizes[side], critical) for side in (0, 1))
                low, high, if_reversed = self._bounds(ahead, behind)
                ends.append((low, high if is_one_sided else np.maximum(high, if_reversed))[end].clip(0, 1))
            numbers = np.stack([values.clip(0), *ends, self.standard_error(rates, sizes)]).max(2)
            own = np.where(is_ahead[np.arange(len(values)), values.argmax(1)], own, own[::-1])
            pairs += named_pairs(table, numbers, own, index, output, outcome)
        return pairs

    def _bounds(self, ahead: Interval, behind: Interval) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distance's lower and upper bound, and its upper bound if the other group is truly the one ahead."""
        low, high = difference_ends(ahead, behind)
        return low, high, -low

    def features(self, setup: Setup) -> FeatureTable:
        """Whether a row is selected; and, unless only a shortfall from a reference counts, whether it is not.

        A shift of all scores is projected out, so the task alone decides how many are selected. At the usual limit of
        0.05, the scale makes the penalty weight equal to the force on a selection rate.
        """
        selected, slope = step_and_slope(CENTRES)
        count = 2 if self.budget.reference is None else 1
        return FeatureTable(
            values=torch.stack([selected, 1 - selected], 1)[:, :count],
            slopes=torch.stack([slope, -slope], 1)[:, :count],
            directions=torch.ones_like(slope)[None],
            moment_weights=slope[None],
            scale=10,
            first_weight=0.015,
            memory_share=0.5,  # a few rows near the cut-off move a rate quickly, so a longer lag makes it swing
        )

    def in_histograms(
        self, counts: np.ndarray, amounts: np.ndarray, pairs: np.ndarray, sizes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return largest_at_edges(self, counts, self._edges, pairs, sizes)


class RateRatio(RateDifference):
    """1 - q / p, for selection rates p >= q. Its interval is Donner and Zou's."""

    option, name, noun = "min_ratio", "ratio", "ratio"
    example, unit, scale, digits, worse_end, change = "0.8 for four fifths", "", 1, 2, "lower", "ratio by"
    labels = "Ratio at the cut-off{}", "Ratio to the reference{}"
    titles = "ratio of selection rates", "ratio of selection rates"
    sizes = "a ratio of {}", "a ratio of {}"
    depends_on_direction = True

    @classmethod
    def serves(cls, budget: Budget) -> bool:
        return budget.min_ratio is not None

    def check(self) -> None:
        if not 0 < (ratio := self.budget.min_ratio or 0.0) < 1:
            raise ValueError(f"Expected `min_ratio` between 0 and 1, as in {self.example}, but got {ratio}.")
        if not self.selection.is_stated:
            raise ValueError(
                "`min_ratio` needs a cut-off, since at the highest thresholds one person decides the ratio. "
                "Add `threshold` or `top`."
            )

    def with_limit(self, limit: float) -> Budget:
        return dataclasses.replace(self.budget, min_ratio=max(1 - limit, 1e-9))

    def figure(self, distance: Any) -> Any:
        return 1 - distance

    def distance_of(self, figure: float) -> float:
        return round(1 - figure, 12)

    def distance(self, rate: np.ndarray, other: np.ndarray) -> np.ndarray:
        return (rate - other) / np.maximum(rate, other).clip(1e-30)

    def standard_error(self, rates: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """By the delta method. A lower rate counts as at least what the limit allows, or it would seem too certain."""
        rates = _away_from_ends(rates, sizes)
        rates = np.maximum(rates, (1 - self.limit) * rates.max(0))
        with np.errstate(divide="ignore"):
            return rates.min(0) / rates.max(0) * np.sqrt((rates * (1 - rates) / sizes / rates**2).sum(0))

    def _bounds(self, ahead: Interval, behind: Interval) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        least, most = ratio_ends(behind, ahead)
        return 1 - most, 1 - least, 1 - 1 / most.clip(1e-300)

    def with_bias(self, pair: GroupPair, bias: float, scores: Tensor) -> GroupPair:
        """Any bias in small rates can explain any ratio."""
        return super().with_bias(pair, 1.0, scores)

    def features(self, setup: Setup) -> FeatureTable:
        """A ratio is never many times its limit, as a gap can be. So its weight grows slowly, and must begin higher."""
        return super().features(setup)._replace(scale=2.5, first_weight=0.2, is_relative=True)

    def highest_beside(self, rate: np.ndarray, distance: np.ndarray) -> np.ndarray:
        return rate / (1 - distance).clip(1e-30)

    def inequalities(self, ahead: np.ndarray, behind: np.ndarray, targets: np.ndarray) -> Inequalities:
        return ahead, behind, 1 - targets, np.zeros_like(targets)

    def evidence_in_words(self, pair: GroupPair) -> str:
        return f"have a ratio of {1 - pair.value:.2f}, and of at most {1 - pair.low:.2f}"

    def _limit_as_stated(self) -> str:
        return f"a ratio of at least {self.limit_in_words}"


def _away_from_ends(rates: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Adds half a row on either side, so that a rate of 0 or 1 does not seem certain."""
    return (rates * sizes + 0.5) / (sizes + 1)


def largest_at_edges(
    disparity: Disparity, counts: np.ndarray, edges: slice, pairs: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`Disparity.in_histograms` for selection rates: the distance furthest from 0, with a threshold at each edge."""
    below = counts.cumsum(1, dtype=float)
    rates = 1 - below[:, :-1][:, edges] / below[:, -1:].clip(1e-300)
    step, signed = _VALUES_AT_ONCE // rates[0].size + 1, []
    for start in range(0, pairs.shape[1] + 1, step):
        first, second = pairs[:, start : start + step]
        distances = disparity.distance(rates[second], rates[first])
        highest, lowest = distances.max(1), distances.min(1)
        is_one_sided = disparity.budget.reference is not None
        signed.append((-lowest).clip(0) if is_one_sided else np.where(highest >= -lowest, highest, lowest))
    errors = disparity.standard_error(rates[pairs, 0], sizes)
    return np.concatenate(signed), errors, np.ones_like(errors)
