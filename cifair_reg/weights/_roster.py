"""The rows to be weighed: each row's cell, sample weight and person id. Other columns are read in chunks."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from ..columns import (
    SAMPLE_ROWS,
    Recoding,
    Source,
    as_numbers,
    check_columns,
    check_usable,
    chunks_of,
    rows_of,
    subsample,
)
from ._cells import Grouping, usable_column
from ._checks import as_tensor, checked_person_ids, checked_sample_weight, person_hashes, person_numbers

_CHUNK_ROWS = 2**17  # fewer than the sample has, whose features are in memory anyway


class Chunk(NamedTuple):
    """Some rows in memory. The arrays are as in `Roster`, but masks and sample weights are ones in place of None."""

    frame: pd.DataFrame
    cells: np.ndarray
    known: np.ndarray
    is_learned: np.ndarray
    sample_weight: np.ndarray
    person_hashes: np.ndarray | None


class RosterSample(NamedTuple):
    """A sample of a roster's rows that fits in memory.

    Attributes:
        design_weights: how many of the roster's rows each sampled row stands for.
        person_ids: each row's person number, or without ids its position in the roster.
    """

    design_weights: np.ndarray
    person_ids: np.ndarray
    chunk: Chunk


@dataclass(frozen=True)
class Roster:
    """What is kept in memory about each row of a frame or of Parquet files: a few bytes.

    Attributes:
        recodings: by column, a recoding that is applied as the column is read.
        codes, known, is_learned: as `Grouping.placed` returns them. A mask is None if it is true throughout.
        sample_weight: any sample weights, scaled to mean 1.
        weight_scale: the mean that the sample weights had.
        ids: any person ids, as they were given.
    """

    source: Source
    recodings: Mapping[Any, Recoding]
    codes: np.ndarray
    known: np.ndarray | None
    is_learned: np.ndarray | None
    sample_weight: np.ndarray | None
    weight_scale: float
    ids: pd.Series | None

    @classmethod
    def of(cls, source: Source, grouping: Grouping, weight: Any, ids: Any, recodings: Mapping[Any, Recoding]) -> Roster:
        """Places all rows in their cells. `weight` and `ids` are each a column's name, the values, or None."""
        codes, (known, is_learned) = np.empty(len(source), np.int16), np.empty((2, len(source)), bool)
        for span, frame in chunks_of(source, grouping.sensitive + grouping.stratifying):
            check_usable(frame, frame.columns)
            codes[span], known[span], is_learned[span] = grouping.placed(recoded(frame, recodings))
        sample_weight, scale = None, 1.0
        if weight is not None:
            given = _as_numbers(_column_or_values(source, weight))
            sample_weight, scale = checked_sample_weight(given, len(source)).numpy(), float(given.double().mean())
        if ids is not None:
            ids = checked_person_ids(_column_or_values(source, ids), len(source)).infer_objects()
        masks = None if known.all() else known.copy(), None if is_learned.all() else is_learned.copy()
        return cls(source, recodings, codes, *masks, sample_weight, scale, ids)

    def __len__(self) -> int:
        return len(self.codes)

    @cached_property
    def person_ids(self) -> np.ndarray | None:
        return None if self.ids is None else person_numbers(self.ids, len(self)).numpy()

    def sample(self, names: Sequence[Any], seed: int, among: np.ndarray | None = None) -> RosterSample:
        """Reads these columns of up to about `SAMPLE_ROWS` rows in the mask `among`. Small cells stay whole."""
        cells = self.codes if self.known is None else np.where(self.known, self.codes, self.codes.max() + np.int16(1))
        rows, design_weights = subsample(
            len(self), SAMPLE_ROWS, groups=cells, person_ids=self.person_ids, among=among, seed=seed
        )
        chunk = self._chunk(rows_of(self.source, rows, names), rows)
        return RosterSample(design_weights, rows if self.person_ids is None else self.person_ids[rows], chunk)

    def chunks(self, names: Sequence[Any]) -> Iterator[tuple[slice, Chunk]]:
        return ((span, self._chunk(frame, span)) for span, frame in chunks_of(self.source, names, _CHUNK_ROWS))

    def _chunk(self, frame: pd.DataFrame, rows: np.ndarray | slice) -> Chunk:
        def mask(values: np.ndarray | None) -> np.ndarray:
            return np.ones(len(frame), bool) if values is None else values[rows]

        return Chunk(
            recoded(frame, self.recodings),
            self.codes[rows],
            mask(self.known),
            mask(self.is_learned),
            np.ones(len(frame)) if self.sample_weight is None else self.sample_weight[rows],
            None if self.ids is None else person_hashes(self.ids.iloc[rows]),
        )


def recoded(frame: pd.DataFrame, recodings: Mapping[Any, Recoding]) -> pd.DataFrame:
    if not recodings:
        return frame
    columns = {name: recodings.get(name, Recoding()).applied(column).array for name, column in frame.items()}
    return pd.DataFrame(columns, frame.index, copy=False)


def _as_numbers(weights: Any) -> torch.Tensor:
    if not isinstance(weights, pd.Series):
        return as_tensor(weights)
    try:
        return as_tensor(as_numbers(weights))
    except ValueError:
        raise ValueError(f"Sample weights must be numbers, but {weights.name!r} holds text. Name another.") from None


def _column_or_values(frame: Source, given: Any) -> Any:
    if not pd.api.types.is_scalar(given):
        return given
    check_columns(frame, [given])
    return usable_column(frame, given)
