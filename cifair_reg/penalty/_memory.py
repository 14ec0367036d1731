"""The latest predictions of all ranks, kept across batches."""

from __future__ import annotations

import math

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, from_numpy, nn

from ..ranks import counts_of_ranks, rank_and_size
from ..weights import on_host, take_rows

FORMAT_VERSION = 2  # version 1 has no padding. For positions, the checksum in the header is the table's length.
_SAVED_OUTPUTS = 32  # a saved state is padded to this many outputs, so that its size is known before training
_NEVER = -(2**62)  # in `_begun`, marks a slot that is empty, or whose batch was not finite
_Joined = tuple[Tensor, Tensor, Tensor, Tensor | float]


class Memory(nn.Module):
    """A ring buffer of detached predictions with their rows, the same on every rank.

    A row's sample weight is 1 - age / size, where its age is the number of rows since its batch began. If all weighed
    alike, the penalty would go on pushing after the model had moved, and training would swing. Rows of one batch weigh
    alike, so it does not matter how it was ordered, or divided among ranks.

    Counts stay on the device, so nothing waits for it. The tensors are not registered as buffers: a parent's
    `.to(dtype)` would round them, and DDP would broadcast them at every step.
    """

    def __init__(self, size: int, checksum: int, key_shape: tuple[int, ...]) -> None:
        """`checksum` and `key_shape` are those of the `Reader` whose keys name the rows."""
        super().__init__()
        self.size, self._checksum, self._key_shape = size, checksum, key_shape
        self._allocate(0, torch.device("cpu"))

    @property
    def outputs(self) -> int:
        """The number of outputs, which is 0 before the first batch."""
        return self._points.shape[1]

    def _allocate(self, outputs: int, device: torch.device) -> None:
        # One slot more takes what a batch larger than the ring cannot keep.
        slots = self.size + 1 if outputs else 0
        with torch.inference_mode(False):
            self._points = torch.zeros(slots, outputs, dtype=torch.float32, device=device)
            self._rows = torch.zeros(slots, *self._key_shape, dtype=torch.int32, device=device)
            # How many rows had come before each one's batch.
            self._begun = torch.full((slots,), _NEVER, dtype=torch.long, device=device)
            self.seen = torch.zeros((), dtype=torch.long, device=device)

    def _prepare_for(self, points: Tensor) -> None:
        """Allocates the buffer for these predictions' width, and moves it to their device."""
        if self.outputs == 0:
            self._allocate(points.shape[1], points.device)
        if points.shape[1] != self._points.shape[1]:
            raise ValueError(
                f"Expected {self._points.shape[1]} outputs, as in earlier batches, but got {points.shape[1]}. "
                "Give each model a penalty of its span."
            )
        if self._points.device != points.device:
            parts = self._points, self._rows, self._begun, self.seen
            self._points, self._rows, self._begun, self.seen = (part.to(points.device) for part in parts)

    def joined(self, points: Tensor, rows: Tensor, count: int, ranks: dist.ProcessGroup | None) -> _Joined:
        """Joins a batch with the `count` rows before it, or with this rank's share of those, and then keeps the batch.

        Returns the keys of the batch's rows and then the earlier ones; and the `sample_weights`, `earlier` and `gain`
        of `BatchWeights`. The gain is 1 + the earlier rows' sample weight / the rows in the global batch.
        """
        self._prepare_for(points)
        if ranks is None and on_host(points):
            return self._joined_on_host(points, rows, count)
        slots = (torch.arange(-count, 0, device=self.seen.device) + self.seen) % self.size
        sample_weights = (take_rows(self._begun, slots) - (self.seen - count)).float().clamp_min(0) / count
        recalled = sample_weights.sum()
        if ranks is not None:  # all hold the same memory, and each brings its share
            rank, n_ranks = rank_and_size(ranks)
            slots, sample_weights = slots[rank::n_ranks], sample_weights[rank::n_ranks]
        earlier = take_rows(self._points, slots)
        all_rows = torch.cat([rows, take_rows(self._rows, slots)])
        sample_weights = torch.cat([points.new_ones(len(rows)), sample_weights])
        fresh = torch.as_tensor(self._add(points, rows, ranks)).clamp_min(1)
        return all_rows, sample_weights, earlier, 1 + recalled / fresh.float()

    def _joined_on_host(self, points: Tensor, rows: Tensor, count: int) -> _Joined:
        """`joined` in numpy, whose calls cost a fraction of torch's."""
        seen, fresh = int(self.seen), len(rows)
        start = (seen - count) % self.size
        parts = slice(start, min(start + count, self.size)), slice(max(start + count - self.size, 0))
        kept, kept_rows, begun = self._points.numpy(), self._rows.numpy(), self._begun.numpy()
        earlier = np.concatenate([kept[parts[0]], kept[parts[1]]])
        all_rows = np.concatenate([rows.numpy(), kept_rows[parts[0]], kept_rows[parts[1]]])
        ahead = np.concatenate([np.full(fresh, seen), begun[parts[0]], begun[parts[1]]]) - (seen - count)
        sample_weights = np.maximum(ahead, 0).astype(np.float32) / count
        gain = 1 + float(sample_weights[fresh:].sum()) / max(fresh, 1)
        self._add(points, rows, None)
        return from_numpy(all_rows), from_numpy(sample_weights).to(points.dtype), from_numpy(earlier), gain

    def _add(self, points: Tensor, rows: Tensor, ranks: dist.ProcessGroup | None) -> Tensor | int:
        """Keeps a batch unless it is not finite, and returns how many rows it has on all ranks."""
        points = points.detach().float()
        if ranks is None and on_host(points):
            start = int(self.seen) % self.size
            span = slice(start, start + len(rows))
            batch = points.numpy()
            if span.stop <= self.size and np.isfinite(batch).all():
                seen = self.seen.numpy()  # a view, so adding to it updates the tensor
                self._points.numpy()[span] = batch
                self._rows.numpy()[span] = rows.numpy()
                self._begun.numpy()[span] = seen
                seen += len(rows)
                return len(rows)

        counts = counts_of_ranks(ranks, len(rows), points.device)
        rank = rank_and_size(ranks)[0] if ranks else 0
        places = torch.arange(len(rows), device=points.device) + counts[:rank].sum()
        slots = ((places + self.seen) % self.size).masked_fill(places >= self.size, self.size)
        # Integers pass through a sum with the other ranks' zeros unchanged, so floats travel as their bits.
        keys = rows.int().reshape(len(rows), width := math.prod(self._key_shape))
        records = torch.cat([torch.ones_like(keys[:, :1]), keys, points.contiguous().view(torch.int32)], 1)
        fresh = records.new_zeros(self.size + 1, records.shape[1]).index_copy(0, slots, records)
        if ranks is not None:
            dist.all_reduce(fresh, group=ranks)
        fresh = fresh * (torch.arange(self.size + 1, device=points.device) < self.size)[:, None]
        written = fresh[:, 0] > 0
        values = fresh[:, 1 + width :].contiguous().view(torch.float32)
        begun = torch.where(values.isfinite().all(), self.seen, _NEVER)
        self._points = torch.where(written[:, None], values.nan_to_num(0, 0, 0), self._points)
        kept_keys = torch.where(written[:, None], fresh[:, 1 : 1 + width], self._rows.view(-1, width))
        self._rows = kept_keys.view_as(self._rows)
        self._begun = torch.where(written, begun, self._begun)
        self.seen = self.seen + counts.sum()
        return counts.sum()

    def get_extra_state(self) -> Tensor:
        """One tensor of int32, which any checkpoint format can hold: a header, keys, ages and the predictions' bits.

        It is padded to the size that it will have after training, since some formats load into a new module's state.
        """
        seen = int(self.seen)
        header = [FORMAT_VERSION, self._checksum, self.size, self.outputs, *divmod(seen, 2**31)]
        ages = (seen - self._begun.cpu()).clamp_max(2**31 - 1)
        parts = [torch.tensor(header, device="cpu"), self._rows.cpu().flatten(), ages]
        state = torch.cat([*parts, self._points.cpu().view(torch.int32).flatten()]).int()
        length = len(header) + (self.size + 1) * (1 + math.prod(self._key_shape) + max(self.outputs, _SAVED_OUTPUTS))
        return torch.cat([state, state.new_zeros(length - len(state))])

    def set_extra_state(self, state: Tensor) -> None:
        version, checksum, size, outputs, high, low = state[:6].tolist()
        if version not in range(1, FORMAT_VERSION + 1):
            raise ValueError(f"Expected a memory of format version 1 to {FORMAT_VERSION}, but got {version}. Upgrade.")
        if checksum != self._checksum:
            raise ValueError(
                "This state was saved for a table of another length, or for another PropensityModel. "
                "Use the same weights, or begin without the state."
            )
        state = state[6:].cpu()
        seen = high * 2**31 + low
        self._allocate(outputs, torch.device("cpu"))
        with torch.inference_mode(False):
            if not outputs:
                return
            lengths = [(size + 1) * each for each in (math.prod(self._key_shape), 1, outputs)]
            rows, ages, bits = state[: sum(lengths)].split(lengths)
            # The saved ring may have another size.
            latest = torch.arange(seen - min(size, self.size), seen, device="cpu")
            slots, saved = latest % self.size, latest % size
            self.seen += seen
            self._rows[slots] = rows.view(-1, *self._key_shape)[saved]
            self._begun[slots] = seen - ages[saved].long()
            self._begun[slots[ages[saved] == 2**31 - 1]] = _NEVER
            self._points[slots] = bits.view(-1, outputs)[saved].view(torch.float32)
