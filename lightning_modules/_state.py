"""What a module adds to its checkpoints."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from cifair_reg import FairnessBudget, InterventionalFairnessLoss

from ._budgets import ModuleBudget, SimulatedBudget


@dataclass
class HeldPenalty:
    """Keeps the penalty out of the module's tree: it exists only after `setup`, so no `state_dict` may depend on it."""

    module: InterventionalFairnessLoss | ModuleBudget | None = None
    simulated: SimulatedBudget | None = None
    saved: dict[str, Any] | None = None  # a checkpoint's, until there is a penalty to take it

    def state(self) -> dict[str, Any] | None:
        state = {} if self.module is None else self.module.state_dict()
        if self.module is None or not state:
            return self.saved
        found = {"table_rows": len(self.module.table), "measure": self._measure(), "state": dict(state)}
        if isinstance(self.module, ModuleBudget):
            found["best_checkpoint"] = self.module.best_checkpoint()
        if self.simulated is not None:
            found["simulated"] = {"table_rows": len(self.simulated.table), "state": dict(self.simulated.state_dict())}
        return found

    def _measure(self) -> str | None:
        """What a budget limits, whatever the limit. None for the decision gap."""
        if not isinstance(self.module, ModuleBudget) or self.module.budget.is_plain:
            return None
        return repr(self.module.budget.with_limit(0.5))

    def restore(self) -> None:
        """Loads any `saved` state into the penalty, once both exist.

        A state for a table of another length, or for another kind of budget, is dropped, and the penalty begins anew.
        """
        if self.module is None or self.saved is None:
            return
        saved, self.saved = self.saved, None
        if saved.get("measure") != self._measure() or not _load_if_compatible(self.module, saved):
            return
        if isinstance(self.module, ModuleBudget) and "best_checkpoint" in saved:
            self.module.load_best_checkpoint(saved["best_checkpoint"])
        if self.simulated is not None and "simulated" in saved:
            _load_if_compatible(self.simulated, saved["simulated"])


def _load_if_compatible(module: InterventionalFairnessLoss | FairnessBudget, saved: dict[str, Any]) -> bool:
    """Loads the state if it is for a table of this length and this kind of module, and returns whether it did."""
    if saved["table_rows"] != len(module.table):
        return False
    # A loss and a budget keep their format versions under different keys.
    if module.state_dict().keys().isdisjoint(saved["state"]):
        return False
    module.load_state_dict(saved["state"])
    return True


def plain(value: Any) -> Any:
    """Python's own types in place of numpy's, which `weights_only` refuses."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value
