"""When a budget warns that it cannot be kept, and which cause it names.

The sentences are in `diagnostics/_catalogue.py`, under the codes that are given here.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..diagnostics import Diagnostic, notify
from ..measures import Budget, disparity_of
from ._gaps import Gaps, HeldOut
from ._steering import Steering

_IDLE_CALLS = 10  # so many calls without a gradient are no accident
_MISSED_ROWS = 20  # a group is missing from the batches if so many of its rows were expected,
_MISSED_SHARE = 0.1  # and under this share of those came
_TRAINED_VARIANCE = 0.25  # no untrained model's scores have this variance
_COLLAPSED = 0.05  # scores have collapsed under this share of their largest variance so far
_STUCK_UPDATES = 40  # the weight is stuck after so many updates in a row at its cap,
_STUCK_EPOCHS = 2  # and so many epochs in all. That outlasts a learning rate's warm-up.
_HARDLY_ANY = 1e-4  # as a share of the fast histogram, this is under one row
_MISSES = 3  # a miss is lasting after so many observations in a row


class Notices:
    """Decides which notices a training calls for. Each is emitted once, for each model that it is about.

    Attributes:
        knows_units: whether the caller has made sure that the threshold is in the units of the scores.
        is_last_model_shipped: false if the caller chooses among checkpoints, and will report on the chosen one.
        are_rows_in_order: whether a group has been missing from many batches in a row.
    """

    def __init__(self) -> None:
        self.is_silent = False
        self.knows_units = False
        self.is_last_model_shipped = True
        self.are_rows_in_order = False
        self._given: list[tuple[str, Diagnostic | None]] = []
        self._idle_calls = 0
        self._largest_variance = 0.0
        self._misses = 0
        self._last_over = 0.0

    def once(self, code: str, /, **values: Any) -> None:
        if not self.is_silent and (code, values.get("model")) not in self._given:
            self._given.append((code, values.get("model")))
            notify(code, **values)

    def call_without_gradient(self) -> None:
        """Counts a call that was meant to train, but whose scores had no gradient, before any call that had one."""
        self._idle_calls += 1
        if self._idle_calls >= _IDLE_CALLS:
            self.once("no-gradient")

    def about_selection(self, budget: Budget, share: float) -> None:
        if share < _HARDLY_ANY or share > 1 - _HARDLY_ANY:
            who = "nobody" if share < 0.5 else "everyone"
            self.once("threshold-selects-all-or-none", threshold=budget.threshold, who=who)

    def about_order(self, shares: np.ndarray, expected: np.ndarray, rows: float) -> None:
        """Warns if a group's share of the recent `rows` is far under its `expected` share.

        The shares are of the rows with a finite score, so all are 0 after an overflow.
        """
        if shares.any() and ((expected * rows >= _MISSED_ROWS) & (shares < _MISSED_SHARE * expected)).any():
            self.are_rows_in_order = True
            self.once("rows-in-order-of-group")

    def about_units(self, budget: Budget, are_probabilities: bool) -> None:
        if 0 < (budget.threshold or 0) < 1 and not are_probabilities and not self.knows_units:
            self.once("threshold-in-other-units", threshold=budget.threshold)

    def about_noise(self, budget: Budget, at_best: Gaps) -> None:
        """Warns if a fair model's gap would be over the budget by chance, even at the best precision to be had."""
        errors, disparity = at_best.errors[at_best.is_whole], disparity_of(budget)
        chance = min(disparity.noise.median_maximum(len(errors)) * errors.max(), 1) if len(errors) else 1
        if chance > budget.limit and not self.are_rows_in_order:
            self.once("budget-unmeasurable", budget=disparity, chance=chance)

    def about_steering(self, budget: Budget, steering: Steering, epochs: float) -> None:
        """Warns if the scores have collapsed under the penalty, or the weight stays at its cap to no effect."""
        self._largest_variance = max(self._largest_variance, steering.variance)
        has_shrunk = steering.variance < _COLLAPSED * min(self._largest_variance, 1)
        if has_shrunk and self._largest_variance > _TRAINED_VARIANCE and steering.relative_weight > 0:
            self.once("scores-collapsed")
        if steering.updates_at_cap >= _STUCK_UPDATES and epochs >= _STUCK_EPOCHS and not steering.has_narrowed:
            self._over("weight-stuck-at-cap", budget, steering.gap, advice=Diagnostic("weight-at-cap"))

    def about_observations(self, budget: Budget, steering: Steering, held_out: HeldOut) -> None:
        """Warns of a lasting miss on held-out rows, in a loop that ranks no models and so will ship a late one."""
        is_improving = held_out.over < self._last_over - held_out.error
        self._misses = self._misses + 1 if held_out.is_surely_beyond and not is_improving else 0
        self._last_over = held_out.over
        if self._misses >= _MISSES and self.is_last_model_shipped:
            self.about_model(Diagnostic("last-model"), budget, held_out, cause_of_miss(budget, steering))

    def about_model(self, model: Diagnostic, budget: Budget, held_out: HeldOut, advice: Diagnostic) -> None:
        """Warns if a test finds the model beyond the budget."""
        if held_out.is_beyond:
            is_in_slice = held_out.is_surely_beyond and held_out.low <= budget.limit
            gap = budget.limit + held_out.over if is_in_slice else held_out.signed
            where = Diagnostic("in-a-slice" if is_in_slice else "in-held-out-rows")
            evidence = {"how": "surely" if held_out.is_surely_beyond else "probably", "rows": held_out.rows}
            self._over("model-over-budget", budget, gap, model=model, where=where, advice=advice, **evidence)

    def about_narrow_miss(
        self, model: Diagnostic, budget: Budget, chosen: HeldOut, last: HeldOut, advice: Diagnostic
    ) -> None:
        """Warns if the chosen model did not rank as within the budget, although no test finds it beyond.

        The last model may be a standard error over. An earlier one may owe its place to having learned little.
        """
        if chosen.is_beyond or not chosen.over > (chosen.error if chosen == last else 0):
            return
        if abs(chosen.signed) > budget.limit:
            self._over("model-not-within-budget", budget, chosen.signed, model=model, rows=chosen.rows, advice=advice)
        else:
            self._over("unseen-groups-over-budget", budget, budget.limit + chosen.over, model=model, advice=advice)

    def about_early_choice(self, model: Diagnostic, chosen: HeldOut, last: HeldOut, cause: Diagnostic) -> None:
        """Warns if the chosen model is from before the penalty began, and the last one is over the budget."""
        if last.over > 0 and not chosen.is_beyond and not chosen.is_penalised and last.is_penalised:
            self.once("best-model-predates-penalty", model=model, advice=cause)

    def about_last_batches(self, budget: Budget, steering: Steering, slow: Gaps, fast: Gaps) -> None:
        """Warns if training ended over the budget, by either histogram.

        The slow one is the more precise. But it lags, and a gap that swings cancels in it.
        """
        widest = np.abs(fast.signed).max(initial=0)
        if _has_significant_excess(budget, fast) or (_has_significant_excess(budget, slow) and widest > budget.limit):
            has_settled = steering.relative_weight > 0 and not (
                steering.updates_at_cap or _has_significant_excess(budget, slow)
            )
            advice = Diagnostic("gap-swings") if has_settled else cause_of_miss(budget, steering)
            self._over("last-batches-over-budget", budget, widest, advice=advice)

    def _over(self, code: str, budget: Budget, gap: float, **values: Any) -> None:
        self.once(code, budget=disparity_of(budget), gap=abs(gap), **values)


def cause_of_miss(budget: Budget, steering: Steering) -> Diagnostic:
    """Names the likeliest reason for a model to be over the budget."""
    if steering.updates_at_cap:
        return Diagnostic("weight-at-cap")
    if steering.updates == 0:
        return Diagnostic("too-few-calls")
    if not steering.has_gap or abs(steering.gap) > 1.25 * max(budget.limit, steering.target_gap):
        return Diagnostic("weight-rising-to-loss" if steering.loss_scale > 1 else "weight-rising")
    return Diagnostic("overfitted", budget=disparity_of(budget), gap=abs(steering.gap))


def _has_significant_excess(budget: Budget, gaps: Gaps) -> bool:
    critical_z = disparity_of(budget).noise.critical_value(0.05 / max(len(gaps.errors), 1))
    return bool((np.abs(gaps.signed) - critical_z * gaps.errors > budget.limit).any())
