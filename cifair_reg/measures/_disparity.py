"""`Disparity`: the interface that each kind of budget implements.

A disparity is a *distance* between two groups, which is 0 when they are treated alike. Users see its *figure*. The two
differ only for a ratio, whose distance is 1 minus the ratio, so that a smaller distance is always fairer.

To add a kind:

1. Give `Budget` a field for the limit, and add the subclass to `DISPARITIES` in `_budget.py`.
2. Set `option`, `name`, and the words of the last section of the class.
3. Implement `estimate` to measure the distance, and `features` and `in_histograms` to train for it.
4. Override any other member whose default does not fit. The defaults suit a difference in selection rates.
"""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from ..diagnostics import joined, notify
from ..penalty import FeatureTable, Setup
from ..weights import PropensityWeights, Rows
from ._estimate import Measurement
from ._pairs import Estimand, GroupPair, compared_rows
from ._power import AT_A_CUT_OFF, Noise
from ._predictions import cut_off_in_words, selected_in_words
from ._selection import Selection

if TYPE_CHECKING:
    from ._budget import Budget
    from ._verdict import DecisionGap

_AMONG = {"selection": "", "opportunity": " among those with a positive outcome", "odds": " within each outcome"}
_BY_OUTCOME = {"selection": "", "opportunity": " among positives", "odds": " by outcome"}
Inequalities = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class Disparity(ABC):
    """How one budget is measured, trained for, repaired and worded.

    Attributes:
        option: the field of `Budget` that holds the limit.
        name: the key of the figure in logs and summaries.
        noise: the null distribution of the estimated distance, which is how it scatters if the groups are alike.
        takes_amounts: whether the distance compares the scores in their units, so that nobody is selected.
        is_rank_based: whether any increasing function of the scores has the same distance.
        uses_published_penalty: whether training uses the paper's penalty, which evens out everyone's distribution.
        selection: the budget's cut-off and favourable end.
    """

    option = "max_gap"
    name = "budgeted_gap"
    noise = AT_A_CUT_OFF
    takes_amounts = False
    is_rank_based = False
    uses_published_penalty = False

    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self.selection = Selection(budget.threshold, budget.top, budget.favourable)

    # The budget

    @classmethod
    def serves(cls, budget: Budget) -> bool:
        """Whether this is the kind that the budget's fields state. Exactly one kind must say so."""
        return getattr(budget, cls.option) is not None

    def check(self) -> None:
        """Raises unless the budget's fields suit this kind."""
        if not 0 < self.limit <= 1:
            raise ValueError(
                f"Expected `{self.option}` above 0 and at most 1, as in {self.example}, but got {self.limit}."
            )

    @property
    def limit(self) -> float:
        """The largest distance that the budget allows."""
        return self.distance_of(getattr(self.budget, self.option))

    def with_limit(self, limit: float) -> Budget:
        changes: dict[str, Any] = {self.option: self.figure(limit)}
        return dataclasses.replace(self.budget, **changes)

    def figure(self, distance: Any) -> Any:
        """Converts a distance to the figure that users see."""
        return distance

    def distance_of(self, figure: float) -> float:
        """Converts a figure back to a distance."""
        return figure

    @property
    def depends_on_direction(self) -> bool:
        """Whether the distance would change if the other end of the scores were the favourable one."""
        return self.budget.top is not None or self.budget.reference is not None or self.budget.equal == "opportunity"

    @property
    def key(self) -> str | None:
        """A text that says what is measured, whatever the limit, for checkpoints. It is None for the decision gap."""
        return None if self.uses_published_penalty else repr(self.with_limit(0.5))

    # Measuring

    def distance(self, rate: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Returns how far one rate or mean is ahead of the `other`, or negative if behind. A reference goes first."""
        return rate - other

    def standard_error(self, rates: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Approximates the standard error of `distance`, from two groups' rates and effective sizes along axis 0.

        It sets margins and plans tests; `estimate` makes the intervals. The default is sqrt(1 / 4n + 1 / 4m), which
        bounds the standard error of a difference in rates at any threshold.
        """
        with np.errstate(divide="ignore"):
            return np.sqrt((0.25 / sizes).sum(0))

    def check_scores(self, scores: Tensor, table: PropensityWeights, rows: Tensor) -> None:  # noqa: B027
        """Raises a ValueError if the distance is not defined for these (rows, outputs) scores."""

    def can_measure(self, scores: Tensor, table: PropensityWeights, rows: Tensor) -> bool:
        try:
            self.check_scores(scores, table, rows)
        except ValueError:
            return False
        return True

    def are_amounts(self, scores: Tensor, table: PropensityWeights, rows: Tensor) -> bool:
        """Whether the scores are to be reported as amounts, such as pay or prices."""
        return self.takes_amounts

    def notify_of_guessed_class(self, label: str, role: str, option: str) -> None:
        """Tells the user which class was taken for the positive one, if the distance depends on that."""
        notify("positive-class-guessed", label=label, role=role, option=option)

    def apply_cut_off(
        self, selection: Selection, scores: Tensor, table: PropensityWeights, rows: Tensor
    ) -> tuple[Selection, Tensor | None]:
        """Returns the selection as fitted to these rows, and a mask of whom it selects; None without a cut-off."""
        return selection, None

    def measurement(self, scores: Tensor, table: PropensityWeights, rows: Tensor, target: Rows | None) -> Measurement:
        """Returns these rows' weights, with an outcome model of their scores and of any outcomes that are compared."""
        is_by_outcome = target is not None and self.budget.equal != "selection"
        outcomes = compared_rows(self.budget, target, len(rows))[1] if is_by_outcome else None
        return Measurement.of(table, rows, scores, self.takes_amounts, outcomes)

    @abstractmethod
    def estimate(self, estimand: Estimand, measurement: Measurement) -> tuple[list[GroupPair], Noise]:
        """Returns every comparison of two groups with its confidence bounds, and the distances' null distribution."""

    def planned_errors(self, from_sizes: np.ndarray, measure: Callable[[], np.ndarray]) -> np.ndarray:
        """Chooses the standard errors for a power analysis: those `from_sizes` alone, or those of real scores.

        `measure` estimates the latter, and raises if there are no scores.
        """
        return from_sizes

    def favourable_values(self, scores: Tensor, selection: Selection | None, output: int) -> list[Tensor]:
        """Returns the (rows,) values whose weighted means `distance` compares: one tensor for each threshold."""
        return [scores if selection is None else selection.selects(scores, output)]

    def is_exceeded_by(self, rates: np.ndarray, highest: np.ndarray) -> np.ndarray:
        """Masks the groups' overall selection `rates` that are further behind the `highest` than the budget allows."""
        return (self.distance(highest, rates).round(12) > self.limit) & (self.budget.equal == "selection")

    def excess(self, at_margin: Callable[[float], float], in_slices: float, lower_bound: float) -> float:
        """Returns a candidate's distance over the allowed one, in the rows that shaped it. Up to 1 is within budget.

        Args:
            at_margin: gives that ratio for whole groups, if the target is so many standard errors under the limit.
            in_slices: that ratio in the worst slice.
            lower_bound: the largest lower confidence bound, over the limit.
        """
        return max(at_margin(0.5), in_slices)

    # Training

    def scores_of(self, outputs: Tensor, multiclass: bool | None) -> Tensor:
        """Returns the (rows, k) scores to make fair: the outputs as they are, or classes' probabilities from logits."""
        if outputs.shape[1] == 1 or not multiclass:
            return outputs
        return outputs.softmax(1)[:, 1:] if outputs.shape[1] == 2 else outputs.softmax(1)  # of two, one is redundant

    @abstractmethod
    def features(self, setup: Setup) -> FeatureTable:
        """Returns the functions of a score, tabulated by bin, whose means the penalty evens out between groups."""

    @abstractmethod
    def in_histograms(
        self, counts: np.ndarray, amounts: np.ndarray, pairs: np.ndarray, sizes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Estimates the distances in a training's (cells, bins, outputs, sets) weighted `counts`.

        Args:
            amounts: (bins, outputs) the score at each bin's centre.
            pairs, sizes: the (2, pairs) cells to compare, and their (2, pairs, outputs, sets) effective sizes.

        Returns:
            As (pairs, outputs, sets): the distance, which is positive if the second cell or any reference is ahead;
            its standard error; and a base that must be positive for the distance to be defined.
        """

    def generalisation_margin(self, errors: np.ndarray) -> np.ndarray:
        """Returns the standard errors by which a penalised model's training rows understate new rows' distance."""
        return np.zeros_like(errors)

    # Repair

    def highest_beside(self, rate: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """Solves `self.distance(highest, rate) == distance` for the highest rate. Monotone post-processing uses it."""
        return rate + distance

    def inequalities(self, ahead: np.ndarray, behind: np.ndarray, targets: np.ndarray) -> Inequalities:
        """States `distance(ahead, behind) <= targets` linearly, as `x[b] - factor * x[a] + allowance >= 0`.

        `ahead` and `behind` are indices into x, which holds the groups' rates, or for amounts the logarithms of their
        means. It returns the indices a and b, the factors and the allowances. The repairs by multipliers use it.
        """
        return ahead, behind, np.ones_like(targets), targets

    def repair_margin(self, pairs: int) -> float:
        """Returns the standard errors by which a repair aims low: the median maximum of `pairs` normal errors."""
        return NormalDist().inv_cdf(0.5 ** (1 / pairs))

    # Words

    # A figure is shown times `scale`, with `digits` decimals, and then `unit`: 0.05 is "5.0 points".
    scale = 100
    digits = 1
    unit = " points"
    # The figure's short name, as in "the gap runs from 1.0 to 3.0 points". It is also part of a key in logs.
    noun = "gap"
    # What the limit is called, as in "The budget is 5 points". Beside pay, "budget" would read as money.
    limit_name = "budget"
    # The axis label, without a reference group and with one. {} takes any " by outcome" or " among positives".
    axis_labels = "Gap in selection rate{}, points", "Shortfall from the reference{}, points"
    # A figure that stands by itself in a sentence; and what the narrowest provable one is said to be.
    phrase = "a gap of {} points"
    provable = "have a gap under {} points"
    # The end of the figure's interval that is less fair, as in "the upper end comes from [a] and [b]".
    worse_end = "upper"
    # Completes "Leaving out one measured cause moves the ...", before a list of figures.
    change = "gap by this many points"
    # Follows "Each group is compared with [the reference]", to say which side is not limited.
    what_is_allowed = "Being ahead of that group is allowed."
    # A valid limit, for an error message: "Expected ..., as in 0.05 for 5 points".
    example = "0.05 for 5 points"

    def finding(self, gap: DecisionGap) -> str:
        """Returns the clause on one pair, with fields for the groups `ahead` and `behind`, and for the `figure`."""
        return "{behind} is selected {figure} less often than {ahead}"

    @property
    def axis_label(self) -> str:
        return self.axis_labels[self.budget.reference is not None].format(_BY_OUTCOME[self.budget.equal])

    def on_axis(self, distance: Any) -> Any:
        return self.scale * self.figure(distance)

    def figures(self, distance: float, *bounds: float) -> dict[str, float]:
        """Returns the figure and any confidence bounds, under their keys for logs and summaries."""
        figures = [self.figure(distance), *sorted(map(self.figure, bounds))]
        return dict(zip((self.name, f"{self.name}_low", f"{self.name}_high"), figures, strict=False))

    def figure_in_words(self, distance: float) -> str:
        return f"{max(self.on_axis(distance), 0):.{self.digits}f}"

    def interval_in_words(self, low: float, high: float) -> str:
        return " to ".join(map(self.figure_in_words, sorted((low, high), key=self.figure)))

    def distance_in_words(self, distance: float) -> str:
        return self.phrase.format(self.figure_in_words(distance))

    @property
    def limit_in_words(self) -> str:
        return f"{self.scale * getattr(self.budget, self.option):g}{self.unit}"

    def who_is_selected(self, selection: Selection | None, rows: int, output: int) -> str:
        """Returns a sentence on who counts as selected, with a space before it; or nothing."""
        return "" if selection is None else f" {selected_in_words(selection, rows, output)}"

    def scope_in_words(self, selection: Selection | None = None, output: int = -1) -> str:
        """Says who is compared and at what cut-off, after a space. It is empty for everyone without a cut-off."""
        where = f" when selecting {cut_off_in_words(selection or self.selection, output)}"
        return _AMONG[self.budget.equal] + where * self.selection.is_stated

    def _limit_as_stated(self) -> str:
        """Returns the opening of `in_words`, such as "a gap of 5 points"."""
        return self.phrase.format(f"{self.scale * self.limit:.3g}")

    def in_words(self) -> str:
        """States the whole budget: its limit, any reference group, who is compared, and at what cut-off."""
        reference = self.budget.reference
        values = reference if isinstance(reference, tuple) else [reference]
        values = [f"{name}={value}" for name, value in reference.items()] if isinstance(reference, dict) else values
        against = "" if reference is None else f" to the group [{joined(values)}]"
        return self._limit_as_stated() + against + self.scope_in_words()
