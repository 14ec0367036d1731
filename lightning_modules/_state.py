"""What a module adds to its checkpoints."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from cifair_reg import FairnessBudget, InterventionalFairnessLoss


@dataclass
class HeldPenalty:
    """Keeps the penalty out of the module's tree: it exists only after `setup`, so no `state_dict` may depend on it."""

    module: InterventionalFairnessLoss | FairnessBudget | None = None
    saved: dict[str, Any] | None = None  # a checkpoint's, until there is a penalty to take it

    def state(self) -> dict[str, Any] | None:
        if self.module is None or not (state := self.module.state_dict()):
            return self.saved
        return {"table_rows": len(self.module.table), "measure": self._measure(), "state": dict(state)}

    def _measure(self) -> str | None:
        """What a budget limits, whatever the limit. None for the decision gap."""
        if not isinstance(self.module, FairnessBudget) or self.module.budget.is_plain:
            return None
        return repr(self.module.budget.with_limit(0.5))

    def restore(self) -> None:
        """On another table the rows mean other people, and another kind of budget steers otherwise. It begins anew."""
        if self.module is not None and self.saved is not None:
            same_kind = set(self.saved["state"]) == set(self.module.state_dict())
            same_kind &= self.saved.get("measure") == self._measure()
            if same_kind and self.saved["table_rows"] == len(self.module.table):
                self.module.load_state_dict(self.saved["state"])
            self.saved = None


def plain(value: Any) -> Any:
    """Python's own types in place of numpy's, which `weights_only` refuses."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value
