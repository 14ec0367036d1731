"""How often each row has come: in a byte for each row of a table, or in a fixed number of slots for carried weights.

Counts up to 127 are exact. Each code above that stands for 8% more than the last, and a row moves up to it with the
chance that keeps the count right on average (Morris, 1978). The chance goes by the call's number, so all ranks agree.
"""

from __future__ import annotations

import numpy as np
import torch

from ..penalty import CPU, namespace, on
from ..weights import Array, Reader, take_rows

_EXACT = 127
_COUNTS = np.append(np.arange(_EXACT), np.ceil(_EXACT * 1.08 ** np.arange(129))).astype(np.float32)
_STEPS = np.diff(_COUNTS, append=_COUNTS[-1])
_GOLDEN = (5**0.5 - 1) / 2
_SLOTS = 2**20  # a power of 2


class Draws:
    def __init__(self, codes: np.ndarray) -> None:
        self.codes: Array = codes
        self._people: Array = np.int64(np.count_nonzero(codes))
        self._counts: Array = _COUNTS
        self._steps: Array = _STEPS

    @classmethod
    def of(cls, counts: np.ndarray) -> Draws:
        return cls((np.searchsorted(_COUNTS, counts, side="right") - 1).astype(np.uint8))

    @property
    def people(self) -> int:
        """How many rows have come at all. This waits for the device."""
        return int(self._people)

    def saved(self) -> np.ndarray:
        return on(CPU, self.codes).copy()

    def counts_of(self, rows: Array) -> np.ndarray:
        return _COUNTS[on(CPU, take_rows(self.codes, rows))]

    def move_to(self, device: torch.device) -> None:
        parts = self.codes, self._people, self._counts, self._steps
        self.codes, self._people, self._counts, self._steps = (on(device, part) for part in parts)

    def add(self, rows: Array, earlier: int) -> Array:
        """Returns each row's count, this batch included. `earlier` is how many rows have come before it."""
        xp = namespace(rows)
        rising = np.sort(rows) if xp is np else rows.sort().values
        if xp is np and (rising[1:] != rising[:-1]).all():  # the usual batch needs a third of the work
            before = self.codes.take(rows)
            if before.max() < _EXACT:
                self.codes[rows] = before + 1
                self._people += len(rows) - np.count_nonzero(before)
                return before + np.float32(1)
        repeats = xp.searchsorted(rising, rows, side="right") - xp.searchsorted(rising, rows)
        before = xp.asarray(take_rows(self.codes, rows), dtype=xp.int64)
        counts = self._counts[before] + xp.asarray(repeats, dtype=xp.float32)
        chance = min(earlier // len(rows) * _GOLDEN % 1, 0.999)
        after = xp.searchsorted(self._counts, counts + chance * self._steps[before], side="right") - 1
        self.codes[rows] = xp.asarray(after, dtype=xp.uint8)
        self._people = self._people + xp.asarray(((before == 0) / repeats).sum() + 0.5, dtype=xp.int64)
        return counts


class SlottedDraws(Draws):
    """For rows whose number is not known. An id picks a slot, and its higher bits are the slot's tag.

    A row that finds another's tag there begins the slot's count anew. So the counts are exact for up to `_SLOTS`
    consecutive ids, and too low where there are more.
    """

    def __init__(self, saved: np.ndarray) -> None:
        super().__init__(saved[0])
        self._tags: Array = saved[1]

    @property
    def people(self) -> int:
        return int(namespace(self.codes).count_nonzero(self.codes))

    def saved(self) -> np.ndarray:
        return np.stack([on(CPU, self.codes), on(CPU, self._tags)])

    def counts_of(self, rows: Array) -> np.ndarray:
        slots, tags = _slots_and_tags(rows)
        return super().counts_of(slots) * on(CPU, self._tags[slots] == tags)

    def move_to(self, device: torch.device) -> None:
        super().move_to(device)
        self._tags = on(device, self._tags)

    def add(self, rows: Array, earlier: int) -> Array:
        slots, tags = _slots_and_tags(rows)
        is_foreign = take_rows(self._tags, slots) != tags
        if namespace(rows) is not np or np.count_nonzero(is_foreign):
            self.codes[slots] *= ~is_foreign
            self._tags[slots] = tags
        return super().add(slots, earlier)


def _slots_and_tags(ids: Array) -> tuple[Array, Array]:
    xp = namespace(ids)
    ids = xp.asarray(ids, dtype=xp.int64)
    return ids & (_SLOTS - 1), xp.asarray(ids >> _SLOTS.bit_length() - 1, dtype=xp.uint8)


def draws_for(reader: Reader, saved: np.ndarray | None = None) -> Draws:
    """The counts for a reader's rows: those `saved`, if they are of as many rows, or else none yet."""
    is_slotted = bool(reader.key_shape)
    shape = (2, _SLOTS) if is_slotted else (len(reader.layout),)
    if saved is None or saved.shape != shape:
        saved = np.zeros(shape, np.uint8)
    if saved.dtype.kind == "f":  # as in format version 3
        return Draws.of(saved)
    return SlottedDraws(saved) if is_slotted else Draws(saved)
