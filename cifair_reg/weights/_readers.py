"""How a training batch gets its weights.

A batch names its rows by *keys*: either their positions in `PropensityWeights`, or the lines of weights from
`PropensityModel.transform` that the rows carry. A `Reader` turns keys into weights, and nothing that uses one knows
which kind it has. A `Lookup` then scales the weights by sums over all training rows, the `Scaling`, so that a penalty
can work on one batch at a time.
"""

from __future__ import annotations

import zlib
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ._checks import as_tensor, check_positions_not_labels, checked_positions, on_host, person_hashes, take_rows
from ._table import (
    PropensityWeights,
    mean_weights,
    means_by_cell,
    parts_of,
    replaced,
    sizes_by_cell,
    slice_sets,
    training_caps,
)
from ._weighing import Weighing, outside_support

Array = Any  # a numpy array or a tensor
# Up to this many scaled weights are cached on the batches' device. With more, each batch's are scaled on the host.
_MAX_CACHED_ON_CPU = 2**19
_MAX_CACHED_ON_DEVICE = 2**26
_VALUES_PER_COPY = 2**19

# A line of carried weights, as `CarriedReader` describes it.
_LINE_VERSION = 1
_CHECKSUM, _CELL, _ROW, _PERSON, _SAMPLE_WEIGHT, _WEIGHTS = range(6)
_FLAGS = ("has a group", "is comparable", "is of the fitted frame", "is of a frame that was left unbalanced")
_BITS = 31
_MAX_UNBALANCED = 0.1  # of the rows may be flagged as unbalanced, since a few small frames fail by chance


class Scaling(NamedTuple):
    """The sums over all training rows by which a penalty scales a batch's weights.

    For a loss, the weights have one column for each set. For a budget they are capped, and any slices follow the sets
    as further columns.

    Attributes:
        caps: (cells, sets) `training_caps`, or None for a loss.
        slice_sets: the sets under which each slice is a column.
        means: (cells, columns) means of the nonzero weights, which each weight is divided by.
        sizes: (strata, groups, columns) effective sizes.
        counts: each cell's number of rows.
        people: each cell's sum of sample weights.
        rows, drawn: how many rows there are, and how many of them training may draw.
    """

    caps: Tensor | None
    slice_sets: list[int]
    means: Tensor
    sizes: Tensor
    counts: Tensor
    people: np.ndarray
    rows: int
    drawn: int

    @classmethod
    def of(cls, table: PropensityWeights, for_budget: bool) -> Scaling:
        caps, sets = (
            (training_caps(table, None), slice_sets(table) if table.slices else []) if for_budget else (None, [])
        )

        def columns(part: PropensityWeights) -> Tensor:
            return _with_caps_and_slices(part.weights.double(), part.cells.index, [*part.slices.values()], caps, sets)

        if for_budget:
            means = means_by_cell(table, columns)
            sizes = sizes_by_cell(table, columns, means)
        else:
            means, sizes = mean_weights(table), table.effective_sizes()
        drawn, totals = zip(*map(_drawn_and_totals, parts_of(table)), strict=True)
        return cls(caps, sets, means, sizes, table.cells.counts(), np.sum(totals, 0), len(table), max(sum(drawn), 1))


def _with_caps_and_slices(
    weights: Array, cells: Array, slices: list[Array], caps: Array | None, sets: list[int]
) -> Array:
    """Returns (rows, columns): the capped weights, and then for each slice those of the `sets`, with 0 outside it."""
    xp: Any = torch if isinstance(weights, Tensor) else np
    if caps is not None:
        weights = xp.minimum(weights, take_rows(caps, cells))
    if not sets:
        return weights
    within = xp.stack(slices, 1)[:, :, None] * xp.stack([weights[:, one] for one in sets], 1)[:, None]
    return xp.concatenate([weights, within.reshape(len(weights), len(slices) * len(sets))], 1)


def _drawn_and_totals(part: PropensityWeights) -> tuple[int, np.ndarray]:
    """Returns the number of rows that training may draw, and each cell's sum of sample weights."""
    is_drawn = part.weights.any(1)  # rows without weight are held out, unless they only lack a group
    if part.known is not None:
        is_drawn |= ~part.known
    return int(is_drawn.sum()), np.bincount(part.cells.codes, part.sample_weight, len(part.cells))


class RawBatch(NamedTuple):
    """A batch's (rows, sets) weights, its cells, its (rows, 1) sample weights, and a mask for each slice."""

    weights: Array
    cells: Array
    sample_weight: Array
    slices: list[Array]


class Reader(ABC):
    """Reads keys of one kind.

    Attributes:
        layout: `PropensityWeights` with the groups, strata and sets, though perhaps without rows.
        key_shape: the shape of one row's key.
        checksum: a number that differs between readers whose keys mean different things.
    """

    layout: PropensityWeights
    key_shape: tuple[int, ...]
    checksum: int

    @abstractmethod
    def scaling(self, for_budget: bool) -> Scaling: ...

    @abstractmethod
    def checked(self, rows: Any, count: int, reads: bool = False) -> Tensor:
        """Checks the keys that a user gave for `count` rows. Values on a device are checked only if `reads`."""

    @abstractmethod
    def screened(self, keys: Tensor) -> tuple[Tensor, Tensor]:
        """Returns keys that are safe to look up, and a mask of those that were invalid, without reading them."""

    @abstractmethod
    def ids(self, keys: Array) -> Array:
        """Returns a number for each row, which is the same in every batch that has the row."""

    @abstractmethod
    def raw(self, keys: Tensor) -> RawBatch:
        """Returns the unscaled weights; in numpy where that is free, as its calls cost a fraction of torch's."""

    @abstractmethod
    def sample_weights(self, keys: Tensor) -> Tensor | None:
        """The rows' sample weights in float32 on the keys' device, if there are any."""

    @abstractmethod
    def located(self, keys: Tensor) -> tuple[PropensityWeights, Tensor]:
        """Returns `PropensityWeights` that hold these rows, and the rows' positions in them, on the CPU."""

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
        weights, cells = self._scaled(keys, dtype)
        return torch.as_tensor(weights, dtype=dtype, device=keys.device), torch.as_tensor(cells, device=keys.device)

    def arrays(self, keys: Tensor) -> tuple[Array, Array]:
        """Returns the weights in float32 and the cells, as numpy arrays if the keys are on the CPU."""
        weights, cells = self._scaled(keys, torch.float32) if keys.is_cpu else self(keys, torch.float32)
        return (np.asarray(weights, np.float32), np.asarray(cells)) if keys.is_cpu else (weights, cells)

    def _scaled(self, keys: Tensor, dtype: torch.dtype) -> tuple[Array, Array]:
        """Scales the weights in their own precision, or in that of `dtype` if it is higher."""
        weights, cells, sample_weight, slices = self.reader.raw(keys)
        if isinstance(weights, Tensor):
            weights = weights.to(torch.promote_types(weights.dtype, dtype))
        means, caps = self._constants_for(weights)
        weights = _with_caps_and_slices(weights, cells, slices, caps, self.scaling.slice_sets) / take_rows(means, cells)
        if caps is not None:
            weights = (torch if isinstance(weights, Tensor) else np).concatenate([weights, sample_weight], 1)
        return weights, cells

    def _constants_for(self, weights: Array) -> tuple[Array, Array | None]:
        """Returns the scaling's means and caps as the same kind of array as `weights`, on their device."""
        if isinstance(weights, np.ndarray):
            return self._on_host
        means, caps = self.scaling.means, self.scaling.caps
        kept = self._on_device
        if kept is None or (kept[0].device, kept[0].dtype) != (weights.device, weights.dtype):
            means = means.clamp_min(torch.finfo(weights.dtype).tiny).to(weights.dtype).to(weights.device)
            kept = self._on_device = means, None if caps is None else caps.to(weights.dtype).to(weights.device)
        return kept


class TableReader(Reader):
    """Reads positions in `PropensityWeights`."""

    key_shape = ()

    def __init__(self, table: PropensityWeights) -> None:
        self.layout, self.checksum = table, len(table)
        self._sample_weight = table.sample_weight

    def scaling(self, for_budget: bool) -> Scaling:
        return Scaling.of(self.layout, for_budget)

    def checked(self, rows: Any, count: int, reads: bool = False) -> Tensor:
        return checked_positions("row", as_tensor(rows), count, len(self.layout))

    def screened(self, keys: Tensor) -> tuple[Tensor, Tensor]:
        safe = keys.clamp(0, len(self.layout) - 1)
        return safe, safe != keys

    def ids(self, keys: Array) -> Array:
        return keys

    def raw(self, keys: Tensor) -> RawBatch:
        table = self.layout
        weights = table.weights[keys]
        sample_weight = (
            weights.new_ones(len(keys), 1) if table.sample_weight is None else table.sample_weight[keys, None]
        )
        return RawBatch(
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
    """Scales the weights of all rows once and keeps them, unless they are too many."""

    def __init__(self, reader: Reader, for_budget: bool) -> None:
        super().__init__(reader, for_budget)
        self._values = self.scaling.rows * self.scaling.means.shape[1]
        weights = reader.layout.weights
        self._ready = self._all_rows(weights.dtype, weights.device) if self._values <= _MAX_CACHED_ON_CPU else None

    def __call__(self, keys: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        if self._values > (_MAX_CACHED_ON_CPU if keys.is_cpu else _MAX_CACHED_ON_DEVICE):
            weights, cells = super().__call__(keys.cpu(), dtype)
            return weights.to(keys.device), cells.to(keys.device)
        if self._ready is None or self._ready[0].device != keys.device or self._ready[0].dtype != dtype:
            with torch.inference_mode(False):
                self._ready = self._all_rows(dtype, keys.device)
        return take_rows(self._ready[0], keys), take_rows(self._ready[1], keys)

    def arrays(self, keys: Tensor) -> tuple[Array, Array]:
        weights, cells = self(keys, torch.float32)
        return (weights.numpy(), cells.numpy()) if keys.is_cpu else (weights, cells)

    def _all_rows(self, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
        """Scales the rows and sends them to the device part by part, so that the host never holds a copy of all."""
        rows, size = self.scaling.rows, max(_VALUES_PER_COPY // self.scaling.means.shape[1], 1)
        columns = self.scaling.means.shape[1] + (self.scaling.caps is not None)
        weights = torch.empty(rows, columns, dtype=dtype, device=device)
        cells = torch.empty(rows, dtype=torch.long, device=device)
        for start in range(0, rows, size):
            part = super().__call__(torch.arange(start, min(start + size, rows), device="cpu"), torch.float64)
            weights[start : start + size].copy_(part[0].to(dtype))
            cells[start : start + size].copy_(part[1])
        return weights, cells


def checksum_of(*names: Any) -> int:
    """Hashes lists of names to 31 bits, which fit an int32."""
    return zlib.crc32(repr(names).encode()) >> 1


def carried_cells(lines: Tensor) -> Tensor:
    return lines[:, _CELL].long()


class CarriedReader(Reader):
    """Writes and reads the weights that rows carry: what `PropensityModel.transform` gives.

    A row's line is of int32, which no collation, file format or mixed precision rounds. Floats travel as their bits.

        0  a checksum of the model's groups, strata, sets, slices and fitted rows, and of this format's version
        1  the row's cell
        2  a number for the row: consecutive within one call of `transform`, from a start that depends on its rows
        3  a number for its person: a hash of the id, or else the row's number
        4  its sample weight
        5  and on: its weight under each set; then bits, 31 in each entry, for `_FLAGS` and for each slice

    Args:
        layout: the model's groups, strata and sets, without rows.
        scalings: for a loss, and for a budget.
        fitted_counts: each cell's number of fitted rows.
        fingerprint: `Weighing.fingerprint` of the fitted rows.
    """

    def __init__(
        self, layout: PropensityWeights, scalings: tuple[Scaling, Scaling], fitted_counts: list[int], fingerprint: int
    ) -> None:
        self.layout, self._scalings, self._fitted_counts = layout, scalings, fitted_counts
        names = layout.group_names, layout.stratum_names, layout.set_names, list(layout.slices)
        self.checksum = checksum_of(_LINE_VERSION, fingerprint, *names)
        self._first_flags = _WEIGHTS + len(layout.set_names)
        self.width = self._first_flags + -(-(len(_FLAGS) + len(layout.slices)) // _BITS)
        self.key_shape = (self.width,)

    def lines(self, weighing: Weighing, weight_scale: float) -> np.ndarray:
        """Packs weighed rows into (rows, width) lines, with weights and sample weights times `weight_scale`."""
        roster, weighed = weighing.roster, weighing.weighed
        lines = np.zeros((len(roster), self.width), np.int32)
        lines[:, _CHECKSUM], lines[:, _CELL] = self.checksum, roster.codes
        lines[:, _ROW] = lines[:, _PERSON] = (_first_number(weighing) + np.arange(len(roster))) % 2**_BITS
        if roster.ids is not None:
            hashes = person_hashes(roster.ids)
            lines[:, _PERSON] = np.where(hashes > 0, hashes % np.uint64(2**_BITS), lines[:, _ROW])
        floats = lines[:, _SAMPLE_WEIGHT : self._first_flags].view(np.float32)
        floats[:, 0], floats[:, 1:] = 1 if roster.sample_weight is None else roster.sample_weight, weighed.weights
        floats *= weight_scale
        flags = [
            roster.known is None or roster.known,
            weighed.comparable,
            weighing.are_fitted_rows,
            weighing.fails_balance(),
        ]
        for place, flag in enumerate([*flags, *weighed.slices.values()]):
            lines[:, self._first_flags + place // _BITS] |= np.asarray(flag, np.int32) << place % _BITS
        return lines

    def scaling(self, for_budget: bool) -> Scaling:
        return self._scalings[for_budget]

    def checked(self, rows: Any, count: int, reads: bool = False) -> Tensor:
        lines = rows if isinstance(rows, Tensor) else self._stacked(rows)
        if count == 0 and lines.numel() == 0:
            return lines.reshape(0, self.width).int()
        if lines.ndim != 2 or lines.shape[1] <= _WEIGHTS:
            raise ValueError(
                f"With a PropensityModel, expected the lines that its transform() gave these rows, of shape "
                f"{(count, self.width)}, but got {tuple(lines.shape)}. Add those lines to each batch; or, if these "
                "are positions, give PropensityWeights in place of the model."
            )
        if len(lines) != count:
            raise ValueError(f"Expected a line of weights for each of {count} predictions, but got {len(lines)}.")
        if lines.dtype not in (torch.int32, torch.int64):
            raise ValueError(
                f"The weights from transform() are int32, and a cast to {lines.dtype} has destroyed them. Keep them "
                "apart from the features, and leave their type as it is."
            )
        is_foreign = lines.shape[1] != self.width
        if not is_foreign and (on_host(lines) or reads):
            is_foreign = bool(
                np.count_nonzero((lines if lines.is_cpu else lines.cpu()).numpy()[:, _CHECKSUM] != self.checksum)
            )
        if is_foreign:
            raise ValueError(
                "These are not weights from this model's transform(). They may be another column, or be of a model "
                "that was fitted to other rows or adjustment sets. Transform the rows again."
            )
        return lines if lines.dtype == torch.int32 else lines.int()

    def _stacked(self, rows: Any) -> Tensor:
        """Makes one tensor of an array, a frame's column of lines, or a list of lines.

        A DataLoader collates lines that are lists into one tensor for each entry, so those are stacked as columns.
        """
        if isinstance(rows, (list, tuple)) and rows and isinstance(rows[0], Tensor):
            are_entries = len(rows) == self.width and (len(rows[0]) != self.width or rows[0][0] == rows[0][1])
            return torch.stack(list(rows), int(are_entries))
        array = np.asarray(rows)
        return as_tensor(np.stack(list(array)) if array.dtype == object and len(array) else array)

    def screened(self, keys: Tensor) -> tuple[Tensor, Tensor]:
        is_valid = keys[:, _CHECKSUM] == self.checksum
        return keys * is_valid[:, None], ~is_valid

    def ids(self, keys: Any) -> Any:
        return keys[:, _ROW]

    def raw(self, keys: Tensor) -> RawBatch:
        lines: Any = keys.numpy() if on_host(keys) else keys
        bits, cells = lines[:, _SAMPLE_WEIGHT : self._first_flags], lines[:, _CELL]
        if isinstance(lines, Tensor):
            values, cells = bits.view(torch.float32), cells.long()
        else:
            values, cells = bits.view(np.float32), cells.astype(np.int64)
        slices = [self._flag(lines, len(_FLAGS) + place) for place in range(len(self.layout.slices))]
        return RawBatch(values[:, 1:], cells, values[:, :1], slices)

    def _flag(self, lines: Any, place: int) -> Any:
        return (lines[:, self._first_flags + place // _BITS] & (1 << place % _BITS)) > 0

    def sample_weights(self, keys: Tensor) -> Tensor | None:
        bits = keys[:, _SAMPLE_WEIGHT].int().contiguous()
        return None if self.layout.sample_weight is None else bits.view(torch.float32)

    def located(self, keys: Tensor) -> tuple[PropensityWeights, Tensor]:
        keys = keys.cpu().int()
        # Two rows of different files may share a number by chance, but hardly their cell and weight too.
        identities = (keys[:, _ROW].long() << 32) + (keys[:, _WEIGHTS] ^ keys[:, _CELL])
        _, firsts, positions = np.unique(identities.numpy(), return_index=True, return_inverse=True)
        lines = keys[firsts]
        weights, cells, _, slices = self.raw(lines)
        known, comparable, is_fitted, is_unbalanced = (self._flag(lines, place) for place in range(len(_FLAGS)))
        mask, sample_weight = None if known.all() else known, self.sample_weights(lines)
        distinct, person_ids = lines[:, _PERSON].unique(return_inverse=True)
        table = replaced(
            self.layout,
            weights=torch.as_tensor(weights).contiguous(),
            cells=self.layout.cells.of_rows(torch.as_tensor(cells).short(), mask),
            known=mask,
            sample_weight=None if sample_weight is None else sample_weight.double(),
            people=None if len(distinct) == len(lines) else person_ids,
            slices=dict(zip(self.layout.slices, map(torch.as_tensor, slices), strict=True)),
            uncompared=outside_support(int((~comparable).sum()), len(lines)),
            fitted_counts=self._fitted_counts if is_fitted.all() else None,
        )
        if is_unbalanced.sum() > _MAX_UNBALANCED * len(lines):
            words = "transform() found that they do not balance these rows"
            table = replaced(table, unbalanced=words, imbalance=None, imbalance_by_set=None)
        return table, torch.from_numpy(positions)


def _first_number(weighing: Weighing) -> int:
    """Numbers the first row by a hash of all rows: other rows get other numbers, and all ranks agree on them."""
    source, codes = weighing.roster.source, weighing.roster.codes
    # Two frames may agree in all columns that are weighed, so their labels and other columns count too.
    origin = list(source.iloc[[0, -1]].itertuples(name=None)) if isinstance(source, pd.DataFrame) else source.path
    return checksum_of(weighing.fingerprint, zlib.crc32(codes.tobytes()), origin)
