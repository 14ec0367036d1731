"""Groups, strata, and the cell that each row is in.

A *group* is a combination of sensitive values, a *stratum* is a combination of admissible values, and a *cell* is one
group in one stratum. `Cells` numbers the cells. `Grouping` remembers the values behind the numbers, so that it can
place new rows.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..columns import (
    MAX_NUMERIC_VALUES,
    Source,
    check_discrete,
    check_usable,
    chunk_slices,
    distinct_rows,
    is_discrete,
    is_numeric,
    joint_values,
    level_keys,
    padding_matters,
    text_key,
)
from ..diagnostics import listing, notify

MAX_CELLS = 4096
_NO_ANSWER = re.compile(
    r"\?|n/?a|unknown|missing|undisclosed|unspecified|unreported|no (answer|response|data)|declined?( to .*)?|refused"
    r"|prefers? not to .*|.*\bnot (known|available|provided|given|stated|specified|reported|recorded|disclosed)\b.*"
)

Key = tuple[str, ...]  # a level's key for each of some columns


class Cells:
    """Groups, strata and cells numbered from 0 without holes, in order of id.

    Attributes:
        codes: each row's cell in int16: `stratum * n_groups + group`. A row without a group has no weight, and is
            numbered like the first group.
        index, group, stratum: each row's cell, group and stratum, in int64. Each takes 8 bytes a row once it is used.
        occurring: a mask of the cells that have rows. A subset of the rows keeps the mask of the whole, and new rows
            keep that of the rows that were learned from. A cell that they lack is thus known to be unmeasured.
        ids: the (stratum id, group id) of every cell, whether or not it has rows.
    """

    def __init__(
        self,
        codes: Tensor,
        group_ids: Tensor,
        stratum_ids: Tensor,
        known: Tensor | None = None,
        occurring: Tensor | None = None,
    ) -> None:
        self.codes, self.group_ids, self.stratum_ids, self._known = codes, group_ids, stratum_ids, known
        self.n_strata, self.n_groups = len(stratum_ids), len(group_ids)
        self.ids = [(s, g) for s in stratum_ids.tolist() for g in group_ids.tolist()]
        if occurring is not None:
            self.occurring = occurring

    @classmethod
    def of(cls, group: Tensor, stratum: Tensor | None, known: Tensor | None) -> Cells:
        """Numbers the cells, given each row's group id and stratum id."""
        group_ids = _distinct(group if known is None else group[known])
        stratum_ids = torch.zeros(1, dtype=torch.long) if stratum is None else _distinct(stratum)
        if len(group_ids) * len(stratum_ids) > MAX_CELLS:
            raise ValueError(
                f"Expected at most {MAX_CELLS} groups times strata, but got {len(group_ids)} groups in "
                f"{len(stratum_ids)} strata. Bin or merge the values of the sensitive and admissible columns."
            )
        codes = torch.empty(len(group), dtype=torch.int16)
        for span in chunk_slices(len(group)):
            codes[span] = torch.searchsorted(group_ids, group[span].long().contiguous())
            if known is not None:
                codes[span] *= known[span]
            if stratum is not None:
                codes[span] += len(group_ids) * torch.searchsorted(stratum_ids, stratum[span].long().contiguous())
        return cls(codes, group_ids, stratum_ids, known)

    def __len__(self) -> int:
        return self.n_strata * self.n_groups

    @cached_property
    def index(self) -> Tensor:
        return self.codes.long()

    @cached_property
    def group(self) -> Tensor:
        return (self.codes % self.n_groups).long()

    @cached_property
    def stratum(self) -> Tensor:
        return (self.codes // self.n_groups).long()

    @cached_property
    def occurring(self) -> Tensor:
        return self.counts() > 0

    def of_rows(self, codes: Tensor, known: Tensor | None) -> Cells:
        """The same cells, for other rows."""
        return Cells(codes, self.group_ids, self.stratum_ids, known, self.occurring)

    def counts(self, rows: Tensor | slice | None = None) -> Tensor:
        """Counts the rows of each cell, among `rows` or among all. Rows without a group are left out."""
        if rows is None:
            by_chunk = map(self.counts, chunk_slices(len(self.codes)))
            return sum(by_chunk, torch.zeros(len(self), dtype=torch.long))
        codes = self.codes[rows] if self._known is None else self.codes[rows][self._known[rows]]
        return codes.bincount(minlength=len(self))

    def pairs(self) -> np.ndarray:
        """Returns (2, pairs) cell numbers: every two cells of one stratum."""
        within = np.stack(np.triu_indices(self.n_groups, 1))
        return (within[:, None] + self.n_groups * np.arange(self.n_strata)[:, None]).reshape(2, -1)

    def sums(self, values: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        """(cells, k) sums of the (len(rows), k) `values` of these rows."""
        return values.new_zeros(len(self), values.shape[1]).index_add_(0, self.codes[rows].long(), values)


def _distinct(ids: Tensor) -> Tensor:
    return torch.cat([ids[span].long().unique() for span in chunk_slices(len(ids))]).unique()


class Grouping(NamedTuple):
    """The groups and strata that were found in some rows, in the order of their values.

    Values are matched by their `level_keys`, so case, spacing and type do not matter.

    Attributes:
        stratifying: the admissible columns that make strata. There are none if the weights are pooled.
        padded: the columns in which leading zeros tell levels apart.
        groups, strata: the key of each group and of each stratum.
        group_values, stratum_values: their values as they were written in the data.
        counts: each cell's number of rows.
    """

    sensitive: list[Any]
    stratifying: list[Any]
    padded: list[Any]
    groups: list[Key]
    strata: list[Key]
    group_values: list[list[str]]
    stratum_values: list[list[str]]
    counts: np.ndarray

    @classmethod
    def of(cls, source: Source, sensitive: list[Any], stratifying: list[Any]) -> Grouping:
        """Finds the groups and strata in columns that have been checked. All `counts` are left at 1."""
        examples = distinct_rows(source, sensitive + stratifying).reset_index(drop=True)
        if examples.empty:
            raise ValueError(
                f"No row has a value in {listing(sensitive)}, so there are no groups. Choose another column."
            )
        padded = [name for name in examples if padding_matters(examples[name].unique())]
        for name in examples:
            examples[name] = _spelled_alike(examples[name], name in padded)
        for name in sensitive:
            if examples[name].nunique() == 1:  # among the rows that have all of them
                check_discrete(examples[name], "sensitive")
        firsts = [
            np.unique(joint_values(examples, names)[0], return_index=True)[1] for names in (sensitive, stratifying)
        ]
        groups, strata = examples[sensitive].iloc[firsts[0]], examples[stratifying].iloc[firsts[1]]
        if len(groups) * len(strata) > MAX_CELLS:
            raise ValueError(
                f"The columns {listing(sensitive + stratifying)} give {len(groups)} groups in {len(strata)} "
                f"strata, and the limit on their product is {MAX_CELLS}. Bin or merge their values."
            )
        keys = _combinations(groups, padded)[1], _combinations(strata, padded)[1]
        return cls(
            sensitive, stratifying, padded, *keys, _texts(groups), _texts(strata), np.ones(len(groups) * len(strata))
        )

    @property
    def group_names(self) -> dict[int, str]:
        return {id_: _name(self.sensitive, values) for id_, values in enumerate(self.group_values)}

    @property
    def stratum_names(self) -> dict[int, str]:
        return {id_: _name(self.stratifying, values) for id_, values in enumerate(self.stratum_values)}

    def placed(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Finds the cells of a frame's rows. A group that is not among the `groups` is an error.

        Returns:
            codes: each row's cell, numbered as in `Cells`.
            known: a mask of the rows that have a group.
            is_learned: a mask that is false where a row has a group, but its cell had no rows to learn from.
        """
        known = frame[self.sensitive].notna().all(axis=1).to_numpy()
        group, stratum = (
            self._places(frame[self.sensitive], self.groups),
            self._places(frame[self.stratifying], self.strata),
        )
        if (known & (group < 0)).any():
            new = _texts(frame.loc[known & (group < 0), self.sensitive].drop_duplicates())
            names = (_name(self.sensitive, values) for values in new)
            raise ValueError(
                f"The weights were learned without the group {listing(names, 3, '; ')}. Their groups are "
                f"{listing(self.group_names.values(), 12, '; ')}. Recode {listing(self.sensitive)}, drop those rows, "
                "or fit the weights to rows that include them."
            )
        codes = (stratum.clip(0) * len(self.groups) + np.where(known, group, 0)).astype(np.int16)
        return codes, known, ~known | ((stratum >= 0) & (self.counts[codes] > 0))

    def cells(self, codes: np.ndarray, known: np.ndarray | None) -> Cells:
        """The `Cells` of rows that have been `placed`."""
        ids = torch.arange(len(self.groups)), torch.arange(len(self.strata))
        mask = None if known is None else torch.from_numpy(known)
        return Cells(torch.from_numpy(codes), *ids, mask, torch.from_numpy(self.counts > 0))

    def classes(self, columns: Sequence[Any]) -> tuple[np.ndarray, list[str]]:
        """Numbers the combinations of these intervened columns that have rows. They are the classes of a factor.

        Returns each cell's class, and each class's name.
        """
        values = pd.DataFrame([group + stratum for stratum in self.stratum_values for group in self.group_values])
        values = values.set_axis(pd.Index(self.sensitive + self.stratifying, tupleize_cols=False), axis=1)
        class_of = np.zeros(len(values), int)
        class_of[self.counts > 0], names = joint_values(values[self.counts > 0].reset_index(drop=True), columns)
        return class_of, list(names.values())

    def _places(self, columns: pd.DataFrame, keys: list[Key]) -> np.ndarray:
        """Returns each row's place among the `keys`, or -1 if its values match none."""
        ids, found = _combinations(columns, self.padded)
        place_of = {key: place for place, key in enumerate(keys)}
        return np.array([place_of.get(key, -1) for key in found], int)[ids]


def _combinations(columns: pd.DataFrame, padded: list[Any]) -> tuple[np.ndarray, list[Key]]:
    """Numbers the distinct combinations of levels by first appearance. Returns each row's number, and their keys."""
    ids = np.zeros(len(columns), int)
    combinations: list[Key] = [()]
    for name, column in columns.items():
        codes, keys = level_keys(column, name in padded)
        ids, distinct = pd.factorize(ids * len(keys) + codes)
        combinations = [(*combinations[one // len(keys)], keys[one % len(keys)]) for one in distinct]
    return ids, combinations


def _spelled_alike(column: pd.Series, keep_zeros: bool) -> pd.Series:
    """Rewrites each level as it is first spelled, with a notice if that merges any spellings."""
    codes, keys = level_keys(column, keep_zeros)
    if len(keys) == column.nunique():
        return column
    spelled = column.iloc[np.unique(codes, return_index=True)[1][codes]].set_axis(column.index)
    merged = dict.fromkeys(f"{old!r} as {new!r}" for old, new in zip(column, spelled, strict=True) if old != new)
    notify("spellings-merged", column=column.name, spellings=merged)
    return spelled


def _texts(columns: pd.DataFrame) -> list[list[str]]:
    by_column = [list(map(str, column)) for _, column in columns.items()]
    return [[texts[row] for texts in by_column] for row in range(len(columns))]


def _name(columns: Sequence[Any], values: Sequence[str]) -> str:
    return ", ".join(f"{column}={value}" for column, value in zip(columns, values, strict=True)) or "all rows"


def check_sensitive(source: Source, sensitive: Sequence[Any], missing: str) -> None:
    if missing not in ("error", "keep"):
        raise ValueError(f"Expected `missing` to be 'error' or 'keep', but got {missing!r}.")
    for name in sensitive:
        column = usable_column(source, name)
        check_discrete(column.dropna() if missing == "keep" else column, "sensitive")
        _notify_of_unknown_levels(column)


def _notify_of_unknown_levels(column: pd.Series) -> None:
    """Warns of levels such as "unknown" or "prefer not to say", which would be treated as a group."""
    levels = [str(level) for level in column.dropna().unique()]
    unknown = [level for level in levels if _NO_ANSWER.fullmatch(text_key(level).replace("_", " "))]
    if unknown:
        notify("no-answer-is-a-group", levels=unknown, column=column.name)


def check_strata(source: Source, stratifying: Sequence[Any]) -> None:
    for name in stratifying:
        check_discrete(
            usable_column(source, name), "admissible", "Pool them with `pooled=True`", "pool it with `pooled=True`"
        )


def pools(source: Source, sensitive: Sequence[Any], admissible: Sequence[Any], pooled: bool | None) -> bool:
    """Whether to pool over the admissible values: as `pooled` says, or by default if they cannot make strata."""
    if pooled is not None or not admissible:
        return bool(pooled and admissible)
    for column in (usable_column(source, name) for name in admissible):
        # Whole numbers from 0 up may be codes, but as an admissible column they are more often a count of years.
        if not is_discrete(column) or (is_numeric(column) and column.nunique() > MAX_NUMERIC_VALUES):
            return True
    return len(distinct_rows(source, sensitive)) * len(distinct_rows(source, admissible)) > MAX_CELLS


def usable_column(source: Source, name: Any) -> pd.Series:
    column = source[name]
    check_usable(column.to_frame(), [column.name])
    return column
