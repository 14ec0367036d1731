"""The latest predictions of all ranks, kept across batches."""

from __future__ import annotations

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

from ..ranks import counts_of_ranks, rank_and_size
from ..weights import on_host, taken

FORMAT_VERSION = 1
_NEVER = -(2**62)


class Memory(nn.Module):
    """A ring of detached predictions with their rows, the same on every rank.

    A row counts less as its batch ages, falling evenly to 0. If all counted alike, the penalty would go on pushing
    after the model had moved, and training would swing. Rows of one batch count alike, so it does not matter how it
    was ordered, or divided among ranks.

    Counts stay on the device, so nothing waits for it. These are no buffers: a parent's `.to(dtype)` would round them,
    and DDP would broadcast them at every step.
    """

    def __init__(self, size: int, table_rows: int) -> None:
        super().__init__()
        self.size, self._table_rows = size, table_rows
        self._allocate(0, torch.device("cpu"))

    def _allocate(self, outputs: int, device: torch.device) -> None:
        # One slot more takes what a batch larger than the ring cannot keep.
        slots = self.size + 1 if outputs else 0
        with torch.inference_mode(False):
            self._points = torch.zeros(slots, outputs, dtype=torch.float32, device=device)
            self._rows = torch.zeros(slots, dtype=torch.long, device=device)
            self._begun = torch.full_like(self._rows, _NEVER)  # how many rows had come before each one's batch
            self.seen = torch.zeros((), dtype=torch.long, device=device)

    def _prepare_for(self, points: Tensor) -> None:
        if len(self._points) == 0:
            self._allocate(points.shape[1], points.device)
        if points.shape[1] != self._points.shape[1]:
            raise ValueError(
                f"Expected {self._points.shape[1]} outputs, as in earlier batches, but got {points.shape[1]}. "
                "Give each model a penalty of its own."
            )
        if self._points.device != points.device:
            parts = self._points, self._rows, self._begun, self.seen
            self._points, self._rows, self._begun, self.seen = (part.to(points.device) for part in parts)

    def recall(self, count: int, like: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """`count` predictions and rows, oldest first, and how much each counts.

        `like` gives their width and device, which are otherwise those of the last batch.
        """
        if like is not None:
            self._prepare_for(like)
        if on_host(self.seen):
            seen = int(self.seen)
            start = (seen - count) % self.size
            if start + count <= self.size:  # slices are quicker
                own = slice(start, start + count)
                ahead = (self._begun.numpy()[own] - (seen - count)).astype(np.float32)
                points, rows = (torch.from_numpy(part.numpy()[own]) for part in (self._points, self._rows))
                return points, rows, torch.from_numpy(np.maximum(ahead, 0) / count)
        slots = (torch.arange(-count, 0, device=self.seen.device) + self.seen) % self.size
        points, rows, begun = (taken(part, slots) for part in (self._points, self._rows, self._begun))
        return points, rows, (begun - (self.seen - count)).float().clamp_min(0) / count

    def latest(self) -> tuple[Tensor, Tensor]:
        """All that is kept, oldest first, on the CPU. Unlike the rest, this waits for the device."""
        points, rows, counted = (part.cpu() for part in self.recall(self.size))
        if not (whole := counted > 0).any():  # one batch overflowed the ring, or none was finite
            points, rows, whole = self._points.cpu(), self._rows.cpu(), self._begun.cpu() >= 0
        return points[whole], rows[whole]

    def add(self, points: Tensor, rows: Tensor, ranks: dist.ProcessGroup | None) -> Tensor | int:
        """After `recall`, keeps a batch unless it is not finite, and returns how many rows it has on all ranks."""
        points = points.detach().float()
        if ranks is None and on_host(points) and (start := int(self.seen) % self.size) + len(rows) <= self.size:
            own, batch = slice(start, start + len(rows)), points.numpy()
            if np.isfinite(batch).all():
                self._points.numpy()[own], self._rows.numpy()[own] = batch, rows.numpy()
                self._begun.numpy()[own] = seen = self.seen.numpy()
                seen += len(rows)
                return len(rows)

        counts = counts_of_ranks(ranks, len(rows), points.device)
        places = torch.arange(len(rows), device=points.device) + counts[: rank_and_size(ranks)[0] if ranks else 0].sum()
        slots = ((places + self.seen) % self.size).masked_fill(places >= self.size, self.size)
        # Integers pass through a sum with the other ranks' zeros unchanged, so floats travel as their bits.
        records = torch.cat([rows[:, None].int() + 1, points.contiguous().view(torch.int32)], 1)
        fresh = records.new_zeros(self.size + 1, records.shape[1]).index_copy(0, slots, records)
        if ranks is not None:
            dist.all_reduce(fresh, group=ranks)
        fresh = fresh * (torch.arange(self.size + 1, device=points.device) < self.size)[:, None]
        written, values = fresh[:, 0] > 0, fresh[:, 1:].contiguous().view(torch.float32)
        begun = torch.where(values.isfinite().all(), self.seen, _NEVER)
        self._points = torch.where(written[:, None], values.nan_to_num(0, 0, 0), self._points)
        self._rows = torch.where(written, fresh[:, 0] - 1, self._rows)
        self._begun = torch.where(written, begun, self._begun)
        self.seen = self.seen + counts.sum()
        return counts.sum()

    def get_extra_state(self) -> Tensor:
        """One tensor of int32, which any checkpoint format can hold: a header, then rows, ages and bits."""
        seen = int(self.seen)
        header = [FORMAT_VERSION, self._table_rows, self.size, self._points.shape[1], *divmod(seen, 2**31)]
        ages = (seen - self._begun.cpu()).clamp_max(2**31 - 1)
        bits = self._points.cpu().view(torch.int32).flatten()
        return torch.cat([torch.tensor(header, device="cpu"), self._rows.cpu(), ages, bits]).int()

    def set_extra_state(self, state: Tensor) -> None:
        version, table_rows, size, outputs, high, low = state[:6].tolist()
        if version != FORMAT_VERSION:
            raise ValueError(f"Expected a memory of format version {FORMAT_VERSION}, but got {version}. Upgrade.")
        if table_rows != self._table_rows:
            raise ValueError(
                f"This state was saved for a table of {table_rows} rows, but the table has {self._table_rows}. "
                "Use the same table, or begin without the state."
            )
        self.size, slots = size, size + 1 if outputs else 0
        with torch.inference_mode(False):
            rows, ages, bits = state[6:].cpu().split([slots, slots, slots * outputs])
            self.seen = torch.tensor(high * 2**31 + low, device="cpu")
            self._rows, self._begun = rows.long(), self.seen - ages.long()
            self._points = bits.clone().view(torch.float32).view(slots, outputs)
