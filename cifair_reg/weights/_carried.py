"""The weights that a row carries: what `PropensityModel.transform` gives, and how a batch of them is read.

A row's line is of int32, which no collation, file format or mixed precision rounds. Floats travel as their bits.

    0  a checksum of the model's groups, strata, sets, slices and fitted rows, and of this layout's version
    1  the row's cell
    2  a number for the row: consecutive within one call of `transform`, from a start that depends on its rows
    3  a number for its person: a hash of the id, or else the row's number
    4  its sample weight
    5  and on: its weight under each set; then bits, 31 in each entry, for `_FLAGS` and for each slice
"""

from __future__ import annotations

import zlib
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ._checks import as_tensor, on_host, person_hashes
from ._readers import Raw, Reader
from ._scaling import Scaling
from ._table import PropensityWeights, replaced
from ._weighing import Weighing, outside_support

_LINE_VERSION = 1
_CHECKSUM, _CELL, _ROW, _PERSON, _SAMPLE_WEIGHT, _WEIGHTS = range(6)
_FLAGS = ("has a group", "is comparable", "is of the fitted frame", "is of a frame that was left unbalanced")
_BITS = 31
_MAX_UNBALANCED = 0.1  # share of the rows. Among many small frames, a few fail the check by chance.


def checksum_of(*names: Any) -> int:
    """31 bits that tell lists of names apart."""
    return zlib.crc32(repr(names).encode()) >> 1


def carried_cells(lines: Tensor) -> Tensor:
    return lines[:, _CELL].long()


class CarriedReader(Reader):
    """Reads batches of carried weights. Its `layout` has the model's groups and sets, and no rows.

    `variances` are `PropensityWeights.unlearned` for new rows and for the fitted ones, whose hash is `fingerprint`.
    """

    def __init__(
        self,
        layout: PropensityWeights,
        scalings: tuple[Scaling, Scaling],
        variances: tuple[list[float] | None, list[float] | None],
        fingerprint: int,
    ) -> None:
        self.layout, self._scalings, self._variances = layout, scalings, variances
        names = layout.group_names, layout.stratum_names, layout.set_names, list(layout.slices)
        self.checksum = checksum_of(_LINE_VERSION, fingerprint, *names)
        self._first_flags = _WEIGHTS + len(layout.set_names)
        self.width = self._first_flags + -(-(len(_FLAGS) + len(layout.slices)) // _BITS)
        self.key_shape = (self.width,)

    def lines(self, weighing: Weighing, weight_scale: float) -> np.ndarray:
        """The (rows, width) lines of weighed rows. Their sample weights and weights are multiplied by the scale."""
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
        """From an array, a frame's column of lines, or a list of lines. Collating lists gives a list of entries."""
        if isinstance(rows, (list, tuple)) and rows and isinstance(rows[0], Tensor):
            are_entries = len(rows) == self.width and (len(rows[0]) != self.width or rows[0][0] == rows[0][1])
            return torch.stack(list(rows), int(are_entries))
        array = np.asarray(rows)
        return as_tensor(np.stack(list(array)) if array.dtype == object and len(array) else array)

    def ids(self, keys: Any) -> Any:
        return keys[:, _ROW]

    def raw(self, keys: Tensor) -> Raw:
        lines: Any = keys.numpy() if on_host(keys) else keys
        bits, cells = lines[:, _SAMPLE_WEIGHT : self._first_flags], lines[:, _CELL]
        if isinstance(lines, Tensor):
            values, cells = bits.contiguous().view(torch.float32), cells.long()
        else:
            values, cells = bits.view(np.float32), cells.astype(np.int64)
        slices = [self._flag(lines, len(_FLAGS) + place) for place in range(len(self.layout.slices))]
        return Raw(values[:, 1:], cells, values[:, :1], slices)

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
            unlearned=self._variances[bool(is_fitted.all())],
        )
        if is_unbalanced.sum() > _MAX_UNBALANCED * len(lines):
            table = replaced(table, unbalanced="transform() found that they do not balance these rows", imbalance=None)
        return table, torch.from_numpy(positions)


def _first_number(weighing: Weighing) -> int:
    """A hash of the rows, so that other rows get other numbers, and every rank gives the same rows the same ones."""
    source, codes = weighing.roster.source, weighing.roster.codes
    # Two frames may agree in all columns that are weighed, so their labels and other columns count too.
    origin = list(source.iloc[[0, -1]].itertuples(name=None)) if isinstance(source, pd.DataFrame) else source.path
    return checksum_of(weighing.fingerprint, zlib.crc32(codes.tobytes()), origin)
