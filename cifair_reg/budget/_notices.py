"""What a budget says when it cannot be kept, and why. Each thing is said once."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..diagnostics import Diagnostic, notify
from ..measures import Budget, disparity_of
from ._comparisons import Distances
from ._held_out import HeldOut
from ._steering import Steering

_IDLE_CALLS = 10  # without a gradient
_MISSED_ROWS = 20  # a group is missing from the batches if so many of its rows were due,
_MISSED_SHARE = 0.1  # and under this share of those came
_TRAINED_VARIANCE = 0.25  # of the scores. No untrained model has as much.
_COLLAPSED = 0.05  # of the largest variance so far
_STUCK_CHECKS = 40  # at the weight's limit. With the epochs, that outlasts a learning rate's warm-up.
_STUCK_EPOCHS = 2
_HARDLY_ANY = 1e-4  # of the recent rows, which is under one of them
_MISSES = 3  # observations in a row


class Notices:
    """Finds what a budget should say of a training. Each finding is emitted once, for each model that it is about."""

    def __init__(self) -> None:
        self.is_silent = False
        self.knows_units = False  # of the scores that a threshold is put on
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
        """Counts a call before any training call, in training mode and with gradients on."""
        self._idle_calls += 1
        if self._idle_calls >= _IDLE_CALLS:
            self.once("no-gradient")

    def about_selection(self, budget: Budget, share: float) -> None:
        if share < _HARDLY_ANY or share > 1 - _HARDLY_ANY:
            who = "nobody" if share < 0.5 else "everyone"
            self.once("threshold-selects-all-or-none", threshold=budget.threshold, who=who)

    def about_order(self, shares: np.ndarray, due: np.ndarray, rows: float) -> None:
        """Takes each group's share of the recent `rows`, and of all rows."""
        if ((due * rows >= _MISSED_ROWS) & (shares < _MISSED_SHARE * due)).any():
            self.are_rows_in_order = True
            self.once("rows-in-order-of-group")

    def about_units(self, budget: Budget, are_probabilities: bool) -> None:
        if 0 < (budget.threshold or 0) < 1 and not are_probabilities and not self.knows_units:
            self.once("threshold-in-other-units", threshold=budget.threshold)

    def about_noise(self, budget: Budget, at_best: Distances) -> None:
        errors, disparity = at_best.errors[at_best.is_whole], disparity_of(budget)
        chance = min(disparity.noise.median_maximum(len(errors)) * errors.max(), 1) if len(errors) else 1
        if chance > budget.limit and not self.are_rows_in_order:
            self.once("budget-unmeasurable", budget=disparity, chance=chance)

    def about_steering(self, budget: Budget, steering: Steering, epochs: float) -> None:
        self._largest_variance = max(self._largest_variance, steering.variance)
        has_shrunk = steering.variance < _COLLAPSED * min(self._largest_variance, 1)
        if has_shrunk and self._largest_variance > _TRAINED_VARIANCE and steering.weight > 0:
            self.once("scores-collapsed")
        if steering.checks_at_limit >= _STUCK_CHECKS and epochs >= _STUCK_EPOCHS and not steering.has_narrowed:
            self._over("weight-stuck-at-limit", budget, steering.gap, advice=Diagnostic("weight-at-limit"))

    def about_observations(self, budget: Budget, steering: Steering, held_out: HeldOut) -> None:
        """For a loop that ranks no models, and so will ship a late one."""
        is_improving = held_out.over < self._last_over - held_out.error
        self._misses = self._misses + 1 if held_out.is_surely_beyond and not is_improving else 0
        self._last_over = held_out.over
        if self._misses >= _MISSES and self.is_last_model_shipped:
            self.about_model(Diagnostic("last-model"), budget, held_out, cause_of_miss(budget, steering))

    def about_model(self, model: Diagnostic, budget: Budget, held_out: HeldOut, advice: Diagnostic) -> None:
        if held_out.is_beyond:
            is_in_slice = held_out.is_surely_beyond and held_out.low <= budget.limit
            gap = budget.limit + held_out.over if is_in_slice else held_out.signed
            where = Diagnostic("in-a-slice" if is_in_slice else "in-held-out-rows")
            evidence = {"how": "surely" if held_out.is_surely_beyond else "probably", "rows": held_out.rows}
            self._over("model-over-budget", budget, gap, model=model, where=where, advice=advice, **evidence)

    def about_narrow_miss(
        self, model: Diagnostic, budget: Budget, chosen: HeldOut, last: HeldOut, advice: Diagnostic
    ) -> None:
        """For a chosen model that did not rank as within the budget, although no test finds it beyond.

        The last model may be a standard error over. An earlier one may owe its place to having learned little.
        """
        if chosen.is_beyond or not chosen.over > (chosen.error if chosen == last else 0):
            return
        if abs(chosen.signed) > budget.limit:
            self._over("model-not-within-budget", budget, chosen.signed, model=model, rows=chosen.rows, advice=advice)
        else:
            self._over("unseen-groups-over-budget", budget, budget.limit + chosen.over, model=model, advice=advice)

    def about_early_choice(self, model: Diagnostic, chosen: HeldOut, last: HeldOut, cause: Diagnostic) -> None:
        if last.over > 0 and not chosen.is_beyond and not chosen.is_penalised and last.is_penalised:
            self.once("best-model-predates-penalty", model=model, advice=cause)

    def about_last_batches(self, budget: Budget, steering: Steering, tally: Distances, recent: Distances) -> None:
        """The tally is the more precise. But it lags, and a gap that swings cancels in it."""
        widest = np.abs(recent.signed).max(initial=0)
        if _is_surely_over(budget, recent) or (_is_surely_over(budget, tally) and widest > budget.limit):
            has_settled = steering.weight > 0 and not steering.checks_at_limit and not _is_surely_over(budget, tally)
            advice = Diagnostic("gap-swings") if has_settled else cause_of_miss(budget, steering)
            self._over("last-batches-over-budget", budget, widest, advice=advice)

    def _over(self, code: str, budget: Budget, gap: float, **values: Any) -> None:
        self.once(code, budget=disparity_of(budget), gap=abs(gap), **values)


def cause_of_miss(budget: Budget, steering: Steering) -> Diagnostic:
    if steering.checks_at_limit:
        return Diagnostic("weight-at-limit")
    if steering.checks == 0:
        return Diagnostic("too-few-calls")
    if not steering.has_gap or abs(steering.gap) > 1.25 * max(budget.limit, steering.aim):
        return Diagnostic("weight-rising-to-loss" if steering.loss_scale > 1 else "weight-rising")
    return Diagnostic("overfitted", budget=disparity_of(budget), gap=abs(steering.gap))


def _is_surely_over(budget: Budget, distances: Distances) -> bool:
    critical_z = disparity_of(budget).noise.critical_value(0.05 / max(len(distances.errors), 1))
    return bool((np.abs(distances.signed) - critical_z * distances.errors > budget.limit).any())
