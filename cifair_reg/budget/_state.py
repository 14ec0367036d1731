"""A budget's state, and how it is saved: as named tensors on the CPU, none of them in float64.

torch's distributed checkpoint loads into a new module's state, which cannot know the number of outputs. So what is
kept for each output is padded to a fixed number of them. With more, it is saved whole under further keys. That loader
skips those, and the histograms then fill anew within a few thousand rows, under the weight that was reached.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..measures import Budget
from ._arrays import CPU, on
from ._draws import Draws
from ._held_out import HeldOut
from ._histograms import Histograms
from ._steering import Steering

FORMAT_VERSION = 4  # version 3 counts draws in floats, and has no means. `_migration.py` reads the earlier ones.
OTHER_KIND = (
    "This state was saved for another table or kind of budget. Use the same rows, groups, adjustment sets and kind of "
    "budget, or begin without the state."
)
_TERMS = ("limit", "is_ratio", "is_mean", "has_cut_off", "threshold", "top")
_PARTS = ("progress", "steering", "held_out", "best", "histograms")
_OUTPUT_AXES = {"centre": 0, "spread": 0, "top": 0, "recent": 2, "tally": 2}
_MAX_OUTPUTS = 128  # that the padding has room for
_MAX_VALUES = 2**20  # in each padded histogram


@dataclass
class Progress:
    """`calls` and `fresh_rows` count from the last check. `is_observed` until the next training call."""

    outputs: int = 0
    rows: int = 0
    calls: int = 0
    fresh_rows: int = 0
    are_probabilities: bool = True
    is_observed: bool = False


@dataclass
class State:
    """`draws` says how often each of the table's rows has come. `best` is the observation that ranks first."""

    budget: Budget
    is_low: bool
    reference: int  # its place among the groups, or -1
    histograms: Histograms
    draws: Draws
    progress: Progress = field(default_factory=Progress)
    steering: Steering = field(default_factory=Steering)
    held_out: HeldOut = field(default_factory=HeldOut)
    best: HeldOut = field(default_factory=HeldOut)

    @property
    def wide(self) -> Histograms:
        """torch's `get_model_state_dict` looks each key up as an attribute."""
        return self.histograms

    def as_tensors(self) -> dict[str, Tensor]:
        values: dict[str, Any] = {}
        values |= {f"budget.{name}": float(getattr(self.budget, name) or 0) for name in _TERMS}
        values |= {"is_low": self.is_low, "reference": self.reference}
        for part in _PARTS:
            values |= {f"{part}.{name}": on(CPU, value) for name, value in vars(getattr(self, part)).items()}
        for name, axis in _OUTPUT_AXES.items():
            whole = values[f"histograms.{name}"]
            values[f"histograms.{name}"] = _resized(whole, axis, self._room)
            if self.histograms.outputs > self._room:
                values[f"wide.{name}"] = whole
        draws = torch.tensor(on(CPU, self.draws.codes), device=CPU)
        return {"draws": draws} | {name: _as_tensor(value) for name, value in values.items()}

    def with_tensors(self, saved: Mapping[str, Tensor]) -> State:
        """A state for the same table and kind of budget as this one."""
        values: dict[str, Any] = {"budget.is_mean": 0}
        values |= {name: _from_tensor(tensor) for name, tensor in saved.items() if name != "draws"}
        own = self.as_tensors()
        is_alike = all(saved[name].shape == own[name].shape for name in ("draws", "histograms.recent"))
        is_alike &= (values["is_low"], values["reference"]) == (self.is_low, self.reference)
        is_alike &= all(values[f"budget.{name}"] == getattr(self.budget, name) for name in ("has_cut_off", "is_mean"))
        if not is_alike:
            raise ValueError(OTHER_KIND)
        outputs = values["progress.outputs"]
        is_whole = outputs <= self._room or "wide.recent" in values
        for name, axis in _OUTPUT_AXES.items():
            stored = values.get(f"wide.{name}", values[f"histograms.{name}"])
            values[f"histograms.{name}"] = _resized(stored, axis, outputs if is_whole else 0)
        parts = {}
        for part in _PARTS:
            like = getattr(self, part)
            parts[part] = type(like)(**{name: values[f"{part}.{name}"] for name in vars(like)})
        counts = saved["draws"].cpu()
        draws = Draws.of(counts.float().numpy()) if counts.is_floating_point() else Draws(counts.byte().numpy().copy())
        state = dataclasses.replace(self, draws=draws, **parts)
        has_moved = any(values[f"budget.{name}"] != own[f"budget.{name}"].item() for name in _TERMS)
        if has_moved:
            state.forget_observations()
        return state

    def forget_observations(self) -> None:
        """They were judged under another budget."""
        self.held_out, self.best = HeldOut(), HeldOut()
        self.progress.is_observed = False

    @property
    def _room(self) -> int:
        cells, bins, _, columns = self.histograms.recent.shape
        return min(max(_MAX_VALUES // (cells * bins * columns), 1), _MAX_OUTPUTS)


def _resized(array: np.ndarray, axis: int, outputs: int) -> np.ndarray:
    kept = array.take(np.arange(min(outputs, array.shape[axis])), axis)
    return np.pad(kept, [(0, outputs - size if own == axis else 0) for own, size in enumerate(kept.shape)])


def _as_tensor(value: Any) -> Tensor:
    return torch.tensor(value, dtype=torch.int64 if isinstance(value, int) else torch.float32, device=CPU)


def _from_tensor(tensor: Tensor) -> Any:
    return tensor.item() if tensor.ndim == 0 else tensor.cpu().float().numpy().copy()
