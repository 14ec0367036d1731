"""A budget's state, and how it is saved: as named tensors on the CPU, none of them in float64.

torch's distributed checkpoint loads into a new module's state, which cannot know the number of outputs. So what is
kept for each output is padded to a fixed number of them. With more, it is saved whole under further keys. That loader
skips those, and the histograms then fill anew within a few thousand rows, under the weight that was reached.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..measures import Budget
from ..penalty import CPU, on
from ..weights import Reader
from ._draws import Draws, draws_for
from ._held_out import HeldOut
from ._histograms import Histograms
from ._steering import Steering

# Version 4 has no checksums in its header and no slotted draws. Version 3 counts draws in floats, and has no means.
# `_migration.py` reads the earlier ones.
FORMAT_VERSION = 5
OTHER_KIND = (
    "This state was saved for another table or kind of budget. The rows may be new, but the groups and the kind of "
    "budget must be the same. Otherwise, begin without the state."
)
_TERMS = ("limit", "is_ratio", "is_mean", "has_cut_off", "threshold", "top")
_PARTS = ("progress", "steering", "held_out", "best", "histograms")
_OUTPUT_AXES = {"centre": 0, "spread": 0, "top": 0, "recent": 2, "tally": 2}
_MAX_OUTPUTS = 128  # that the padding has room for
_MAX_VALUES = 2**20  # in each padded histogram


class Header(NamedTuple):
    """Packed into one int64, so that a distributed checkpoint of version 4, which had only that, still loads.

    Attributes:
        groups: a checksum of the groups' names, or 0 if unknown.
        held_out: a checksum of the rows that ranked the best model, or 0.
    """

    version: int
    groups: int
    held_out: int

    def packed(self) -> Tensor:
        return torch.tensor([self.version | self.groups << 8 | self.held_out << 32], device=CPU)

    @classmethod
    def of(cls, saved: Tensor) -> Header:
        number = int(saved[0])
        return cls(number % 2**8, (number >> 8) % 2**24, number >> 32)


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
    """`draws` says how often each row has come. `best` is the observation that ranks first."""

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
        draws = torch.from_numpy(self.draws.saved())
        return {"draws": draws} | {name: _as_tensor(value) for name, value in values.items()}

    def with_tensors(self, saved: Mapping[str, Tensor], reader: Reader, has_same_groups: bool) -> State:
        """The saved state, for this kind of budget and the reader's rows.

        Those may be new rows, with other strata or adjustment sets. The weight then goes on, and the counts of draws or
        the histograms begin anew. Unless it is known that it `has_same_groups`, it must have as many cells.
        """
        values: dict[str, Any] = {"budget.is_mean": 0}
        values |= {name: _from_tensor(tensor) for name, tensor in saved.items() if name != "draws"}
        own = self.as_tensors()
        shape, own_shape = saved["histograms.recent"].shape, own["histograms.recent"].shape
        is_alike = has_same_groups or shape[0] == own_shape[0]
        is_alike &= (values["is_low"], values["reference"]) == (self.is_low, self.reference)
        is_alike &= all(values[f"budget.{name}"] == getattr(self.budget, name) for name in ("has_cut_off", "is_mean"))
        if not is_alike:
            raise ValueError(OTHER_KIND)
        outputs = values["progress.outputs"]
        is_whole = shape == own_shape and (outputs <= self._room or "wide.recent" in values)
        if shape != own_shape:
            values |= {name: _from_tensor(tensor) for name, tensor in own.items() if name.startswith("histograms.")}
            values = {name: value for name, value in values.items() if not name.startswith("wide.")}
        for name, axis in _OUTPUT_AXES.items():
            stored = values.get(f"wide.{name}", values[f"histograms.{name}"])
            values[f"histograms.{name}"] = _resized(stored, axis, outputs if is_whole else 0)
        parts = {}
        for part in _PARTS:
            like = getattr(self, part)
            parts[part] = type(like)(**{name: values[f"{part}.{name}"] for name in vars(like)})
        counts = saved["draws"].cpu()
        draws = draws_for(reader, (counts.float() if counts.is_floating_point() else counts.byte()).numpy().copy())
        state = dataclasses.replace(self, draws=draws, **parts)
        has_other_rows = counts.shape != own["draws"].shape
        if has_other_rows:
            state.progress.rows = 0
        has_moved = any(values[f"budget.{name}"] != own[f"budget.{name}"].item() for name in _TERMS)
        if has_moved or has_other_rows:
            state.forget_observations()
        return state

    def forget_observations(self) -> None:
        """They were judged under another budget, or on other rows."""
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
