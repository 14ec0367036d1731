"""A budget's state, how it is saved, and how every format version is read.

It is saved as named tensors on the CPU, none of them in float64. torch's distributed checkpoint loads into a new
module's state, which cannot know the number of outputs. So what is kept for each output is padded to a fixed number of
them. With more, it is also saved whole, under `wide.` keys. That loader skips those, and the histograms then fill anew
within a few thousand rows, under the weight that was reached.

How each format version differs from the next:

    4     has no checksums in its header and no slotted draws, and codes each count of draws in a byte. Its
          `progress.calls` holds nothing else.
    3     counts draws in floats, and has no budgets on means.
    1, 2  are a vector of numbers and a ring of recent rows. The weight, the gap and the counts of draws carry over.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..measures import Budget
from ..penalty import CPU, on, rounded_to_float32
from ._draws import MAX_DRAWS, DrawCounts
from ._gaps import Comparisons, HeldOut
from ._histograms import Histograms
from ._steering import Steering

FORMAT_VERSION = 5
HEADER_KEY = "_extra_state"
_PREFIX = "_training.state."  # of all other keys
_RING_KEY = "_loss.recent._extra_state"  # in versions 1 and 2
_OTHER_KIND = (
    "This state was saved for another table or kind of budget. The rows may be new, but the groups and the kind of "
    "budget must be the same. Otherwise, begin without the state."
)

# Each field of these parts is stored as "part.field", or under the released key that is given here.
_PARTS = ("progress", "steering", "held_out", "best", "histograms")
_STORED_AS = {
    "steering.multiplier": "steering.level",
    "steering.window_rows": "steering.rows",
    "steering.target_gap": "steering.aim",
    "steering.updates": "steering.checks",
    "steering.updates_at_cap": "steering.checks_at_limit",
    "histograms.top_offset": "histograms.top",
    "histograms.fast": "histograms.recent",
    "histograms.slow": "histograms.tally",
    "histograms.total_draw_weight": "histograms.shares",
    "histograms.fast_rows": "histograms.recent_rows",
    "histograms.slow_rows": "histograms.tally_rows",
}
_OUTPUT_AXES = {"centre": 0, "spread": 0, "top": 0, "recent": 2, "tally": 2}  # in the stored histograms
_MAX_OUTPUTS = 128  # that the padding has room for
_MAX_VALUES = 2**20  # in each padded histogram

_BUDGET_FIELDS = ("limit", "is_ratio", "is_mean", "has_cut_off", "threshold", "top")
_MUST_MATCH = {"budget.has_cut_off", "budget.is_mean", "is_low", "reference"}  # for a state to load

# The count of draws that each code of version 4 stands for: itself up to 127, and then 8% more than the last.
_COUNTS_OF_CODES = np.append(np.arange(127), np.ceil(127 * 1.08 ** np.arange(129)))


class AnyKey:
    """Has every public attribute, and is its value.

    torch's `get_model_state_dict` follows each key of a state dict as a chain of attributes, and discards what it
    finds. The stored keys all begin with `_training`, so a `FairnessBudget` has one of these under that name.
    """

    def __getattr__(self, name: str) -> AnyKey:
        if name.startswith("_"):
            raise AttributeError(name)
        return self


class Header(NamedTuple):
    """Three numbers that are packed into one int64, since a distributed checkpoint of version 4 has room for no more.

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
    def checked(cls, saved: Mapping[str, Tensor], expected_groups: int) -> Header:
        """Reads a saved state's header, and refuses an unknown version or other groups."""
        number = int(saved[HEADER_KEY][0])
        version, groups = number % 2**8, (number >> 8) % 2**24
        if version not in range(1, FORMAT_VERSION + 1):
            raise ValueError(f"Expected a budget of format version 1 to {FORMAT_VERSION}, but got {version}. Upgrade.")
        if groups not in (0, expected_groups):
            raise ValueError(_OTHER_KIND)
        return cls(version, groups, number >> 32)


@dataclass
class Progress:
    """How far training has come.

    Attributes:
        outputs, rows: the scores for each row, which is 0 before the first call; and the rows of all calls.
        calls, fresh_rows: the calls and rows since the last update. Rows count here once they have been read.
        usual_rows: the mean rows of a call, on all ranks together, as last counted. It is 0 until that is known.
        has_recounted: whether the counts of draws are recent enough for the next update.
        are_probabilities: whether all scores that were read lie from 0 to 1. They are then binned as logits.
        is_observed: whether held-out rows have been observed since the last training call.
    """

    outputs: int = 0
    rows: int = 0
    calls: int = 0
    fresh_rows: int = 0
    are_probabilities: bool = True
    is_observed: bool = False
    usual_rows: int = 0
    has_recounted: bool = False

    def packed(self) -> dict[str, Any]:
        """The last two fields share the key of `calls`, since a distributed checkpoint can load no new key."""
        fields = dataclasses.asdict(self)
        fields["calls"] |= fields.pop("has_recounted") << 31 | fields.pop("usual_rows") << 32
        return fields

    def unpack(self) -> None:
        self.usual_rows, self.has_recounted = self.calls >> 32, bool(self.calls >> 31 & 1)
        self.calls &= 2**31 - 1


@dataclass
class State:
    """All that a training needs to resume exactly.

    Attributes:
        is_low: whether low scores are the selected ones.
        reference: the reference group's index among the groups, or -1.
        held_out, best: the latest measurement on held-out rows, and the one with the lowest objective.
    """

    budget: Budget
    is_low: bool
    reference: int
    histograms: Histograms
    draws: DrawCounts
    progress: Progress
    steering: Steering = field(default_factory=Steering)
    held_out: HeldOut = field(default_factory=HeldOut)
    best: HeldOut = field(default_factory=HeldOut)

    def forget_observations(self) -> None:
        """Drops the held-out measurements, which do not hold under another budget or for other rows."""
        self.held_out, self.best = HeldOut(), HeldOut()
        self.progress.is_observed = False

    def as_tensors(self, is_alone: bool) -> dict[str, Tensor]:
        """Unless it `is_alone`, a rank leaves out its own draws since the last recount, so that all save the same."""
        values = self._settings()
        for part in _PARTS:
            values |= {_key(part, name): on(CPU, value) for name, value in self._fields_of(part).items()}
        for name, axis in _OUTPUT_AXES.items():
            whole = values[f"histograms.{name}"]
            values[f"histograms.{name}"] = _resized(whole, axis, self._padded_outputs)
            if self.histograms.outputs > self._padded_outputs:
                values[f"wide.{name}"] = whole
        draws = torch.from_numpy(self.draws.saved(is_alone))
        return {_PREFIX + "draws": draws} | {_PREFIX + key: _as_tensor(value) for key, value in values.items()}

    def restore(self, saved: Mapping[str, Tensor], header: Header) -> None:
        """Fills this new state from one of format version 3 or later.

        That may be of other rows, strata or adjustment sets. The weight then goes on, and the counts of draws or the
        histograms stay empty. If the header has no checksum of the groups, the number of cells must be the same.
        """
        tensors = {key.removeprefix(_PREFIX): tensor for key, tensor in saved.items()}
        draws = _counts_of_draws(tensors.pop("draws"), header.version)
        values: dict[str, Any] = {"budget.is_mean": 0} | {key: _from_tensor(tensor) for key, tensor in tensors.items()}
        changed = {key for key, value in self._settings().items() if values[key] != rounded_to_float32(value)}
        cells, bins, _, columns = self.histograms.fast.shape
        shape, outputs = values["histograms.recent"].shape, values["progress.outputs"]
        if changed & _MUST_MATCH or (not header.groups and shape[0] != cells):
            raise ValueError(_OTHER_KIND)

        for name, axis in _OUTPUT_AXES.items():
            stored = values.get(f"wide.{name}", values[f"histograms.{name}"])
            values[f"histograms.{name}"] = _resized(stored, axis, outputs)
        has_all_outputs = outputs <= self._padded_outputs or "wide.recent" in values
        has_histograms = has_all_outputs and shape == (cells, bins, self._padded_outputs, columns)
        for part in _PARTS:
            if part != "histograms" or has_histograms:
                new = getattr(self, part)
                setattr(self, part, type(new)(**{name: values[_key(part, name)] for name in self._fields_of(part)}))
        self.progress.unpack()

        has_same_rows = draws.shape == self.draws.shape
        if has_same_rows:
            self.draws = type(self.draws)(draws)
        else:
            self.progress.rows, self.progress.has_recounted = 0, False
        if changed or not has_same_rows:
            self.forget_observations()

    def _fields_of(self, part: str) -> dict[str, Any]:
        return self.progress.packed() if part == "progress" else vars(getattr(self, part))

    def _settings(self) -> dict[str, Any]:
        """What is stored of the budget, to be compared on loading."""
        fields = {f"budget.{name}": float(getattr(self.budget, name) or 0) for name in _BUDGET_FIELDS}
        return fields | {"is_low": self.is_low, "reference": self.reference}

    @property
    def _padded_outputs(self) -> int:
        cells, bins, _, columns = self.histograms.fast.shape
        return min(max(_MAX_VALUES // (cells * bins * columns), 1), _MAX_OUTPUTS)


def _key(part: str, name: str) -> str:
    return _STORED_AS.get(f"{part}.{name}", f"{part}.{name}")


def _resized(array: np.ndarray, axis: int, outputs: int) -> np.ndarray:
    """Cuts the array, or pads it with zeros, to this length along one axis."""
    kept = array.take(np.arange(min(outputs, array.shape[axis])), axis)
    return np.pad(kept, [(0, outputs - size if dim == axis else 0) for dim, size in enumerate(kept.shape)])


def _as_tensor(value: Any) -> Tensor:
    return torch.tensor(value, dtype=torch.int64 if isinstance(value, int) else torch.float32, device=CPU)


def _from_tensor(tensor: Tensor) -> Any:
    return tensor.item() if tensor.ndim == 0 else tensor.cpu().float().numpy().copy()


def _counts_of_draws(saved: Tensor, version: int) -> np.ndarray:
    """Decodes counts that were saved in a byte. A distributed checkpoint casts them, and then the version tells."""
    draws = saved.cpu().to(torch.int32, copy=True).numpy()
    if version == 4 or saved.dtype == torch.uint8:
        counts = draws if draws.ndim == 1 else draws[0]  # a view, without the tags of slots
        counts[:] = _COUNTS_OF_CODES[counts].clip(max=MAX_DRAWS)
    return draws


# Format versions 1 and 2


def early_steering(
    saved: Mapping[str, Tensor], budget: Budget, comparisons: Comparisons, first_weight: float
) -> Steering:
    """Makes a `Steering` with the penalty weight and the gap that a state of version 1 or 2 had reached."""
    numbers = saved[HEADER_KEY].cpu().double().numpy()
    if budget.is_mean or (numbers[0] == 1 and not budget.is_plain):
        raise ValueError(_OTHER_KIND)
    if numbers[0] == 1:
        weight, variance, gap = numbers[[4, 6, 11]]
        weight /= len(comparisons.factors)
        updates = 20 if weight > 0 else 0
        widest = gap
    else:
        updates, gap, widest, variance = numbers[7:11]
        weight = _weight_of_version_2(int(numbers[6]), numbers[11:], budget, comparisons)
    return Steering(
        multiplier=rounded_to_float32(1 + weight / first_weight),
        variance=rounded_to_float32(variance),
        has_gap=bool(gap >= 0),
        gap=rounded_to_float32(max(gap, 0)),
        widest=rounded_to_float32(max(widest, 0)),
        target_gap=rounded_to_float32(budget.limit),
        updates=int(updates),
    )


def _weight_of_version_2(outputs: int, arrays: np.ndarray, budget: Budget, comparisons: Comparisons) -> float:
    """Sums that version's multipliers: at a cut-off one for each ordered pair, set and output, and otherwise one."""
    strata, groups, sets = comparisons.factors.shape
    cells = strata * groups
    if budget.has_cut_off:
        each = 2 * comparisons.pairs.shape[1] * sets
        count, fixed, by_output = each * outputs, cells + 1, 3 * (each + cells * sets + 1)
        first_weight = 0.03 / math.sqrt(sets * max(groups - 1, 1) * strata)
    else:
        count, fixed, by_output = 1, cells + 4, 32 * cells * sets
        first_weight = 0.5 / strata
    if len(arrays) != fixed + by_output * max(min(2**16 // by_output, 32), 1, outputs):
        raise ValueError(_OTHER_KIND)
    multipliers, excesses, floors = arrays[: 3 * count].reshape(3, count)
    return first_weight * float((multipliers * np.exp(0.8 * excesses)).clip(floors, 400).sum())


def early_recent_rows(
    saved: Mapping[str, Tensor], table_rows: int, budget: Budget, memory: int
) -> tuple[Tensor, Tensor, Tensor | None, np.ndarray] | None:
    """Reads the ring of version 1 or 2: the latest scores, their rows and outcomes, and every row's count of draws.

    Returns None if there is no ring, or it is of another number of rows.
    """
    if _RING_KEY not in saved:
        return None
    numbers = saved[_RING_KEY].cpu().numpy()
    copies = 1 if budget.equal == "selection" else 2  # of each row, one for each outcome
    _, saved_rows, size, outputs = numbers[:4].tolist()
    if saved_rows != copies * table_rows:
        return None
    slots = size + 1 if outputs else 0
    keys, ages, bits = np.split(numbers[6 : 6 + slots * (2 + outputs)], [slots, 2 * slots])
    is_recent = ages <= max(memory, ages.min(initial=2**31 - 2))
    draws = numbers[6 + (size + 1) * (2 + max(outputs, 32)) :]
    draws = draws.reshape(copies, -1).sum(0) if len(draws) else np.zeros(table_rows)
    scores = torch.from_numpy(bits.view(np.float32).reshape(slots, outputs)[is_recent])
    outcomes, rows = map(torch.from_numpy, np.divmod(keys[is_recent].astype(np.int64), table_rows))
    return scores, rows, None if copies == 1 else outcomes, draws
