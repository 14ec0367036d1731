"""Checks that a Series or a frame holds the rows that were weighed, in the same order.

Rows are matched by position and never moved. Labels that differ may mean a shuffle, but they may also mean that one
side was renumbered, and only the caller knows which.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from ..columns import Frame, Source, as_frame, as_source, check_columns, is_usable, joint_values, rows_of, subsample
from ..diagnostics import Diagnostic, listing, notify
from ._table import Covariates, PropensityWeights, columns_by_set, lacks_columns, replaced

_ROWS_TO_CHECK = 20_000
_WAY_OUT = Diagnostic("align-rows")


def _is_numbering(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def _is_shuffled(index: pd.Index, labels: pd.Index) -> bool:
    return index.dtype.kind in "iu" and index.sort_values().equals(labels.sort_values())


def check_same_index(values: Any, table: PropensityWeights, rows: Tensor | None, role: str) -> None:
    """Raises if a Series or frame has other labels than the weights have at these `rows`, by default all rows.

    Labels that could come either from a shuffle or from renumbering get only a notice. `role` names `values` in
    messages.
    """
    if not isinstance(values, (pd.Series, pd.DataFrame)) or len(values) != len(table if rows is None else rows):
        return
    positions = pd.RangeIndex(len(table)) if rows is None else pd.Index(rows.cpu().numpy())
    labels = positions if table.index is None else table.index if rows is None else table.index[positions]
    index = values.index
    if index.equals(labels):
        return
    if _is_numbering(index):  # as that of any new Series is
        is_in_doubt = table.index is not None and _is_shuffled(labels, index) and not labels.equals(positions)
    elif index.equals(positions) or (table.index is None and not _is_shuffled(index, positions)):
        is_in_doubt = False
    elif table.index is not None and _is_numbering(table.index) and rows is None and index.is_monotonic_increasing:
        is_in_doubt = True
    else:
        raise ValueError(f"The index of the {role} is not that of the rows that the weights belong to. {_WAY_OUT}")
    if is_in_doubt:
        notify("index-differs", role=role, advice=_WAY_OUT)


def check_same_rows(frame: Source, table: PropensityWeights) -> None:
    """Raises unless rows with equal sensitive values are in one group of the weights, in a sample of the rows.

    If the frame lacks the sensitive columns, its index is checked instead.
    """
    if len(frame) != len(table):
        raise ValueError(f"Expected the {len(table)} rows that the table was fitted to, but got {len(frame)}.")
    names, rows = table.sensitive, subsample(len(frame), _ROWS_TO_CHECK).rows
    has_names = names and all(list(frame.columns).count(name) == 1 for name in names)
    sample = rows_of(frame, rows, names) if has_names else None
    if sample is None or not all(is_usable(sample[name]) for name in names):
        check_same_index(frame, table, None, "frame")
        return
    values = joint_values(sample, names)[0]
    groups = table.take(rows).group.numpy()
    if len(np.unique(values * (groups.max() + 2) + groups)) > values.max() + 1:
        raise ValueError(
            f"The frame's values of {listing(names)} are not the groups that the weights have in the same positions, "
            "so its rows are other ones, or in another order. Give the frame that was weighed, or weigh this one with "
            "PropensityModel.weigh."
        )


def frame_of_table(data: Frame, table: PropensityWeights) -> pd.DataFrame:
    """Returns `data` as a pandas frame, after checking that it holds the rows that were weighed."""
    frame = as_frame(data)
    check_same_rows(frame, table)
    return frame


def with_columns(table: PropensityWeights, data: Frame | None) -> PropensityWeights:
    """Gives weights that lack them the columns that they adjust for, from any `data` of the rows that were weighed."""
    if data is None or not lacks_columns(table):
        return table
    names = list(dict.fromkeys(name for names in columns_by_set(table) for name in names))
    source = as_source(data)
    check_columns(source, names)
    check_same_rows(source, table)
    source = source[names] if isinstance(source, pd.DataFrame) else source
    return replaced(table, set_columns=Covariates(source, pd.RangeIndex(len(table)), {}))
