"""A study's table as it was given: a frame or a file, and which of its values mean "unknown"."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cifair_reg.columns import Frame, as_frame, as_names, column_names, find_column

from ..reading import ColumnKinds, FileFormat, read_columns, resolved, retyped, without_values
from ._target import TaskName


@dataclass(frozen=True, eq=False)
class GivenTable:
    data: Frame
    file_format: FileFormat | None
    na_values: Sequence[Any] | Mapping[str, Sequence[Any]]
    unused: Sequence[Any]
    skipped: Sequence[Any]

    @property
    def _na_values_of_all_columns(self) -> list[Any]:
        return [] if isinstance(self.na_values, Mapping) else as_names(self.na_values)

    def loaded(self, roles: Mapping[str, Any], task: TaskName | None) -> pd.DataFrame:
        """The table as a frame. `roles`, the options of `assign_roles`, say how to parse a file's columns."""
        if not isinstance(self.data, (str, os.PathLike)):
            frame = as_frame(self.data)
            names = self.file_format.columns if self.file_format else None
            return frame.set_axis(list(names), axis=1) if names else frame
        target, scores, weight = (
            [] if roles[role] is None else column_names(roles[role], role)
            for role in ("target", "prediction", "weight")
        )
        kinds = ColumnKinds(
            as_text=[name for name in self.unused if name not in weight],
            skipped=self.skipped,
            levels={name: () for name in roles["categorical"] if find_column(name, target) is None},
            numbers=[*roles["bins"], *scores, *weight, *(target if task == "regression" else [])],
        )
        return read_columns(self.data, self.file_format, kinds, self._na_values_of_all_columns)

    def parse_unused(self, columns: pd.DataFrame) -> pd.DataFrame:
        """Parses columns that were left out of the features, and were therefore kept as text."""
        return without_values(retyped(columns, self.file_format), columns.columns, self._na_values_of_all_columns)

    def na_values_by_column(self, frame: pd.DataFrame) -> dict[Any, list[str]]:
        given = self.na_values
        if not isinstance(given, Mapping):
            left_out = resolved(self.unused, frame, "column to leave out")
            given = {name: self._na_values_of_all_columns for name in frame.columns if name not in left_out}
        return {resolved([name], frame, "column")[0]: list(map(str, as_names(one))) for name, one in given.items()}
