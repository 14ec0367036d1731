"""A batch names its rows by *keys*: the weights that the rows carry, or their positions in a table.

A `Reader` turns keys into weights. Nothing that uses one knows which of the two kinds it has.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._checks import as_tensor, check_positions_not_labels, checked_positions, take_rows
from ._scaling import Array, Scaling, with_caps_and_slices
from ._table import PropensityWeights

# A table with up to this many weights is cached on the device. For a larger one, each batch waits for the host.
_MAX_CACHED_ON_CPU = 2**19
_MAX_CACHED_ON_DEVICE = 2**26


class Raw(NamedTuple):
    """A batch's (rows, sets) weights, its cells, its (rows, 1) sample weights, and a mask for each slice."""

    weights: Array
    cells: Array
    sample_weight: Array
    slices: list[Array]


class Reader(ABC):
    """Reads keys of one kind.

    Attributes:
        layout: a table with the groups, strata and sets.
        key_shape: the shape of one row's key.
        checksum: it differs between readers whose keys mean different things.
    """

    layout: PropensityWeights
    key_shape: tuple[int, ...]
    checksum: int

    @abstractmethod
    def scaling(self, for_budget: bool) -> Scaling: ...

    @abstractmethod
    def checked(self, rows: Any, count: int, reads: bool = False) -> Tensor:
        """The keys of `count` rows, as a user gave them. Values on a device are checked only if it `reads`."""

    @abstractmethod
    def ids(self, keys: Array) -> Array:
        """A number for each row, which is the same each time that the row comes."""

    @abstractmethod
    def raw(self, keys: Tensor) -> Raw:
        """As numpy arrays where those can be read freely, since numpy's calls cost a fraction of torch's."""

    @abstractmethod
    def sample_weights(self, keys: Tensor) -> Tensor | None:
        """The rows' sample weights in float32 on the keys' device, if there are any."""

    @abstractmethod
    def located(self, keys: Tensor) -> tuple[PropensityWeights, Tensor]:
        """For the measures: a table that holds these rows, and their positions in it, on the CPU."""

    def lookup(self, for_budget: bool = False) -> Lookup:
        return Lookup(self, for_budget)


class Lookup:
    """Gives a batch's weights as a penalty needs them: scaled to a mean of 1 in each cell, as `scaling` says.

    For a budget, a last column has each row's sample weight.
    """

    def __init__(self, reader: Reader, for_budget: bool) -> None:
        self.reader, self.scaling = reader, reader.scaling(for_budget)
        means, caps = self.scaling.means, self.scaling.caps
        self._on_host = means.numpy(), None if caps is None else caps.numpy()
        self._on_device: tuple[Tensor, Tensor | None] | None = None

    def __call__(self, keys: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The (rows, columns) weights and the cells, on the keys' device."""
        weights, cells = self._scaled(keys)
        return torch.as_tensor(weights, dtype=dtype, device=keys.device), torch.as_tensor(cells, device=keys.device)

    def arrays(self, keys: Tensor) -> tuple[Array, Array]:
        """The same in float32, and as numpy arrays if the keys are on the CPU."""
        weights, cells = self._scaled(keys) if keys.is_cpu else self(keys, torch.float32)
        return (np.asarray(weights, np.float32), np.asarray(cells)) if keys.is_cpu else (weights, cells)

    def _scaled(self, keys: Tensor) -> tuple[Array, Array]:
        weights, cells, sample_weight, slices = self.reader.raw(keys)
        means, caps = self._constants_for(weights)
        weights = with_caps_and_slices(weights, cells, slices, caps, self.scaling.slice_sets) / take_rows(means, cells)
        if caps is not None:
            weights = (torch if isinstance(weights, Tensor) else np).concatenate([weights, sample_weight], 1)
        return weights, cells

    def _constants_for(self, weights: Array) -> tuple[Array, Array | None]:
        if isinstance(weights, np.ndarray):
            return self._on_host
        means, caps = self.scaling.means, self.scaling.caps
        kept = self._on_device
        if kept is None or (kept[0].device, kept[0].dtype) != (weights.device, weights.dtype):
            means = means.clamp_min(torch.finfo(weights.dtype).tiny).to(weights.dtype).to(weights.device)
            kept = self._on_device = means, None if caps is None else caps.to(weights.dtype).to(weights.device)
        return kept


class TableReader(Reader):
    """Reads positions in a table."""

    key_shape = ()

    def __init__(self, table: PropensityWeights) -> None:
        self.layout, self.checksum = table, len(table)
        self._sample_weight = table.sample_weight

    def scaling(self, for_budget: bool) -> Scaling:
        return Scaling.of(self.layout, for_budget)

    def checked(self, rows: Any, count: int, reads: bool = False) -> Tensor:
        return checked_positions("row", as_tensor(rows), count, len(self.layout))

    def ids(self, keys: Array) -> Array:
        return keys

    def raw(self, keys: Tensor) -> Raw:
        table = self.layout
        weights = table.weights[keys].double()
        sample_weight = (
            weights.new_ones(len(keys), 1) if table.sample_weight is None else table.sample_weight[keys, None]
        )
        return Raw(
            weights, table.cells.codes[keys].long(), sample_weight, [mask[keys] for mask in table.slices.values()]
        )

    def sample_weights(self, keys: Tensor) -> Tensor | None:
        if self._sample_weight is None or keys.is_cpu:
            return None if self.layout.sample_weight is None else self.layout.sample_weight[keys].float()
        self._sample_weight = self._sample_weight.float().to(keys.device)
        return self._sample_weight[keys]

    def located(self, keys: Tensor) -> tuple[PropensityWeights, Tensor]:
        check_positions_not_labels(keys.cpu(), len(self.layout))
        return self.layout, keys.cpu().long()

    def lookup(self, for_budget: bool = False) -> Lookup:
        return _CachedLookup(self, for_budget)


class _CachedLookup(Lookup):
    """Keeps the result for all rows of a table, unless it is large."""

    def __init__(self, reader: Reader, for_budget: bool) -> None:
        super().__init__(reader, for_budget)
        self._values = self.scaling.rows * self.scaling.means.shape[1]
        self._ready = self._all_rows(reader.layout.weights.dtype) if self._values <= _MAX_CACHED_ON_CPU else None

    def __call__(self, keys: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        if self._values > (_MAX_CACHED_ON_CPU if keys.is_cpu else _MAX_CACHED_ON_DEVICE):
            weights, cells = super().__call__(keys.cpu(), dtype)
            return weights.to(keys.device), cells.to(keys.device)
        if self._ready is None or self._ready[0].device != keys.device or self._ready[0].dtype != dtype:
            with torch.inference_mode(False):
                weights, cells = self._all_rows(dtype)
                self._ready = weights.to(keys.device), cells.to(keys.device)
        return take_rows(self._ready[0], keys), take_rows(self._ready[1], keys)

    def arrays(self, keys: Tensor) -> tuple[Array, Array]:
        weights, cells = self(keys, torch.float32)
        return (weights.numpy(), cells.numpy()) if keys.is_cpu else (weights, cells)

    def _all_rows(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        return super().__call__(torch.arange(self.scaling.rows, device="cpu"), dtype)
