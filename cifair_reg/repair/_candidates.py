"""The one way in which a fit and a repair try candidates, judge them and choose. No test row is read."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from torch import Tensor

from ..budget import BudgetWarning
from ..columns import notify
from ..measures import (
    Budget,
    DecisionGap,
    accuracy_on,
    at_every_threshold,
    compared_pairs,
    decision_gap,
    distance_in_words,
    excess_over,
    large_groups_of,
    reference_in,
)
from ..weights import PropensityWeights

_ABOUT_AS_NEAR = 1.1  # times a distance


class Judged(Protocol):
    @property
    def error(self) -> float: ...

    @property
    def excess(self) -> float: ...

    @property
    def gap(self) -> float: ...


AnyJudged = TypeVar("AnyJudged", bound=Judged)


class Judgement(NamedTuple):
    """`error` is 1 - AUC or the RMSE, and NaN if unknown. `excess` is at most 1 within the budget."""

    error: float
    excess: float
    gap: float


def judged(
    scores: Tensor,
    target: Tensor | None,
    outcomes: Tensor | None,
    table: PropensityWeights,
    budget: Budget,
    seen: np.ndarray,
    val: np.ndarray,
    also: Sequence[DecisionGap] = (),
) -> Judgement:
    """The tensors have a row for each of the table's. Gaps from elsewhere must pass `also`.

    `target` is what the scores predict, and `outcomes` are 1 where it is favourable.
    """
    on_seen, held_out = (
        decision_gap(scores[rows], table, rows, budget=budget, target=None if outcomes is None else outcomes[rows])
        for rows in (seen, val)
    )
    accuracy = {} if target is None else accuracy_on(scores[val], target[val], table.sample_weight_of(val))
    error = accuracy.get("rmse", 1 - accuracy.get("auc", math.nan))
    excess = max(excess_over(budget, one, held_out) for one in (on_seen, *also))
    return Judgement(error, excess, large_groups_of(on_seen).value)


def maps_margin(budget: Budget, table: PropensityWeights) -> float:
    """The standard errors by which maps aim low, since on new rows the worst of many comparisons runs high.

    At a cut-off or for means, it is the median of the largest of as many normal errors as there are pairs. For one pair
    that is 0.
    """
    pairs = compared_pairs(table, reference_in(table, budget.reference)).shape[1]
    pairs = max(pairs, 1) * (2 if budget.equal == "odds" else 1)
    return 2.0 if at_every_threshold(budget) else NormalDist().inv_cdf(0.5 ** (1 / pairs))


def tried_in_turn(
    given: AnyJudged,
    mapped: Callable[[AnyJudged], AnyJudged] | None,
    trained: Callable[[], AnyJudged] | None,
    table: PropensityWeights,
    budget: Budget,
) -> list[AnyJudged]:
    """The given model, and then only as many as it takes: its maps, a training for the budget, and maps of that."""
    found = [given]
    if given.excess <= 1:
        return found
    if mapped is not None:
        found.append(mapped(given))
        if found[-1].excess <= 1 and _maps_suffice(table, budget):
            return found
    if trained is not None:
        found.append(trained())
        if mapped is not None and found[-1].excess > 1:
            found.append(mapped(found[-1]))
    return found


def _maps_suffice(table: PropensityWeights, budget: Budget) -> bool:
    """With one rate a group to even out, and nothing to adjust for, moving thresholds is the most accurate way.

    For means, one percentage for each group is the repair that can be explained to those whom it changes.
    """
    sets = table.adjustment_sets
    is_plain = sets is not None and not table.pooled and not any(any(one.values()) for one in sets)
    return budget.is_mean or (is_plain and budget.equal != "odds")


def best_of(candidates: Sequence[AnyJudged]) -> AnyJudged:
    """The most accurate within the budget, or else of those that come about as near as any.

    Very large penalty weights hurt both measures, so the very nearest is often no better a choice than the next.
    """
    nearest = min(one.excess for one in candidates)
    near = [one for one in candidates if one.excess <= (1 if nearest <= 1 else _ABOUT_AS_NEAR * nearest)]
    return min(near, key=lambda one: one.error)


def notify_of_choice(chosen: Judged, notes: Sequence[str], budget: Budget, kind: str) -> None:
    """`notes` are the chosen one's own, held back until now. `kind` is what it is called."""
    for note in notes:
        notify(note)
    reached = f"{distance_in_words(budget, chosen.gap)} in the rows that shaped it"
    if chosen.excess > 1:
        elsewhere = ", but more in held-out rows or in a slice" if chosen.gap <= budget.limit else ""
        notify(f"No {kind} reached {budget.in_words()}. This came nearest, with {reached}{elsewhere}.", BudgetWarning)
    elif chosen.gap > _ABOUT_AS_NEAR * budget.limit:
        notify(
            f"These rows are too few to hold a {kind} to {budget.in_words()}. This one has {reached}, which chance "
            "could explain."
        )
