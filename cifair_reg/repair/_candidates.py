"""How a fit and a repair try candidates, judge them and choose, and the `Result` that they end with."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from ..diagnostics import Diagnostic, emit, notify
from ..measures import (
    Budget,
    Changes,
    DecisionGap,
    Measured,
    Selection,
    accuracy_on,
    decision_gap,
    disparity_of,
    excess_over,
    large_groups_of,
    notify_of_large_loss,
    who_gains,
)
from ..weights import PropensityWeights
from ._correction import Correction
from ._fitting import maps_suffice
from ._maps import Repair
from ._shift import GroupShift

_ABOUT_AS_NEAR = 1.1  # times a distance


@dataclass(frozen=True)
class Candidate:
    """A model or a repair that was tried, as judged without the test rows.

    Attributes:
        error: on the validation rows, 1 - AUC or the RMSE; without a target, how far the scores moved.
        excess: the largest distance over what is allowed for it. It is at most 1 within the budget.
        gap: the distance in the rows that shaped it.
        penalty_weight, unfairness, train_loss, val_loss: those of a training.
        correction, maps: the parts of a repair.
        diagnostics: the findings of making it, which the user hears of only if it is chosen.
    """

    name: str
    error: float
    excess: float
    gap: float
    penalty_weight: float = 0.0
    unfairness: float | None = None
    train_loss: float = math.nan
    val_loss: float = math.nan
    correction: Correction | None = None
    maps: Repair | None = None
    diagnostics: Sequence[Diagnostic] = ()

    @property
    def is_mapped(self) -> bool:
        return self.name.endswith("maps")

    def figures(self) -> dict[str, Any]:
        """Its name and numbers, as a run folder stores them."""
        trained = () if self.unfairness is None else ("penalty_weight", "unfairness", "train_loss", "val_loss")
        return {name: getattr(self, name) for name in ("name", "error", "excess", "gap", *trained)}

    @property
    def shift(self) -> GroupShift | None:
        """Its shift by the groups' probabilities, if it has one."""
        first = None if self.correction is None else self.correction.network[0]
        return first if isinstance(first, GroupShift) else None

    def repaired(self, scores: Tensor, inputs: Tensor, table: PropensityWeights) -> Tensor:
        """For all of the table's rows."""
        scores = scores if self.correction is None else self.correction(scores, inputs)
        return scores if self.maps is None else self.maps(scores, table.group, table.stratum)


@dataclass(frozen=True)
class Result:
    """What a fit, a repair, an audit or an estimator ends with. An audit has no candidates and changes no scores.

    Attributes:
        final: the measures of the scores that the verdict is about, on rows that played no part.
        baseline: those before the penalty, the repair or the adjustment, on the same rows.
        scores: for all rows, before and after the penalty or the repair.
    """

    final: Measured
    baseline: Measured | None = None
    candidates: Sequence[Candidate] = ()
    chosen: Candidate | None = None
    scores: tuple[Tensor, ...] = ()

    def changes(self, frame: pd.DataFrame, output: int, selection: Selection, is_repair: bool) -> Changes:
        """Who gains and who loses on one output, with a notice of any large loss. Without a cut-off, in amounts."""
        before, after = (scores[:, output] for scores in self.scores)
        cut_off: dict[str, Any] = {"threshold": selection.threshold, "top": selection.top}
        found = who_gains(before, after, self.final.table, frame, **cut_off, favourable=selection.favourable)
        notify_of_large_loss(found, is_repair)
        return found


def judged(
    name: str,
    scores: Tensor,
    target: Tensor | None,
    outcomes: Tensor | None,
    table: PropensityWeights,
    budget: Budget,
    seen: np.ndarray,
    val: np.ndarray,
    also: Sequence[DecisionGap] = (),
) -> Candidate:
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
    return Candidate(name, error, excess, large_groups_of(on_seen).value)


def tried_in_turn(
    given: Candidate,
    mapped: Callable[[Candidate], Candidate] | None,
    trained: Callable[[], Candidate] | None,
    table: PropensityWeights,
    budget: Budget,
) -> list[Candidate]:
    """The given model, and then only as many as it takes: its maps, a training for the budget, and maps of that."""
    found = [given]
    if given.excess <= 1:
        return found
    if mapped is not None:
        found.append(mapped(given))
        if found[-1].excess <= 1 and maps_suffice(table, budget):
            return found
    if trained is not None:
        found.append(trained())
        if mapped is not None and found[-1].excess > 1:
            found.append(mapped(found[-1]))
    return found


def best_of(candidates: Sequence[Candidate]) -> Candidate:
    """The most accurate within the budget, or else of those that come about as near as any.

    Very large penalty weights hurt both measures, so the very nearest is often no better a choice than the next.
    """
    nearest = min(one.excess for one in candidates)
    near = [one for one in candidates if one.excess <= (1 if nearest <= 1 else _ABOUT_AS_NEAR * nearest)]
    return min(near, key=lambda one: one.error)


def notify_of_choice(chosen: Candidate, budget: Budget, kind: str) -> None:
    """Emits the chosen candidate's findings, and says if it misses the budget. `kind` is "model" or "repair"."""
    emit(*chosen.diagnostics)
    values = {"kind": kind, "budget": disparity_of(budget), "gap": chosen.gap}
    if chosen.excess > 1:
        elsewhere = Diagnostic("over-elsewhere") if chosen.gap <= budget.limit else ""
        notify("no-candidate-within-budget", **values, elsewhere=elsewhere)
    elif chosen.gap > _ABOUT_AS_NEAR * budget.limit:
        notify("too-few-rows-to-choose", **values)
