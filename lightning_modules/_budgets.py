"""A module's budgets, on its batches and on any simulated rows, and whether its best checkpoint keeps them."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from cifair_reg import Budget, DecisionGap, FairnessBudget
from cifair_reg.budget import HeldOut
from cifair_reg.diagnostics import Diagnostic
from cifair_reg.weights import Weights

_OBJECTIVE = "val/objective"


class ModuleBudget(FairnessBudget):
    """A `FairnessBudget` that observes the module's own validation measures, and reports on its best checkpoint."""

    def __init__(self, table: Weights, budget: Budget, knows_units: bool, **options: Any) -> None:
        super().__init__(table, budget=budget, **options)
        self._notices.knows_units = knows_units
        self._notices.is_last_model_shipped = False  # the trainer knows which model ships
        self._best_key: list[Any] = ["", None]
        self._best = HeldOut()

    def training_scalars(self) -> dict[str, float]:
        return self._training_scalars()

    def judged(self, gap: DecisionGap) -> HeldOut:
        return self._training.judged(gap)

    def validated(self, gap: DecisionGap | None, keys: Tensor, callbacks: Sequence[Any]) -> None:
        """Observes the gap of a validation pass. `callbacks` are the trainer's checkpoint callbacks."""
        self._track_best(_monitoring_callback(callbacks))
        self._training.check_held_out(keys)
        self._observe_gap(gap, len(keys))

    def notify_of_shipped_model(self, callbacks: Sequence[Any]) -> None:
        callback = _monitoring_callback(callbacks)
        self._track_best(callback)
        monitor = getattr(callback, "monitor", None)
        if monitor is None or not self._best.rows:
            self._notify_of_last_model(Diagnostic("monitor-objective", cause=self._cause_of_miss()))
            return
        advice = Diagnostic("monitor-objective", cause=None)
        if monitor.startswith(_OBJECTIVE) and callback.mode == "min":
            advice = Diagnostic("no-better-checkpoint", cause=self._cause_of_miss())
        self._notify_of_chosen_model(Diagnostic("best-checkpoint", monitor=monitor), self._best, advice)

    def best_checkpoint(self) -> dict[str, Any]:
        return {"key": self._best_key, "limit": self.budget.limit, "held_out": dataclasses.asdict(self._best)}

    def load_best_checkpoint(self, saved: dict[str, Any]) -> None:
        self._best_key, self._best = saved["key"], HeldOut(**saved["held_out"])
        if saved["limit"] != self.budget.limit:  # Lightning keeps its best checkpoint all the same
            self._best = self._best.under(self.budget.limit)

    def _track_best(self, callback: Any) -> None:
        """If the best checkpoint has changed since the last validation, keeps that validation's measures for it."""
        score = getattr(callback, "best_model_score", None)
        key = [getattr(callback, "best_model_path", ""), None if score is None else float(score)]
        if key != self._best_key:
            self._best_key, self._best = key, self._held_out()


def _monitoring_callback(callbacks: Sequence[Any]) -> Any:
    """The first checkpoint callback that monitors a metric, or None. The others only keep the latest checkpoint."""
    return next((callback for callback in callbacks if getattr(callback, "monitor", None)), None)
