"""What every kind of budget must provide. Each kind is a subclass in a file of its own, and `Budget` lists them.

A disparity is a *distance* between two groups, which is 0 when they are treated alike. For a ratio it is 1 minus the
ratio, so that smaller is always fairer. Users see its *figure*, which for a ratio is the ratio itself.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from torch import Tensor

from ..diagnostics import joined, notify
from ..penalty import FeatureTable, Setup
from ..weights import PropensityWeights
from ._cut_off import cut_off_in_words, selected_in_words
from ._pairs import Estimand, GroupPair
from ._power import AT_A_CUT_OFF, Noise
from ._selection import Selection

if TYPE_CHECKING:
    from ._budget import Budget

_AMONG = {"selection": "", "opportunity": " among those with a positive outcome", "odds": " within each outcome"}
_BY_OUTCOME = {"selection": "", "opportunity": " among positives", "odds": " by outcome"}
Inequalities = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class Disparity:
    """How one budget is measured, trained for, repaired and worded. The defaults are those of a difference in rates.

    Attributes:
        option: the field of `Budget` that holds the limit.
        name: that of its figure in logs and summaries.
        noise: how its estimate scatters if the groups are alike.
        takes_amounts: whether it compares the scores in their own units, so that nobody is selected.
        is_rank_based: whether any increasing function of the scores has the same distance.
        uses_published_penalty: whether it trains on the paper's penalty, which evens out everyone's distribution.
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
        return getattr(budget, cls.option) is not None

    def check(self) -> None:
        """Raises unless the budget's fields suit this kind."""
        if not 0 < self.limit <= 1:
            raise ValueError(
                f"Expected `{self.option}` above 0 and at most 1, as in {self.example}, but got {self.limit}."
            )

    @property
    def limit(self) -> float:
        return self.distance_of(getattr(self.budget, self.option))

    def with_limit(self, limit: float) -> Budget:
        changes: dict[str, Any] = {self.option: self.figure(limit)}
        return dataclasses.replace(self.budget, **changes)

    def figure(self, distance: Any) -> Any:
        return distance

    def distance_of(self, figure: float) -> float:
        return figure

    @property
    def depends_on_direction(self) -> bool:
        """Whether the distance would change if the other end of the scores were the favourable one."""
        return self.budget.top is not None or self.budget.reference is not None or self.budget.equal == "opportunity"

    @property
    def key(self) -> str | None:
        """What is measured, whatever the limit, as a checkpoint records it. None for the decision gap."""
        return None if self.uses_published_penalty else repr(self.with_limit(0.5))

    # Measuring

    def distance(self, rate: np.ndarray, other: np.ndarray) -> np.ndarray:
        """How far one group's rate or mean is ahead of another's; negative if it is behind. Any reference is first."""
        return rate - other

    def standard_error(self, rates: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Of `distance`, from two groups' rates and effective sizes along the first axis.

        The default is sqrt(1 / 4n + 1 / 4m), which bounds that of a difference in rates at any threshold.
        """
        with np.errstate(divide="ignore"):
            return np.sqrt((0.25 / sizes).sum(0))

    def check_scores(self, scores: Tensor, table: PropensityWeights, rows: Tensor) -> None:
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
        notify("positive-class-guessed", label=label, role=role, option=option)

    def selected(
        self, selection: Selection, scores: Tensor, table: PropensityWeights, rows: Tensor
    ) -> tuple[Selection, Tensor | None]:
        """If the distance is at a cut-off: the selection as fitted to these rows, and a mask of whom it selects."""
        return selection, None

    def prognostic_target(self, scores: Tensor, is_unbalanced: bool) -> np.ndarray | None:
        """What to predict from the causes, to correct for the imbalance that weights leave. None for no correction.

        Rates go by the scores' ranks. Rates by outcome would also need the outcome predicted, which is not done.
        """
        is_corrected = is_unbalanced and self.budget.equal == "selection"
        return pd.DataFrame(scores.double().numpy()).rank().to_numpy() if is_corrected else None

    def estimate(self, estimand: Estimand, table: PropensityWeights) -> tuple[list[GroupPair], Noise]:
        """Returns every comparison of two groups with its interval, and how their distances scatter by chance."""
        raise NotImplementedError

    def with_bias(self, pair: GroupPair, bias: float, scores: Tensor) -> GroupPair:
        """Widens the interval by what a bias of up to this much in each selection rate could explain."""
        return dataclasses.replace(pair, low=max(pair.low - bias, 0.0), high=min(pair.high + bias, max(pair.high, 1.0)))

    def planned_errors(self, from_sizes: np.ndarray, measure: Callable[[], np.ndarray]) -> np.ndarray:
        """The standard errors to plan a test with: those that the groups' sizes imply, or those of real scores."""
        return from_sizes

    def favourable_values(self, scores: Tensor, selection: Selection | None, output: int) -> list[Tensor]:
        """For one output's scores, the per-row values whose weighted means `distance` compares."""
        return [scores if selection is None else selection.selects(scores, output)]

    def is_exceeded_by(self, rates: np.ndarray, highest: np.ndarray) -> np.ndarray:
        """Masks the selection rates, of everyone in each group, that are further behind than the budget allows."""
        return (self.distance(highest, rates).round(12) > self.limit) & (self.budget.equal == "selection")

    def excess(self, at_margin: Callable[[float], float], in_slices: float, surely: float) -> float:
        """How far a candidate is over what is allowed, in the rows that shaped it. It is within the budget up to 1.

        Args:
            at_margin: the excess of whole groups, over a target that is so many standard errors under the limit.
            in_slices, surely: the excess in slices, and the largest lower confidence bound over the limit.
        """
        return max(at_margin(0.5), in_slices)

    # Training

    def scores_of(self, outputs: Tensor, multiclass: bool | None) -> Tensor:
        """The (rows, scores) to make fair: the outputs as they are, unless they are known to be classes' logits."""
        if outputs.shape[1] == 1 or not multiclass:
            return outputs
        return outputs.softmax(1)[:, 1:] if outputs.shape[1] == 2 else outputs.softmax(1)  # of two, one is a mirror

    def features(self, setup: Setup) -> FeatureTable:
        raise NotImplementedError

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
        raise NotImplementedError

    def generalisation_margin(self, errors: np.ndarray) -> np.ndarray:
        """The standard errors by which a penalised model's training rows understate its distance on new rows."""
        return np.zeros_like(errors)

    # Repair

    def highest_beside(self, rate: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """Solves `distance(highest, rate) == distance` for the highest."""
        return rate + distance

    def inequalities(self, ahead: np.ndarray, behind: np.ndarray, targets: np.ndarray) -> Inequalities:
        """States `distance(ahead, behind) <= targets` as `figure[b] - factor * figure[a] + allowance >= 0`.

        It returns a, b, the factors and the allowances. For amounts, a group's figure is the logarithm of its mean.
        """
        return ahead, behind, np.ones_like(targets), targets

    def repair_margin(self, pairs: int) -> float:
        """The standard errors by which a repair aims low: the median of the largest of so many normal errors."""
        return NormalDist().inv_cdf(0.5 ** (1 / pairs))

    # Words

    example = "0.05 for 5 points"
    noun = "gap"
    unit = " points"
    scale = 100  # from a figure to what is shown
    digits = 1
    worse_end = "upper"
    change = "gap by this many points"
    subject = "selection rates of {}"
    labels = "Gap at the cut-off{}, points", "Shortfall from the reference{}, points"  # of an axis
    titles = "decision gap", "shortfall from the reference"  # like the labels, without a reference and with one
    sizes = "a gap of {} points", "{} points"  # by itself, and after a word that says what it is
    what_is_allowed = "Being ahead of that group is allowed."

    @property
    def title(self) -> str:
        return self.titles[self.budget.reference is not None]

    @property
    def axis_label(self) -> str:
        return self.labels[self.budget.reference is not None].format(_BY_OUTCOME[self.budget.equal])

    def on_axis(self, distance: Any) -> Any:
        return self.scale * self.figure(distance)

    def figures(self, distance: float, *ends: float) -> dict[str, float]:
        """Names the figure, and any ends of its interval, for logs and summaries."""
        figures = [self.figure(distance), *sorted(map(self.figure, ends))]
        return dict(zip((self.name, f"{self.name}_low", f"{self.name}_high"), figures, strict=False))

    def figure_in_words(self, distance: float) -> str:
        return f"{max(self.on_axis(distance), 0):.{self.digits}f}"

    def interval_in_words(self, low: float, high: float) -> str:
        return " to ".join(map(self.figure_in_words, sorted((low, high), key=self.figure)))

    def distance_in_words(self, distance: float) -> str:
        return self.sizes[0].format(self.figure_in_words(distance))

    def size_in_words(self, distance: float) -> str:
        return self.sizes[1].format(self.figure_in_words(distance))

    @property
    def limit_in_words(self) -> str:
        return f"{self.scale * getattr(self.budget, self.option):g}{self.unit}"

    def evidence_in_words(self, pair: GroupPair) -> str:
        return f"differ by {self.figure_in_words(pair.value)} points, and by at least {self.figure_in_words(pair.low)}"

    def who_is_selected(self, selection: Selection | None, rows: int, output: int) -> str:
        """Any sentence on that, with a space before it."""
        return "" if selection is None else f" {selected_in_words(selection, rows, output)}"

    def scope_in_words(self, selection: Selection | None = None, output: int = -1) -> str:
        """Who is compared, and at what cut-off, with a space before it. It is empty for everyone without a cut-off."""
        where = f" when selecting {cut_off_in_words(selection or self.selection, output)}"
        return _AMONG[self.budget.equal] + where * self.selection.is_stated

    def _limit_as_stated(self) -> str:
        return self.sizes[0].format(f"{self.scale * self.limit:.3g}")

    def in_words(self) -> str:
        """The whole budget."""
        reference = self.budget.reference
        values = reference if isinstance(reference, tuple) else [reference]
        values = [f"{name}={value}" for name, value in reference.items()] if isinstance(reference, dict) else values
        against = "" if reference is None else f" to the group [{joined(values)}]"
        return self._limit_as_stated() + against + self.scope_in_words()
