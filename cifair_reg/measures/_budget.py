"""A budget: what it measures, how noisy that is, what to aim at, and what counts as met.

Every budget limits a *distance* between two groups. For a gap that is the difference of their selection rates. For a
ratio it is how far the ratio falls short of 1, so that four fifths is a limit of 0.2 and smaller is always fairer. For
a mean gap it is the difference of their mean scores, as a share.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Final, Literal

import numpy as np

from . import _wording
from ._power import AT_A_CUT_OFF, AT_EVERY_THRESHOLD, Noise
from ._reference import plain_reference
from ._selection import Favourable, Selection

Equal = Literal["selection", "opportunity", "odds"]
Verdict = Literal["met", "not met", "too few rows to tell"]
UNDECIDED: Final = "too few rows to tell"
MIN_EFFECTIVE_ROWS = 40  # with fewer, a group's rate is mostly noise.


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
        for name in ("max_gap", "min_ratio", "max_mean_gap", "threshold", "top"):
            value = getattr(self, name)
            if value is not None:
                object.__setattr__(self, name, _number(name, value))
        object.__setattr__(self, "reference", plain_reference(self.reference))
        selection_of(self)  # for its checks
        if self.equal not in ("selection", "opportunity", "odds"):
            raise ValueError(f"Expected `equal` to be 'selection', 'opportunity' or 'odds', but got {self.equal!r}.")
        if [self.max_gap, self.min_ratio, self.max_mean_gap].count(None) != 2:
            raise ValueError("A budget has one limit. Give either `max_gap` or `min_ratio`, or `max_mean_gap`.")
        if self.max_mean_gap is not None and not 0 < self.max_mean_gap <= 1:
            raise ValueError(
                f"Expected `max_mean_gap` above 0 and at most 1, as in 0.05 for 5%, but got {self.max_mean_gap}."
            )
        if self.is_mean and (self.has_cut_off or self.equal != "selection"):
            raise ValueError("`max_mean_gap` compares everyone's amounts. Leave out `threshold`, `top` and `equal`.")
        if self.max_gap is not None and not 0 < self.max_gap <= 1:
            raise ValueError(
                f"Expected `max_gap` above 0 and at most 1, as in 0.05 for 5 points, but got {self.max_gap}."
            )
        if self.min_ratio is not None and not 0 < self.min_ratio < 1:
            raise ValueError(
                f"Expected `min_ratio` between 0 and 1, as in 0.8 for four fifths, but got {self.min_ratio}."
            )
        if self.is_ratio and not self.has_cut_off:
            raise ValueError(
                "`min_ratio` needs a cut-off, since at the highest thresholds one person decides the ratio. "
                "Add `threshold` or `top`."
            )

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
        return at_every_threshold(self) and self.equal == "selection" and self.reference is None

    @property
    def limit(self) -> float:
        """The largest distance allowed: `max_gap`, `max_mean_gap`, or 1 - `min_ratio`."""
        return self.max_gap or self.max_mean_gap or round(1 - (self.min_ratio or 0), 12)

    def with_limit(self, limit: float) -> Budget:
        """The same measure, with another largest distance."""
        if self.is_ratio:
            return dataclasses.replace(self, min_ratio=max(1 - limit, 1e-9))
        if self.is_mean:
            return dataclasses.replace(self, max_mean_gap=limit)
        return dataclasses.replace(self, max_gap=limit)

    def distance(self, rate: np.ndarray, other: np.ndarray) -> np.ndarray:
        """How far one selection rate or mean is ahead of another; negative if it is behind. Any reference is first."""
        if self.is_mean and self.reference is not None:
            return selection_of(self).oriented(rate - other) / rate.clip(1e-30)
        if self.is_ratio or self.is_mean:
            return (rate - other) / np.maximum(rate, other).clip(1e-30)
        return rate - other

    def highest_beside(self, rate: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """The rate that is this distance ahead of another."""
        return rate / (1 - distance).clip(1e-30) if self.is_ratio else rate + distance

    def standard_error(self, rates: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Of the distance between two groups, whose rates and effective sizes are stacked along the first axis.

        At every threshold it is that at the noisiest, a rate of one half. A group without rows makes it infinite.
        """
        # Half a row on either side keeps a rate of 0 or 1 from seeming certain.
        rates = (rates * sizes + 0.5) / (sizes + 1) if self.has_cut_off else np.full_like(sizes, 0.5)
        if self.is_ratio:  # a lower rate that chance took far under the budget would seem more certain than it is
            rates = np.maximum(rates, (1 - self.limit) * rates.max(0))
        with np.errstate(divide="ignore"):
            variances = rates * (1 - rates) / sizes
        if not self.is_ratio:
            return np.sqrt(variances.sum(0))
        return rates.min(0) / rates.max(0) * np.sqrt((variances / rates**2).sum(0))

    def aim(self, errors: np.ndarray, *, margin: float | np.ndarray, exact: bool = False) -> np.ndarray:
        """The distance to bring each comparison to, on rows that shape the model, from their standard errors.

        Args:
            errors: one for each comparison.
            margin: standard errors to stay under the limit, since those rows flatter the model.
            exact: whether any distance can be reached on those rows, as by maps. The aim then stops at half the limit.
                Otherwise it stops at what a fair model would show by chance, or noise would flatten the model.
        """
        least = self.limit / 2 if exact else noise_of(self).median_maximum(errors.size) * errors
        return np.maximum(self.limit - margin * errors, least)

    def verdict(self, low: float, high: float) -> Verdict:
        """Whether a distance's whole interval is within the limit, beyond it, or neither."""
        if high <= self.limit:
            return "met"
        return "not met" if low > self.limit else UNDECIDED

    def in_words(self) -> str:
        return _wording.budget_in_words(self)


def _number(name: str, value: Any) -> float:
    if isinstance(value, Budget):
        raise ValueError(f"Expected a number for {name}, but got a Budget. Pass that by name, as budget=.")
    if not (isinstance(value, Real) or hasattr(value, "__float__")):
        raise ValueError(f"Expected a number for {name}, but got {value!r}.")
    return float(value)


class Default(float):
    """An argument's default value, which gives way to a `Budget` where the same number from the caller is an error."""


def budget_of(max_gap: float | None, budget: Budget | None) -> Budget:
    """From the two ways to state one."""
    if budget is None:
        return Budget(max_gap=max_gap)
    if not isinstance(budget, Budget):
        raise ValueError(f"Expected a Budget, such as Budget(max_gap=0.05), but got {budget!r}.")
    if max_gap is not None and not isinstance(max_gap, Default):
        raise ValueError("Give `max_gap` or a Budget, not both. The Budget holds its own limit.")
    return budget


def measure_alike(one: Budget, other: Budget) -> bool:
    """Whether they differ at most in their limits."""
    return _measure_of(one) == _measure_of(other)


def _measure_of(budget: Budget) -> Budget:
    return dataclasses.replace(budget.with_limit(0.5), favourable=budget.favourable or "high")


def any_budget_of(max_gap: float | None, budget: Budget | None) -> Budget | None:
    return None if max_gap is None and budget is None else budget_of(max_gap, budget)


def selection_of(budget: Budget) -> Selection:
    return Selection(budget.threshold, budget.top, budget.favourable)


def depends_on_direction(budget: Budget) -> bool:
    """Whether its figure would change if the other end of the scores were the favourable one."""
    return budget.is_ratio or budget.top is not None or budget.reference is not None or budget.equal == "opportunity"


def at_every_threshold(budget: Budget) -> bool:
    """Whether it limits the gap at every threshold. Otherwise each group has just one figure: a rate or a mean."""
    return not budget.has_cut_off and not budget.is_mean


def limit_name(budget: Budget) -> str:
    """The name of the option that states its limit."""
    if budget.is_ratio:
        return "min_ratio"
    return "max_mean_gap" if budget.is_mean else "max_gap"


def noise_of(budget: Budget) -> Noise:
    return AT_EVERY_THRESHOLD if at_every_threshold(budget) else AT_A_CUT_OFF


def are_measurable(sizes: np.ndarray) -> np.ndarray:
    """A mask of the comparisons that shape a model, from the effective size of each one's smaller group.

    Groups too small to measure are left to the verdict, unless there are no others.
    """
    large = sizes >= MIN_EFFECTIVE_ROWS
    return large if large.any() else sizes > 0
