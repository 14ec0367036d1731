"""A module's budgets: on its batches, and on any simulated rows. And whether the checkpoint that ships keeps them."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from cifair_reg import Budget, DecisionGap, FairnessBudget, PropensityWeights
from cifair_reg.budget import HeldOut

_OBJECTIVE = "val/objective"


class ModuleBudget(FairnessBudget):
    """It takes the module's own measurement of the validation split, and speaks of checkpoints."""

    def __init__(self, table: PropensityWeights, budget: Budget, **options: Any) -> None:
        super().__init__(table, budget=budget, **options)
        self._notices.mute("units", "observations")  # the module knows its units, and which model ships
        self._best_key: list[Any] = ["", None]
        self._best = HeldOut()

    def training_scalars(self) -> dict[str, float]:
        return self._training_scalars()

    def validated(self, gap: DecisionGap | None, rows: Tensor, savers: Sequence[Any]) -> None:
        """`savers` are the trainer's checkpoint callbacks."""
        self._follow(_chooser(savers))
        self._training.check_held_out(rows)
        self._observe_gap(gap, len(rows))

    def notify_of_shipped_model(self, savers: Sequence[Any]) -> None:
        saver = _chooser(savers)
        self._follow(saver)
        monitor = getattr(saver, "monitor", None)
        advice = f"Choose with ModelCheckpoint(monitor={_OBJECTIVE!r}, mode='min'), which puts the budget first."
        if monitor is None or not self._best.rows:
            self._notify_of_last_model(f" {advice}")
            return
        if monitor.startswith(_OBJECTIVE) and saver.mode == "min":
            advice = f"No checkpoint ranked better. {self._cause_of_miss()}"
        self._notify_of_chosen_model(f"The best checkpoint by {monitor}", self._best, advice)

    def best_checkpoint(self) -> dict[str, Any]:
        return {"key": self._best_key, "limit": self.budget.limit, "held_out": dataclasses.asdict(self._best)}

    def load_best_checkpoint(self, saved: dict[str, Any]) -> None:
        self._best_key, self._best = saved["key"], HeldOut(**saved["held_out"])
        if saved["limit"] != self.budget.limit:  # Lightning keeps its best checkpoint all the same
            self._best = self._best.under(self.budget.limit)

    def _follow(self, saver: Any) -> None:
        """A checkpoint that has become the best since the last validation is the model that it measured."""
        score = getattr(saver, "best_model_score", None)
        key = [getattr(saver, "best_model_path", ""), None if score is None else float(score)]
        if key != self._best_key:
            self._best_key, self._best = key, self._held_out()


def _chooser(savers: Sequence[Any]) -> Any:
    """The first that monitors something. Others only keep the latest checkpoint."""
    return next((saver for saver in savers if getattr(saver, "monitor", None)), None)


class SimulatedBudget(FairnessBudget):
    """It says nothing, since every reported figure is of real rows."""

    def __init__(self, table: PropensityWeights, budget: Budget, **options: Any) -> None:
        # Every rank has the same rows. They are the same people in each group, so they need no debiasing.
        super().__init__(table, budget=budget, **options | {"sync": False, "debias": False})
        self._notices.is_silent = True
