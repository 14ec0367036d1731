"""How often training has drawn each row, so that a sampler which repeats some rows does not make them count more.

Each rank notes its own draws, which costs it nothing for the others' rows. A *recount* then adds up all ranks' notes.
It passes over every row, so recounts come ever more rarely: whenever the rows trained on have grown by a quarter.
"""

from __future__ import annotations

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..penalty import CPU, namespace, on
from ..ranks import reduced
from ..weights import Array, Reader, take_rows

# Counts stop at the largest int16. Rows that have reached it count alike, however often each is drawn. A byte would not
# do: a class-balanced sampler can draw a rare row 255 times in a few epochs.
_BITS = 15
MAX_DRAWS = 2**_BITS - 1
_SLOTS = 2**20  # a power of 2
_EVEN = 0.3  # the counts' variance is at most 1 / 4 if every epoch draws each row once


class DrawCounts:
    """The counts for a table, whose ids are its positions.

    Args:
        saved: the counts in the low 15 bits, and the draws since the last recount above those.

    Attributes:
        distinct: how many rows had been drawn at the last recount.
        are_uneven: whether some had been drawn more often than others, beyond what an unfinished epoch explains.
    """

    def __init__(self, saved: np.ndarray) -> None:
        self._counts: Array = (saved & MAX_DRAWS).astype(np.int16, copy=False)
        self._noted: Array = (saved >> _BITS).astype(np.int16, copy=False)
        self.adopt(self._summary())

    def saved(self, with_noted: bool) -> np.ndarray:
        return on(CPU, self._counts) + (_widened(on(CPU, self._noted)).clip(max=MAX_DRAWS) << _BITS) * with_noted

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self._counts.shape)

    def move_to(self, device: torch.device) -> None:
        self._counts, self._noted = on(device, self._counts), on(device, self._noted)

    def counts_of(self, ids: Array) -> Array:
        return take_rows(self._counts, ids)

    def note(self, ids: Array) -> Array | None:
        """Notes this rank's batch. If the counts are uneven, it returns the (rows, 1) *draw weights*.

        Those are (1 + the mean count) / (1 + the row's count), so that each person counts about alike.
        """
        self._note(ids)
        if not self.are_uneven:
            return None
        counts = self.counts_of(ids)
        return (1 + self._mean) / (1 + namespace(counts).asarray(counts, dtype=namespace(counts).float32))[:, None]

    def _note(self, ids: Array) -> None:
        _add_ones(self._noted, ids)

    def recount(self, ranks: dist.ProcessGroup | None) -> Array:
        """Adds all ranks' notes to the counts. Returns a summary, which the caller must read and give to `adopt`."""
        self._add_notes(ranks)
        self._noted[...] = 0
        return self._summary()

    def _add_notes(self, ranks: dist.ProcessGroup | None) -> None:
        for counts, noted in zip(_parts(self._counts), _parts(self._noted), strict=True):
            counts[...] = (counts + reduced(ranks, _widened(noted))).clip(max=MAX_DRAWS)

    def _summary(self) -> Array:
        """Returns the number of rows drawn, and the sums of their counts and of the squares of those."""
        xp, parts = namespace(self._counts), _parts(self._counts if self._counts.ndim == 1 else self._counts[0])
        each = (xp.asarray(part, dtype=xp.float32) for part in parts)
        return sum(xp.stack([part.clip(max=1).sum(), part.sum(), (part * part).sum()]) for part in each)

    def adopt(self, summary: np.ndarray) -> None:
        mean, mean_square = summary[1:].astype(float) / max(summary[0], 1)
        self.distinct, self._mean, self.are_uneven = int(summary[0]), float(mean), bool(mean_square - mean**2 > _EVEN)


class SlottedDrawCounts(DrawCounts):
    """The same for carried weights, where the number of rows is not known: a hash table of (2, `_SLOTS`) numbers.

    An id's low bits pick a slot, whose first number is a count. Its other bits are its tag, which is the second. A
    slot that is drawn under another tag begins its count anew. So the counts are exact for up to `_SLOTS` consecutive
    ids. Where there are more, most rows find another's tag, and count as new.
    """

    def counts_of(self, ids: Array) -> Array:
        slots, tags = _slots_and_tags(ids)
        return take_rows(self._counts[0], slots) * (take_rows(self._counts[1], slots) == tags)

    def _note(self, ids: Array) -> None:
        slots, tags = _slots_and_tags(ids)
        _add_ones(self._noted[0], slots)
        self._noted[1][slots] = tags

    def _add_notes(self, ranks: dist.ProcessGroup | None) -> None:
        fresh, tags = _widened(self._noted)
        fresh, tags = reduced(ranks, fresh), reduced(ranks, tags, dist.ReduceOp.MAX)
        tags = namespace(tags).where(fresh > 0, tags, self._counts[1])
        self._counts[0] = (self._counts[0] * (tags == self._counts[1]) + fresh).clip(max=MAX_DRAWS)
        self._counts[1] = tags


def _parts(counts: Array) -> list[Array]:
    """Splits a large table's counts into views, so that no copy of them all is made."""
    size = max(len(counts) if len(counts) <= _SLOTS else len(counts) // 64, 1)
    return [counts[start : start + size] for start in range(0, len(counts), size)]


def _widened(noted: Array) -> Array:
    """Returns notes in int32, which any backend can reduce. Those that have wrapped round are read as unsigned."""
    return namespace(noted).asarray(noted, dtype=namespace(noted).int32) & 0xFFFF


def _add_ones(counts: Array, places: Array) -> None:
    if isinstance(counts, Tensor):
        counts.index_add_(0, places, torch.ones_like(places, dtype=counts.dtype))
    else:
        np.add.at(counts, places, np.int16(1))


def _slots_and_tags(ids: Array) -> tuple[Array, Array]:
    xp = namespace(ids)
    return ids & (_SLOTS - 1), xp.asarray(ids >> _SLOTS.bit_length() - 1, dtype=xp.int16)


def no_draws(reader: Reader) -> DrawCounts:
    """Counts of 0, of the kind that suits the reader's rows."""
    if reader.key_shape:
        return SlottedDrawCounts(np.zeros((2, _SLOTS), np.int32))
    return DrawCounts(np.zeros(len(reader.layout), np.int16))
