"""A budget: its fields, the `Disparity` that they state, the target to aim at, and what counts as met."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Final, Literal

import numpy as np

from ._disparity import Disparity
from ._ks_distance import KSDistance
from ._mean_difference import MeanDifference
from ._pairs import plain_reference
from ._rate_disparities import RateDifference, RateRatio
from ._selection import Favourable, Selection

Equal = Literal["selection", "opportunity", "odds"]
Verdict = Literal["met", "not met", "too few rows to tell"]
UNDECIDED: Final = "too few rows to tell"
DISPARITIES = (KSDistance, RateDifference, RateRatio, MeanDifference)
LIMITS = tuple(dict.fromkeys(kind.option for kind in DISPARITIES))  # the fields that state a limit


@dataclass(frozen=True, kw_only=True, repr=False)
class Budget:
    """How far apart the groups' selection rates or mean scores may be, under the worst adjustment set.

    Pass it as `budget=` wherever `max_gap=` is taken, and to `decision_gap` for its interval and verdict.

    Args:
        max_gap: the largest difference; 0.05 is 5 points. Without a cut-off it holds at every threshold.
        min_ratio: in place of `max_gap`, the lowest selection rate over the highest, such as 0.8. It needs a cut-off.
        max_mean_gap: in place of those, for amounts such as pay: the largest difference in mean scores, as a share of
            the higher mean or of the reference's. The means must be positive.
        threshold: a cut-off that selects scores of this or more. It is in the units of the scores that you pass.
        top: a cut-off that selects this share of all rows.
        equal: whose rates are compared: everyone's ("selection"), those of people with a positive outcome
            ("opportunity"), or those of each outcome apart ("odds"). The last two need the true outcomes to train
            and to measure, but not to predict.
        favourable: which end of the scores people want. With "low", as for a risk, a threshold selects the scores at or
            under it, and `top` the lowest. If you do not say, it is "high"; but where the scores then run against a
            given `target`, a verdict that depends on the direction is withheld.
        reference: a group that no other may fall short of. Being ahead of it is allowed. Name it by its value, such as
            "White"; with several sensitive columns, by a dict of a value for each; or by its id, in a table without
            columns.

    Examples:
        >>> Budget(min_ratio=0.8, top=0.05).in_words()
        'a ratio of at least 0.8 when selecting the top 5% of scores'
    """

    max_gap: float | None = None
    min_ratio: float | None = None
    max_mean_gap: float | None = None
    threshold: float | None = None
    top: float | None = None
    equal: Equal = "selection"
    favourable: Favourable | None = None
    reference: Any = field(default=None, hash=False)

    def __post_init__(self) -> None:
        for name in (*LIMITS, "threshold", "top"):
            value = getattr(self, name)
            if value is not None:
                object.__setattr__(self, name, _number(name, value))
        object.__setattr__(self, "reference", plain_reference(self.reference))
        selection_of(self)  # for its checks
        if self.equal not in ("selection", "opportunity", "odds"):
            raise ValueError(f"Expected `equal` to be 'selection', 'opportunity' or 'odds', but got {self.equal!r}.")
        if sum(getattr(self, name) is not None for name in LIMITS) != 1:
            raise ValueError("A budget has one limit. Give either `max_gap` or `min_ratio`, or `max_mean_gap`.")
        disparity_of(self).check()

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in vars(self).items() if value not in (None, "selection"))
        return f"Budget({', '.join(given)})"

    @property
    def is_ratio(self) -> bool:
        return self.min_ratio is not None

    @property
    def is_mean(self) -> bool:
        return self.max_mean_gap is not None

    @property
    def has_cut_off(self) -> bool:
        return self.threshold is not None or self.top is not None

    @property
    def is_plain(self) -> bool:
        """Whether it is what a bare `max_gap` means: everyone's gap at every threshold."""
        return disparity_of(self).uses_published_penalty

    @property
    def limit(self) -> float:
        """The largest distance allowed: `max_gap`, `max_mean_gap`, or 1 - `min_ratio`."""
        return disparity_of(self).limit

    def with_limit(self, limit: float) -> Budget:
        """Returns a budget that measures the same, with another largest distance."""
        return disparity_of(self).with_limit(limit)

    def distance(self, rate: np.ndarray, other: np.ndarray) -> np.ndarray:
        """How far one selection rate or mean is ahead of another; negative if it is behind. Any reference is first."""
        return disparity_of(self).distance(rate, other)

    def highest_beside(self, rate: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """Returns the rate that is `distance` ahead of `rate`."""
        return disparity_of(self).highest_beside(rate, distance)

    def standard_error(self, rates: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Returns the standard error of the distance, from two groups' rates and effective sizes along axis 0.

        Without a cut-off it is that at the noisiest threshold, a rate of one half. A group without rows makes it
        infinite. A mean gap's depends on the amounts, so for that see `GroupPair.standard_error`.
        """
        return disparity_of(self).standard_error(rates, sizes)

    def aim(self, errors: np.ndarray, *, margin: float | np.ndarray, exact: bool = False) -> np.ndarray:
        """Returns the target for each comparison's distance, on rows that shape the model: limit - margin * se.

        Args:
            errors: each comparison's standard error, se.
            margin: standard errors to stay under the limit, since those rows flatter the model.
            exact: whether any distance can be reached on those rows, as by monotone post-processing. The target is then
                at least half the limit. Otherwise it is at least what a fair model would show by chance, since chasing
                noise would flatten the model.
        """
        least = self.limit / 2 if exact else disparity_of(self).noise.median_maximum(errors.size) * errors
        return np.maximum(self.limit - margin * errors, least)

    def verdict(self, low: float, high: float) -> Verdict:
        """Whether a distance's whole interval is within the limit, beyond it, or neither."""
        if high <= self.limit:
            return "met"
        return "not met" if low > self.limit else UNDECIDED

    def in_words(self) -> str:
        return disparity_of(self).in_words()


def _number(name: str, value: Any) -> float:
    if isinstance(value, Budget):
        raise ValueError(f"Expected a number for {name}, but got a Budget. Pass that by name, as budget=.")
    if not (isinstance(value, Real) or hasattr(value, "__float__")):
        raise ValueError(f"Expected a number for {name}, but got {value!r}.")
    return float(value)


class Default(float):
    """An argument's default value, which gives way to a `Budget` where the same number from the caller is an error."""


def budget_of(max_gap: float | None, budget: Budget | None) -> Budget:
    """Returns the budget that a caller stated, either as a bare `max_gap` or as a `Budget`."""
    if budget is None:
        return Budget(max_gap=max_gap)
    if not isinstance(budget, Budget):
        raise ValueError(f"Expected a Budget, such as Budget(max_gap=0.05), but got {budget!r}.")
    if max_gap is not None and not isinstance(max_gap, Default):
        raise ValueError("Give `max_gap` or a Budget, not both. The Budget holds its own limit.")
    return budget


def measure_alike(one: Budget, other: Budget) -> bool:
    """Whether two budgets differ at most in their limits."""
    one, other = (dataclasses.replace(b.with_limit(0.5), favourable=b.favourable or "high") for b in (one, other))
    return one == other


def any_budget_of(max_gap: float | None, budget: Budget | None) -> Budget | None:
    """`budget_of`, or None if the caller stated neither."""
    return None if max_gap is None and budget is None else budget_of(max_gap, budget)


def selection_of(budget: Budget) -> Selection:
    return Selection(budget.threshold, budget.top, budget.favourable)


def disparity_of(budget: Budget | None) -> Disparity:
    """Returns the kind of distance that a budget limits. Without a budget it is the decision gap."""
    budget = budget or ANY_GAP
    return next(kind for kind in DISPARITIES if kind.serves(budget))(budget)


ANY_GAP = Budget(max_gap=1)  # what is measured without a budget
ANY_MEAN_GAP = Budget(max_mean_gap=1)
