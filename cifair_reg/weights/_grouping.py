"""Each row's group and stratum, found chunk by chunk."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..columns import Source, check_discrete, check_usable, chunks_of, distinct_rows, is_discrete, joint_values, listing
from ._cells import MAX_CELLS, Cells
from ._nonresponse import notify_of_unknown_levels


@dataclass(frozen=True)
class Grouping:
    """Each row's cell, numbered as in `Cells`, with the values and names that the cells stand for.

    Attributes:
        examples: a row with the values of each cell that occurs.
        example_of: each cell's place among those.
        known: a mask of the rows that have a group, unless all have one.
    """

    cells: Cells
    examples: pd.DataFrame
    example_of: np.ndarray
    known: np.ndarray | None
    group_names: dict[int, str]
    stratum_names: dict[int, str]
    group_values: dict[int, list[str]]

    @classmethod
    def of(cls, source: Source, sensitive: list[Any], held: list[Any]) -> Grouping:
        """Groups the rows by columns that have been checked. `held` are the admissible columns that make strata."""
        examples = distinct_rows(source, sensitive + held)
        if examples.empty:
            raise ValueError(
                f"No row has a value in {listing(sensitive)}, so there are no groups. Choose another column."
            )
        for name in sensitive:
            if examples[name].nunique() == 1:  # among the rows that have all of them
                check_discrete(examples[name], "sensitive")
        group, group_names = joint_values(examples, sensitive)
        stratum, stratum_names = joint_values(examples, held)
        if len(group_names) * len(stratum_names) > MAX_CELLS:
            raise ValueError(
                f"The columns {listing(sensitive + held)} give {len(group_names)} groups in {len(stratum_names)} "
                f"strata, and the limit on their product is {MAX_CELLS}. Bin or merge their values."
            )
        cell_of = stratum * len(group_names) + group
        example_of = np.zeros(len(group_names) * len(stratum_names), int)
        example_of[cell_of] = np.arange(len(examples))

        codes = np.zeros(len(source), np.int16)
        known = np.ones(len(source), bool)
        for span, chunk in chunks_of(source, sensitive + held):
            known[span] = chunk[sensitive].notna().all(axis=1).to_numpy()
            codes[span][known[span]] = cell_of[_places_among(examples, chunk[known[span]])]
            if held and not known[span].all():  # a row without a group keeps its stratum
                places = _places_among(examples[held], chunk.loc[~known[span], held])
                codes[span][~known[span]] = len(group_names) * stratum[places]
        mask = None if known.all() else known
        ids = torch.arange(len(group_names)), torch.arange(len(stratum_names))
        cells = Cells(torch.from_numpy(codes), *ids, None if mask is None else torch.from_numpy(mask))
        firsts = examples[sensitive].iloc[np.unique(group, return_index=True)[1]]
        values = zip(*(map(str, column) for _, column in firsts.items()), strict=True)
        group_values = dict(enumerate(map(list, values)))
        return cls(cells, examples, example_of, mask, group_names, stratum_names, group_values)


def _places_among(examples: pd.DataFrame, rows: pd.DataFrame) -> np.ndarray:
    """For each row, the position of an example that equals it, or 0 if there is none."""
    if rows.empty:
        return np.zeros(0, int)
    ids = joint_values(pd.concat([examples, rows], ignore_index=True), list(examples.columns))[0]
    places = np.zeros(ids.max() + 1, int)
    places[ids[: len(examples)]] = np.arange(len(examples))
    return places[ids[len(examples) :]]


def check_sensitive(source: Source, sensitive: Sequence[Any], missing: str) -> None:
    if missing not in ("error", "keep"):
        raise ValueError(f"Expected `missing` to be 'error' or 'keep', but got {missing!r}.")
    for name in sensitive:
        column = _usable(source, name)
        check_discrete(column.dropna() if missing == "keep" else column, "sensitive")
        notify_of_unknown_levels(column)


def check_strata(source: Source, held: Sequence[Any]) -> None:
    for name in held:
        check_discrete(
            _usable(source, name), "admissible", "Pool them with `pooled=True`", "pool it with `pooled=True`"
        )


def pools(source: Source, sensitive: Sequence[Any], admissible: Sequence[Any], pooled: bool | None) -> bool:
    """Whether to pool over the admissible values: as `pooled` says, or by default if they cannot make strata."""
    if pooled is not None or not admissible:
        return bool(pooled and admissible)
    if not all(is_discrete(_usable(source, name)) for name in admissible):
        return True
    return len(distinct_rows(source, sensitive)) * len(distinct_rows(source, admissible)) > MAX_CELLS


def _usable(source: Source, name: Any) -> pd.Series:
    column = source[name]
    check_usable(column.to_frame(), [column.name])
    return column
